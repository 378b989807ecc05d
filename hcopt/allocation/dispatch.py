"""Capacities and set points for whole days in given topologies: sequential LP on HiGHS, with the energy rules."""

from dataclasses import dataclass

import highspy
import numpy as np

from hcopt.allocation.active_set import INACTIVE, ROWS, ActiveSet, activate, deactivate, empty_active_set
from hcopt.allocation.allocate import Branching, empty_branching, mark_failing
from hcopt.allocation.controls import EXCESS_PENALTY_MW, Resources, by_column, by_period
from hcopt.allocation.energy import (
    Visits,
    add_batteries,
    add_columns,
    add_rows,
    add_vehicles,
    add_virtual_batteries,
    visits_in,
)
from hcopt.allocation.linearise import apply_point, renew_rows
from hcopt.allocation.successive_lp import CALM_ROUNDS, has_converged, score_at_point
from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.numerics.highs import run_highs
from hcopt.runtime.clock import Clock
from hcopt.states.judge import NEAR, NO_SOLUTION, Cases, Probe, best_tie, judge, make_probe, split_case
from hcopt.states.layout import can_happen

_MARGIN = 1e-5
_CONVERGED = 1e-5  # of the score
_CLEARLY = 1e-3  # an excess that is not just the margin
_MOST_ROUNDS = 120
_PATIENT_ROUNDS = 30  # after these the margin grows, which trades a little capacity for an end


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Arrays are by period, in the order of the periods that were asked for."""

    settings: Floats  # (periods, controls)
    shifted_kw: Floats  # (periods, sessions): more than at full power from arrival
    excess: Floats  # (periods,): zero where the period holds
    dual: Floats  # (periods,): MW for each unit of excess

    @property
    def holds(self) -> bool:
        return not self.excess.any()


def dispatch(
    resources: Resources,
    periods: Ints,
    topologies: Bools,
    slot: Ints,
    start: Floats,
    clock: Clock,
    ties: Ints | None = None,
    keep_capacities: bool = False,
) -> Dispatch:
    """Optimise from the settings `start` (periods, controls), trying the `ties` (periods, faults + 1) first.

    Once the clock has run out, the first point that holds is the answer.
    """
    program = _DayProgram(resources, periods, topologies, slot, start, keep_capacities)
    program.anchor_ties(ties)
    found = program.converge(clock)
    if program.visits is None or not found.holds:
        return found
    program.split_stations(program.visits)
    return program.converge(clock)


class _DayProgram:
    def __init__(
        self, resources: Resources, periods: Ints, topologies: Bools, slot: Ints, start: Floats, keep_capacities: bool
    ) -> None:
        self.resources = resources
        self.cases = resources.system.cases(periods)
        self.controls = controls = resources.controls(periods, corners=16)
        self.probe = make_probe(self.cases, topologies, slot)
        self.active = empty_active_set(
            self.cases, controls, 2000 + 8 * len(controls.upper) + 200 * len(periods), _MARGIN
        )
        self.branching = empty_branching(self.cases, levels=0)
        self.anchor = self.active.tie.copy()  # the tie with which a case is active, once every tie fails it
        self.active.point[:] = by_column(controls, start)
        self.lower, self.upper = np.zeros(len(controls.upper)), controls.upper.copy()
        if keep_capacities:
            self.lower[: controls.site_count] = self.upper[: controls.site_count] = start[0, : controls.site_count]

        self.model = model = highspy.Highs()
        model.silent()
        for option, value in (
            ("primal_feasibility_tolerance", 1e-9),
            ("small_matrix_value", 1e-12),
            ("presolve", "off"),
        ):
            model.setOptionValue(option, value)
        model.changeObjectiveSense(highspy.ObjSense.kMaximize)
        add_columns(model, self.lower, self.upper, controls.objective)
        rule = np.arange(controls.rules[..., 0].size).reshape(*controls.rules.shape[:2], 1)
        add_rows(
            model, -np.inf, np.tile(controls.rule_bound, len(periods)), (rule, controls.column[:, None], controls.rules)
        )
        add_batteries(model, resources, controls, periods)
        self.visits = (
            visits_in(resources, periods) if resources.station_count and resources.system.study.fleet.stays else None
        )
        self.vehicle_columns: Ints | None = None
        if self.visits is not None:
            add_virtual_batteries(model, resources, controls, self.visits)
        self.lasting_rows = model.getNumRow()

    def anchor_ties(self, first_tried: Ints | None) -> None:
        if first_tried is not None:
            self.anchor[:] = first_tried.ravel()
        apply_point(self.cases, self.controls, self.active.point, self.probe)
        _choose_anchors(self.cases, self.probe, self.active, self.anchor)

    def split_stations(self, visits: Visits) -> None:
        self._drop_network_rows()
        self.vehicle_columns = add_vehicles(self.model, self.resources, self.controls, visits)
        self.lasting_rows = self.model.getNumRow()

    def converge(self, clock: Clock) -> Dispatch:
        """The best point on the way. The start counts only if it keeps the rules that the program holds."""
        best_score, best, solution = -np.inf, None, None
        reach, calm = np.inf, 0
        for done in range(_MOST_ROUNDS):
            if done > _PATIENT_ROUNDS:
                self.active = self.active._replace(margin=min(1.2 * self.active.margin, 0.05))
            calm = 0 if self._linearise() else calm + 1
            score = score_at_point(self.controls, self.active)
            if (solution is not None or self._keeps_rules()) and score > best_score:
                best_score, best = score, self._read(solution)
            if self.active.worst.max() == NO_SOLUTION or (done and best is not None and best.holds and clock.expired):
                break
            if calm < CALM_ROUNDS:
                reach = np.inf
            is_start = solution is None
            solution = self._solve(np.inf if is_start else reach)
            if solution is None:
                break
            point = solution[: len(self.upper)].clip(self.lower, self.upper)
            if not is_start and has_converged(score, float(self.controls.objective @ point), _CONVERGED):
                if done > _PATIENT_ROUNDS or not _reconsider_ties(self.cases, self.probe, self.active, self.anchor):
                    break
                calm = 0
            step = (point - self.active.point).max()
            reach = np.inf if is_start else min(step, reach) / 2
            self.active.point[:] = point
        if best is None:
            failed = self._read(None)
            return (
                failed
                if not failed.holds
                else Dispatch(failed.settings, failed.shifted_kw, failed.excess + 1, failed.dual)
            )
        return best

    def _keeps_rules(self) -> bool:
        """Whether the point moves no energy, and keeps the inverters' and converters' limits."""
        parts, settings = self.resources.parts, by_period(self.controls, self.active.point)
        moved = (
            settings[:, part].any() for part in (parts.charge, parts.discharge, parts.station_more, parts.station_less)
        )
        used = np.einsum("trc,tc->tr", self.controls.rules, settings)
        return not any(moved) and bool((used <= self.controls.rule_bound + 1e-9).all())

    def _linearise(self) -> int:
        """Renew the rows at the point, for every case that fails there too. Returns how many limits are new."""
        apply_point(self.cases, self.controls, self.active.point, self.probe)
        _activate_failing(
            self.cases, self.probe, self.active, self.branching, self.anchor, np.zeros(len(self.anchor), bool)
        )
        return renew_rows(self.cases, self.controls, self.probe, self.active)

    def _solve(self, reach: float) -> Floats | None:
        model, active, count = self.model, self.active, self.active.counts[ROWS]
        self._drop_network_rows()
        add_rows(
            model,
            -np.inf,
            active.rows["bound"][:count].copy(),
            (np.arange(count)[:, None], self.controls.column[self._row_periods()], active.gradient[:count]),
        )
        while True:
            trusted = np.where(self.controls.objective == -EXCESS_PENALTY_MW, np.inf, active.point + reach)
            model.changeColsBounds(
                len(self.upper), np.arange(len(self.upper)), self.lower, np.minimum(self.upper, trusted)
            )
            run_highs(model)
            if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                model.clearSolver()  # a basis that has lost rows can be too ill-conditioned to go on from
                run_highs(model)
            if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return None
            solution = model.getSolution()
            values = np.array(solution.col_value)
            if not self._forbid_burning(values):
                active.rows["dual"][:count] = np.abs(solution.row_dual[self.lasting_rows :])
                return values

    def _forbid_burning(self, values: Floats) -> bool:
        """Charging and discharging at once would turn surplus into losses (8). Forbid the lesser of the two."""
        parts, column = self.resources.parts, self.controls.column
        settings = by_period(self.controls, values)
        charge, discharge = settings[:, parts.charge], settings[:, parts.discharge]
        both = np.minimum(charge, discharge) > 1e-8
        self.upper[np.where(charge < discharge, column[:, parts.charge], column[:, parts.discharge])[both]] = 0.0
        return bool(both.any())

    def _drop_network_rows(self) -> None:
        rows = np.arange(self.lasting_rows, self.model.getNumRow())
        self.model.deleteRows(len(rows), rows)

    def _row_periods(self) -> Ints:
        return self.active.rows["case"][: self.active.counts[ROWS]] // self.resources.system.cases_per_period

    def _read(self, solution: Floats | None) -> Dispatch:
        study, periods = self.resources.system.study, len(self.active.worst)
        shifted_kw = np.zeros((periods, len(study.fleet.session_buses)))
        if solution is not None and self.visits is not None and self.vehicle_columns is not None:
            more, less = np.where(self.vehicle_columns >= 0, solution[self.vehicle_columns], 0.0)
            np.add.at(
                shifted_kw, (self.visits.period, self.visits.session), 1000 * (more - less) / study.horizon.step_hours
            )
        duals = np.nan_to_num(self.active.rows["dual"][: self.active.counts[ROWS]], posinf=0.0)
        dual = np.bincount(self._row_periods(), duals, periods).astype(float)
        return Dispatch(by_period(self.controls, self.active.point), shifted_kw, self.active.worst.copy(), dual)


@kernel
def _choose_anchors(cases: Cases, probe: Probe, active: ActiveSet, anchor: Ints) -> None:
    """Each case's best tie at the applied point. A far point of the iteration would be a poor judge of that.

    The cases that bind here are activated at once, so that the first step stays near this optimum.
    """
    for case in range(len(anchor)):
        period, fault = split_case(cases, case)
        if can_happen(cases.grid, probe.layouts, probe.layouts.slot[period], fault):
            excess, anchor[case], _ = best_tie(cases, probe, case, anchor[case], NEAR)
            active.tie[case] = anchor[case]
            if abs(excess) < _CLEARLY:
                activate(active, case, anchor[case], 0)


@kernel
def _reconsider_ties(cases: Cases, probe: Probe, active: ActiveSet, anchor: Ints) -> int:
    """Give each binding case another tie, if one does clearly better at the point."""
    changed = 0
    for index in range(active.counts[ROWS]):
        case = active.rows[index].case
        if active.rows[index].dual > 0 and active.level[case] != INACTIVE:
            excess, tie, _ = best_tie(cases, probe, case, active.tie[case], NEAR)
            if excess < judge(cases, probe, case, active.tie[case], NEAR) - _CLEARLY:
                active.level[case], anchor[case] = INACTIVE, tie
                changed += 1
    deactivate(active, 1)
    return changed


@kernel
def _activate_failing(
    cases: Cases, probe: Probe, active: ActiveSet, branching: Branching, anchor: Ints, chosen: Bools
) -> int:
    count = mark_failing(cases, probe, active, branching, chosen, True, 0.0)
    for case in range(len(chosen)):
        if chosen[case]:
            activate(active, case, anchor[case], 0)
    return count
