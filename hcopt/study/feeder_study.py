"""A whole question about a three-phase feeder, checked and frozen."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

from hcopt.study.feeder import Feeder, Settled
from hcopt.study.horizon import Horizon
from hcopt.study.limits import Limits, OwnLimits
from hcopt.study.regulation import VoltVar
from hcopt.study.resources import Battery, Fleet, Site
from hcopt.study.study import Faults, Study, Switching


class Condition(NamedTuple):
    """What OpenDSS is told about a period."""

    load: float  # its load multiplier
    generation: float  # times each PVSystem's irradiance, and the multiplier of generators
    hour: float | None = None  # in its yearly mode, where each element follows its own shape


@dataclass(frozen=True, eq=False)
class FeederStudy:
    """An OpenDSS feeder, its limits and periods, and what may be built and switched in it."""

    name: str
    network: Feeder
    horizon: Horizon  # its factors are rough where the elements follow shapes; `conditions` are what is solved
    conditions: tuple[Condition, ...]  # by period
    controls: Literal["frozen", "regulating"]
    limits: Limits
    tolerate_existing: bool
    sites: tuple[Site, ...]  # each `bus` is a name such as "48" or "114.1": see `Feeder.connection`
    switching: Switching  # "fixed" or "static"
    faults: Faults
    own_limits: OwnLimits = field(default_factory=OwnLimits)
    volt_var: VoltVar | None = None
    voltage_change_percent: float | None = None  # when all new PV drops out
    unbalance_percent: tuple[float | None, float | None] = (None, None)  # in the normal state, and after a fault
    flexible: bool = True  # it has nothing flexible, but `compare` asks
    notes: tuple[str, ...] = ()
    origin: object = field(default=None, repr=False)  # what it was read from, for `hcopt.readers.write_study`
    settled: dict[Condition, Settled] = field(default_factory=dict, repr=False)  # those that OpenDSS has been asked

    # What only a balanced study can have:
    batteries: ClassVar[tuple[Battery, ...]] = ()
    fleet: ClassVar[Fleet] = Fleet()
    power_factor: ClassVar[float] = 1.0
    max_curtailment: ClassVar[float] = 0.0


AnyStudy = Study | FeederStudy
