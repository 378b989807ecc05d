"""The description of a device, from which the screen, the day's program and the MISOCP make their own models."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from hcopt.numerics.arrays import Complexes, Floats, Ints
from hcopt.study import Study

if TYPE_CHECKING:
    from hcopt.numerics.highs import SparseProgram


class SetPoint(NamedTuple):
    """A signed variable for each unit in each period. It is zero at rest."""

    name: str
    demand: complex  # that a value of 1 adds at the unit's node: 1, -1, 1j or -1j
    stored: tuple[Floats, Floats] | None = None  # by unit: MWh gained for a MWh above zero, and lost for one below
    per_output: float | None = None  # at the sites: its size is at most this times what the plant feeds in


class Store(NamedTuple):
    """The range of each unit's energy after each period, counted from rest; shapes (periods, units)."""

    lower_mwh: Floats
    upper_mwh: Floats


class Device(ABC):
    """All units of one kind. Its entries are what a plan says of it: an array with a row for each period."""

    field: ClassVar[str]  # the entries' name in `PlanPeriod`
    at_sites: ClassVar[bool] = False  # its units are the new plants: they trip with them, and count in their output
    set_points: tuple[SetPoint, ...] = ()  # none where the study lets nothing move
    converters: Sequence[tuple[float, float]] = ()  # by unit, if it has any: the most active and apparent power
    allowance_mwh_per_mw: float = 0.0  # at the sites, if not 0: the most that its set point adds up to over the horizon

    def __init__(self, study: Study) -> None:
        self.study, self.buses = study, self.unit_buses(study)
        self.nodes: Ints = np.array([study.network.node_of_bus[bus] for bus in self.buses], np.int64)

    def unit_buses(self, study: Study) -> Sequence[int]:
        return [site.bus for site in study.sites]

    @abstractmethod
    def room(self, periods: Ints, caps_mw: Floats) -> list[tuple[Floats, Floats]]:
        """For each set point, how far it can go above and below zero, whatever the schedule; (periods, units).

        At the sites it is in proportion to `caps_mw`, and a smaller plant has that much less.
        """

    def store(self, periods: Ints, caps_mw: Floats, for_bound: bool) -> Store:
        """For a device that stores energy, in whole days. A plan leaves the other periods at rest; a bound may not."""
        raise NotImplementedError

    def split(self, lp: "SparseProgram", columns: Ints, periods: Ints) -> Callable[[Floats], np.ndarray] | None:
        """Where a unit stands for several things, add their own rows, and give what reads the entries from a solution.

        `columns` has shape (periods, set points, 2, units).
        """
        return None

    @abstractmethod
    def demand_mva(self, entries: np.ndarray, periods: Ints) -> Complexes:
        """What the entries of these periods add to the demand at rest; shape (periods, units)."""

    @abstractmethod
    def entries(self, demand_mva: Complexes, periods: Ints) -> np.ndarray:
        """The inverse of `demand_mva`, as a new array."""

    def to_plan(self, row: np.ndarray) -> Any:
        """One period's entries as a plan holds them: unless a device says otherwise, by bus."""
        return {bus: value for bus, value in zip(self.buses, row.tolist(), strict=True) if value}

    def from_plan(self, value: Any) -> Sequence[complex]:
        return [value.get(bus, 0.0) for bus in self.buses]

    @property
    def stores_energy(self) -> bool:
        return any(point.stored for point in self.set_points)

    @property
    def ties_periods(self) -> bool:
        return self.stores_energy or self.allowance_mwh_per_mw > 0

    def most_power(self, periods: Ints, caps_mw: Floats) -> Floats:
        """Bounds on the size of the active, and the reactive, power that it adds in any of them; shape (2, units)."""
        most = np.zeros((2, len(self.nodes)))
        for point, room in zip(self.set_points, self.room(periods, caps_mw), strict=True):
            most[int(point.demand.imag != 0)] += np.maximum(*room).max(axis=0)
        return most
