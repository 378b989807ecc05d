"""A whole question, checked and frozen."""

from dataclasses import dataclass, field
from typing import Literal

from hcopt.study.horizon import Horizon
from hcopt.study.network import Network
from hcopt.study.resources import Battery, Fleet, Site


@dataclass(frozen=True)
class Limits:
    vm_min_pu: float
    vm_max_pu: float
    loading_percent: float


@dataclass(frozen=True)
class Switching:
    """A limit of None is no limit."""

    mode: Literal["fixed", "static", "dynamic"]
    branches: frozenset[str]
    max_changes: int | None = None
    max_operations: int | None = None
    max_operations_per_switch: int | None = None


@dataclass(frozen=True)
class Faults:
    branches: frozenset[str]
    limits: Limits
    pv_share: float = 1.0


@dataclass(frozen=True, eq=False)
class Study:
    """A network, its limits and periods, and what may be built and switched in it."""

    name: str
    network: Network
    horizon: Horizon
    limits: Limits
    tolerate_existing: bool
    sites: tuple[Site, ...]
    power_factor: float
    switching: Switching
    faults: Faults
    batteries: tuple[Battery, ...] = ()
    fleet: Fleet = field(default_factory=Fleet)
    flexible: bool = True  # False: batteries idle, and vehicles at full power from arrival
    notes: tuple[str, ...] = ()  # what was assumed or left out in reading, for the user
    origin: object = field(default=None, repr=False)  # what it was read from, for `hcopt.readers.write_study`
