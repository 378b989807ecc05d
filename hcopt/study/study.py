"""A whole question, checked and frozen."""

from dataclasses import dataclass, field
from typing import Literal

from hcopt.study.fingerprint import OPTIONAL
from hcopt.study.horizon import Horizon
from hcopt.study.limits import Limits, LimitsInForce, OwnLimits, limits_in_force
from hcopt.study.network import Network
from hcopt.study.regulation import TapChanger, VoltVar
from hcopt.study.resources import Battery, Fleet, Site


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
    isolation: Literal["branch", "switches"] = field(default="branch", metadata=OPTIONAL)  # see `outages.find_outages`
    own_limits: OwnLimits = field(default=OwnLimits(), metadata=OPTIONAL)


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
    own_limits: OwnLimits = field(default=OwnLimits(), metadata=OPTIONAL)
    tap_changers: tuple[TapChanger, ...] = field(default=(), metadata=OPTIONAL)
    volt_var: VoltVar | None = field(default=None, metadata=OPTIONAL)
    max_curtailment: float = field(default=0.0, metadata=OPTIONAL)  # of each new plant's energy over the horizon
    voltage_change_percent: float | None = field(default=None, metadata=OPTIONAL)  # when all new PV drops out

    def limits_in_force(self, after_fault: bool) -> LimitsInForce:
        """Each element's limits: its own, or else the general ones.

        Args:
            after_fault: Give those of a state after a fault.
        """
        holder = self.faults if after_fault else self
        return limits_in_force(self.network, holder.limits, holder.own_limits)
