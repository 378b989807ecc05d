"""How near its limits a tree comes under given injections, in a linear model of the flows.

Everything is seen from two sides: export in the sunniest period, and import in the heaviest. Powers and squared
voltages are signed so that on either side more is worse. A stress is the MW to take away before a limit is kept, and is
negative where there is room. Nothing is optimised here: the injections stay as they are.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.arrays import Bools, Complexes, Floats, Ints
from hcopt.bundles import bundle
from hcopt.flow.grid import Grid
from hcopt.flow.sweep import dot, squared
from hcopt.flow.tree import Tree, empty_tree, grow
from hcopt.jit import inlined, kernel

EXPORT, IMPORT = range(2)
NORMAL, FAULTED = range(2)
FAR_MW = 1e6
"""More room than any network has."""

_LEAST_RESISTANCE_PU = 1e-7

PLACE = np.dtype(
    [
        ("parent", "i8"),
        ("leave", "i8"),  # the position after the subtree
        ("node", "i8"),
        ("edge", "i8"),
        ("tie_ends", "i8"),  # in the subtree
        ("chain", "i8"),  # the top of the run of edges whose faults have the same ties
        ("feeder", "i8"),  # its head; a node above all feeders stands for itself
        ("above_feeders", "?"),
        ("impedance", "c16"),
        ("path", "c16"),  # the impedance from the source
    ],
    align=True,
)
MARGIN = np.dtype(
    [
        ("flow", "c16"),
        ("voltage", "f8"),
        ("over", "f8"),  # the subtree's worst voltage, less its ceiling
        ("over_child", "i8"),  # through which that is reached
        ("over_other", "f8"),  # the worst without that child
        ("stress", "f8"),  # of the node and its edge; after a fault, of the chain's worst fault with its best tie
        ("pressure", "f8"),  # the worst stress to which more power at this node would add
        ("worst", "i8"),  # at a chain's top: the fault that moves the most power, or 0
        ("tie", "i8"),  # at a chain's top: the edge that restores it best, or -1
    ],
    align=True,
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
    """One tree in depth-first order."""

    tree: Tree
    places: np.ndarray  # of PLACE, by position
    margins: np.ndarray  # of MARGIN: (sides, states, positions)
    edge_port: Ints  # (edges,): says which tree
    ties: Ints  # the switchable edges that are open in it
    one_zone: Ints
    wanted: Bools


def empty_margins(grid: Grid, closed: Bools) -> Margins:
    nodes = grid.graph.node_count
    return Margins(
        tree=empty_tree(grid),
        places=np.zeros(nodes, PLACE),
        margins=np.zeros((2, 2, nodes), MARGIN),
        edge_port=np.where(closed, np.arange(len(closed)), -1),
        ties=np.flatnonzero(grid.graph.switchable & ~closed),
        one_zone=np.zeros(nodes, np.int64),
        wanted=np.ones(1, bool),
    )


@kernel
def measure(grid: Grid, loading: Loading, found: Margins) -> None:
    """Fill in the places and margins of the tree that `found.edge_port` and `found.ties` describe."""
    grow(grid, found.edge_port, found.one_zone, found.wanted, found.tree)
    _place(grid, loading, found)
    for side in range(2):
        for state in range(2):
            _spread(loading, found, side, state)
        _press_normal(loading, found, side)
        _press_faults(grid, loading, found, side)


@inlined
def is_under(places: np.ndarray, position: int, top: int) -> bool:
    return top <= position < places[top].leave


@inlined
def meet(places: np.ndarray, one: int, other: int) -> int:
    while not is_under(places, other, one):
        one = places[one].parent
    return one


@inlined
def carried(flow: complex) -> float:
    """The apparent power, if it runs the side's way."""
    return math.sqrt(squared(flow)) if flow.real > 0 else flow.real


@inlined
def in_mw(over: float, resistance: float) -> float:
    return over / (2 * max(resistance, _LEAST_RESISTANCE_PU))


@inlined
def overload(flow: complex, rating_mva: float, voltage: float) -> float:
    """A rating limits the current, so the power that it allows goes with the root of the squared voltage."""
    return carried(flow) - rating_mva * (1 + abs(voltage)) / 2


@kernel
def _place(grid: Grid, loading: Loading, found: Margins) -> None:
    places, steps = found.places, found.tree.steps
    places[0].above_feeders = True
    for position in range(len(places)):
        place, step = places[position], steps[position]
        place.parent, place.node, place.edge = step.parent, step.node, step.edge
        place.leave, place.tie_ends = position + 1, 0
        if position:
            above = places[place.parent]
            place.impedance, place.path = step.impedance, above.path + step.impedance
            place.above_feeders = above.above_feeders and loading.is_trunk[step.edge]
            place.feeder = position if above.above_feeders else above.feeder
    for tie in found.ties:
        for end in range(2):
            places[found.tree.position[grid.graph.ends[tie, end]]].tie_ends += 1
    for position in range(len(places) - 1, 0, -1):
        place = places[position]
        places[place.parent].leave = max(places[place.parent].leave, place.leave)
        places[place.parent].tie_ends += place.tie_ends
    for position in range(1, len(places)):
        place = places[position]
        continues = place.parent > 0 and places[place.parent].tie_ends == place.tie_ends
        place.chain = places[place.parent].chain if continues else position


@kernel
def _spread(loading: Loading, found: Margins, side: int, state: int) -> None:
    places, margins = found.places, found.margins[side, state]
    power, ceiling = loading.power[side, state], loading.ceiling[side, state]
    for position in range(len(places)):
        margin = margins[position]
        margin.flow, margin.stress, margin.pressure = power[places[position].node], -FAR_MW, -FAR_MW
        margin.worst, margin.tie, margin.over_child = 0, -1, -1
    for position in range(len(places) - 1, 0, -1):
        margins[places[position].parent].flow += margins[position].flow
    margins[0].voltage = 1.0 if side == EXPORT else -1.0
    for position in range(1, len(places)):
        place, margin = places[position], margins[position]
        unloaded = found.tree.steps[position].gain * margins[place.parent].voltage
        margin.voltage = unloaded + 2 * dot(place.impedance, margin.flow)
        margin.over = margin.over_other = margin.voltage - ceiling[place.node]
    for position in range(len(places) - 1, 0, -1):
        over, above = margins[position].over, margins[places[position].parent]
        above.over_other = max(above.over_other, min(over, above.over))
        if over > above.over:
            above.over, above.over_child = over, position


@kernel
def _press_normal(loading: Loading, found: Margins, side: int) -> None:
    places, margins = found.places, found.margins[side, NORMAL]
    rating, ceiling = loading.rating[side, NORMAL], loading.ceiling[side, NORMAL]
    for position in range(1, len(places)):
        place, margin = places[position], margins[position]
        if place.parent:  # a source holds its voltage
            per_volt = in_mw(1.0, place.path.real)
            loaded = overload(margin.flow, rating[place.edge], margin.voltage)
            margin.stress = max(loaded, (margin.voltage - ceiling[place.node]) * per_volt)
            margin.pressure = max(margins[place.parent].pressure, margin.stress, min(margin.over * per_volt, 0.0))


@kernel
def _press_faults(grid: Grid, loading: Loading, found: Margins, side: int) -> None:
    """Each chain of edges is judged by the fault in it that moves the most power."""
    places, margins, position_of = found.places, found.margins[side, FAULTED], found.tree.position
    for position in range(1, len(places)):
        if places[position].tie_ends and loading.can_fault[places[position].edge]:
            top = margins[places[position].chain]
            if top.worst == 0 or margins[position].flow.real > margins[top.worst].flow.real:
                top.worst = position
    for tie in found.ties:
        one, other = position_of[grid.graph.ends[tie, 0]], position_of[grid.graph.ends[tie, 1]]
        for position in (one, other):
            while not (is_under(places, one, position) and is_under(places, other, position)):
                chain = places[position].chain
                top = margins[chain]
                if top.worst:
                    stress = _restore(grid, loading, found, side, top.worst, tie, np.inf)
                    if top.tie < 0 or stress < top.stress:
                        top.stress, top.tie = stress, tie
                position = places[chain].parent
    for position in range(1, len(places)):
        top = margins[position]
        if top.tie >= 0:
            grace = loading.grace[side, places[top.worst].edge]
            _restore(grid, loading, found, side, top.worst, top.tie, grace)
            margins[top.worst].pressure = max(margins[top.worst].pressure, top.stress - grace)
    for position in range(1, len(places)):
        place, margin = places[position], margins[position]
        margin.stress = margins[place.chain].stress
        margin.pressure = max(margin.pressure, margins[place.parent].pressure)


@kernel
def _restore(grid: Grid, loading: Loading, found: Margins, side: int, fault: int, tie: int, grace: float) -> float:
    """The stress when all below the position `fault` is fed through `tie`. With a finite grace it leaves pressures."""
    places, margins, rating = found.places, found.margins[side, FAULTED], loading.rating[side, FAULTED]
    inner, outer = found.tree.position[grid.graph.ends[tie, 0]], found.tree.position[grid.graph.ends[tie, 1]]
    if is_under(places, outer, fault):
        inner, outer = outer, inner
    moved, joint = margins[fault].flow, meet(places, outer, fault)
    path, shared = places[outer].path + grid.ports[tie].impedance[1], places[joint].path
    at_tie = shift = margins[outer].voltage + 2 * dot(moved, path - shared) - margins[inner].voltage
    stress = overload(moved, rating[tie], margins[inner].voltage + shift)
    highest, position, child = -np.inf, inner, -2
    while True:  # from the tie to the fault, where the flow is turned round
        place, margin = places[position], margins[position]
        over = (margin.over_other if margin.over_child == child else margin.over) + shift
        stress, highest = max(stress, in_mw(over, path.real)), max(highest, over)
        if position == fault:
            break
        stress = max(stress, overload(moved - margin.flow, rating[place.edge], margin.voltage + shift))
        shift, path = shift + 2 * dot(place.impedance, moved), path + place.impedance
        position, child = place.parent, position
    # A current is the sum of those beyond it, so the voltage at the tie says more about it than its own.
    position, farthest = outer, margins[inner].voltage + at_tie
    while position != joint and places[position].parent:  # the side that takes the power up
        place, margin = places[position], margins[position]
        shift = 2 * dot(moved, place.path - shared)
        over, loaded = margin.over + shift, overload(margin.flow + moved, rating[place.edge], farthest)
        per_volt = in_mw(1.0, place.path.real)
        stress = max(stress, loaded, over * per_volt if over > highest else -FAR_MW)
        highest = max(highest, over)
        if grace < np.inf:
            margin.pressure = max(margin.pressure, max(loaded, min(highest * per_volt, stress)) - grace)
        position = place.parent
    return stress
