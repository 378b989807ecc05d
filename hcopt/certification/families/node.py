"""The work on one node: tighten it while that pays, and then close it or choose how to split it."""

import math

import numpy as np

from hcopt.certification.families.faults import (
    FAR_OUT,
    HEAT,
    THE_REST,
    WARM,
    find_failing,
    find_violated_zones,
    hold,
    list_choices,
    try_tie,
)
from hcopt.certification.families.pool import copy_program, maximise, restore_program
from hcopt.certification.families.relaxation import NEARLY_HOLDS, has_room_for_state, relax, worst_violation
from hcopt.certification.families.shares import bound_columns, keep_half, rate_spans
from hcopt.certification.families.skeletons import FIRST, LAST
from hcopt.certification.families.tighten import choose_interval, tighten, weigh_errors
from hcopt.certification.families.workspace import MOST_LEVELS, Workspace
from hcopt.kernels.jit import kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Floats

CLOSED, SPLIT, STUCK, HOLDS, _GO_ON = range(5)
BY_TIE, BY_LINK, BY_INTERVAL = range(3)

_NONE_FAILS, _HELD_MORE, _EMPTY = -1.0, -2.0, -3.0
_MOST_ROUNDS = 60

# These steer the work only; the bound is valid whatever they are. "Left" is the bound less the cutoff.
_PAYS = 0.75  # a round that leaves more than this part of what was left has stalled
_SMALL_ERROR, _NO_ERROR = 0.5, 0.2  # planes that explain less of what is left: look for a fault; split a span
_WORTH_TIGHTENING = 0.05  # of what is left
_TARGETS = 6  # intervals tightened in a round
_MATTERS, _HELD_AT_ONCE = 0.3, 3  # of the worst violation, for a case without a choice to be held; and how many
_TRIED = 3  # faults, and spans, whose children are solved before one is chosen
_FED_BOTH_WAYS = 0.02  # of what is left, for a span to be tried
_INTERVAL_EFFORT = 30.0  # what a span has to beat
_LONGEST_PAUSE = 8  # scans, times the tier


@kernel
def work_node(work: Workspace, bound: float, cutoff: float) -> tuple[int, float]:
    """Gives the verdict and the node's bound. After SPLIT the next level says how."""
    before = np.inf
    for _ in range(_MOST_ROUNDS):
        bound = min(bound, relax(work, cutoff))
        if bound <= cutoff:
            return CLOSED, bound
        if work.status[0].level == MOST_LEVELS or work.stop[0]:
            break
        left_mw, error_mw, worst = bound - max(cutoff, 0.0), weigh_errors(work), worst_violation(work, -1)
        stalled, is_new = left_mw > _PAYS * before, before == np.inf
        if stalled or worst <= NEARLY_HOLDS or error_mw < _SMALL_ERROR * left_mw or (worst > FAR_OUT and is_new):
            effort = _choose_fault(work, bound, cutoff, worst <= NEARLY_HOLDS)
            if effort == _EMPTY:
                return CLOSED, -np.inf
            if effort == _HELD_MORE:
                before = np.inf
                continue
            if effort != _NONE_FAILS:
                _choose_span(work, bound, cutoff, _FED_BOTH_WAYS * left_mw, effort)
                return SPLIT, bound
            verdict = _split_otherwise(work, bound, cutoff, error_mw, stalled)
            if verdict != _GO_ON:
                return verdict, bound
        if not tighten(work, cutoff, _WORTH_TIGHTENING * min(left_mw, error_mw), _TARGETS):
            return CLOSED, cutoff
        before = left_mw
    return STUCK, bound


@kernel
def _split_otherwise(work: Workspace, bound: float, cutoff: float, error_mw: float, stalled: bool) -> int:
    """Where no further fault fails: on a span, or on an interval once tightening has stalled."""
    left_mw, worst, level = bound - max(cutoff, 0.0), worst_violation(work, -1), work.status[0].level + 1
    if worst <= FAR_OUT:
        _note_promise(work, bound)
    if worst <= NEARLY_HOLDS and _is_one_tree(work):
        return HOLDS
    if worst <= NEARLY_HOLDS or (error_mw < _NO_ERROR * left_mw and worst <= FAR_OUT):
        if _choose_span(work, bound, cutoff, 0.0, np.inf):
            return SPLIT
    elif _choose_span(work, bound, cutoff, _FED_BOTH_WAYS * left_mw, _INTERVAL_EFFORT):
        return SPLIT
    if not stalled:
        return _GO_ON
    work.levels[level].kind, work.levels[level].children = BY_INTERVAL, 2
    work.level_bounds[level, :2] = bound
    return (
        SPLIT if choose_interval(work, work.levels[level]) or _choose_span(work, bound, cutoff, 0.0, np.inf) else STUCK
    )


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
            find_failing(work, tier, thorough)
            pause[0], pause[1] = 0 if status.candidates else min(2 * pause[0] + 1, _LONGEST_PAUSE * tier), 0
    if status.candidates == 0 or not has_room_for_state(work):
        return _NONE_FAILS
    held = 0
    for index in range(status.candidates):
        case = work.candidates[index].case
        matters = work.candidates[index].violation > _MATTERS * work.candidates[0].violation
        work.heat[case] = HEAT
        if matters and held < _HELD_AT_ONCE and has_room_for_state(work) and list_choices(work, case) == 1:
            held += 1
            if not hold(work, case, options[0]):
                return _EMPTY
    if held:
        return _HELD_MORE
    copy_program(work.scratch.program, work.program)
    for index in range(min(status.candidates, _TRIED)):
        case, count, closed_mw = work.candidates[index].case, 0, -np.inf
        for option in range(list_choices(work, case)):
            tie = options[option]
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
    for _ in range(_TRIED if len(span_mw) else 0):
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
