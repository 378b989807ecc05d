"""The work on one node: tighten it while that pays, and then close it or choose how to split it."""

import math

import numpy as np

from hcopt.arrays import Floats
from hcopt.certification.families.faults import (
    THE_REST,
    WARM,
    find_failing,
    find_violated_zones,
    hold,
    list_choices,
    try_tie,
)
from hcopt.certification.families.pool import copy_program, maximise, restore_program
from hcopt.certification.families.relaxation import NEARLY_HOLDS, has_room_for_state, relax, worst_excess
from hcopt.certification.families.shares import bound_columns, keep_half, rate_spans
from hcopt.certification.families.skeletons import FIRST, LAST
from hcopt.certification.families.tighten import choose_interval, tighten, weigh_errors
from hcopt.certification.families.workspace import MOST_LEVELS, Workspace
from hcopt.jit import kernel
from hcopt.simplex import copy_into

CLOSED, SPLIT, STUCK, HOLDS = range(4)
BY_TIE, BY_LINK, BY_INTERVAL = range(3)

_NONE_FAILS, _HELD_MORE, _EMPTY = -1.0, -2.0, -3.0
_MOST_ROUNDS = 60


@kernel
def work_node(work: Workspace, bound: float, cutoff: float) -> tuple[int, float]:
    """Gives the verdict and the node's bound. After SPLIT the next level says how."""
    status, before, knobs = work.status[0], np.inf, work.knobs
    for _ in range(_MOST_ROUNDS):
        work.counts[0] += 1
        bound = min(bound, relax(work, cutoff))
        if bound <= cutoff:
            return CLOSED, bound
        if status.level == MOST_LEVELS or work.stop[0]:
            break
        split, left_mw = work.levels[status.level + 1], bound - max(cutoff, 0.0)
        error_mw, stalled = weigh_errors(work), left_mw > knobs[6] * before
        worst = worst_excess(work, -1)
        nearly_holds, is_far_out = worst <= NEARLY_HOLDS, worst > knobs[20]
        if stalled or nearly_holds or error_mw < knobs[7] * left_mw or (is_far_out and before == np.inf):
            effort = _choose_fault(work, bound, cutoff, nearly_holds)
            if effort == _EMPTY:
                return CLOSED, -np.inf
            if effort == _HELD_MORE:
                before = np.inf
                continue
            is_tree = _is_one_tree(work)
            if effort != _NONE_FAILS:
                _choose_span(work, bound, cutoff, knobs[10] * left_mw, knobs[11] * effort)
                return SPLIT, bound
            if not is_far_out:
                _note_promise(work, bound)
            if nearly_holds and is_tree:
                return HOLDS, bound
            if nearly_holds or (error_mw < knobs[9] * left_mw and not is_far_out):
                if _choose_span(work, bound, cutoff, 0.0, np.inf):
                    return SPLIT, bound
            elif _choose_span(work, bound, cutoff, knobs[8] * left_mw, knobs[19]):
                return SPLIT, bound
            if stalled:
                split.kind, split.children = BY_INTERVAL, 2
                work.level_bounds[status.level + 1, :2] = bound
                if choose_interval(work, split) or _choose_span(work, bound, cutoff, 0.0, np.inf):
                    return SPLIT, bound
                break
        work.counts[1] += 1
        if not tighten(work, cutoff, knobs[12] * min(left_mw, error_mw), int(knobs[13])):
            return CLOSED, cutoff
        before = left_mw
    return STUCK, bound


@kernel
def _choose_fault(work: Workspace, bound: float, cutoff: float, thorough: bool) -> float:
    """Hold the failing cases that leave no choice. Else fill the next level with the best one, and give its effort."""
    status, options, bounds = work.status[0], work.scratch.options, work.scratch.child_bounds
    level, least = status.level + 1, np.inf
    status.candidates = 0
    find_violated_zones(work)
    for tier in range(THE_REST + 1):
        pause = work.tier_pause[tier]
        if status.candidates > 0 or work.stop[0]:
            break
        pause[1] += 1
        if thorough or tier == WARM or pause[1] > pause[0]:
            work.counts[2 + tier] += 1
            find_failing(work, tier, thorough)
            pause[0], pause[1] = 0 if status.candidates else min(2 * pause[0] + 1, int(work.knobs[18]) * tier), 0
    if status.candidates == 0 or not has_room_for_state(work):
        return _NONE_FAILS
    held = 0
    for index in range(status.candidates):
        case, matters = (
            work.candidates[index].case,
            work.candidates[index].excess > work.knobs[14] * work.candidates[0].excess,
        )
        work.heat[case] = int(work.knobs[4])
        if matters and held < work.knobs[15] and has_room_for_state(work) and list_choices(work, case) == 1:
            held += 1
            if not hold(work, case, options[0]):
                return _EMPTY
    if held:
        return _HELD_MORE
    copy_program(work.scratch.program, work.program)
    for index in range(min(status.candidates, int(work.knobs[16]))):
        case, count, closed_mw = work.candidates[index].case, 0, -np.inf
        for option in range(list_choices(work, case)):
            tie = options[option]
            work.counts[5] += 1
            own_mw = min(bound, try_tie(work, case, tie, cutoff))
            if own_mw <= cutoff:
                closed_mw = max(closed_mw, own_mw)
                continue
            place, count = count, count + 1
            while place > 0 and bounds[place - 1] > own_mw:  # the last child is visited first
                bounds[place], options[place] = bounds[place - 1], options[place - 1]
                place -= 1
            bounds[place], options[place] = own_mw, tie
        status.proven_mw = max(status.proven_mw, closed_mw)
        if count <= 1:
            return _HELD_MORE if count and hold(work, case, options[0]) else _EMPTY
        effort = _effort(bounds, count, bound, cutoff)
        if effort < least:
            least, split = effort, work.levels[level]
            split.kind, split.case, split.children = BY_TIE, case, count
            copy_into(work.level_ties[level, :count], options)
            copy_into(work.level_bounds[level, :count], bounds)
    return least


@kernel
def _is_one_tree(work: Workspace) -> bool:
    widest = 0
    for span in range(len(work.family.spans)):
        widest = max(widest, work.family.spans[span, LAST] - work.family.spans[span, FIRST])
    return widest == 0


@kernel
def _choose_span(work: Workspace, bound: float, cutoff: float, least_mw: float, rival: float) -> bool:
    """Try the spans that the point feeds most both ways, and fill the next level if one beats the rival's effort."""
    span_mw, least = work.scratch.span_mw, rival
    rate_spans(work)
    for _ in range(int(work.knobs[17]) if len(span_mw) else 0):
        most = 0
        for span in range(len(span_mw)):
            most = span if span_mw[span] > span_mw[most] else most
        if span_mw[most] < least_mw:
            break
        span_mw[most] = -1.0
        least = min(least, _try_span(work, work.scratch.span_link[most], bound, cutoff, least))
    return least < rival


@kernel
def _try_span(work: Workspace, link: int, bound: float, cutoff: float, rival: float) -> float:
    """The effort of a split before this link. If it is less than the rival's, it fills the next level."""
    family, program, bounds, level = work.family, work.program, work.scratch.child_bounds, work.status[0].level + 1
    span = family.spans[family.span_of_link[link]]
    first, last = span[FIRST], span[LAST]
    copy_program(work.scratch.program, program)
    for half in range(2):
        keep_half(work, link, half == 1)
        copy_into(program.lower[: len(family.lower)], family.lower)
        copy_into(program.upper[: len(family.upper)], family.upper)
        bounds[half] = min(bound, maximise(work, family.total, cutoff))
        restore_program(work)
        span[FIRST], span[LAST] = first, last
    bound_columns(work)
    effort = _effort(bounds, 2, bound, cutoff)
    if effort < rival:
        split = work.levels[level]
        split.kind, split.link, split.children, split.first_half = BY_LINK, link, 2, int(bounds[1] > bounds[0])
        work.level_bounds[level, 1], work.level_bounds[level, 0] = (
            bounds[split.first_half],
            bounds[1 - split.first_half],
        )
    return effort


@kernel
def _effort(bounds: Floats, count: int, bound: float, cutoff: float) -> float:
    """The logarithm of the size of a search that gains as these children do at every split (Le Bodic and Nemhauser)."""
    low, high, left_mw = 0.0, 1e4, max(bound - max(cutoff, 0.0), 1e-9)
    for _ in range(20):
        middle, leaves = (low + high) / 2, 0.0
        for index in range(count):
            if bounds[index] > cutoff:
                leaves += math.exp(-middle * max((bound - bounds[index]) / left_mw, 1e-3))
        low, high = (middle, high) if leaves > 1 else (low, middle)
    return high


@kernel
def _note_promise(work: Workspace, bound: float) -> None:
    """A point that fails no further fault may be near a better plan: keep it, with each break at its median."""
    family, promise = work.family, work.promise
    work.status[0].promise_mw = bound
    for site in range(len(promise.capacity_mw)):
        twin = family.twin[site]
        promise.capacity_mw[site] = family.point[site] + (family.point[twin] if twin >= 0 else 0.0)
    for span in range(len(family.spans)):
        link = family.spans[span, FIRST]
        while link < family.spans[span, LAST] and not (
            family.share_before[link, 1] >= 0.5 and work.chains.may_open[link]
        ):
            link += 1
        promise.breaks[span] = link
