"""Simulated annealing by branch exchange on the linear model. The switches' scores say which exchanges are drawn."""

from typing import NamedTuple

import numpy as np

from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.prediction.capacity import Estimator, Point, estimate
from hcopt.prediction.linear_flow import NONE, ends_of, lay_out, meet
from hcopt.prediction.reduced import EXPORT, IMPORT

DRAWS = 7
"""Random numbers that one step uses."""

_HOLDS = 1e-3  # a violation of the export side up to this is the linear model's noise
_CHANGE_COST, _FAILURE_COST = 3e-4, 100.0  # in feeders' usual capacities; the second only in choosing the best
_PAIRS, _UNDOING, _SHAKING = 0.15, 0.1, 0.1  # the parts of the steps that make two exchanges, undo one, or make none
_FAR = 0.15  # the weight of an edge far from the tie, where the nearest has 1 more


@bundle
class Walker(NamedTuple):
    local: Estimator  # for the sites around an exchange
    whole: Estimator  # for all sites; it has the same flows
    now: Point
    trial: Point
    best: Point
    closing: Floats  # (edges,): how readily it is drawn to close, if it is open
    opening: Floats  # (edges,): and to open
    changed: Ints  # (4,): scratch
    violation_mw: float  # what a unit of violation on the import side costs
    stop: Bools  # (1,): shared; set from outside to give up


@kernel
def anneal(walk: Walker, temperatures: Floats, draws: Floats) -> float:
    """Make a step from `walk.now` at each temperature, and leave the best point in `walk.best`. Gives its worth.

    The estimates around an exchange leave a little out, which is made up at the start. So call it for few steps.
    """
    work, now, trial = walk.local, walk.now, walk.trial
    value = _refresh(walk, now)
    best_worth, has_risen = _worth(work, now, value), False
    _copy(walk.best, now)
    for step in range(len(temperatures)):
        if walk.stop[0]:
            break
        _copy(trial, now)
        count = _propose(walk, draws[step])
        changes = _changes(work, trial)
        cost_mw = _CHANGE_COST * work.feeder_mw * changes
        cutoff = value + temperatures[step] * work.feeder_mw * np.log1p(-draws[step, 0]) + cost_mw
        is_allowed = count > 0 and changes <= work.reduced.most_changes
        found = estimate(work, trial, walk.changed[:count], cutoff, walk.violation_mw) if is_allowed else -np.inf
        if not found > cutoff:
            lay_out(work.reduced, now.closed, work.flows)
            continue
        value = found - cost_mw
        _copy(now, trial)
        if _worth(work, now, value) > best_worth:
            best_worth, has_risen = _worth(work, now, value), True
            _copy(walk.best, now)
    return _worth(work, walk.best, _refresh(walk, walk.best)) if has_risen else best_worth


@kernel
def try_exchanges(walk: Walker, moves: Ints, cutoff_mw: float, found: Floats) -> None:
    """Estimate each exchange from `walk.now`. Its row of `found` gets the MW and the violation, if above the cutoff."""
    work, trial, violation_mw = walk.local, walk.trial, walk.violation_mw
    for index in range(len(moves)):
        if walk.stop[0]:
            break
        _copy(trial, walk.now)
        count = _exchange(walk, moves[index, 0], moves[index, 1], 0)
        value = estimate(work, trial, walk.changed[:count], cutoff_mw, violation_mw)
        if value > cutoff_mw:
            found[index, 0], found[index, 1] = value + violation_mw * trial.violation[IMPORT], trial.violation[IMPORT]


@kernel
def _refresh(walk: Walker, point: Point) -> float:
    work, value = walk.whole, -np.inf
    lay_out(work.reduced, point.closed, work.flows)
    for _ in range(2):  # the second has its rows from nearer by
        value = estimate(work, point, walk.changed[:0], -np.inf, walk.violation_mw)
    return value - _CHANGE_COST * work.feeder_mw * _changes(work, point)


@inlined
def _worth(work: Estimator, point: Point, value: float) -> float:
    return value - _FAILURE_COST * work.feeder_mw * (point.violation[IMPORT] > 0 or point.violation[EXPORT] > _HOLDS)


@inlined
def _changes(work: Estimator, point: Point) -> int:
    graph, count = work.reduced.graph, 0
    for edge, closed in enumerate(point.closed):
        count += graph.branch_count[edge] * (closed != graph.built[edge])
    return count


@kernel
def _copy(target: Point, source: Point) -> None:
    copy_into(target.closed, source.closed)
    copy_into(target.capacity_mw, source.capacity_mw)
    for side in range(2):
        copy_into(target.tie[side], source.tie[side])
        target.violation[side] = source.violation[side]
    target.counts[0] = source.counts[0]
    copy_into(target.binding[: source.counts[0]], source.binding)


@kernel
def _propose(walk: Walker, draws: Floats) -> int:
    """Change the trial point's topology and lay it out. Counts the edges, in `walk.changed`."""
    work = walk.local
    if draws[1] < _UNDOING and _changes(work, walk.trial):
        return _draw_exchange(walk, draws[2], draws[3], 0, True)
    if draws[1] > 1 - _SHAKING:
        return _shake(walk, draws[2], draws[3])
    count = _draw_exchange(walk, draws[2], draws[3], 0, False)
    is_beyond = _changes(work, walk.trial) > work.reduced.most_changes
    if count and (is_beyond or draws[4] < _PAIRS):
        count = _draw_exchange(walk, draws[5], draws[6], count, is_beyond)
    return count


@inlined
def _shake(walk: Walker, for_tie: float, for_end: float) -> int:
    """Keep the topology, but take the PV from the feeder at one end of a tie, so that faults try that tie."""
    reduced, flows = walk.local.reduced, walk.local.flows
    tie = walk.changed[0] = flows.ties[int(for_tie * len(flows.ties))]
    head = flows.places[flows.position[reduced.graph.ends[tie, int(2 * for_end)]]].head
    for site, node in enumerate(reduced.site_node):
        if flows.places[flows.position[node]].head == head:
            walk.trial.capacity_mw[site] = 0.0
    return 1


@kernel
def _draw_exchange(walk: Walker, for_tie: float, for_edge: float, count: int, undoes: bool) -> int:
    """A second exchange that undoes nothing is at one of the first one's feeders."""
    reduced, flows, graph = walk.local.reduced, walk.local.flows, walk.local.reduced.graph
    places, to_close, to_open, total = flows.places, NONE, NONE, 0.0
    for tie in flows.ties:
        is_near = undoes or count == 0
        for edge in walk.changed[:count]:
            for one in ends_of(reduced, flows, edge):
                for other in ends_of(reduced, flows, tie):
                    is_near |= places[one].head == places[other].head
        if is_near and (graph.built[tie] or not undoes) and (count == 0 or tie != walk.changed[1]):
            total += walk.closing[tie]
            for_tie, is_taken = _takes(for_tie, walk.closing[tie] / total)
            to_close = tie if is_taken else to_close
    if to_close == NONE:
        return count
    ends, total = ends_of(reduced, flows, to_close), 0.0
    joint = meet(flows, ends[0], ends[1])
    for position in ends:
        steps = 0
        while position != joint:
            edge, position = places[position].edge, places[position].parent
            if graph.switchable[edge] and not (undoes and graph.built[edge]):
                steps += 1
                weight = walk.opening[edge] * (_FAR + 1 / steps)
                total += weight
                for_edge, is_taken = _takes(for_edge, weight / total)
                to_open = edge if is_taken else to_open
    return count if to_open == NONE else _exchange(walk, to_close, to_open, count)


@inlined
def _takes(draw: float, chance: float) -> tuple[float, bool]:
    """Whether a uniform draw falls within a chance, and what is left of it as a uniform draw."""
    if draw < chance:
        return draw / chance, True
    return (draw - chance) / (1 - chance) if chance < 1 else 0.0, chance >= 1


@kernel
def _exchange(walk: Walker, to_close: int, to_open: int, count: int) -> int:
    walk.trial.closed[to_close], walk.trial.closed[to_open] = True, False
    walk.changed[count], walk.changed[count + 1] = to_close, to_open
    lay_out(walk.local.reduced, walk.trial.closed, walk.local.flows)
    return count + 2
