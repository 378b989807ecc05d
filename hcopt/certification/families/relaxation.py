"""The linear program of one node of the proof: it admits every plan of the node that exceeds the cutoff."""

import math

import numpy as np

from hcopt.certification.families.cuts import add_own_voltage_limit, bound_below, clear_seeds, fit_planes, seed_cut
from hcopt.certification.families.pool import CURRENT_CUT, is_same_limit, maximise, read_duals, reload
from hcopt.certification.families.ranges import apply_limits, cap_sites, open_box, settle_box
from hcopt.certification.families.readings import load_limits, solve_at_worse_edge, solve_within_reach
from hcopt.certification.families.shares import sum_shares
from hcopt.certification.families.states import grow_state
from hcopt.certification.families.workspace import LOADING, VOLTAGE, Workspace, tree_of
from hcopt.flow.sweep import scaled, squared, terminal_power
from hcopt.flow.tree import parent_of
from hcopt.kernels.jit import kernel
from hcopt.kernels.simplex import copy_into, inner

NEARLY_HOLDS = 1e-5  # a violation

_CUTS_OFF, _BADLY_BROKEN = 1e-6, 0.1  # violations
_CUT_ROUNDS, _CUTS_A_STATE = 4, 4
_PAYS = 0.02  # of the way to the cutoff, for a round of cuts to earn another


@kernel
def has_room_for_state(work: Workspace) -> bool:
    return work.status[0].states + 1 < len(work.states.heads) and work.status[0].cuts + 100 < len(work.cuts)


@kernel
def take_up(work: Workspace, case: int, tie: int, for_good: bool) -> bool:
    """Hold one more state, with rows for what it breaks at the point. False if intervals alone show that it fails."""
    state = work.status[0].states
    work.status[0].states += 1
    grow_state(work, state, case, tie)
    open_box(work, state)
    apply_limits(work, state)
    if work.cases.grid.regulation.band_edges > 1:  # the other edge is held too, if ever the point fails it
        solve_at_worse_edge(work, state, 1e-8)
    if not settle_box(work, state):
        return False
    if for_good:
        cap_sites(work, state)
    work.states.heads[state].has_narrowed = False
    separate(work, state, True)
    return True


@kernel
def relax(work: Workspace, cutoff: float) -> float:
    """Solve the program with a few rounds of cuts, and give its proven bound.

    Unless that is at most `cutoff`, the point is its solution, and the held states are solved there.
    """
    for state in range(work.status[0].states):
        if work.states.heads[state].has_narrowed:
            _renew(work, state)
    reload(work)
    bound = np.inf
    for done in range(_CUT_ROUNDS):
        before, bound = bound, min(bound, maximise(work, work.family.total, cutoff))
        read_duals(work)
        if bound <= cutoff:
            break
        take_point(work)
        goes_on, added = done < _CUT_ROUNDS - 1 and before - bound > _PAYS * (bound - max(cutoff, 0.0)), 0
        for state in range(work.status[0].states):
            added += separate(work, state, goes_on)
        if not added or not goes_on:
            break
    return bound


@kernel
def take_point(work: Workspace) -> None:
    copy_into(work.family.point, work.program.value)
    sum_shares(work)


@kernel
def separate(work: Workspace, state: int, for_all: bool) -> int:
    """Solve a state at the point, and count the new rows that cut the point off.

    Of the limits that are broken more than their neighbours, the worst get one: all, or else those that have none.
    """
    head, steps, readings = work.states.heads[state], work.states.steps[state], work.scratch.readings
    size, status = work.states.size[state, 0], work.status[0]
    load_limits(work, state)
    head.violation = solve_within_reach(work, state, 1e-9 if head.violation < 1e-3 else 1e-6)
    for index in range(status.cuts):
        if work.cuts[index].state == state:
            work.cuts[index].violation = 0.0
    if head.violation <= _CUTS_OFF:
        return 0
    for position in range(1, size):
        own, above = readings[position], readings[steps[position].parent]
        own.stands_out = own.violation > _CUTS_OFF
        if own.stands_out and steps[position].parent != 0 and own.quantity == above.quantity:
            (own if above.violation >= own.violation else above).stands_out = False
    added, is_fitted = 0, False
    for _ in range(_CUTS_A_STATE):
        worst = 0
        for position in range(1, size):
            if readings[position].stands_out and (
                worst == 0 or readings[position].violation > readings[worst].violation
            ):
                worst = position
        if worst == 0 or status.cuts == len(work.cuts):
            break
        reading, cut = readings[worst], work.cuts[status.cuts]
        reading.stands_out = False
        cut.state, cut.position, cut.quantity, cut.end = state, worst, reading.quantity, reading.end
        cut.terminal, cut.violation = reading.terminal, reading.violation
        known = _current_cut_like(work, cut)
        if known >= 0:
            work.cuts[known].violation = cut.violation
            if not for_all:
                continue
        if cut.quantity == LOADING:
            power, _ = terminal_power(work.cases.grid, tree_of(work, state), cut.terminal, worst)
            cut.direction = scaled(power, 1 / math.sqrt(squared(power)))
        if not is_fitted:
            fit_planes(work, state)
            is_fitted = True
        _make_row(work)
        cuts_off = inner(work.coefficients[status.cuts], work.family.point) - cut.bound > max(
            _CUTS_OFF, 0.02 * cut.violation
        )
        if cuts_off or known < 0:
            _push(work, known, 0.0)
            added += cuts_off
        if not cuts_off and cut.violation > _BADLY_BROKEN and cut.quantity == VOLTAGE:
            _try_nearer_source(work, state, worst)
    return added


@kernel
def _try_nearer_source(work: Workspace, state: int, position: int) -> None:
    """Wide intervals can leave a far node's row saying nothing, while that of one halfway there still does."""
    steps, readings = work.states.steps[state], work.scratch.readings
    half = readings[position].violation / 2
    while readings[position].violation > half and steps[position].parent != 0:
        position = parent_of(tree_of(work, state), position)
    readings[position].stands_out = readings[position].violation > _CUTS_OFF


@kernel
def add_side(work: Workspace, state: int, position: int, quantity: int, end: int) -> None:
    """The row that keeps a quantity within one end of its interval."""
    if work.status[0].cuts < len(work.cuts):
        cut = work.cuts[work.status[0].cuts]
        cut.state, cut.position, cut.quantity, cut.end, cut.terminal, cut.violation = (
            state,
            position,
            quantity,
            end,
            -1,
            0.0,
        )
        load_limits(work, state)
        fit_planes(work, state)
        _make_row(work)
        _push(work, _current_cut_like(work, cut), 1e-12)


@kernel
def _renew(work: Workspace, state: int) -> None:
    """Make a state's rows again, from its narrower box."""
    status = work.status[0]
    work.states.heads[state].has_narrowed = False
    load_limits(work, state)
    fit_planes(work, state)
    for index in range(status.cuts):
        old = work.cuts[index]
        if old.state == state and old.outdated_at == CURRENT_CUT and status.cuts < len(work.cuts):
            work.cuts[status.cuts] = old
            _make_row(work)
            _push(work, index, old.dual)
            old.dual = 0.0


@kernel
def _current_cut_like(work: Workspace, cut: np.record) -> int:
    for index in range(work.status[0].cuts - 1, -1, -1):
        if is_same_limit(work.cuts[index], cut):
            return index
    return -1


@kernel
def _make_row(work: Workspace) -> None:
    """For the cut just above the stack, whose state is fitted."""
    index = work.status[0].cuts
    cut = work.cuts[index]
    clear_seeds(work, cut.state)
    most = seed_cut(work, cut, 1.0)
    cut.bound = most - bound_below(work, cut.state, work.coefficients[index])
    add_own_voltage_limit(work, cut, work.coefficients[index])


@kernel
def _push(work: Workspace, replaced: int, dual: float) -> None:
    status = work.status[0]
    cut = work.cuts[status.cuts]
    cut.dual, cut.outdated_at, cut.row = dual, CURRENT_CUT, -1
    status.cuts += 1
    if replaced >= 0:
        work.cuts[replaced].outdated_at, work.cuts[replaced].violation = status.level, 0.0


@kernel
def worst_violation(work: Workspace, period: int) -> float:
    """Of the held states in one period, or with -1 in all."""
    worst, each = 0.0, len(work.cases.grid.faults) + 1
    for state in range(work.status[0].states):
        if period < 0 or work.states.heads[state].case // each == period:
            worst = max(worst, work.states.heads[state].violation)
    return worst
