"""The linear model's estimate of a topology's capacity: a small LP whose rows enter when they are violated.

After an exchange only the sites of the feeders around it move, and only the states that touch those are read again.
"""

from typing import NamedTuple

import numpy as np

from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import Program, add_row, copy_into, drop_rows, empty_program, has_room, solve
from hcopt.numerics.arrays import Bools, Floats, Ints, record
from hcopt.prediction.linear_flow import (
    HEAVY,
    INTACT,
    NONE,
    Flows,
    empty_flows,
    ends_of,
    faulted_loading,
    read_state,
    set_state,
    shedding,
    spans,
    spread,
)
from hcopt.prediction.reduced import EXPORT, FAULTED, IGNORED, IMPORT, Reduced
from hcopt.prediction.rows import Row, empty_row, loading_row, voltage_row

LIMIT = record(fault="i8", tie="i8", node="i8", edge="i8")  # a node's voltage or an edge's loading, in a state
FEEDER = record(
    # By position. At a feeder's head:
    is_changed="?",
    is_free="?",  # it is changed, or has a column of the LP
    # At a chain's top, the positions of the faults that move the most export, the least, and that shed the most load:
    most="i8",
    least="i8",
    shed="i8",
    # Anywhere:
    feeds_in="?",  # more export leaves it than comes from further down its chain
    is_clear="?",  # on the import side, its fault needs nothing tolerated, and so neither do those below it
)

_TOLERANCE = 4e-4  # of a violation
_MOVED = 2e-3  # of a feeder's usual capacity
_ROUNDS, _FIRST_PART = 50, 0.25
_FAINT, _DRIFT = 0.05, 3e-3  # a row that the columns hardly move may stay violated by so much
_IDLE_SITES = 8
_SLACK_COST = 1e4  # feeders' usual capacities, for each unit of violation


@bundle
class Point(NamedTuple):
    """A topology with its capacities, and what a neighbour's estimate starts from."""

    closed: Bools
    capacity_mw: Floats
    tie: Ints  # (sides, edges): that restored its fault, or NONE if none did
    binding: np.ndarray  # of LIMIT
    counts: Ints  # (1,): of those
    violation: Floats  # (sides,): that no capacities mend


def empty_point(reduced: Reduced, closed: Bools) -> Point:
    sites, tie = len(reduced.caps_mw), np.full((2, len(closed)), NONE)
    return Point(
        closed.copy(), np.zeros(sites), tie, np.zeros(2 * sites + 2, LIMIT), np.zeros(1, np.int64), np.zeros(2)
    )


@bundle
class Estimator(NamedTuple):
    """One thread's memory. The program's last column is the violation."""

    reduced: Reduced
    flows: Flows
    row: Row
    program: Program
    limits: np.ndarray  # of LIMIT: the program's rows
    free: Ints  # by column: its site
    feeders: np.ndarray  # of FEEDER
    is_held: Bools  # (edges,): its fault has a row, and so keeps its tie
    calls: Ints  # (1,)
    feeder_mw: float  # a feeder's usual capacity


def empty_estimator(reduced: Reduced, most_sites: int, feeder_mw: float) -> Estimator:
    columns = min(len(reduced.caps_mw), most_sites)
    rows = 8 * columns + 60
    return Estimator(
        reduced=reduced,
        flows=empty_flows(reduced),
        row=empty_row(reduced),
        program=empty_program(rows, columns + 1),
        limits=np.zeros(rows, LIMIT),
        free=np.zeros(columns, np.int64),
        feeders=np.zeros(reduced.graph.node_count, FEEDER),
        is_held=np.zeros(len(reduced.key), bool),
        calls=np.zeros(1, np.int64),
        feeder_mw=float(feeder_mw),
    )


@kernel
def estimate(work: Estimator, point: Point, changed: Ints, cutoff: float, violation_mw: float) -> float:
    """Bring a point up to date with its topology, which must be laid out, after these edges have `changed`.

    With no such edges all is estimated afresh. Gives the MW, less `violation_mw` for each unit of violation, or minus
    infinity as soon as that is no more than `cutoff`. The point is then of no use.
    """
    fixed_mw = _choose_columns(work, point, changed)
    _spread_export(work, point)
    kept = _inherit_rows(work, point)
    total_mw = fixed_mw + _solve(work)
    if total_mw <= cutoff:
        return -np.inf
    point.violation[IMPORT] = _import_violation(work, point, (total_mw - cutoff) / violation_mw)
    cost_mw = violation_mw * point.violation[IMPORT]
    # A fault keeps the tie with which its first row enters, so the first rows are taken near the start.
    part, growth = (_FIRST_PART, 4.0) if len(changed) or work.program.row_count[0] else (0.01, 1.5)
    for _ in range(_ROUNDS):
        if total_mw - cost_mw <= cutoff:
            return -np.inf
        _move_to_solution(work, point, part)
        rows = _make_room(work)
        _add_violated_rows(work, point)
        if work.program.row_count[0] > rows:
            total_mw = fixed_mw + _solve(work)
        elif part == 1:
            break
        part = min(part * growth, 1.0)
    for index in range(work.program.row_count[0]):
        if work.program.multiplier[index] > 0 and kept < len(point.binding):
            point.binding[kept] = work.limits[index]
            kept += 1
    point.counts[0] = kept
    return total_mw - cost_mw if total_mw - cost_mw > cutoff else -np.inf


@inlined
def _feeder_at(work: Estimator, position: int) -> np.record:
    return work.feeders[work.flows.places[position].head]


@inlined
def _touches(work: Estimator, edge: int) -> bool:
    one, other = ends_of(work.reduced, work.flows, edge)
    return _feeder_at(work, one).is_changed or _feeder_at(work, other).is_changed


@kernel
def _choose_columns(work: Estimator, point: Point, changed: Ints) -> float:
    """Free as many sites as there are columns, and give the others' MW.

    The tiers are the changed feeders' sites with a plant, their others, the same of the feeders tied to them, and any.
    """
    reduced, flows, program, count = work.reduced, work.flows, work.program, 0
    for feeder in work.feeders:
        feeder.is_changed, feeder.is_free = len(changed) == 0, False
    for edge in changed:
        for position in ends_of(reduced, flows, edge):
            _feeder_at(work, position).is_changed = _feeder_at(work, position).is_free = True
    work.row.is_column[:] = False
    work.calls[0] += 1
    for tier in range(5):
        for edge in changed if tier in (0, 1) else flows.ties if tier in (2, 3) else changed[:0]:
            for position in ends_of(reduced, flows, edge):
                if _touches(work, edge):
                    count = _free(work, point, flows.places[position].head, count, tier)
        for site in range(len(reduced.site_node) if tier == 4 else 0):
            count = _take_column(work, site, count)
    fixed_mw = 0.0
    for capacity_mw in point.capacity_mw:
        fixed_mw += capacity_mw
    for column, site in enumerate(work.free):
        program.objective[column], program.upper[column] = 1.0, reduced.caps_mw[site]
        fixed_mw -= point.capacity_mw[site]
    program.objective[-1], program.upper[len(work.free)] = -_SLACK_COST * work.feeder_mw, 1e3
    return fixed_mw


@kernel
def _free(work: Estimator, point: Point, head: int, count: int, tier: int) -> int:
    """Of a feeder's many sites with no plant, a few are taken, and others each time."""
    places = work.flows.places
    after = head + 1 if work.reduced.is_trunk[places[head].node] else places[head].leave
    sites = work.flows.ordered_sites[places[head].sites_before : places[after].sites_before]
    stride = 1 + len(sites) // _IDLE_SITES if tier % 2 and len(work.free) < len(point.capacity_mw) else 1
    for site in sites[work.calls[0] % stride :: stride]:
        if tier % 2 or point.capacity_mw[site] > 0:
            count = _take_column(work, site, count)
    return count


@inlined
def _take_column(work: Estimator, site: int, count: int) -> int:
    if count == len(work.free) or work.row.is_column[site]:
        return count
    work.free[count], work.row.is_column[site] = site, True
    _feeder_at(work, work.flows.position[work.reduced.site_node[site]]).is_free = True
    return count + 1


@inlined
def _spread_export(work: Estimator, point: Point) -> None:
    for loading in range(faulted_loading(work.reduced) + 1):
        spread(work.reduced, work.flows, loading, point.capacity_mw)


@inlined
def _solve(work: Estimator) -> float:
    solve(work.program)
    total_mw = 0.0
    for column, worth in enumerate(work.program.objective):
        total_mw += worth * work.program.value[column]
    return total_mw


@kernel
def _make_room(work: Estimator) -> int:
    """Drop the rows that do not bind, if there are many. Counts those that are left."""
    program, count = work.program, work.program.row_count[0]
    if 2 * count > len(work.limits):
        drop_rows(program)
        for index in range(count):
            if program.multiplier[index] > 0:
                row = program.row_count[0]
                copy_into(program.matrix[row], program.matrix[index])
                work.limits[row], program.multiplier[row] = work.limits[index], program.multiplier[index]
                add_row(program, program.bound[index])
    return program.row_count[0]


@inlined
def _move_to_solution(work: Estimator, point: Point, part: float) -> None:
    for column, site in enumerate(work.free):
        step_mw = work.program.value[column] - point.capacity_mw[site]
        if abs(step_mw) > _MOVED * work.feeder_mw:
            _feeder_at(work, work.flows.position[work.reduced.site_node[site]]).is_changed = True
        point.capacity_mw[site] += part * step_mw
    point.violation[EXPORT] = part * work.program.value[len(work.free)]
    _spread_export(work, point)


@kernel
def _inherit_rows(work: Estimator, point: Point) -> int:
    """Take up the limits that did bind, each with the tie that is now best. Counts those that are just kept."""
    reduced, flows, kept = work.reduced, work.flows, 0
    drop_rows(work.program)
    work.is_held[:] = False
    for limit in point.binding[: point.counts[0]]:
        fault, tie, node, edge = limit.fault, limit.tie, limit.node, limit.edge
        position = flows.position[node] if node != NONE else max(ends_of(reduced, flows, edge))
        is_felt = _feeder_at(work, position).is_free or reduced.is_trunk[flows.places[position].node]
        if fault != INTACT:
            position = max(ends_of(reduced, flows, fault)) if fault >= 0 else flows.position[shedding(fault)]
            is_felt |= _feeder_at(work, position).is_free
        for end in ends_of(reduced, flows, max(tie, 0)):
            is_felt |= tie != NONE and _feeder_at(work, end).is_free
        if not is_felt:
            point.binding[kept] = limit
            kept += 1
            continue
        if fault >= 0:
            if not point.closed[fault] or not _can_cut(work, position, EXPORT):
                continue
            if not work.is_held[fault]:
                _restore(work, point, EXPORT, position, -np.inf)
            if point.tie[EXPORT, fault] != tie:
                tie, edge = point.tie[EXPORT, fault], point.tie[EXPORT, fault] if edge == tie != NONE else edge
        if node != NONE or (edge != NONE and (point.closed[edge] or edge == tie)):
            set_state(reduced, flows, EXPORT, fault, tie, position)
            _try_row(work, point, node, edge, -np.inf)
    return kept


@inlined
def _can_cut(work: Estimator, position: int, side: int) -> bool:
    place, reduced = work.flows.places[position], work.reduced
    return reduced.can_cut[place.edge, int(place.way > 0)] and reduced.limit_row[side, place.edge] != IGNORED


@inlined
def _stands(work: Estimator, point: Point, side: int, position: int) -> bool:
    """Whether the fault above a position is restored as it was, among feeders that have not changed."""
    place = work.flows.places[position]
    tie = point.tie[side, place.edge]
    if _feeder_at(work, position).is_changed:
        return False
    return place.ties == 0 or (tie != NONE and not point.closed[tie] and not _touches(work, tie))


@kernel
def _restore(work: Estimator, point: Point, side: int, position: int, enough: float) -> float:
    """Take in hand the state with the first tie whose violation is at most `enough`, or else with the best one."""
    reduced, flows, fault = work.reduced, work.flows, work.flows.places[position].edge
    last, best, least = point.tie[side, fault], NONE, np.inf
    for index in range(-1, len(flows.ties) if flows.places[position].ties else -1):
        tie = last if index < 0 else flows.ties[index]
        if (
            tie != NONE
            and (index < 0 or tie != last)
            and not point.closed[tie]
            and spans(reduced, flows, tie, position)
        ):
            set_state(reduced, flows, side, fault, tie, position)
            violation = read_state(reduced, flows)
            if violation < least:
                best, least = tie, violation
            if least <= enough or (side == EXPORT and work.is_held[fault]):
                break
    point.tie[side, fault] = best
    if best == NONE or flows.state[0].tie != best:
        set_state(reduced, flows, side, fault, best, position)
        least = read_state(reduced, flows)
    return least


@kernel
def _import_violation(work: Estimator, point: Point, enough: float) -> float:
    """The sum over the states, or any part of it that is above `enough`."""
    reduced, flows, total = work.reduced, work.flows, 0.0
    spread(reduced, flows, HEAVY, point.capacity_mw)
    for position in range(1, len(flows.position)):
        place, own = flows.places[position], work.feeders[position]
        if place.head == position and (own.is_changed or point.violation[IMPORT] > 0):
            set_state(reduced, flows, IMPORT, INTACT, NONE, position)
            total += max(read_state(reduced, flows), 0.0)
        own.is_clear = place.ties == 0 or (place.chain != position and work.feeders[place.parent].is_clear)
        if own.is_clear or not _can_cut(work, position, IMPORT):
            continue
        own.is_clear = reduced.limit_row[IMPORT, place.edge] == 2 * IMPORT + FAULTED
        if not _stands(work, point, IMPORT, position):
            violation = _restore(work, point, IMPORT, position, 0.0)
            if violation > 0:
                total, point.tie[IMPORT, place.edge], own.is_clear = total + violation, NONE, True
        if total > enough:
            break
    return total


@kernel
def _add_violated_rows(work: Estimator, point: Point) -> None:
    reduced, flows, feeders, places = work.reduced, work.flows, work.feeders, work.flows.places
    flow, enough = flows.flow[faulted_loading(reduced)], point.violation[EXPORT] + _TOLERANCE
    for position in range(1, len(flow)):
        place, top = places[position], feeders[places[position].chain]
        feeders[position].feeds_in = False
        if place.chain == position:
            top.most = top.least = top.shed = 0
        else:
            feeders[place.parent].feeds_in = flow[place.parent].real > flow[position].real
        if _can_cut(work, position, EXPORT):
            if place.ties and (top.most == 0 or flow[position].real > flow[top.most].real):
                top.most = position
            if flow[position].real < (flow[top.least].real if top.least else 0.0):
                top.least = position
        if reduced.shed[place.node].real < reduced.shed[places[top.shed].node].real:
            top.shed = position
    for position in range(1, len(flow)):
        place, top, is_changed = (
            places[position],
            feeders[places[position].chain],
            _feeder_at(work, position).is_changed,
        )
        for fault in (INTACT, shedding(place.node)):
            if is_changed and position == (place.head if fault == INTACT else top.shed):
                set_state(reduced, flows, EXPORT, fault, NONE, position)
                read_state(reduced, flows)
                _try_worst_rows(work, point, enough)
        # The fault that moves the most stands for those below it, unless it tolerates more than they do.
        tolerates = top.most > 0 and reduced.limit_row[EXPORT, places[top.most].edge] > 2 * IMPORT + FAULTED
        adds = tolerates or (position < top.most and feeders[position].feeds_in)
        counts = position in (top.most, top.least) or (adds and _can_cut(work, position, EXPORT))
        if counts and not _stands(work, point, EXPORT, position):
            _restore(work, point, EXPORT, position, -0.02)
            _try_worst_rows(work, point, enough)


@inlined
def _try_worst_rows(work: Estimator, point: Point, enough: float) -> None:
    state = work.flows.state[0]
    if state.node != NONE:
        _try_row(work, point, state.node, NONE, enough)
    if state.edge != NONE:
        _try_row(work, point, NONE, state.edge, enough)


@kernel
def _try_row(work: Estimator, point: Point, node: int, edge: int, enough: float) -> None:
    """Add a limit of the state in hand to the program, if its violation is above `enough`."""
    reduced, flows, program, state = work.reduced, work.flows, work.program, work.flows.state[0]
    if node == NONE:
        violation = loading_row(reduced, flows, point.capacity_mw, edge, work.row)
    elif state.tie == NONE and state.cut <= flows.position[node] < state.cut_leave:
        return
    else:
        violation = voltage_row(reduced, flows, point.capacity_mw, node, work.row)
    if not (violation > enough and has_room(program)):
        return
    limit, coefficients, bound = work.limits[program.row_count[0]], program.matrix[program.row_count[0]], -violation
    limit.fault, limit.tie, limit.node, limit.edge = state.fault, state.tie, node, edge
    steepest = 0.0
    for column, site in enumerate(work.free):
        coefficients[column] = work.row.slope[site]
        bound += coefficients[column] * point.capacity_mw[site]
        steepest = max(steepest, coefficients[column])
    if steepest * work.feeder_mw < _FAINT and 0 < violation < _DRIFT:
        if enough > 0:
            return
        bound += violation
    coefficients[-1] = -1.0
    add_row(program, bound)
    if state.fault >= 0:
        work.is_held[state.fault] = True
