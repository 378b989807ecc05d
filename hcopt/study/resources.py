"""What a plan decides on: PV sites, batteries and vehicles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hcopt.arrays import Floats, Ints

_CELL = np.dtype(
    [(name, "i8") for name in ("stay", "session", "period")]
    + [(name, "f8") for name in ("most_kwh", "uncontrolled_kwh", "extra_kwh")]
)


@dataclass(frozen=True)
class Site:
    bus: int
    max_mw: float  # infinite where the network alone caps it


@dataclass(frozen=True)
class Battery:
    bus: int
    power_mw: float
    rating_mva: float
    energy_mwh: float
    charge_efficiency: float
    discharge_efficiency: float
    soc_min: float
    soc_max: float
    soc_start: float


@dataclass(frozen=True, eq=False)
class Stay:
    """One visit to a charger. Arrays follow the stay from its arrival, and name a period once."""

    session: int  # position among the study's sessions; one with clock times stays once each day
    bus: int
    energy_kwh: float
    max_energy_kwh: float
    periods: Ints
    most_kwh: Floats  # what the charger can deliver in the part of each period that the stay covers

    def uncontrolled_kwh(self) -> Floats:
        """The energy in each period at full power from arrival."""
        return np.diff(np.minimum(self.most_kwh.cumsum(), self.energy_kwh), prepend=0.0)


@dataclass(frozen=True, eq=False)
class Fleet:
    """The charging sessions. A station is all that charges at one bus."""

    session_buses: tuple[int, ...] = ()  # in the study's order, which is the order of a plan's `ev_kw`
    stays: tuple[Stay, ...] = ()

    @property
    def station_buses(self) -> tuple[int, ...]:
        return tuple(sorted(set(self.session_buses)))

    @cached_property
    def cells(self) -> np.ndarray:
        """A record for each stay in each of its periods. What it may take beyond its need stands in its first."""
        cells = np.zeros(sum(len(stay.periods) for stay in self.stays), _CELL)
        first = 0
        for index, stay in enumerate(self.stays):
            own = cells[first : (first := first + len(stay.periods))]
            own["stay"], own["session"], own["period"] = index, stay.session, stay.periods
            own["most_kwh"], own["uncontrolled_kwh"] = stay.most_kwh, stay.uncontrolled_kwh()
            own["extra_kwh"][:1] = stay.max_energy_kwh - stay.energy_kwh
        return cells
