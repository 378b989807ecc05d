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
from hcopt.ranker.tree_index import (
    EVALUATED,
    HUNG,
    TreeIndex,
    above_chain,
    all_positions,
    empty_index,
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
    over="f8",  # the subtree's worst voltage, less its limit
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
    limit: Floats  # (sides, states, nodes)
    rating: Floats  # (sides, states, edges): MVA
    tolerated: Floats  # (sides, edges): the stress after a fault that is known to be tolerated
    can_fault: Bools  # (edges,)
    is_trunk: Bools  # (edges,): a source, a transformer or an edge on no loop, which starts no feeder


@bundle
class Margins(NamedTuple):
    layout: TreeIndex
    margins: np.ndarray  # of MARGIN: (sides, states, positions)


def empty_margins(grid: Grid, closed: Bools) -> Margins:
    return Margins(empty_index(grid, closed), np.zeros((2, 2, grid.graph.node_count), MARGIN))


@kernel
def measure(grid: Grid, loading: Loading, found: Margins) -> None:
    """Fill in the vertices and margins of the whole tree."""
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
    """The flows and voltages of the hung vertices."""
    vertices, margins, hung = found.layout.vertices, found.margins[side, state], hung_positions(found.layout)
    power, limit = loading.power[side, state], loading.limit[side, state]
    for position in hung:
        _clear(margins[position], power[vertices[position].node])
    for position in hung[::-1]:
        parent = vertices[position].parent
        if vertices[parent].role == HUNG:
            margins[parent].flow += margins[position].flow
    for position in hung:
        vertex, margin = vertices[position], margins[position]
        margin.voltage = vertex.squared_ratio * margins[vertex.parent].voltage + dot(vertex.slope, margin.flow)
        margin.over = margin.over_other = margin.voltage - limit[vertex.node]
    for position in hung[::-1]:
        pass_up(margins, position, vertices[position].parent)


@kernel
def stress(grid: Grid, loading: Loading, found: Margins, side: int) -> None:
    """Each chain of edges is evaluated by the fault in it that moves the most power."""
    vertices, normal, faulted = found.layout.vertices, found.margins[side, NORMAL], found.margins[side, FAULTED]
    rating, limit = loading.rating[side, NORMAL], loading.limit[side, NORMAL]
    for position in hung_positions(found.layout):
        vertex, margin = vertices[position], normal[position]
        if vertex.parent:  # a source holds its voltage
            loaded = _overload(margin.flow, rating[vertex.edge], margin.voltage)
            margin.stress = max(loaded, (margin.voltage - limit[vertex.node]) * vertex.per_volt)
        if vertex.tie_ends and loading.can_fault[vertex.edge]:
            top = faulted[vertex.chain]
            if top.worst == 0 or faulted[position].flow.real > faulted[top.worst].flow.real:
                top.worst = position
    for tie in measured_ties(found.layout):
        try_tie(grid, loading, found, side, tie)
    for position in all_positions(found.layout):
        faulted[position].stress = faulted[vertices[position].chain].stress


@kernel
def try_tie(grid: Grid, loading: Loading, found: Margins, side: int, tie: int) -> None:
    """Give a tie to each evaluated chain on its loop that has none better."""
    vertices, margins = found.layout.vertices, found.margins[side, FAULTED]
    ends, precedence = ends_of(grid, found.layout, tie), found.layout.precedence
    joint = loop_top(vertices, ends[0], ends[1])
    for position in ends:
        while position != joint:
            top = margins[vertices[position].chain]
            if top.worst and vertices[position].role >= EVALUATED:
                least = top.stress if top.tie >= 0 else np.inf
                stress_mw = _restore(grid, loading, found, side, top.worst, tie, least, np.inf)
                if top.tie < 0 or stress_mw < least or (stress_mw == least and precedence[tie] < precedence[top.tie]):
                    top.stress, top.tie = stress_mw, tie
            position = above_chain(vertices, position)


@kernel
def press(grid: Grid, loading: Loading, found: Margins, side: int) -> None:
    """The pressures, from the stresses."""
    vertices, normal, faulted = found.layout.vertices, found.margins[side, NORMAL], found.margins[side, FAULTED]
    for position in all_positions(found.layout):
        if faulted[position].tie >= 0 and vertices[position].role >= EVALUATED:
            press_chain(grid, loading, found, side, position)
    for position in all_positions(found.layout):
        vertex, margin = vertices[position], normal[position]
        if vertex.parent:
            margin.pressure = max(
                normal[vertex.parent].pressure, margin.stress, min(margin.over * vertex.per_volt, 0.0)
            )
        faulted[position].pressure = max(faulted[position].pressure, faulted[vertex.parent].pressure)


@kernel
def press_chain(grid: Grid, loading: Loading, found: Margins, side: int, chain: int) -> None:
    """A fault presses on what it cuts off, and on the side that takes that up."""
    margins = found.margins[side, FAULTED]
    top = margins[chain]
    tolerated = loading.tolerated[side, found.layout.vertices[top.worst].edge]
    _restore(grid, loading, found, side, top.worst, top.tie, np.inf, tolerated)
    margins[top.worst].pressure = max(margins[top.worst].pressure, top.stress - tolerated)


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
    grid: Grid, loading: Loading, found: Margins, side: int, fault: int, tie: int, enough: float, tolerated: float
) -> float:
    """The stress when all below the position `fault` is fed through `tie`, or any figure above `enough` if it is more.

    If `tolerated` is finite it leaves pressures.
    """
    vertices, margins, rating = found.layout.vertices, found.margins[side, FAULTED], loading.rating[side, FAULTED]
    inner, outer = tie_ends(grid, found.layout, tie, fault)
    moved, joint = margins[fault].flow, loop_top(vertices, outer, inner)
    path, shared = vertices[outer].path + found.layout.slope[tie], vertices[joint].path
    at_tie = shift = margins[outer].voltage + dot(moved, path - shared) - margins[inner].voltage
    stress_mw = _overload(moved, rating[tie], margins[inner].voltage + shift)
    highest, position, child, slope = -np.inf, inner, -2, path.real
    while stress_mw <= enough:  # from the tie to the fault, where the flow is turned round
        vertex, margin = vertices[position], margins[position]
        over = (margin.over_other if margin.over_child == child else margin.over) + shift
        stress_mw, highest = max(stress_mw, in_mw(over, slope)), max(highest, over)
        if position == fault:
            break
        stress_mw = max(stress_mw, _overload(moved - margin.flow, rating[vertex.edge], margin.voltage + shift))
        shift, slope = shift + dot(vertex.slope, moved), slope + vertex.slope.real
        position, child = vertex.parent, position
    # A current is the sum of those beyond it, so the voltage at the tie says more about it than its own.
    position, farthest = outer, margins[inner].voltage + at_tie
    while stress_mw <= enough and position != joint and vertices[position].parent:  # the side that takes the power up
        vertex, margin = vertices[position], margins[position]
        over = margin.over + dot(moved, vertex.path - shared)
        loaded = _overload(margin.flow + moved, rating[vertex.edge], farthest)
        stress_mw = max(stress_mw, loaded, over * vertex.per_volt if over > highest else -FAR_MW)
        highest = max(highest, over)
        if tolerated < np.inf:
            margin.pressure = max(margin.pressure, max(loaded, min(highest * vertex.per_volt, stress_mw)) - tolerated)
        position = vertex.parent
    return stress_mw
