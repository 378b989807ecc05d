"""What each branch exchange does to the margins and to the binding limits, with the allocation left as it is."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import OPEN, Grid
from hcopt.flow.sweep import dot, scaled
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Floats, Ints, record
from hcopt.ranker.incremental import exchange, prepare_update, update_margins
from hcopt.ranker.margins import EXPORT, FAR_MW, FAULTED, NORMAL, Loading, Margins, carried, empty_margins
from hcopt.ranker.tree_index import (
    EVALUATED,
    TreeIndex,
    all_positions,
    ends_of,
    hung_positions,
    in_mw,
    is_under,
    loop_top,
    meet,
    tie_ends,
)

BOUND = record(
    side="i8",
    state="i8",
    node="i8",  # of a voltage limit, or -1
    edge="i8",  # of a loading limit, or -1
    fault="i8",  # the edge that is lost, or -1
    tie="i8",  # the edge that restores it, or -1
    worth="f8",  # MW of capacity for each unit of squared voltage, or each MVA
    worth_per_mw="f8",  # and for each MW of stress
)

MOVED, GIVING, TAKING, ELSEWHERE = range(4)
_SAME_MW = 1e-6
_NODE_MOVES_A_SHARE = 15_000  # with less work, a share does not earn its scratch memory
_SHARES_A_THREAD = 3  # as some ties reach much further than others

EFFECT = record(
    # In MW. The worst stress by side, state and region, before the exchange and after it:
    before="(2, 2, 4)f8",
    after="(2, 2, 4)f8",
    strict="(2,)f8",  # by side: the worst of the faults whose stress changes, with nothing tolerated
    growth="(2,)f8",  # by side: the most that a fault's stress grows beyond zero
    breach="(2,)f8",  # by side: how far a limit that a fault breaks goes beyond what is tolerated just there
    placed="(3,)f8",  # new PV by region
    unused="(3,)f8",  # what is left of the caps
    # Of the binding limits by their duals, with the tie that they have and with the one that looks best:
    relief="(2,)f8",
    burden="(2,)f8",
    fault_relief="f8",  # as far as the worst limit of each binding fault allows
    opening="(2,)f8",  # room at sites that can grow: summed over the feeders, and the most
    strain="(2,)f8",  # stress at sites that have PV, likewise
    # Parts of the binding limits' worth:
    fault_opened="f8",
    tie_lost="f8",
)


@bundle
class Standing(NamedTuple):
    """Where a search stands."""

    now: Margins
    built: Margins  # without new PV
    bounds: np.ndarray  # of BOUND
    placed_mw: Floats  # (nodes,): new PV's output in the sunniest period
    unused_mw: Floats  # (nodes,)


@bundle
class _EffectsWorkspace(NamedTuple):
    then: Margins  # after an exchange
    rest: np.ndarray  # of MARGIN: see `prepare_update`
    readings: Floats  # (bounds,): as they are now
    by_feeder: Floats  # (2, positions)


def find_effects(
    grid: Grid, loading: Loading, standing: Standing, closed: Bools, moves: Ints, threads: int
) -> np.ndarray:
    """An EFFECT for each of `moves`, which are exchanges of the topology `closed`, tie by tie."""
    nodes, effects = grid.graph.node_count, np.zeros(len(moves), EFFECT)

    def fill(own_moves: Ints, own_effects: np.ndarray) -> None:
        then = empty_margins(grid, closed)
        scratch = _EffectsWorkspace(then, then.margins.copy(), np.zeros(len(standing.bounds)), np.zeros((2, nodes)))
        _find_effects(grid, loading, standing, np.ascontiguousarray(own_moves), scratch, own_effects)

    shares = min(_SHARES_A_THREAD * threads, len(moves) * nodes // _NODE_MOVES_A_SHARE)
    if threads == 1 or shares < 2:
        fill(moves, effects)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, np.array_split(moves, shares), np.array_split(effects, shares)))
    return effects


@kernel
def _find_effects(
    grid: Grid, loading: Loading, standing: Standing, moves: Ints, scratch: _EffectsWorkspace, effects: np.ndarray
) -> None:
    now, then, joint = standing.now, scratch.then, 0
    for index in range(len(standing.bounds)):
        bound = standing.bounds[index]
        margins = now.margins[bound.side, bound.state]
        scratch.readings[index] = _reading(grid, now.layout, margins, bound.node, bound.edge, bound.fault, bound.tie)
    for index in range(len(moves)):
        to_close, to_open, effect = moves[index, 0], moves[index, 1], effects[index]
        if index == 0 or to_close != moves[index - 1, 0]:
            joint = prepare_update(grid, loading, now, to_close, then, scratch.rest)
        exchange(then.layout, to_close, to_open)
        update_margins(grid, loading, joint, scratch.rest, then)
        _compare_regions(grid, loading, standing, then, to_close, moves[index, 2], effect)
        _compare_sites(standing, then, scratch.by_feeder, effect)
        _compare_bounds(grid, standing, then, to_close, to_open, scratch.readings, effect)
        for side in range(2):
            effect.breach[side] = _breach(grid, loading, standing, then, side, to_open)
        exchange(then.layout, to_open, to_close)


@inlined
def _lower_end(grid: Grid, layout: TreeIndex, edge: int) -> int:
    """The position that an edge feeds, or 0 if it is open."""
    if edge < 0 or layout.edge_port[edge] == OPEN:
        return 0
    one, other = ends_of(grid, layout, edge)
    return one if layout.vertices[one].edge == edge else other


@inlined
def _restores(grid: Grid, layout: TreeIndex, fault: int, tie: int) -> bool:
    if tie < 0 or layout.edge_port[tie] != OPEN:
        return False
    one, other = ends_of(grid, layout, tie)
    return is_under(layout.vertices, one, fault) != is_under(layout.vertices, other, fault)


@kernel
def _reading(grid: Grid, layout: TreeIndex, margins: np.ndarray, node: int, edge: int, lost: int, tie: int) -> float:
    """A node's squared voltage, or else an edge's apparent power, once the edge `lost` is restored by `tie`."""
    fault, at = _lower_end(grid, layout, lost), layout.position[node] if node >= 0 else _lower_end(grid, layout, edge)
    if fault == 0 or tie < 0:
        return margins[at].voltage if node >= 0 else carried(margins[at].flow) if at else 0.0
    inner, outer = tie_ends(grid, layout, tie, fault)
    if node >= 0:
        return _voltage_after(layout.vertices, margins, at, fault, inner, outer, layout.slope[tie])
    if at == 0:
        return carried(margins[fault].flow) if edge == tie else 0.0
    return _power_after(layout.vertices, margins, at, fault, inner, outer)


@inlined
def _voltage_after(
    vertices: np.ndarray, margins: np.ndarray, at: int, fault: int, inner: int, outer: int, tie_slope: complex
) -> float:
    """Once all below `fault` is fed through the tie from `outer` to `inner`."""
    moved = margins[fault].flow
    if not is_under(vertices, at, fault):
        path = vertices[meet(vertices, at, outer)].path - vertices[meet(vertices, at, fault)].path
        return margins[at].voltage + dot(moved, path)
    path = vertices[outer].path - vertices[loop_top(vertices, outer, inner)].path + tie_slope
    path += vertices[inner].path - vertices[meet(vertices, at, inner)].path
    return margins[at].voltage - margins[inner].voltage + margins[outer].voltage + dot(moved, path)


@inlined
def _power_after(vertices: np.ndarray, margins: np.ndarray, at: int, fault: int, inner: int, outer: int) -> float:
    moved, flow = margins[fault].flow, margins[at].flow
    if is_under(vertices, at, fault):
        return carried(moved - flow if is_under(vertices, inner, at) else flow)
    return carried(flow + scaled(moved, int(is_under(vertices, outer, at)) - int(is_under(vertices, fault, at))))


@kernel
def _compare_bounds(
    grid: Grid, standing: Standing, then: Margins, to_close: int, to_open: int, readings: Floats, effect: np.record
) -> None:
    now, layout = standing.now, then.layout
    total = 1e-12
    for index in range(len(standing.bounds)):
        total += standing.bounds[index].worth_per_mw
    for index in range(len(standing.bounds)):
        bound = standing.bounds[index]
        fault, kept, best = _lower_end(grid, layout, bound.fault), -1, -1
        margins = then.margins[bound.side, bound.state]
        if fault:
            kept, best = to_open if bound.tie == to_close else bound.tie, margins[layout.vertices[fault].chain].tie
            if not _restores(grid, layout, fault, kept):
                kept = best
                effect.tie_lost += bound.worth_per_mw / total
            before = now.margins[bound.side, FAULTED, _lower_end(grid, now.layout, bound.fault)].stress
            if min(before, margins[fault].stress) > -FAR_MW:
                effect.fault_relief += bound.worth_per_mw * (before - margins[fault].stress)
        elif bound.fault >= 0:
            effect.fault_opened += bound.worth_per_mw / total
        gain_mw = 0.0
        for choice in range(2):
            if choice == 0 or best != kept:
                tie = best if choice else kept
                reading = _reading(grid, layout, margins, bound.node, bound.edge, bound.fault, tie)
                gain_mw = bound.worth * (readings[index] - reading)
            effect.relief[choice] += max(gain_mw, 0.0)
            effect.burden[choice] += max(-gain_mw, 0.0)


@inlined
def _beyond_tolerated(
    grid: Grid, standing: Standing, side: int, node: int, edge: int, lost: int, reading: float
) -> float:
    """How far a reading after a fault is above both what it is now and what it is as built."""
    beyond = np.inf
    for index in range(2):
        known = standing.built if index else standing.now
        margins = known.margins[side, FAULTED]
        tie = margins[known.layout.vertices[_lower_end(grid, known.layout, lost)].chain].tie
        beyond = min(beyond, reading - _reading(grid, known.layout, margins, node, edge, lost, tie))
        if beyond <= 0:
            break
    return beyond


@kernel
def _breach(grid: Grid, loading: Loading, standing: Standing, then: Margins, side: int, opened: int) -> float:
    """A violation is tolerated at its own bus or branch and after its own fault, so moving it elsewhere is fatal."""
    vertices, margins, worst_mw = then.layout.vertices, then.margins[side, FAULTED], 0.0
    one, other = ends_of(grid, then.layout, opened)
    changed = vertices[one].feeder, vertices[other].feeder
    for chain in all_positions(then.layout):
        if margins[chain].tie >= 0 and margins[chain].stress > 0:
            one, other = ends_of(grid, then.layout, margins[chain].tie)
            if vertices[one].feeder in changed or vertices[other].feeder in changed:
                worst_mw = _chain_breach(grid, loading, standing, then, side, chain, worst_mw)
    return worst_mw


@kernel
def _chain_breach(
    grid: Grid, loading: Loading, standing: Standing, then: Margins, side: int, chain: int, so_far_mw: float
) -> float:
    """The worst breach in the two feeders of a chain's tie, or `so_far_mw` if that is more."""
    vertices, margins = then.layout.vertices, then.margins[side, FAULTED]
    limit, rating = loading.limit[side, FAULTED], loading.rating[side, FAULTED]
    fault, tie = margins[chain].worst, margins[chain].tie
    inner, outer = tie_ends(grid, then.layout, tie, fault)
    lost, feeders = vertices[fault].edge, (vertices[inner].feeder, vertices[outer].feeder)
    per_volt = in_mw(1.0, vertices[inner].path.real + vertices[outer].path.real)
    worst_mw, everywhere, changed = so_far_mw, all_positions(then.layout), hung_positions(then.layout)
    # A restoration that stays as it is can do new harm only where the tree has changed.
    for position in everywhere if vertices[chain].role >= EVALUATED else changed:
        vertex = vertices[position]
        if vertex.above_feeders or vertex.feeder not in feeders:
            continue
        if vertex.tie_ends:
            reading = _power_after(vertices, margins, position, fault, inner, outer)
            if reading - rating[vertex.edge] > worst_mw:
                untolerated = _beyond_tolerated(grid, standing, side, -1, vertex.edge, lost, reading)
                worst_mw = max(worst_mw, min(reading - rating[vertex.edge], untolerated))
        if vertex.is_leaf or position == fault:
            reading = _voltage_after(vertices, margins, position, fault, inner, outer, then.layout.slope[tie])
            if (reading - limit[vertex.node]) * per_volt > worst_mw:
                untolerated = _beyond_tolerated(grid, standing, side, vertex.node, vertex.edge, lost, reading)
                worst_mw = max(worst_mw, min(reading - limit[vertex.node], untolerated) * per_volt)
    return worst_mw


@kernel
def _compare_regions(
    grid: Grid, loading: Loading, standing: Standing, then: Margins, tie: int, lower_node: int, effect: np.record
) -> None:
    """The regions are the subtree that moves, the rest of its feeder, the feeder that takes it, and all else."""
    layout, vertices = standing.now.layout, standing.now.layout.vertices
    top = layout.position[lower_node]
    inner, outer = tie_ends(grid, layout, tie, top)
    joint = loop_top(vertices, inner, outer)
    for side in range(2):
        effect.strict[side] = -FAR_MW
        for state in range(2):
            for region in range(4):
                effect.before[side, state, region] = effect.after[side, state, region] = -FAR_MW
    branch = outer  # within one feeder, the part that takes the subtree starts where the loop's sides meet
    while branch != joint and vertices[branch].parent != joint and branch != vertices[branch].feeder:
        branch = vertices[branch].parent
    for position in all_positions(then.layout):
        vertex, region = vertices[position], ELSEWHERE
        if is_under(vertices, position, top):
            region = MOVED
        elif branch != joint and vertex.feeder == vertices[outer].feeder and is_under(vertices, position, branch):
            region = TAKING
        elif vertex.feeder == vertices[top].feeder:
            region = GIVING
        if region != ELSEWHERE:
            effect.placed[region] += standing.placed_mw[vertex.node]
            effect.unused[region] += standing.unused_mw[vertex.node]
        if region != ELSEWHERE or then.layout.vertices[position].role >= EVALUATED:
            _compare_vertex(loading, standing.now, then, position, region, effect)


@inlined
def _compare_vertex(
    loading: Loading, now: Margins, then: Margins, position: int, region: int, effect: np.record
) -> None:
    for side in range(2):
        for state in range(2):
            old, new = now.margins[side, state, position].stress, then.margins[side, state, position].stress
            has_changed = abs(new - old) > _SAME_MW
            if not has_changed and region == ELSEWHERE:
                continue
            if state == FAULTED:
                if has_changed:
                    effect.strict[side] = max(effect.strict[side], new)
                effect.growth[side] = max(effect.growth[side], new - max(old, 0.0))
                worst = then.margins[side, FAULTED, then.layout.vertices[position].chain].worst
                old -= loading.tolerated[side, now.layout.vertices[position].edge]
                new -= loading.tolerated[side, then.layout.vertices[worst].edge] if worst else 0.0
            effect.before[side, state, region] = max(effect.before[side, state, region], old)
            effect.after[side, state, region] = max(effect.after[side, state, region], new)


@inlined
def _pressure(found: Margins, position: int) -> float:
    return max(found.margins[EXPORT, NORMAL, position].pressure, found.margins[EXPORT, FAULTED, position].pressure)


@kernel
def _compare_sites(standing: Standing, then: Margins, by_feeder: Floats, effect: np.record) -> None:
    """The sites of a feeder share its room, so each feeder counts once."""
    vertices, most_opening, most_strain = then.layout.vertices, by_feeder[0], by_feeder[1]
    for position in all_positions(then.layout):
        most_opening[vertices[position].feeder] = most_strain[vertices[position].feeder] = 0.0
    for position in all_positions(then.layout):
        node, feeder = vertices[position].node, vertices[position].feeder
        if standing.unused_mw[node] > 0 or standing.placed_mw[node] > 0:
            old, new = _pressure(standing.now, position), _pressure(then, position)
            # A site that can grow has no room now, whatever the linear model says.
            opening = min(standing.unused_mw[node], old - new, max(old, 0.0) - new)
            strain = new - max(old, 0.0) if standing.placed_mw[node] > 0 else 0.0
            effect.opening[0] += max(opening - most_opening[feeder], 0.0)
            effect.strain[0] += max(strain - most_strain[feeder], 0.0)
            most_opening[feeder] = max(most_opening[feeder], opening)
            most_strain[feeder] = max(most_strain[feeder], strain)
            effect.opening[1], effect.strain[1] = max(effect.opening[1], opening), max(effect.strain[1], strain)
