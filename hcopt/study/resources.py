"""What a plan decides on: PV sites, batteries and vehicles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.study.network import BusLabel

_CELL = np.dtype(
    [(name, "i8") for name in ("stay", "session", "period")]
    + [(name, "f8") for name in ("most_kwh", "uncontrolled_kwh", "extra_kwh")]
)


@dataclass(frozen=True)
class Site:
    bus: BusLabel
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


@dataclass(frozen=True, eq=False, slots=True)
class Stay:
    """One visit to a charger. Arrays follow the stay from its arrival, and name a period once."""

    session: int  # position among the study's sessions; one with clock times stays once each day
    bus: int
    energy_kwh: float
    max_energy_kwh: float
    periods: Ints
    most_kwh: Floats  # what the charger can deliver in the part of each period that the stay covers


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
        stays = self.stays
        sizes = np.array([len(stay.periods) for stay in stays], int)
        cells, first = np.zeros(sizes.sum(), _CELL), sizes.cumsum() - sizes
        if not len(cells):
            return cells
        cells["stay"] = np.arange(len(stays)).repeat(sizes)
        cells["session"] = np.repeat([stay.session for stay in stays], sizes)
        cells["period"] = np.concatenate([stay.periods for stay in stays])
        cells["most_kwh"] = np.concatenate([stay.most_kwh for stay in stays])
        energy_kwh, max_energy_kwh = np.array([(stay.energy_kwh, stay.max_energy_kwh) for stay in stays]).T
        for size in np.unique(sizes[sizes > 0]):  # stays of one length make a matrix
            alike = sizes == size
            own = first[alike, None] + np.arange(size)
            so_far_kwh = np.minimum(cells["most_kwh"][own].cumsum(axis=1), energy_kwh[alike, None])
            cells["uncontrolled_kwh"][own] = np.diff(so_far_kwh, prepend=0.0)  # at full power from arrival
            cells["extra_kwh"][own[:, 0]] = (max_energy_kwh - energy_kwh)[alike]
        return cells
