"""Power flows in which each tap holds its busbar, and each inverter is on its curve.

pandapower solves with given settings, its model's slopes tell where the controls would rest, and that is repeated.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.study import Study
from hcopt.verification.equilibrium import Laws, resting_settings
from hcopt.verification.sensitivities import Lever, Winding, voltage_slopes
from hcopt.verification.stacking import Flow, Solution, Stack, stacks
from hcopt.verification.staging import Columns, Stage, State

_MOST_ROUNDS = 40
_MOST_RETREATS = 8
_SETTLED_PU = 5e-10  # half of the least violation that counts as existing
_NOISE_PU = 2e-6  # beside a very short line, rounding alone moves a voltage by up to this


class Regulated(NamedTuple):
    solution: Solution
    settings: Floats  # each changer's tap, then each inverter's Mvar


def band_edges(study: Study) -> tuple[int, ...]:
    return (1, -1) if any(changer.band_pu for changer in study.tap_changers) else (1,)


@dataclass
class _Search:
    """For the settings of one state."""

    state: State
    flow: Flow
    laws: Laws
    settings: Floats
    other_starts: list[Floats] = field(default_factory=list)
    last_solved: Floats | None = None
    last_move_pu: float = np.inf
    retreats: int = 0

    def retreat(self) -> bool:
        """From settings that have no solution. False if there is nothing more to try."""
        self.retreats += 1
        if self.last_solved is not None:
            self.settings = (self.settings + self.last_solved) / 2
        elif self.other_starts:
            self.settings = self.other_starts.pop(0)
        else:
            return False
        return self.retreats <= _MOST_RETREATS

    def advance(self, controls: Ints, vm_pu: Floats, slopes: Floats) -> bool:
        """Towards where these controls rest. False if they are there already."""
        laws, before = Laws(*(values[controls] for values in self.laws)), self.settings[controls]
        after = resting_settings(laws, before, vm_pu, slopes)
        move_pu = max(abs(slopes @ (after - before)).max(), abs(laws.boost_pu * (after - before)).max())
        is_settled = move_pu <= _SETTLED_PU or self.last_move_pu / 2 < move_pu <= _NOISE_PU
        self.last_solved, self.last_move_pu, self.settings = self.settings, move_pu, self.settings.copy()
        self.settings[controls] = after
        return not is_settled


class Settling:
    def __init__(self, stage: Stage) -> None:
        self.stage, self.study, net = stage, stage.study, stage.net
        self._changers = self.study.tap_changers
        self._trafo_rows = [
            net.trafo.index.get_indexer([int(name.split()[1]) for name in changer.branches])
            for changer in self._changers
        ]
        self._low_bus = net.bus.index.get_indexer(net.trafo.lv_bus)
        plants = {bus: mw for bus, mw in stage.plan.pv_mw.items() if mw > 0 and self.study.volt_var}
        self._installed_mw = np.array(list(plants.values()))
        self._plant_rows = stage.pv_rows(list(plants))
        self._plant_buses = net.bus.index.get_indexer(list(plants))
        self.is_needed = bool(self._changers or plants)

    def solve(self, flows: Mapping[State, Flow], starts: Mapping[State, Floats]) -> dict[State, Regulated]:
        """Without the states that have no solution. `starts` are first guesses of the settings, for some of them."""
        pending = [self._search(state, flow, starts.get(state)) for state, flow in flows.items()]
        found: dict[State, Regulated] = {}
        for _ in range(_MOST_ROUNDS):
            tried = [Flow(self.columns(each.flow.columns, each.settings), each.flow.part) for each in pending]
            searches, pending = iter(pending), []
            for stack in stacks(self.stage.net, tried):
                pending += self._round(stack, [next(searches) for _ in stack.solutions], found)
        return found

    def columns(self, columns: Columns, settings: Floats) -> Columns:
        changed = {}
        if self._changers:
            changed["trafo", "tap_pos"] = taps = self.stage.net.trafo.tap_pos.to_numpy(float, copy=True)
            for rows, tap in zip(self._trafo_rows, settings, strict=False):
                taps[rows] = tap
        if len(self._plant_rows):
            changed["sgen", "q_mvar"] = q_mvar = columns["sgen", "q_mvar"].copy()
            q_mvar[self._plant_rows] = settings[len(self._changers) :]
        return columns | changed

    def _round(self, stack: Stack, searches: list[_Search], found: dict[State, Regulated]) -> Iterator[_Search]:
        """Those that must go on. The others are put into `found`, if they have a solution."""
        acting = [self._acting(stack, copy, search) for copy, search in enumerate(searches)]
        levers = [[lever for _, _, lever in each] for each in acting]
        slopes = voltage_slopes(stack.net, levers) if any(levers) else [np.empty((0, 0))] * len(levers)
        for search, solution, own, matrix in zip(searches, stack.solutions, acting, slopes, strict=True):
            settings = search.settings
            controls, buses = [control for control, _, _ in own], [bus for _, bus, _ in own]
            if solution is None:
                yield from [search] * search.retreat()
            elif own and search.advance(np.array(controls), solution.vm_pu[buses], matrix):
                yield search
            else:
                found[search.state] = Regulated(solution, settings)

    def _acting(self, stack: Stack, copy: int, search: _Search) -> list[tuple[int, int, Lever]]:
        """Each control that is fed in this copy: its position, the row of the bus that it watches, and its lever."""
        if (solution := stack.solutions[copy]) is None:
            return []
        part, in_service = search.flow.part, search.flow.columns["trafo", "in_service"]
        is_fed, acting = part.own_buses & ~np.isnan(solution.vm_pu), []
        bus_place, trafo_place = stack.places("bus", copy), stack.places("trafo", copy)
        for control, (changer, rows) in enumerate(zip(self._changers, self._trafo_rows, strict=True)):
            tap = search.settings[control]
            live = [
                (self._low_bus[row], Winding(trafo_place[row], each.on_low_side, each.step_pu / each.turns_pu(tap)))
                for row, each in zip(rows, changer.windings, strict=True)
                if part.rows["trafo"][row] and in_service[row] and is_fed[self._low_bus[row]]
            ]
            if live:
                bus = live[0][0]
                acting.append((control, bus, Lever(bus_place[bus], tuple(winding for _, winding in live))))
        for control, bus in enumerate(self._plant_buses, len(self._changers)):
            if is_fed[bus] and search.laws.settings[control].any():
                acting.append((control, bus, Lever(bus_place[bus])))
        return acting

    def _search(self, state: State, flow: Flow, start: Floats | None) -> _Search:
        """Where the first settings give no solution, those that raise the voltage most may, or those that lower it."""
        laws = self._laws(state)
        if start is None:
            start = np.append([changer.tap_pos for changer in self._changers], np.zeros(len(self._plant_rows)))
        least, most, lowers = laws.settings.min(axis=1), laws.settings.max(axis=1), laws.boost_pu < 0
        extremes = [np.where(lowers, least, most), np.where(lowers, most, least)]
        return _Search(state, flow, laws, start, [each for each in extremes if not np.array_equal(each, start)])

    def _laws(self, state: State) -> Laws:
        curve, changers, plants = self.study.volt_var, self._changers, len(self._plant_rows)
        vm_pu, mvar_per_mw = (curve.vm_pu, curve.mvar_per_mw) if curve else ((0.0, 0.0), (0.0, 0.0))
        ranges = [[changer.tap_min] + [changer.tap_max] * (len(vm_pu) - 1) for changer in changers]
        acting_mw = self._installed_mw * state.pv_share * (self.study.horizon.pv[state.period] > 0)
        return Laws(
            corners=np.array([*ranges, *[vm_pu] * plants]),
            settings=np.vstack([*ranges, np.outer(acting_mw, mvar_per_mw)]),
            held_pu=np.array([each.vm_pu + state.band_edge * each.band_pu for each in changers] + [np.nan] * plants),
            boost_pu=np.array([changer.windings[0].boost_pu for changer in changers] + [0.0] * plants),
        )
