"""What a plan decides on: PV sites, batteries and vehicles."""

from dataclasses import dataclass

import numpy as np

from hcopt.arrays import Floats, Ints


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
