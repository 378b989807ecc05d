"""Batteries with four-quadrant converters (8-21)."""

from collections.abc import Sequence

import numpy as np

from hcopt.devices.device import Device, SetPoint, Store
from hcopt.numerics.arrays import Complexes, Floats, Ints
from hcopt.study import Battery, Horizon, Study


class Batteries(Device):
    field = "storage_mva"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        units = study.batteries
        if study.flexible:
            gained = np.array([unit.charge_efficiency for unit in units])
            lost = 1 / np.array([unit.discharge_efficiency for unit in units])
            self.set_points = SetPoint("battery_p", 1, stored=(gained, lost)), SetPoint("battery_q", 1j)
        self.converters = [(unit.power_mw, unit.rating_mva) for unit in units]
        self._envelopes_mw = np.array([_envelope_mw(unit, study.horizon) for unit in units])

    def unit_buses(self, study: Study) -> Sequence[int]:
        return [unit.bus for unit in study.batteries]

    def room(self, periods: Ints, caps_mw: Floats) -> list[tuple[Floats, Floats]]:
        rating_mva = np.tile([unit.rating_mva for unit in self.study.batteries], (len(periods), 1))
        return [(self._envelopes_mw[:, 0, periods].T, self._envelopes_mw[:, 1, periods].T), (rating_mva, rating_mva)]

    def store(self, periods: Ints, caps_mw: Floats, for_bound: bool) -> Store:
        """(9) The energy stays in its range, and is back at its start at midnight."""
        goes_on = np.diff(self.study.horizon.day[periods], append=-1) == 0
        lower = [(unit.soc_min - unit.soc_start) * unit.energy_mwh for unit in self.study.batteries]
        upper = [(unit.soc_max - unit.soc_start) * unit.energy_mwh for unit in self.study.batteries]
        return Store(np.outer(goes_on, lower), np.outer(goes_on, upper))

    def demand_mva(self, entries: Complexes, periods: Ints) -> Complexes:
        return entries

    def entries(self, demand_mva: Complexes, periods: Ints) -> Complexes:
        return demand_mva.astype(np.complex128)

    def to_plan(self, row: Complexes) -> tuple[complex, ...]:
        return tuple(row.tolist())

    def from_plan(self, value: Sequence[complex]) -> Sequence[complex]:
        return value or [0j] * len(self.nodes)


def _envelope_mw(battery: Battery, horizon: Horizon) -> tuple[Floats, Floats]:
    """The most that it can charge, and discharge, in each period of a day that ends where it began (10-17)."""
    period = np.arange(len(horizon))
    since_midnight = period - np.searchsorted(horizon.day, horizon.day)
    to_midnight = np.searchsorted(horizon.day, horizon.day, side="right") - period
    power_mw = min(battery.power_mw, battery.rating_mva)
    gain_mwh = battery.charge_efficiency * horizon.step_hours
    cost_mwh = horizon.step_hours / battery.discharge_efficiency

    def reach_mwh(elapsed: Ints, left: Ints) -> tuple[Floats, Floats]:
        """How far below and above its start the stored energy can be."""
        below = power_mw * np.minimum(cost_mwh * elapsed, gain_mwh * left)
        above = power_mw * np.minimum(gain_mwh * elapsed, cost_mwh * left)
        return (
            np.minimum(below, (battery.soc_start - battery.soc_min) * battery.energy_mwh),
            np.minimum(above, (battery.soc_max - battery.soc_start) * battery.energy_mwh),
        )

    below_before, above_before = reach_mwh(since_midnight, to_midnight)
    below_after, above_after = reach_mwh(since_midnight + 1, to_midnight - 1)
    return (
        np.minimum((below_before + above_after) / gain_mwh, power_mw),
        np.minimum((above_before + below_after) / cost_mwh, power_mw),
    )
