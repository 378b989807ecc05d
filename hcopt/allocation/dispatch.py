"""Capacities and set points for whole days in given topologies: successive LP on HiGHS, with the energy rules."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hcopt.allocation.active_set import INACTIVE, ROWS, ActiveSet, activate, deactivate, empty_active_set
from hcopt.allocation.allocate import activate_failing_with, empty_branching, mark_failing
from hcopt.allocation.controls import Controls, by_column, by_period
from hcopt.allocation.linearise import renew_rows
from hcopt.allocation.resources import Resources
from hcopt.allocation.successive_lp import empty_trust_region, move_to, score_at_point, successive_lp_with
from hcopt.devices import Device
from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.numerics.highs import SparseProgram, Terms
from hcopt.runtime.clock import Clock
from hcopt.states.cases import Cases, split_case
from hcopt.states.contingencies import can_happen
from hcopt.states.evaluation import NEAR, FlowSpace, best_tie, evaluate, make_space

_MARGIN = 1e-5
_CONVERGED = 1e-5  # of the score
_CLEARLY = 1e-3  # a violation that is not just the margin
_PATIENT_ROUNDS = 30  # after these the ties are no longer reconsidered
_OVERRUNS = (1.0, 30.0), (1.15, 100.0)  # beyond this times its target, a MWh that is lost costs this much more
_ALL_LOST = 0.1  # with a target, what it costs to lose all energy, as a part of the capacity


class Allowance(NamedTuple):
    """What the plants may lose in the periods of one dispatch."""

    mwh_per_mw: Floats | float  # by site
    weight: Floats | float = 1.0  # by period: how many it stands for
    is_target: bool = False  # it may be passed at a cost, and as little is lost as can be


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Arrays are by period, in the order of the periods that were asked for."""

    settings: Floats  # (periods, controls)
    entries: Mapping[str, np.ndarray]  # as in an operation
    violation: Floats  # (periods,): zero where the period holds
    dual: Floats  # (periods,): MW for each unit of violation

    @property
    def holds(self) -> bool:
        return not self.violation.any()


def dispatch(
    resources: Resources,
    periods: Ints,
    topologies: Bools,
    slot: Ints,
    start: Floats,
    clock: Clock,
    ties: Ints | None = None,
    keep_capacities: bool = False,
    allowance: Allowance | None = None,
) -> Dispatch:
    """Optimise from the settings `start` (periods, controls), trying the `ties` (periods, faults + 1) first.

    Once the clock has run out, the first point that holds is the answer. With no `allowance`, these periods may use
    all of the study's.
    """
    allowance = allowance or Allowance(resources.system.curtailment.allowance_mwh_per_mw)
    program = _DayProgram(resources, periods, topologies, slot, clock, allowance)
    program.start_at(start, ties, keep_capacities)
    if allowance.is_target:  # one of very many, so it is solved only once
        program.split_devices()
        return program.converge()
    found = program.converge()
    return program.converge() if found.holds and program.split_devices() else found


class _DayProgram:
    """A workspace of the successive LP, which notes the best point on the way that keeps the devices' rules."""

    def __init__(
        self, resources: Resources, periods: Ints, topologies: Bools, slot: Ints, clock: Clock, allowance: Allowance
    ) -> None:
        self.resources, self.periods, self.clock = resources, periods, clock
        self.cases = cases = resources.system.cases(periods)
        self.controls = controls = resources.controls(periods, corners=16)
        self.space, self.region = make_space(cases, topologies, slot), empty_trust_region(controls)
        self.active = empty_active_set(cases, controls, 2000 + 8 * len(controls.upper) + 200 * len(periods), _MARGIN)
        self.branching, self.stop = empty_branching(cases, levels=0), np.zeros(1, bool)
        self.anchor = self.active.tie.copy()  # the tie with which a case is activated, once every tie fails it
        self.lower, self.upper = np.zeros(len(controls.upper)), controls.upper.copy()
        self.lp, self._network_rows = SparseProgram(), np.zeros(0, np.int64)
        self._readers: dict[str, Callable[[Floats], np.ndarray]] = {}
        horizon, curtailing = resources.system.study.horizon, controls.column[:, resources.curtailing]
        if allowance.is_target:  # the capacities are given, so the energy must weigh in the score
            controls.objective[curtailing[curtailing >= 0]] = -_ALL_LOST / (len(periods) * horizon.pv.max())
        self.lp.add_columns(self.lower, self.upper, controls.objective)
        if len(resources.curtailing):
            self._add_allowance(curtailing, allowance)
        rule = np.arange(controls.rules[..., 0].size).reshape(*controls.rules.shape[:2], 1)
        rules = rule, controls.column[:, None], controls.rules
        self.lp.add_rows(-np.inf, np.tile(controls.rule_bound, len(periods)), rules)
        for device, own in resources.of_device.items():
            if device.stores_energy:
                self._add_store(device, own)

    def start_at(self, start: Floats, first_tried: Ints | None, keep_capacities: bool) -> None:
        if keep_capacities:
            sites = self.resources.capacity
            self.lower[sites] = self.upper[sites] = start[0, sites]
        if first_tried is not None:
            self.anchor[:] = first_tried.ravel()
        move_to(self.cases, self.controls, by_column(self.controls, start), self.active, self.space)
        _choose_anchors(self.cases, self.space, self.active, self.anchor)

    def split_devices(self) -> bool:
        """Add the rows of what the devices' units stand for. False if none has any."""
        self._drop_network_rows()
        for device, own in self.resources.of_device.items():
            if reader := device.split(self.lp, self.controls.column[:, own], self.periods):
                self._readers[device.field] = reader
        return bool(self._readers)

    def converge(self) -> Dispatch:
        """The start may break the rules, so a step with no move limit leads from it to the loop."""
        cases, controls = self.cases, self.controls
        self._best: Dispatch | None = None
        self._solution: Floats | None = None
        self._best_score, self._rounds, self.stop[0], self.region.upper[:] = -np.inf, 0, False, np.inf
        self.linearise(cases, controls)
        goes_on = self.solve(cases, controls)
        while goes_on:
            move_to(cases, controls, self.region.target, self.active, self.space)
            _successive_lp(self, cases, controls, -np.inf)
            is_patient = self._rounds <= _PATIENT_ROUNDS and not self.stop[0]
            goes_on = is_patient and _reconsider_ties(cases, self.space, self.active, self.anchor) > 0
        if self._best is not None:
            return self._best
        failed = self._read()
        return replace(failed, violation=failed.violation + failed.holds)

    def linearise(self, cases: Cases, controls: Controls) -> int:
        """Renew the rows at the point, for every case that fails there too. Returns how many limits are new."""
        active, self._rounds = self.active, self._rounds + 1
        mark_failing(cases, self.space, active, self.branching, np.zeros(len(self.anchor), bool), True, 0.0)
        activate_failing_with(active, self.branching, self.anchor)
        new, counts = renew_rows(cases, controls, self.space, active), self._keeps_rules()
        if (score := score_at_point(controls, active)) > self._best_score and counts:
            self._best_score, self._best = score, self._read()
        self.stop[0] = self._rounds > 1 and self._best is not None and self._best.holds and self.clock.expired
        return new

    def solve(self, cases: Cases, controls: Controls) -> bool:
        self._drop_network_rows()
        rows = self.active.rows[: self.active.counts[ROWS]]
        terms = np.arange(len(rows))[:, None], controls.column[self._row_periods()], self.active.gradient[: len(rows)]
        self._network_rows = self.lp.add_rows(-np.inf, rows["bound"].copy(), terms)
        while solution := self.lp.maximise(self.lower, self.region.upper.clip(self.lower, self.upper)):
            if not self._forbid_burning(values := np.array(solution.col_value)):
                rows["dual"] = np.abs(solution.row_dual)[self._network_rows]
                self._solution, self.region.target[:] = values, values[: len(self.upper)].clip(self.lower, self.upper)
                return True
        return False

    def _add_store(self, device: Device, own: Ints) -> None:
        """A level for each unit, which starts at zero, and changes in each period by what is stored."""
        resources, hours = self.resources, device.study.horizon.step_hours
        store = device.store(self.periods, resources.caps_mw, for_bound=False)
        level = self.lp.add_columns(store.lower_mwh, store.upper_mwh)
        row = np.arange(level.size).reshape(level.shape)
        flows: Terms = row[:, None, None], self.controls.column[:, own], hours * resources.stored[own]
        self.lp.add_rows(0.0, np.zeros(row.size), (row, level, -1.0), (row[1:], level[:-1], 1.0), flows)

    def _add_allowance(self, columns: Ints, allowance: Allowance) -> None:
        """A row for each site, whose number is also its capacity's column. `columns` has shape (periods, sites)."""
        hours, site = self.resources.system.study.horizon.step_hours, np.arange(columns.shape[1])
        lost: Terms = site, columns, hours * np.reshape(allowance.weight, (-1, 1))
        price = -self.controls.objective[columns[columns >= 0]].min(initial=0.0) / hours
        for times, dearer in _OVERRUNS if allowance.is_target else [(1.0, 0.0)]:
            most_mwh = np.full(len(site), np.inf if allowance.is_target else 0.0)
            overrun = self.lp.add_columns(np.zeros(len(site)), most_mwh, -dearer * price)
            allowed: Terms = site, site, -times * np.asarray(allowance.mwh_per_mw)
            self.lp.add_rows(-np.inf, np.zeros(len(site)), lost, allowed, (site, overrun, -1.0))

    def _keeps_rules(self) -> bool:
        """Whether the point is the last solution, or else is a start that moves no energy and keeps each rule."""
        if self._solution is not None:
            return np.array_equal(self.active.point, self.region.target)
        settings = by_period(self.controls, self.active.point)
        used = np.einsum("trc,tc->tr", self.controls.rules, settings)
        moves_energy = settings[:, self.resources.stored != 0].any() or settings[:, self.resources.curtailing].any()
        return not moves_energy and bool((used <= self.controls.rule_bound + 1e-9).all())

    def _forbid_burning(self, values: Floats) -> bool:
        """Charging and discharging at once would turn surplus into losses (8). Forbid the lesser of the two."""
        settings, column, stored = by_period(self.controls, values), self.controls.column, self.resources.stored
        charge, discharge = settings[:, stored > 0], settings[:, stored < 0]
        both = np.minimum(charge, discharge) > 1e-8
        self.upper[np.where(charge < discharge, column[:, stored > 0], column[:, stored < 0])[both]] = 0.0
        return bool(both.any())

    def _drop_network_rows(self) -> None:
        self.lp.model.deleteRows(len(self._network_rows), self._network_rows)
        self._network_rows = self._network_rows[:0]

    def _row_periods(self) -> Ints:
        return self.active.rows["case"][: self.active.counts[ROWS]] // self.resources.system.cases_per_period

    def _read(self) -> Dispatch:
        settings = by_period(self.controls, self.active.point)
        entries = self.resources.entries(settings, self.periods)
        if self._solution is not None:
            entries |= {field: read(self._solution) for field, read in self._readers.items()}
        duals = np.nan_to_num(self.active.rows["dual"][: self.active.counts[ROWS]], posinf=0.0)
        dual = np.bincount(self._row_periods(), duals, len(self.periods)).astype(float)
        return Dispatch(settings, entries, self.active.worst.copy(), dual)


_successive_lp = successive_lp_with(_DayProgram.linearise, _DayProgram.solve, _CONVERGED)


@kernel
def _choose_anchors(cases: Cases, space: FlowSpace, active: ActiveSet, anchor: Ints) -> None:
    """Each case's best tie at the applied point. A far point of the iteration would be a poor judge of that.

    The cases that bind here are activated at once, so that the first step stays near this optimum.
    """
    for case in range(len(anchor)):
        period, fault = split_case(cases, case)
        if can_happen(cases.grid, space.layouts, space.layouts.slot[period], fault):
            violation, anchor[case], _ = best_tie(cases, space, case, anchor[case], NEAR)
            active.tie[case] = anchor[case]
            if abs(violation) < _CLEARLY:
                activate(active, case, anchor[case], 0)


@kernel
def _reconsider_ties(cases: Cases, space: FlowSpace, active: ActiveSet, anchor: Ints) -> int:
    """Give each binding case another tie, if one does clearly better at the point."""
    changed = 0
    for index in range(active.counts[ROWS]):
        case = active.rows[index].case
        if active.rows[index].dual > 0 and active.level[case] != INACTIVE:
            violation, tie, _ = best_tie(cases, space, case, active.tie[case], NEAR)
            if violation < evaluate(cases, space, case, active.tie[case], NEAR) - _CLEARLY:
                active.level[case], anchor[case] = INACTIVE, tie
                changed += 1
    deactivate(active, 1)
    return changed
