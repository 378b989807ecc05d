"""The cases that a node's point fails with every tie, and what holding one of them would prove."""

import numpy as np

from hcopt.certification.families.pool import maximise, restore_program
from hcopt.certification.families.readings import (
    load_limits,
    solve_and_read,
    solve_at_worse_edge,
    spread_voltage_limits,
)
from hcopt.certification.families.relaxation import NEARLY_HOLDS, separate, take_point, take_up, worst_violation
from hcopt.certification.families.shares import sum_shares
from hcopt.certification.families.states import grow_state, list_ties
from hcopt.certification.families.workspace import Workspace
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import copy_into
from hcopt.states.evaluation import NO_SOLUTION

WARM, AT_JUNCTIONS, THE_REST = range(3)
"""The cases are looked at in these tiers."""

FAR_OUT = 0.5  # a violation of the held states, at which their own rows still say too little to look at other faults
HEAT = 20  # scans in which a case stays warm without failing

_LENIENCE = 0.5  # a case counts once its violation is this part of the held ones'
_TRIAL_ROUNDS = 1  # of cuts


@kernel
def find_violated_zones(work: Workspace) -> None:
    """Call this whenever the point has moved: a fault's state leaves the other zones out."""
    cases, scratch, readings = work.cases, len(work.states.heads) - 1, work.scratch.readings
    each = len(cases.grid.faults) + 1
    for period in range(len(cases.demand) if each > 1 else 0):
        grow_state(work, scratch, period * each, -1)
        work.states.heads[scratch].case += 1  # any fault gives the PV its share
        copy_into(work.scratch.limits, cases.limits.value[1])
        spread_voltage_limits(work, scratch)
        # A zone that breaks its limits with no fault has its rows already.
        violation = max(
            work.states.heads[period].violation,
            work.states.heads[max(held_state(work, period * each), period)].violation,
        )
        work.violated_zones[period] = False
        for band_edge in range(cases.grid.regulation.band_edges):
            work.states.heads[scratch].band_edge = band_edge
            if solve_and_read(work, scratch, 1.0, 1e-7) == NO_SOLUTION:
                work.violated_zones[period] = True
            for position in range(1, work.states.size[scratch, 0]):
                if readings[position].violation > 1.01 * violation + NEARLY_HOLDS / 2:
                    work.violated_zones[period, work.states.copies[scratch, position].zone] = True


@kernel
def find_failing(work: Workspace, tier: int, thorough: bool) -> None:
    """Add to the candidates the cases of one tier that fail, with every tie, about as badly as the held ones."""
    each, tries_edges = len(work.cases.grid.faults) + 1, tier == WARM and work.cases.grid.regulation.band_edges > 1
    for period in range(len(work.cases.demand)):
        worst = worst_violation(work, period)
        if worst > FAR_OUT and not thorough:
            continue
        for case in range(period * each + int(not tries_edges), (period + 1) * each):
            if tier == WARM and case > period * each:
                work.tier[case] = (
                    WARM if work.heat[case] > 0 else THE_REST - work.chains.is_at_junction[case % each - 1]
                )
            state = held_state(work, case)
            if state >= 0:  # its state may lack a zone that is violated only now, or be at the other edge of the bands
                if tries_edges or (tier == THE_REST and worst < 100 * NEARLY_HOLDS):
                    work.scratch.options[0] = work.states.heads[state].tie
                    _evaluate(work, case, 1, 2 * worst + NEARLY_HOLDS)
            elif work.tier[case] == tier:
                work.heat[case] = max(work.heat[case] - 1, 0)
                _evaluate(work, case, list_ties(work, case), _LENIENCE * worst + NEARLY_HOLDS)


@inlined
def held_state(work: Workspace, case: int) -> int:
    state, heads, count = work.state_of_case[case], work.states.heads, work.status[0].states
    if state < count and heads[state].case == case:
        return state
    for earlier in range(count if work.cases.grid.regulation.band_edges > 1 else 0):  # at the other edge
        if heads[earlier].case == case:
            return earlier
    return -1


@kernel
def hold(work: Workspace, case: int, tie: int) -> bool:
    """As `take_up`, for good."""
    work.state_of_case[case], work.heat[case] = work.status[0].states, HEAT
    return take_up(work, case, tie, True)


@kernel
def list_choices(work: Workspace, case: int) -> int:
    """As `list_ties`, but a case that is held keeps its tie."""
    state = held_state(work, case)
    if state < 0:
        return list_ties(work, case)
    work.scratch.options[0] = work.states.heads[state].tie
    return 1


@kernel
def try_tie(work: Workspace, case: int, tie: int, cutoff: float) -> float:
    """The bound with one more state. The program must have its copy in the scratch, and is left as it was."""
    status = work.status[0]
    states, cuts, bound = status.states, status.cuts, -np.inf
    copy_into(work.scratch.point, work.family.point)
    if take_up(work, case, tie, False):
        bound = maximise(work, work.family.total, cutoff)
        for _ in range(_TRIAL_ROUNDS):
            if bound <= cutoff:
                break
            take_point(work)
            if not separate(work, states, True):
                break
            bound = min(bound, maximise(work, work.family.total, cutoff))
    status.states, status.cuts = states, cuts
    restore_program(work)
    copy_into(work.family.point, work.scratch.point)
    sum_shares(work)
    return bound


@kernel
def _evaluate(work: Workspace, case: int, count: int, enough: float) -> None:
    """Among the `count` ties in the scratch options."""
    options, scratch = work.scratch.options, len(work.states.heads) - 1
    for index in range(count):
        if options[index] == work.last_tie[case]:
            options[index], options[0] = options[0], options[index]
    least, limit = np.inf, -1
    for index in range(count):
        grow_state(work, scratch, case, options[index])
        load_limits(work, scratch)
        violation = solve_at_worse_edge(work, scratch, min(0.1 * enough, 2e-3))
        if violation < least:
            least, limit, work.last_tie[case] = violation, work.scratch.readings[0].terminal, options[index]
        if least <= enough:
            return
    if count:
        _add_candidate(work, case, limit, least)


@kernel
def _add_candidate(work: Workspace, case: int, limit: int, violation: float) -> None:
    """Faults along a feeder fail alike, so only the worst of those that break one limit is kept."""
    status, candidates = work.status[0], work.candidates
    place = status.candidates
    for index in range(status.candidates):
        if candidates[index].limit == limit and limit >= 0:
            place = index
    place = min(place, len(candidates) - 1)
    if place < status.candidates and candidates[place].violation >= violation:
        return
    status.candidates = max(status.candidates, place + 1)
    while place > 0 and candidates[place - 1].violation < violation:
        candidates[place] = candidates[place - 1]
        place -= 1
    candidates[place].case, candidates[place].limit, candidates[place].violation = case, limit, violation
