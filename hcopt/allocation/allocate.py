"""The best split among the sites, with set points and restorations, for given topologies.

Restorations are a disjunction. The search activates a case only once all its ties fail, and then branches on them.
"""

from typing import NamedTuple

import numpy as np

from hcopt.allocation.active_set import CASES, INACTIVE, ROWS, ActiveSet, activate, deactivate
from hcopt.allocation.controls import VIOLATION_PENALTY_MW, Controls
from hcopt.allocation.linear_program import LazyProgram, solve_rows
from hcopt.allocation.linearise import renew_rows
from hcopt.allocation.successive_lp import TrustRegion, move_to, successive_lp_with
from hcopt.flow.grid import NO_FAULT
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.states.cases import Cases, split_case
from hcopt.states.contingencies import can_happen, empty_options
from hcopt.states.evaluation import NEAR, FlowSpace, best_tie, case_restorations, evaluate
from hcopt.states.layout import NO_TIE
from hcopt.states.limits import ROUNDING

_FEW_STATES = 8
_FEW_LEVELS = 6  # more cannot all be tried, so the search goes back to a choice that matters:
_TELLING_DUAL = 0.02  # one with this part of the largest dual
_UNAFFECTED = 2e-3  # an inherited state whose violation has moved less than this keeps its tie
_BETTER, _CONVERGED = 1e-4, 5e-5  # of the score
_NEARLY_HOLDS = -0.02 * VIOLATION_PENALTY_MW  # a score


@bundle
class Outcome(NamedTuple):
    """An allocation. As a start for another, its binding cases are taken up at once."""

    point: Floats  # (columns,)
    tie: Ints  # (cases,)
    dual: Floats  # (cases,): MW for each unit of violation; above zero where the case binds
    warm: Bools  # (cases,): has failed on the way, and so is looked at first
    rows: np.ndarray  # of ROW: the binding ones come first, and then one whose dual is zero


def binding_rows(outcome: Outcome) -> np.ndarray:
    return outcome.rows[: int(np.argmax(outcome.rows["dual"] == 0))]


@bundle
class Branching(NamedTuple):
    """The depth-first search: a level for each case whose ties are being tried. Level 0 is never undone."""

    case: Ints  # (levels,)
    options: Ints  # (levels, ties + 1): those still to try, best first; NO_TIE ends them
    violation: Floats  # (ties + 1,): scratch
    failing: Floats  # (cases,): the result of `mark_failing`
    worst_case: Ints  # (limits,): scratch
    limit: Ints  # (cases,): scratch
    asleep: Bools  # (cases,): holds with a tie that leaves it among the zones that are asleep
    cleared: Bools  # (periods,): nothing can move in it, and all its cases have been seen to hold


def empty_branching(cases: Cases, levels: int) -> Branching:
    count, ties = len(cases.unsolved), len(empty_options(cases.grid))
    return Branching(
        case=np.zeros(levels + 1, np.int64),
        options=np.zeros((levels + 1, ties + 1), np.int64),
        violation=np.zeros(ties),
        failing=np.zeros(count),
        worst_case=np.zeros(len(cases.limits.kind), np.int64),
        limit=np.zeros(count, np.int64),
        asleep=np.zeros(count, bool),
        cleared=np.zeros(len(cases.demand), bool),
    )


@bundle
class AllocationWorkspace(NamedTuple):
    """One thread's memory."""

    space: FlowSpace
    active: ActiveSet
    lp: LazyProgram
    region: TrustRegion
    branching: Branching
    stop: Bools  # (1,): shared; set from outside to give up


@inlined
def _linearise(work: AllocationWorkspace, cases: Cases, controls: Controls) -> int:
    return renew_rows(cases, controls, work.space, work.active)


@inlined
def _solve(work: AllocationWorkspace, cases: Cases, controls: Controls) -> bool:
    copy_into(work.lp.program.upper[: len(controls.upper)], work.region.upper)
    is_solved = solve_rows(cases, controls, work.active, work.lp, work.stop)
    copy_into(work.region.target, work.lp.program.value)
    return is_solved


_successive_lp = kernel(successive_lp_with(_linearise, _solve, _CONVERGED))


@kernel
def allocate(
    cases: Cases, controls: Controls, cutoff: float, most_nodes: int, work: AllocationWorkspace, outcome: Outcome
) -> tuple[float, bool]:
    """Start from `outcome`, and overwrite it with the best allocation above `cutoff` in the workspace's topologies.

    Returns that score, or minus infinity, and whether all choices of ties were covered within `most_nodes`.
    With no nodes there is no choice: a case that fails with every tie is activated with the start's.
    """
    space, active, branching = work.space, work.active, work.branching
    complete = _inherit(cases, controls, space, active, branching.asleep, outcome) and most_nodes > 0
    best, level, nodes = -np.inf, 0, 0
    while not work.stop[0]:
        nodes += 1
        score = _successive_lp(work, cases, controls, cutoff)
        if cutoff < 0 and _NEARLY_HOLDS < score < 0 and _has_plants(controls, active.point):
            # A plant raises a far voltage a little before its losses lower it. Beyond that peak no slope leads back.
            work.region.centre[:] = 0.0
            move_to(cases, controls, work.region.centre, active, space)
            score = _successive_lp(work, cases, controls, cutoff)
        if score > cutoff and not work.stop[0]:
            if _find_failing(work, cases, controls, outcome.warm):
                if most_nodes > 0:
                    level = _activate_failing(cases, space, active, branching, level)
                else:
                    activate_failing_with(active, branching, outcome.tie)
                continue
            best, cutoff = score, score + _BETTER * abs(score) + 1e-7
            _record(active, outcome)
        if score > -np.inf:  # the duals show which choices the bound rests on: no deeper one can lift it
            binding = _deepest_binding_level(active, 0.0)
            level = _deepest_binding_level(active, _TELLING_DUAL) if binding > _FEW_LEVELS else binding
            complete &= level == binding
        while level > 0 and branching.options[level, 0] == NO_TIE:
            level -= 1
        if level == 0 or nodes >= most_nodes:
            return best, complete and level == 0 and not work.stop[0]
        deactivate(active, level)
        activate(active, branching.case[level], _next_tie(branching, level), level)
    return best, False


@inlined
def _has_plants(controls: Controls, point: Floats) -> bool:
    total_mw = 0.0
    for capacity_mw in point[: controls.site_count]:
        total_mw += capacity_mw
    return total_mw > 0


@kernel
def mark_failing(
    cases: Cases, space: FlowSpace, active: ActiveSet, branching: Branching, chosen: Bools, every: bool, lenience: float
) -> int:
    """Evaluate inactive cases, the `chosen` or else `every` other one, and count those that fail with every tie.

    A case may be `lenience` times as bad as its period's active ones. The violation is left in `branching.failing`.
    Faults along a feeder fail alike, so only the worst of those that break one limit in one period is counted,
    and is chosen from now on.
    """
    count, each = 0, len(cases.grid.faults) + 1
    for period in range(len(active.worst)):
        slot, quiet = space.layouts.slot[period], True
        for zone in range(space.layouts.zone_count[slot]):
            quiet &= not (space.layouts.awake[slot, zone] and space.violated[period, zone])
        for case in range(period * each, (period + 1) * each):
            branching.failing[case] = 0.0
            if active.level[case] != INACTIVE or chosen[case] == every or (quiet and branching.asleep[case]):
                continue
            if not branching.cleared[period] and can_happen(cases.grid, space.layouts, slot, case - period * each - 1):
                enough = lenience * active.worst[period] + ROUNDING
                violation, active.tie[case], limit = best_tie(cases, space, case, active.tie[case], enough)
                if violation > enough:
                    branching.failing[case], branching.limit[case] = violation, limit
                    branching.worst_case[limit] = case
        for case in range((period + 1) * each - 1, period * each - 1, -1):
            if branching.failing[case] > 0:
                rival = branching.worst_case[branching.limit[case]]
                if branching.failing[case] < branching.failing[rival]:
                    branching.failing[case] = 0.0
                elif rival != case:
                    branching.failing[rival], branching.worst_case[branching.limit[case]] = 0.0, case
        for case in range(period * each, (period + 1) * each):
            if branching.failing[case] > 0:
                chosen[case] = True
                count += 1
    return count


@kernel
def _inherit(
    cases: Cases, controls: Controls, space: FlowSpace, active: ActiveSet, asleep: Bools, start: Outcome
) -> bool:
    """Activate the normal states, and the start's binding states that are unchanged. False if that fixes a choice."""
    deactivate(active, 0)
    copy_into(active.tie, start.tie)
    move_to(cases, controls, start.point, active, space)
    complete = True
    for case in range(len(start.dual)):
        period, fault = split_case(cases, case)
        if fault != NO_FAULT and (start.dual[case] <= 0 or asleep[case]):
            continue
        if not can_happen(cases.grid, space.layouts, space.layouts.slot[period], fault):
            continue
        ties = case_restorations(cases, space, case)
        count = len(ties)
        for tie in ties:
            if count == 1 or (tie == start.tie[case] and abs(evaluate(cases, space, case, tie, NEAR)) < _UNAFFECTED):
                activate(active, case, tie, 0)
                complete &= count == 1
    return complete


@kernel
def _find_failing(work: AllocationWorkspace, cases: Cases, controls: Controls, warm: Bools) -> int:
    """`mark_failing`, for the warm cases alone if any of those fails."""
    active, branching, each = work.active, work.branching, len(cases.grid.faults) + 1
    count = mark_failing(cases, work.space, active, branching, warm, False, 1.0)
    if count:
        return count
    count = mark_failing(cases, work.space, active, branching, warm, True, 1.0)
    for period in range(len(active.worst)):  # one with no sun and no set points need not be evaluated again
        cleared = active.worst[period] == 0
        for control, column in enumerate(controls.column[period]):
            cleared &= column < 0 or controls.effect[period, 0, control] == 0
        for case in range(period * each, (period + 1) * each):
            cleared &= branching.failing[case] == 0
        branching.cleared[period] = cleared
    return count


@inlined
def activate_failing_with(active: ActiveSet, branching: Branching, tie: Ints) -> None:
    for case in range(len(tie)):
        if branching.failing[case] > 0:
            activate(active, case, tie[case], 0)


@kernel
def _activate_failing(cases: Cases, space: FlowSpace, active: ActiveSet, branching: Branching, level: int) -> int:
    """Activate cases that have been marked as failing, and give the level that this leads to.

    Those that offer no choice are activated for good, and go first. Of the others, each gets a level: the worst alone
    while few states are active, and then ever more at once, or a large network would need a solve for each.
    """
    failing, states = branching.failing, active.counts[CASES]
    for case in range(len(failing)):
        if failing[case] > 0 and len(case_restorations(cases, space, case)) == 1:
            activate(active, case, active.tie[case], 0)
    for _ in range(0 if active.counts[CASES] > states else max(1, (states - _FEW_STATES) // 2)):
        worst = 0
        for case in range(len(failing)):
            worst = case if failing[case] > failing[worst] else worst
        if failing[worst] <= 0:
            break
        level += 1
        _order_ties(cases, space, branching, worst, level)
        tie = _next_tie(branching, level)
        activate(active, worst, tie, level)
        for case in range(len(failing)):  # activating this one may well mend the others that its tie serves
            if case == worst or active.tie[case] == tie:
                failing[case] = 0.0
    return level


@kernel
def _order_ties(cases: Cases, space: FlowSpace, branching: Branching, case: int, level: int) -> None:
    ties, options = case_restorations(cases, space, case), branching.options[level]
    for index, tie in enumerate(ties):
        violation, place = evaluate(cases, space, case, tie, ROUNDING), index
        while place > 0 and branching.violation[place - 1] > violation:
            branching.violation[place], options[place] = branching.violation[place - 1], options[place - 1]
            place -= 1
        branching.violation[place], options[place] = violation, tie
    branching.case[level], options[len(ties)] = case, NO_TIE


@inlined
def _next_tie(branching: Branching, level: int) -> int:
    options = branching.options[level]
    tie = options[0]
    copy_into(options[:-1], options[1:])
    return tie


@inlined
def _deepest_binding_level(active: ActiveSet, part: float) -> int:
    """Among the rows whose dual is above this part of the largest."""
    deepest, least = 0, 0.0
    for index in range(active.counts[ROWS]):
        if active.rows[index].dual < np.inf:
            least = max(least, part * active.rows[index].dual)
    for index in range(active.counts[ROWS]):
        if active.rows[index].dual > least:
            deepest = max(deepest, active.level[active.rows[index].case])
    return deepest


@kernel
def _record(active: ActiveSet, outcome: Outcome) -> None:
    copy_into(outcome.point, active.point)
    copy_into(outcome.tie, active.tie)
    outcome.dual[:] = 0.0
    count = 0
    for index in range(active.counts[ROWS]):
        row = active.rows[index]
        if 0 < row.dual < np.inf and count < len(outcome.rows) - 1:
            outcome.dual[row.case] += row.dual
            outcome.rows[count] = row
            count += 1
    outcome.rows[count].dual = 0.0
