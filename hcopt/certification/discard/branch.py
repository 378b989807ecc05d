"""Branch and bound for one topology: on the ties of a fault that the relaxed solution fails, else on an interval."""

from typing import NamedTuple

import numpy as np

from hcopt.arrays import Bools, Floats, Ints
from hcopt.bundles import bundle
from hcopt.certification.discard.cuts import fit_planes
from hcopt.certification.discard.memory import MOST_LEVELS, Memory, tree_of
from hcopt.certification.discard.ranges import HIGH, LOW
from hcopt.certification.discard.relax import narrow, relax, take_up
from hcopt.certification.discard.tighten import choose_split, tighten, weigh_errors
from hcopt.jit import inlined, kernel
from hcopt.screening.allocate import mark_failing, next_tie, option_count, order_ties
from hcopt.screening.controls import Controls
from hcopt.screening.pool import FREE, HELD, release
from hcopt.screening.rows import apply_point
from hcopt.simplex import copy_into, inner
from hcopt.states.judge import Cases
from hcopt.states.layout import NO_TIE, lay_out

_CLOSED, _SPLIT, _STUCK = range(3)
_NONE_FAILS, _HELD_MORE, _EMPTY = -1, -2, -3
_MOST_ROUNDS = 40
_NEARLY_HOLDS = 1e-5  # an excess

# These steer the work only; the bound is valid whatever they are. "Left" is the bound less the cutoff.
_PAYS = 0.75  # a round that leaves more than this part of what was left has stalled
_SMALL_ERROR = 0.5  # planes that explain less than this part of what is left: look for another fault instead
_WORTH_TIGHTENING = 0.05  # of what is left
_TARGETS = 6  # intervals tightened in a round
_LENIENCE = 0.5  # a free case counts once its excess is this part of the held ones'
_MATTERS = 0.3  # of the worst excess, for a case without a choice to be held at once


@bundle
class Attempt(NamedTuple):
    """A batch of topologies to bound. Arrays have a first axis of topologies."""

    topologies: Bools
    start: Floats  # (columns,): a point near the optimum, at which the first rows are made
    cutoff_mw: float  # there is no need to prove less than this; minus infinity asks whether anything holds
    headroom: float  # after a point that nearly holds is found, the cutoff rises to this part above it
    most_nodes: int
    bound_mw: Floats  # result
    found_mw: Floats  # result: the best point that nearly holds, or minus infinity
    found_point: Floats  # result: (topologies, sites), that point's capacities
    nodes: Ints  # result


@kernel
def bound_trees(cases: Cases, controls: Controls, memory: Memory, attempt: Attempt) -> None:
    for index in range(len(attempt.topologies)):
        if not memory.stop[0]:
            _bound_tree(cases, controls, memory, attempt, index)


@kernel
def _bound_tree(cases: Cases, controls: Controls, memory: Memory, attempt: Attempt, index: int) -> None:
    probe, pool, levels = memory.probe, memory.pool, memory.levels
    lay_out(cases.grid, attempt.topologies[index : index + 1], probe.tree, probe.layouts)
    release(pool, 0)
    copy_into(pool.point, attempt.start)
    apply_point(cases, controls, pool.point, probe)
    level, alive, each = 0, True, len(cases.grid.faults) + 1
    for case in range(len(pool.level)):
        # Where a state has no solution as built, a plan need not give it one, so nothing follows from it.
        pool.level[case] = 0 if cases.unsolved[case] else FREE
        if alive and case % each == 0 and pool.level[case] == FREE and _has_room(memory):
            alive = take_up(cases, controls, memory, case, NO_TIE, level)
    cutoff, open_bound, levels[0].bound = attempt.cutoff_mw, -np.inf, np.inf
    while True:
        attempt.nodes[index] += 1
        if alive:
            verdict, bound, found = _work_node(cases, controls, memory, level, cutoff)
            if found > -np.inf:
                attempt.found_mw[index], cutoff = found, found * (1 + attempt.headroom) + 1e-6
                copy_into(attempt.found_point[index], pool.point)
            if verdict == _SPLIT and _save(memory, level + 1, bound):
                level += 1
            elif verdict != _CLOSED:
                open_bound = max(open_bound, bound)
        while level > 0 and not (_has_child(memory, level) and levels[level].bound > cutoff):
            level -= 1
        if level == 0 or attempt.nodes[index] >= attempt.most_nodes or memory.stop[0]:
            break
        alive = _enter_child(cases, controls, memory, level)
    for unfinished in range(1, level + 1):
        if _has_child(memory, unfinished):
            open_bound = max(open_bound, levels[unfinished].bound)
    attempt.bound_mw[index] = max(cutoff, open_bound)
    # Neighbours in the stream fail alike, so the next looks first at the cases that this one has held.
    copy_into(memory.warm, memory.was_held)
    memory.was_held[:] = False


@kernel
def _work_node(cases: Cases, controls: Controls, memory: Memory, level: int, cutoff: float) -> tuple[int, float, float]:
    """Tighten a node while that pays, then close it or prepare the next level. Also gives its bound and any find."""
    pool, bound = memory.pool, memory.levels[level].bound
    before, swept = np.inf, False
    for _ in range(_MOST_ROUNDS):
        bound = min(bound, relax(cases, controls, memory, level, cutoff))
        if bound <= cutoff:
            return _CLOSED, bound, -np.inf
        excess_mw = bound - max(cutoff, 0.0)
        stalled = excess_mw > _PAYS * before
        error_mw = weigh_errors(cases, controls, memory, level)
        nearly_holds = _worst_excess(memory) <= _NEARLY_HOLDS
        case = _NONE_FAILS
        if stalled or nearly_holds or error_mw < _SMALL_ERROR * excess_mw:
            case = _worst_failing(cases, controls, memory, level, stalled or nearly_holds or not swept)
            swept = True
        if case == _EMPTY:
            return _CLOSED, bound, -np.inf
        if case == _HELD_MORE:
            before = np.inf
            continue
        if case == _NONE_FAILS and nearly_holds:
            return _STUCK, bound, inner(memory.program.objective, pool.point)  # the objective is still the total
        if level == MOST_LEVELS or memory.stop[0]:
            break
        if case >= 0:
            memory.levels[level + 1].state = -1
            order_ties(cases, memory.probe, memory.branching, case, level + 1)
            return _SPLIT, bound, -np.inf
        if stalled:
            return (_SPLIT if choose_split(memory, level + 1) else _STUCK), bound, -np.inf
        if not tighten(cases, controls, memory, _WORTH_TIGHTENING * min(excess_mw, error_mw), _TARGETS):
            return _CLOSED, bound, -np.inf
        before = excess_mw
    return _STUCK, bound, -np.inf


@kernel
def _worst_failing(cases: Cases, controls: Controls, memory: Memory, level: int, every: bool) -> int:
    """The case to branch on. One that offers no choice is held at once."""
    probe, pool, branching = memory.probe, memory.pool, memory.branching
    worst, held = _NONE_FAILS, False
    for cold in (False, True):
        if (every or not cold) and mark_failing(cases, probe, pool, branching, memory.warm, cold, _LENIENCE):
            for case in range(len(pool.level)):
                if branching.failing[case] > 0 and (worst < 0 or branching.failing[case] > branching.failing[worst]):
                    worst = case
            for case in range(len(pool.level)):
                matters = branching.failing[case] > _MATTERS * branching.failing[worst]
                if matters and _has_room(memory) and option_count(cases, probe, case) == 1:
                    memory.was_held[case] = held = True
                    if not take_up(cases, controls, memory, case, probe.options[0], level):
                        return _EMPTY
            break
    return _HELD_MORE if held else worst if _has_room(memory) else _NONE_FAILS


@inlined
def _worst_excess(memory: Memory) -> float:
    worst = 0.0
    for excess in memory.pool.worst:
        worst = max(worst, excess)
    return worst


@inlined
def _has_room(memory: Memory) -> bool:
    return memory.pool.counts[HELD] < len(memory.states.size)


@inlined
def _has_child(memory: Memory, level: int) -> bool:
    split = memory.levels[level]
    return memory.branching.options[level, 0] != NO_TIE if split.state < 0 else split.children > 0


@kernel
def _save(memory: Memory, level: int, bound: float) -> bool:
    """Push the boxes, for each child to start from. False if the stack is full."""
    split, first = memory.levels[level], memory.levels[level - 1].saved_end
    split.bound, split.states = bound, memory.pool.counts[HELD]
    split.saved_end = first
    for state in range(split.states):
        split.saved_end += 8 * memory.states.size[state, 0]
    if split.saved_end > len(memory.saved):
        return False
    _exchange_boxes(memory, level, 1)
    return True


@kernel
def _exchange_boxes(memory: Memory, level: int, saving: int) -> None:
    at, box = memory.levels[level - 1].saved_end, memory.states.box
    for state in range(memory.levels[level].states):
        for position in range(memory.states.size[state, 0]):
            for quantity in range(4):
                for end in range(2):
                    if saving:
                        memory.saved[at] = box[state, position, quantity, end]
                    else:
                        box[state, position, quantity, end] = memory.saved[at]
                    at += 1


@kernel
def _enter_child(cases: Cases, controls: Controls, memory: Memory, level: int) -> bool:
    """Go to the next child of a level. False if it is plainly empty."""
    split = memory.levels[level]
    release(memory.pool, level)
    _exchange_boxes(memory, level, 0)
    for state in range(split.states):  # the planes were fitted to a sibling's boxes
        fit_planes(tree_of(memory, state), memory.states.box[state], memory.states.planes[state])
    if split.state < 0:
        case = memory.branching.case[level]
        memory.was_held[case] = True
        return take_up(cases, controls, memory, case, next_tie(memory.branching, level), level)
    split.children -= 1
    split.end = HIGH if split.end == LOW else LOW
    memory.states.box[split.state, split.position, split.quantity, split.end] = split.at
    return narrow(memory, split.state)
