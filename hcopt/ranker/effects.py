"""What each branch exchange does to the margins and to the binding limits, with the allocation left as it is."""

from typing import NamedTuple

import numpy as np

from hcopt.arrays import Floats, Ints
from hcopt.bundles import bundle
from hcopt.flow.grid import OPEN, Grid
from hcopt.flow.sweep import dot
from hcopt.jit import inlined, kernel
from hcopt.ranker.margins import (
    EXPORT,
    FAR_MW,
    FAULTED,
    NORMAL,
    Loading,
    Margins,
    carried,
    in_mw,
    is_under,
    measure,
    meet,
)

BOUND = np.dtype(
    [
        ("side", "i8"),
        ("state", "i8"),
        ("node", "i8"),  # of a voltage limit, or -1
        ("edge", "i8"),  # of a loading limit, or -1
        ("fault", "i8"),  # the edge that is lost, or -1
        ("tie", "i8"),  # the edge that restores it, or -1
        ("worth", "f8"),  # MW of capacity for each unit of squared voltage, or each MVA
        ("worth_per_mw", "f8"),  # and for each MW of stress
    ],
    align=True,
)

MOVED, GIVING, TAKING, ELSEWHERE = range(4)
_SAME_MW = 1e-6

EFFECT = np.dtype(
    [
        # In MW. The worst stress by side, state and region, before the exchange and after it:
        ("before", "f8", (2, 2, 4)),
        ("after", "f8", (2, 2, 4)),
        ("ungraced", "f8", 2),  # by side: the worst of the faults whose stress changes, with nothing tolerated
        ("growth", "f8", 2),  # by side: the most that a fault's stress grows beyond zero
        ("breach", "f8", 2),  # by side: how far a limit that a fault breaks goes beyond what is tolerated just there
        ("placed", "f8", 3),  # new PV by region
        ("unused", "f8", 3),  # what is left of the caps
        # Of the binding limits by their duals, with the tie that they have and with the one that looks best:
        ("relief", "f8", 2),
        ("burden", "f8", 2),
        ("fault_relief", "f8"),  # as far as the worst limit of each binding fault allows
        ("opening", "f8", 2),  # room at sites that can grow: summed over the feeders, and the most
        ("strain", "f8", 2),  # stress at sites that have PV, likewise
        # Parts of the binding limits' worth:
        ("fault_opened", "f8"),
        ("tie_lost", "f8"),
    ],
    align=True,
)


@bundle
class Standing(NamedTuple):
    """Where a search stands."""

    now: Margins
    built: Margins  # without new PV
    bounds: np.ndarray  # of BOUND
    placed_mw: Floats  # (nodes,): new PV's output in the sunniest period
    unused_mw: Floats  # (nodes,)


@kernel
def find_effects(
    grid: Grid, loading: Loading, standing: Standing, moves: Ints, then: Margins, scratch: Floats, effects: np.ndarray
) -> None:
    """Fill `effects`, which are zero, for `moves`. `then` describes the same tree as `standing.now`, and is scratch.

    `scratch` has shape (3, the more of nodes and bounds).
    """
    for index in range(len(standing.bounds)):
        bound = standing.bounds[index]
        margins = standing.now.margins[bound.side, bound.state]
        scratch[2, index] = _reading(grid, standing.now, margins, bound.node, bound.edge, bound.fault, bound.tie)
    for index in range(len(moves)):
        to_close, to_open, effect = moves[index, 0], moves[index, 1], effects[index]
        _exchange(then, to_close, to_open)
        measure(grid, loading, then)
        _compare_regions(grid, loading, standing, then, to_close, moves[index, 2], effect)
        _compare_sites(standing, then, scratch, effect)
        _compare_bounds(grid, loading, standing, then, to_close, to_open, scratch[2], effect)
        for side in range(2):
            effect.breach[side] = _breach(grid, loading, standing, then, side, to_open)
        _exchange(then, to_open, to_close)


@inlined
def _exchange(found: Margins, to_close: int, to_open: int) -> None:
    found.edge_port[to_close], found.edge_port[to_open] = to_close, OPEN
    for index in range(len(found.ties)):
        if found.ties[index] == to_close:
            found.ties[index] = to_open


@inlined
def _lower_end(grid: Grid, found: Margins, edge: int) -> int:
    """The position that an edge feeds, or 0 if it is open."""
    if edge < 0 or found.edge_port[edge] == OPEN:
        return 0
    return max(found.tree.position[grid.graph.ends[edge, 0]], found.tree.position[grid.graph.ends[edge, 1]])


@inlined
def _restores(grid: Grid, found: Margins, fault: int, tie: int) -> bool:
    if tie < 0 or found.edge_port[tie] != OPEN:
        return False
    one, other = found.tree.position[grid.graph.ends[tie, 0]], found.tree.position[grid.graph.ends[tie, 1]]
    return is_under(found.places, one, fault) != is_under(found.places, other, fault)


@kernel
def _reading(grid: Grid, found: Margins, margins: np.ndarray, node: int, edge: int, lost: int, tie: int) -> float:
    """A node's squared voltage, or else an edge's apparent power, once the edge `lost` is restored by `tie`."""
    places, position_of, fault = found.places, found.tree.position, _lower_end(grid, found, lost)
    at = position_of[node] if node >= 0 else _lower_end(grid, found, edge)
    if fault == 0 or tie < 0:
        return margins[at].voltage if node >= 0 else carried(margins[at].flow) if at else 0.0
    inner, outer = position_of[grid.graph.ends[tie, 0]], position_of[grid.graph.ends[tie, 1]]
    if is_under(places, outer, fault):
        inner, outer = outer, inner
    moved, is_cut_off = margins[fault].flow, is_under(places, at, fault)
    if node < 0:
        if at == 0:
            return carried(moved) if edge == tie else 0.0
        if is_cut_off:
            return carried(moved - margins[at].flow if is_under(places, inner, at) else margins[at].flow)
        return carried(margins[at].flow + moved * (int(is_under(places, outer, at)) - int(is_under(places, fault, at))))
    if not is_cut_off:
        path = places[meet(places, at, outer)].path - places[meet(places, at, fault)].path
        return margins[at].voltage + 2 * dot(moved, path)
    path = places[outer].path - places[meet(places, outer, fault)].path + grid.ports[tie].impedance[1]
    path += places[inner].path - places[meet(places, at, inner)].path
    return margins[at].voltage - margins[inner].voltage + margins[outer].voltage + 2 * dot(moved, path)


@kernel
def _compare_bounds(
    grid: Grid,
    loading: Loading,
    standing: Standing,
    then: Margins,
    to_close: int,
    to_open: int,
    readings: Floats,
    effect: np.record,
) -> None:
    total = 1e-12
    for index in range(len(standing.bounds)):
        total += standing.bounds[index].worth_per_mw
    for index in range(len(standing.bounds)):
        bound = standing.bounds[index]
        fault, kept, best = _lower_end(grid, then, bound.fault), -1, -1
        margins = then.margins[bound.side, bound.state]
        if fault:
            kept, best = to_open if bound.tie == to_close else bound.tie, margins[then.places[fault].chain].tie
            if not _restores(grid, then, fault, kept):
                kept = best
                effect.tie_lost += bound.worth_per_mw / total
            before = standing.now.margins[bound.side, FAULTED, _lower_end(grid, standing.now, bound.fault)].stress
            if min(before, margins[fault].stress) > -FAR_MW:
                effect.fault_relief += bound.worth_per_mw * (before - margins[fault].stress)
        elif bound.fault >= 0:
            effect.fault_opened += bound.worth_per_mw / total
        gain_mw = 0.0
        for choice in range(2):
            if choice == 0 or best != kept:
                reading = _reading(grid, then, margins, bound.node, bound.edge, bound.fault, best if choice else kept)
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
        tie = margins[known.places[_lower_end(grid, known, lost)].chain].tie
        beyond = min(beyond, reading - _reading(grid, known, margins, node, edge, lost, tie))
        if beyond <= 0:
            break
    return beyond


@kernel
def _breach(grid: Grid, loading: Loading, standing: Standing, then: Margins, side: int, opened: int) -> float:
    """A violation is tolerated at its own bus or branch and after its own fault, so moving it elsewhere is fatal."""
    places, margins, position_of = then.places, then.margins[side, FAULTED], then.tree.position
    ceiling, rating, worst = loading.ceiling[side, FAULTED], loading.rating[side, FAULTED], 0.0
    changed = (
        places[position_of[grid.graph.ends[opened, 0]]].feeder,
        places[position_of[grid.graph.ends[opened, 1]]].feeder,
    )
    for top in range(1, len(places)):
        tie, lost = margins[top].tie, places[margins[top].worst].edge
        if tie < 0 or margins[top].stress <= 0:
            continue
        one, other = position_of[grid.graph.ends[tie, 0]], position_of[grid.graph.ends[tie, 1]]
        feeders = places[one].feeder, places[other].feeder
        if feeders[0] not in changed and feeders[1] not in changed:
            continue
        resistance = places[one].path.real + places[other].path.real
        for feeder in feeders:
            for position in range(feeder, feeder if places[feeder].above_feeders else places[feeder].leave):
                place = places[position]
                is_end = place.leave == position + 1 or place.edge == lost
                for is_voltage in range(2):
                    node = place.node if is_voltage else -1
                    if is_end if is_voltage else place.tie_ends > 0:
                        reading = _reading(grid, then, margins, node, place.edge, lost, tie)
                        beyond = reading - (ceiling[node] if node >= 0 else rating[place.edge])
                        if beyond > 0:
                            beyond = min(
                                beyond, _beyond_tolerated(grid, standing, side, node, place.edge, lost, reading)
                            )
                            worst = max(worst, in_mw(beyond, resistance) if node >= 0 else beyond)
    return worst


@kernel
def _compare_regions(
    grid: Grid, loading: Loading, standing: Standing, then: Margins, tie: int, lower_node: int, effect: np.record
) -> None:
    """The regions are the subtree that moves, the rest of its feeder, the feeder that takes it, and all else."""
    now, places = standing.now, standing.now.places
    before, after, top = effect.before, effect.after, now.tree.position[lower_node]
    outer = now.tree.position[grid.graph.ends[tie, 0]]
    if is_under(places, outer, top):
        outer = now.tree.position[grid.graph.ends[tie, 1]]
    joint = meet(places, top, outer)
    for side in range(2):
        effect.ungraced[side] = -FAR_MW
        for state in range(2):
            for region in range(4):
                before[side, state, region] = after[side, state, region] = -FAR_MW
    branch = outer  # within one feeder, the part that takes the subtree starts where the loop's sides meet
    while branch != joint and places[branch].parent != joint and branch != places[branch].feeder:
        branch = places[branch].parent
    for position in range(1, len(places)):
        place, region = places[position], ELSEWHERE
        if is_under(places, position, top):
            region = MOVED
        elif branch != joint and place.feeder == places[outer].feeder and is_under(places, position, branch):
            region = TAKING
        elif place.feeder == places[top].feeder:
            region = GIVING
        if region != ELSEWHERE:
            effect.placed[region] += standing.placed_mw[place.node]
            effect.unused[region] += standing.unused_mw[place.node]
        later = then.tree.position[place.node]
        for side in range(2):
            for state in range(2):
                old, new = now.margins[side, state, position].stress, then.margins[side, state, later].stress
                if abs(new - old) > _SAME_MW or region != ELSEWHERE:
                    if state == FAULTED:
                        if abs(new - old) > _SAME_MW:
                            effect.ungraced[side] = max(effect.ungraced[side], new)
                        effect.growth[side] = max(effect.growth[side], new - max(old, 0.0))
                        worst = then.margins[side, FAULTED, then.places[later].chain].worst
                        old -= loading.grace[side, place.edge]
                        new -= loading.grace[side, then.places[worst].edge] if worst else 0.0
                    before[side, state, region] = max(before[side, state, region], old)
                    after[side, state, region] = max(after[side, state, region], new)


@inlined
def _pressure(found: Margins, position: int) -> float:
    return max(found.margins[EXPORT, NORMAL, position].pressure, found.margins[EXPORT, FAULTED, position].pressure)


@kernel
def _compare_sites(standing: Standing, then: Margins, scratch: Floats, effect: np.record) -> None:
    """The sites of a feeder share its room, so each feeder counts once."""
    for position in range(len(then.places)):
        scratch[0, position] = scratch[1, position] = 0.0
        node, feeder = then.places[position].node, then.places[position].feeder
        if standing.unused_mw[node] > 0 or standing.placed_mw[node] > 0:
            old, new = _pressure(standing.now, standing.now.tree.position[node]), _pressure(then, position)
            # A site that can grow has no room now, whatever the linear model says.
            opening = min(standing.unused_mw[node], old - new, max(old, 0.0) - new)
            strain = new - max(old, 0.0) if standing.placed_mw[node] > 0 else 0.0
            effect.opening[0] += max(opening - scratch[0, feeder], 0.0)
            effect.strain[0] += max(strain - scratch[1, feeder], 0.0)
            scratch[0, feeder], scratch[1, feeder] = max(scratch[0, feeder], opening), max(scratch[1, feeder], strain)
            effect.opening[1], effect.strain[1] = max(effect.opening[1], opening), max(effect.strain[1], strain)
