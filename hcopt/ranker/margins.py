"""How near its limits a tree comes under given injections, in a linear model of the flows.

Everything is seen from two sides: export in the sunniest period, and import in the heaviest. Powers and squared
voltages are signed so that on either side more is worse. A stress is the MW to take away before a limit is kept, and is
negative where there is room. Nothing is optimised here: the injections stay as they are.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import Grid
from hcopt.flow.sweep import dot, squared
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Complexes, Floats, record
from hcopt.ranker.places import (
    HUNG,
    JUDGED,
    Layout,
    above_chain,
    all_positions,
    empty_layout,
    ends_of,
    hung_positions,
    in_mw,
    lay_out_whole,
    loop_top,
    measured_ties,
    tie_ends,
)

EXPORT, IMPORT = range(2)
NORMAL, FAULTED = range(2)
FAR_MW = 1e6
"""More room than any network has."""

MARGIN = record(
    flow="c16",
    voltage="f8",
    over="f8",  # the subtree's worst voltage, less its ceiling
    over_child="i8",  # through which that is reached
    over_other="f8",  # the worst without that child
    stress="f8",  # of the node and its edge; after a fault, of the chain's worst fault with its best tie
    pressure="f8",  # the worst stress to which more power at this node would add
    worst="i8",  # at a chain's top: the fault that moves the most power, or 0
    tie="i8",  # at a chain's top: the edge that restores it best, or -1
)


@bundle
class Loading(NamedTuple):
    """The injections and limits that trees are held against."""

    power: Complexes  # (sides, states, nodes)
    ceiling: Floats  # (sides, states, nodes)
    rating: Floats  # (sides, states, edges): MVA
    grace: Floats  # (sides, edges): the stress after a fault that is known to be tolerated
    can_fault: Bools  # (edges,)
    is_trunk: Bools  # (edges,): a source, a transformer or an edge on no loop, which starts no feeder


@bundle
class Margins(NamedTuple):
    layout: Layout
    margins: np.ndarray  # of MARGIN: (sides, states, positions)


def empty_margins(grid: Grid, closed: Bools) -> Margins:
    return Margins(empty_layout(grid, closed), np.zeros((2, 2, grid.graph.node_count), MARGIN))


@kernel
def measure(grid: Grid, loading: Loading, found: Margins) -> None:
    """Fill in the places and margins of the whole tree."""
    lay_out_whole(grid, loading.is_trunk, found.layout)
    for side in range(2):
        for state in range(2):
            root = found.margins[side, state, 0]
            _clear(root, loading.power[side, state, 0])
            root.voltage = 1.0 if side == EXPORT else -1.0
            spread(loading, found, side, state)
        stress(grid, loading, found, side)
        press(grid, loading, found, side)


@inlined
def carried(flow: complex) -> float:
    """The apparent power, if it runs the side's way."""
    return math.sqrt(squared(flow)) if flow.real > 0 else flow.real


@inlined
def pass_up(margins: np.ndarray, position: int, parent: int) -> None:
    """Let a subtree's worst voltage count for its parent's."""
    over, above = margins[position].over, margins[parent]
    above.over_other = max(above.over_other, min(over, above.over))
    if over > above.over:
        above.over, above.over_child = over, position


@kernel
def spread(loading: Loading, found: Margins, side: int, state: int) -> None:
    """The flows and voltages of the hung places."""
    places, margins, hung = found.layout.places, found.margins[side, state], hung_positions(found.layout)
    power, ceiling = loading.power[side, state], loading.ceiling[side, state]
    for position in hung:
        _clear(margins[position], power[places[position].node])
    for position in hung[::-1]:
        parent = places[position].parent
        if places[parent].role == HUNG:
            margins[parent].flow += margins[position].flow
    for position in hung:
        place, margin = places[position], margins[position]
        margin.voltage = place.gain * margins[place.parent].voltage + dot(place.slope, margin.flow)
        margin.over = margin.over_other = margin.voltage - ceiling[place.node]
    for position in hung[::-1]:
        pass_up(margins, position, places[position].parent)


@kernel
def stress(grid: Grid, loading: Loading, found: Margins, side: int) -> None:
    """Each chain of edges is judged by the fault in it that moves the most power."""
    places, normal, faulted = found.layout.places, found.margins[side, NORMAL], found.margins[side, FAULTED]
    rating, ceiling = loading.rating[side, NORMAL], loading.ceiling[side, NORMAL]
    for position in hung_positions(found.layout):
        place, margin = places[position], normal[position]
        if place.parent:  # a source holds its voltage
            loaded = _overload(margin.flow, rating[place.edge], margin.voltage)
            margin.stress = max(loaded, (margin.voltage - ceiling[place.node]) * place.per_volt)
        if place.tie_ends and loading.can_fault[place.edge]:
            top = faulted[place.chain]
            if top.worst == 0 or faulted[position].flow.real > faulted[top.worst].flow.real:
                top.worst = position
    for tie in measured_ties(found.layout):
        try_tie(grid, loading, found, side, tie)
    for position in all_positions(found.layout):
        faulted[position].stress = faulted[places[position].chain].stress


@kernel
def try_tie(grid: Grid, loading: Loading, found: Margins, side: int, tie: int) -> None:
    """Give a tie to each judged chain on its loop that has none better."""
    places, margins = found.layout.places, found.margins[side, FAULTED]
    ends, precedence = ends_of(grid, found.layout, tie), found.layout.precedence
    joint = loop_top(places, ends[0], ends[1])
    for position in ends:
        while position != joint:
            top = margins[places[position].chain]
            if top.worst and places[position].role >= JUDGED:
                least = top.stress if top.tie >= 0 else np.inf
                stress_mw = _restore(grid, loading, found, side, top.worst, tie, least, np.inf)
                if top.tie < 0 or stress_mw < least or (stress_mw == least and precedence[tie] < precedence[top.tie]):
                    top.stress, top.tie = stress_mw, tie
            position = above_chain(places, position)


@kernel
def press(grid: Grid, loading: Loading, found: Margins, side: int) -> None:
    """The pressures, from the stresses."""
    places, normal, faulted = found.layout.places, found.margins[side, NORMAL], found.margins[side, FAULTED]
    for position in all_positions(found.layout):
        if faulted[position].tie >= 0 and places[position].role >= JUDGED:
            press_chain(grid, loading, found, side, position)
    for position in all_positions(found.layout):
        place, margin = places[position], normal[position]
        if place.parent:
            margin.pressure = max(normal[place.parent].pressure, margin.stress, min(margin.over * place.per_volt, 0.0))
        faulted[position].pressure = max(faulted[position].pressure, faulted[place.parent].pressure)


@kernel
def press_chain(grid: Grid, loading: Loading, found: Margins, side: int, chain: int) -> None:
    """A fault presses on what it cuts off, and on the side that takes that up."""
    margins = found.margins[side, FAULTED]
    top = margins[chain]
    grace = loading.grace[side, found.layout.places[top.worst].edge]
    _restore(grid, loading, found, side, top.worst, top.tie, np.inf, grace)
    margins[top.worst].pressure = max(margins[top.worst].pressure, top.stress - grace)


@inlined
def _clear(margin: np.record, power: complex) -> None:
    margin.flow, margin.stress, margin.pressure = power, -FAR_MW, -FAR_MW
    margin.worst, margin.tie, margin.over_child = 0, -1, -1


@inlined
def _overload(flow: complex, rating_mva: float, voltage: float) -> float:
    """A rating limits the current, so the power that it allows goes with the root of the squared voltage."""
    return carried(flow) - rating_mva * (1 + abs(voltage)) / 2


@kernel
def _restore(
    grid: Grid, loading: Loading, found: Margins, side: int, fault: int, tie: int, enough: float, grace: float
) -> float:
    """The stress when all below the position `fault` is fed through `tie`, or any figure above `enough` if it is more.

    With a finite grace it leaves pressures.
    """
    places, margins, rating = found.layout.places, found.margins[side, FAULTED], loading.rating[side, FAULTED]
    inner, outer = tie_ends(grid, found.layout, tie, fault)
    moved, joint = margins[fault].flow, loop_top(places, outer, inner)
    path, shared = places[outer].path + found.layout.slope[tie], places[joint].path
    at_tie = shift = margins[outer].voltage + dot(moved, path - shared) - margins[inner].voltage
    stress_mw = _overload(moved, rating[tie], margins[inner].voltage + shift)
    highest, position, child, slope = -np.inf, inner, -2, path.real
    while stress_mw <= enough:  # from the tie to the fault, where the flow is turned round
        place, margin = places[position], margins[position]
        over = (margin.over_other if margin.over_child == child else margin.over) + shift
        stress_mw, highest = max(stress_mw, in_mw(over, slope)), max(highest, over)
        if position == fault:
            break
        stress_mw = max(stress_mw, _overload(moved - margin.flow, rating[place.edge], margin.voltage + shift))
        shift, slope = shift + dot(place.slope, moved), slope + place.slope.real
        position, child = place.parent, position
    # A current is the sum of those beyond it, so the voltage at the tie says more about it than its own.
    position, farthest = outer, margins[inner].voltage + at_tie
    while stress_mw <= enough and position != joint and places[position].parent:  # the side that takes the power up
        place, margin = places[position], margins[position]
        over = margin.over + dot(moved, place.path - shared)
        loaded = _overload(margin.flow + moved, rating[place.edge], farthest)
        stress_mw = max(stress_mw, loaded, over * place.per_volt if over > highest else -FAR_MW)
        highest = max(highest, over)
        if grace < np.inf:
            margin.pressure = max(margin.pressure, max(loaded, min(highest * place.per_volt, stress_mw)) - grace)
        position = place.parent
    return stress_mw
