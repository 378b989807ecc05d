"""Charging stations as virtual batteries (22-35), and the vehicles behind them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hcopt.devices.device import Device, SetPoint, Store
from hcopt.numerics.arrays import Complexes, Floats, Ints
from hcopt.study import Study

if TYPE_CHECKING:
    from hcopt.numerics.highs import SparseProgram

_DUST_KW = 1e-11  # the solver's rounding around zero


class Vehicles(Device):
    """A unit is a station, and an entry is a session. At rest each vehicle charges at full power from arrival."""

    field = "ev_kw"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.station_of: Ints = np.searchsorted(self.buses, study.fleet.session_buses).astype(np.int64)  # by session
        if study.flexible:
            self.set_points = (SetPoint("station", 1, stored=(np.ones(len(self.nodes)),) * 2),)

    def unit_buses(self, study: Study) -> Sequence[int]:
        return study.fleet.station_buses

    @cached_property
    def uncontrolled_kw(self) -> Floats:
        """The entries at rest; shape (periods, sessions)."""
        horizon, cells = self.study.horizon, self.study.fleet.cells
        power = np.zeros((len(horizon), len(self.station_of)))
        np.add.at(power, (cells["period"], cells["session"]), cells["uncontrolled_kwh"] / horizon.step_hours)
        return power

    def station_mw(self, session_kw: Floats) -> Floats:
        """Sum (periods, sessions) into (periods, stations)."""
        return session_kw @ (self.station_of[:, None] == np.arange(len(self.nodes))) / 1000

    def rest_mw(self, periods: Ints) -> Floats:
        return self.station_mw(self.uncontrolled_kw[periods])

    def room(self, periods: Ints, caps_mw: Floats) -> list[tuple[Floats, Floats]]:
        """(24-25, 28-29) A vehicle can shift to or from a period only what the rest of its stay makes up for."""
        cells, period, room = self._cells_in(periods)
        (up_in_all, down_in_all), (up, down) = self._room_of_stays[:2, cells["stay"]], room
        extra = self._room_of_stays[2, cells["stay"]]
        shifts = np.minimum(up, extra + down_in_all - down), np.minimum(down, up_in_all - up)
        more, less = (self._by_station(cells, period, len(periods), mwh.clip(0)) for mwh in shifts)
        return [(more / self.study.horizon.step_hours, less / self.study.horizon.step_hours)]

    def store(self, periods: Ints, caps_mw: Floats, for_bound: bool) -> Store:
        """(22-23, 26-27, 32-35) A station's energy so far stays within the sum of its vehicles' envelopes."""
        cells, period, room = self._cells_in(periods)
        stay = cells["stay"]
        first = np.searchsorted(stay, stay)
        up, down = room.cumsum(axis=1) - (room.cumsum(axis=1) - room)[:, first]
        up_in_all, down_in_all, extra = (self._room_of_stays if for_bound else self._by_stay(cells, room))[:, stay]

        def summed(envelope: Floats) -> Floats:
            before = np.where(first == np.arange(len(first)), 0.0, np.roll(envelope, 1))
            return self._by_station(cells, period, len(periods), envelope - before).cumsum(axis=0).clip(0)

        return Store(-summed(np.minimum(down, up_in_all - up)), summed(np.minimum(up, extra + down_in_all - down)))

    def split(self, lp: "SparseProgram", columns: Ints, periods: Ints) -> Callable[[Floats], Floats]:
        """Each vehicle gets its energy, and a station draws what its vehicles do.

        Summed envelopes admit schedules that no set of vehicles can follow, so a plan always ends with these rows.
        """
        (cells, period, room), hours = self._cells_in(periods), self.study.horizon.step_hours
        own, sign = np.full(room.shape, -1), np.array([[1.0], [-1.0]])
        own[room > 0] = lp.add_columns(np.zeros((room > 0).sum()), room[room > 0])
        stays, visit = np.unique(cells["stay"], return_inverse=True)
        lp.add_rows(0.0, self._by_stay(cells, room)[2, stays], (visit, own, sign))
        row = np.arange(len(periods) * len(self.nodes)).reshape(len(periods), -1)
        vehicles = row[period, self.station_of[cells["session"]]], own, sign
        lp.add_rows(0.0, np.zeros(row.size), vehicles, (row[:, None], columns[:, 0], -hours * sign))

        def entries(solution: Floats) -> Floats:
            (more, less), kw = np.where(own >= 0, solution[own], 0.0), self.uncontrolled_kw[periods]
            np.add.at(kw, (period, cells["session"]), 1000 * (more - less) / hours)
            return np.where(kw > _DUST_KW, kw, 0.0)

        return entries

    def demand_mva(self, entries: Floats, periods: Ints) -> Complexes:
        return self.station_mw(entries - self.uncontrolled_kw[periods]).astype(np.complex128)

    def entries(self, demand_mva: Complexes, periods: Ints) -> Floats:
        """A station's change is shared evenly, which serves a power flow. A plan's comes from `split`."""
        kw = self.uncontrolled_kw[periods]
        if demand_mva.any():
            kw += (1000 * demand_mva.real / np.bincount(self.station_of))[:, self.station_of]
        return kw

    def to_plan(self, row: Floats) -> list[float]:
        return [kw or 0.0 for kw in row.tolist()]  # one zero object serves a year's many

    def from_plan(self, value: Sequence[float]) -> Sequence[float]:
        return value

    def _cells_in(self, periods: Ints) -> tuple[np.ndarray, Ints, Floats]:
        """The fleet's cells in these periods, stay by stay; their places among the periods; and their `_room_mwh`."""
        cells, position = self.study.fleet.cells, np.full(len(self.study.horizon), -1)
        position[periods] = np.arange(len(periods))
        cells = cells[position[cells["period"]] >= 0]
        cells = cells[np.lexsort((cells["period"], cells["stay"]))]
        return cells, position[cells["period"]], _room_mwh(cells)

    @cached_property
    def _room_of_stays(self) -> Floats:
        return self._by_stay(self.study.fleet.cells, _room_mwh(self.study.fleet.cells))

    def _by_stay(self, cells: np.ndarray, room: Floats) -> Floats:
        """The cells' room up and down, and the MWh that may be taken beyond the need; shape (3, stays).

        A stay can be planned in two parts, each with its own day. Only the first may take more than is needed.
        """
        sums = (*room, cells["extra_kwh"] / 1000)
        return np.array([np.bincount(cells["stay"], mwh, len(self.study.fleet.stays)) for mwh in sums], float)

    def _by_station(self, cells: np.ndarray, period: Ints, count: int, values: Floats) -> Floats:
        summed = np.zeros((count, len(self.nodes)))
        np.add.at(summed, (period, self.station_of[cells["session"]]), values)
        return summed


def _room_mwh(cells: np.ndarray) -> Floats:
    """How much more, and how much less, than at rest each cell can take; shape (2, cells)."""
    return np.array([(cells["most_kwh"] - cells["uncontrolled_kwh"]).clip(0), cells["uncontrolled_kwh"]]) / 1000
