"""Subtrees that a fault leaves alone, each folded into a load at its parent.

A fault and its ties change only the paths from them to the sources. Every other subtree feels just its parent's
voltage move. So the normal topology is solved once, and each subtree keeps what it draws, the slope of that by the
parent's voltage, and how far that voltage may move before anything inside comes near a limit. A state is then the few
nodes on those paths, and those of the subtrees whose range it leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import Grid
from hcopt.flow.regulation import NO_TAP
from hcopt.flow.regulators import child_end
from hcopt.flow.sweep import dot, scaled, squared, terminal_power
from hcopt.flow.tree import Tree, grow
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Complexes, Ints, record
from hcopt.states.cases import Cases
from hcopt.states.layout import Layouts
from hcopt.states.limits import FORWARD_LOADING, HIGH_VOLTAGE, LOW_VOLTAGE, PER_VOLT_PU, REVERSE_LOADING, limit_of

FEWEST_NODES = 60
"""A smaller network gains nothing from folds."""

MARGIN = 2e-3
"""Within its range, a folded subtree keeps every limit by this violation."""

_ERROR = 1e-5  # in what a subtree draws, as a part of its largest flow
_WIDEST_MOVE = 0.25  # of a squared voltage
_LOWEST_VM_PU = 0.5
_SAFETY = 8.0  # on the estimate of a state's error, which is of second order only

FOLD = record(
    # A node with all below it. "Move" is a change of squared voltage from the normal topology's.
    parent="i8",
    squared_voltage="f8",
    gain="f8",  # its move for each unit of its parent's
    demand="c16",  # it draws demand + shunt * (the parent's squared voltage),
    shunt="c16",
    added="c16",  # of which the plan adds this,
    curvature="f8",  # to within this times the square of the parent's move
    largest_mva="f8",
    least="(2,)f8",  # the parent's moves that it can take, under the limits without and with a fault
    most="(2,)f8",
    losses_by_p="c16",  # from the source to the node, for each MW and Mvar more that are drawn there
    losses_by_q="c16",
)
HUB = record(move="f8", shunt="c16", curvature="f8", least="f8", most="f8")
"""A node that is not folded, with the sums over its children that are."""


@bundle
class Folds(NamedTuple):
    """Arrays by node are empty if nothing is ever folded."""

    records: np.ndarray  # of FOLD: (periods, nodes)
    is_known: Bools  # (periods, 2, zones): the records hold, without and with a fault
    # Of the state in hand:
    is_hub: Bools  # (nodes,)
    hubs: Ints  # (nodes,): the first `hub_count`
    hub_count: Ints  # (1,): zero while the tree is whole
    sums: np.ndarray  # of HUB: (nodes,)
    demand: Complexes  # (nodes,): of each hub with its folded children
    added: Complexes
    own_number: Ints  # (nodes,)


def empty_folds(cases: Cases) -> Folds:
    """A plant on a volt-var curve answers to its own voltage, so it cannot be folded."""
    grid, (periods, nodes) = cases.grid, cases.demand.shape
    count = nodes if nodes >= FEWEST_NODES and len(grid.faults) and not len(grid.regulation.segments) else 0
    return Folds(
        records=np.zeros((periods, count), FOLD),
        is_known=np.zeros((periods, 2, count), bool),
        is_hub=np.zeros(count, bool),
        hubs=np.zeros(count, np.int64),
        hub_count=np.zeros(1, np.int64),
        sums=np.zeros(count, HUB),
        demand=np.zeros(count, np.complex128),
        added=np.zeros(count, np.complex128),
        own_number=np.arange(count),
    )


@kernel
def fold_tree(cases: Cases, tree: Tree, added: Complexes, records: np.ndarray) -> None:
    """Fill one period's records from its normal topology, which is solved with `added` (nodes,)."""
    grid, steps, values = cases.grid, tree.steps, cases.limits.value
    high, low = limit_of(cases.limits, HIGH_VOLTAGE, 0), limit_of(cases.limits, LOW_VOLTAGE, 0)
    for position in range(tree.size[0]):
        step = steps[position]
        own, voltage = records[step.node], step.squared_voltage
        own.parent, own.squared_voltage, own.shunt = steps[step.parent].node, voltage, step.shunt
        own.added, own.curvature, own.largest_mva = added[step.node], 0.0, _size(step.power)
        marginal = scaled(step.impedance, 2 / voltage if position else 0.0)
        own.losses_by_p = records[own.parent].losses_by_p + scaled(marginal, step.power.real)
        own.losses_by_q = records[own.parent].losses_by_q + scaled(marginal, step.power.imag)
        for faulted in range(2):  # of its own voltage, until the pass upwards reaches it
            lowest_pu = max((MARGIN - values[faulted, low + step.node]) * (1 / PER_VOLT_PU), _LOWEST_VM_PU)
            highest_pu = (values[faulted, high + step.node] - MARGIN) * (1 / PER_VOLT_PU)
            own.least[faulted], own.most[faulted] = lowest_pu * lowest_pu - voltage, highest_pu * highest_pu - voltage
    for stub in tree.stubs:
        if stub < 0:
            break
        end, own = grid.terminals[stub], records[grid.terminals[stub].node]
        _keep_rating(cases, stub, scaled(end.shunt, own.squared_voltage), end.shunt, own.squared_voltage, 1.0, 1.0, own)
    for position in range(tree.size[0] - 1, 0, -1):
        _fold_step(cases, tree, position, records)


@inlined
def _fold_step(cases: Cases, tree: Tree, position: int, records: np.ndarray) -> None:
    """Eliminate the moves of the step's voltage and current from the branch flow equations."""
    grid, step = cases.grid, tree.steps[position]
    own, above = records[step.node], records[tree.steps[step.parent].node]
    slope, impedance, inverse = own.shunt, step.impedance, 1 / step.squared_voltage
    current_slope = (2 * dot(step.power, slope) - step.squared_current) * inverse
    pivot = 1 + 2 * dot(impedance, slope) + squared(impedance) * current_slope
    is_tapped = grid.regulation.tap_of_port[step.port] != NO_TAP
    if step.parent == 0 or is_tapped or not 0.5 < pivot < 2:
        for faulted in range(2):
            own.least[faulted] = above.least[faulted] = np.inf
        own.gain = 1.0
        return
    gain = own.gain = step.squared_ratio / pivot
    sent_slope, port = scaled(slope + scaled(impedance, current_slope), gain), grid.ports[step.port]
    own.demand = step.power + scaled(impedance, step.squared_current) - scaled(sent_slope, above.squared_voltage)
    own.shunt = sent_slope + port.shunt[1 - child_end(grid, step)]
    own.curvature += _size(impedance) * (step.squared_current * inverse + squared(slope)) * inverse
    own.curvature *= gain * gain
    reach = _WIDEST_MOVE * above.squared_voltage
    if own.curvature * reach * reach > _ERROR * own.largest_mva:
        reach = math.sqrt(_ERROR * own.largest_mva / own.curvature)
    per_gain = pivot / step.squared_ratio
    for faulted in range(2):
        own.least[faulted] = max(own.least[faulted] * per_gain, -reach)
        own.most[faulted] = min(own.most[faulted] * per_gain, reach)
    for terminal in range(port.first_terminal, port.last_terminal):
        end, (power, voltage) = grid.terminals[terminal], terminal_power(grid, tree, terminal, position)
        series, moves = (scaled(slope, -gain), gain) if end.node == step.node else (sent_slope, 1.0)
        _keep_rating(cases, terminal, power, end.share * series + scaled(end.shunt, moves), voltage, moves, reach, own)
    above.shunt += sent_slope
    above.added += own.added
    above.curvature += own.curvature
    above.largest_mva = max(above.largest_mva, own.largest_mva)
    for faulted in range(2):
        above.least[faulted] = max(above.least[faulted], own.least[faulted])
        above.most[faulted] = min(above.most[faulted], own.most[faulted])


@inlined
def _keep_rating(
    cases: Cases,
    terminal: int,
    power: complex,
    slope: complex,
    voltage: float,
    gain: float,
    reach: float,
    own: np.record,
) -> None:
    """Narrow the moves d, up to `reach`, to those with |power + slope * d|^2 <= rating^2 * (voltage + gain * d)."""
    end, values = cases.grid.terminals[terminal], cases.limits.value
    forward = limit_of(cases.limits, FORWARD_LOADING, end.branch)
    reverse = limit_of(cases.limits, REVERSE_LOADING, end.branch)
    per_rating = end.per_rating * end.per_rating
    loaded, rising = (squared(power) + squared(slope) * reach * reach) * per_rating, 2 * dot(power, slope) * per_rating
    for faulted in range(2):
        allowed = max(min(values[faulted, forward], values[faulted, reverse]) - MARGIN, 0.0) ** 2
        room, by_move = allowed * voltage - loaded, rising - allowed * gain
        if room < abs(by_move) * reach:
            if by_move > 0:
                own.most[faulted] = min(own.most[faulted], room / by_move)
            else:
                own.least[faulted] = max(own.least[faulted], room / by_move if by_move < 0 else np.inf)


@inlined
def forget_hubs(folds: Folds) -> None:
    for node in folds.hubs[: folds.hub_count[0]]:
        folds.is_hub[node] = False
    folds.hub_count[0] = 0


@kernel
def unfold(folds: Folds, period: int, node: int) -> None:
    """Make hubs of a node and of all above it."""
    while not folds.is_hub[node]:
        _add_hub(folds, node, 0.0)
        node = folds.records[period, node].parent


@inlined
def _add_hub(folds: Folds, node: int, move: float) -> None:
    folds.is_hub[node], folds.hubs[folds.hub_count[0]], folds.sums[node].move = True, node, move
    folds.hub_count[0] += 1


@kernel
def grow_hubs(
    cases: Cases, layouts: Layouts, period: int, faulted: int, added: Complexes, wanted: Bools, folds: Folds, tree: Tree
) -> None:
    """The tree of the hubs in the `wanted` zones, and of every subtree that cannot take its parent's move."""
    graph, slot, records, index = cases.grid.graph, layouts.slot[period], folds.records[period], 0
    closed, zone = layouts.closed[slot], layouts.zone[slot]
    while index < folds.hub_count[0]:
        node, index = folds.hubs[index], index + 1
        hub, demand, own_added = folds.sums[node], cases.demand[period, node], added[node]
        hub.shunt, hub.curvature, hub.least, hub.most = 0j, 0.0, -np.inf, np.inf
        for link in range(graph.first_link[node], graph.first_link[node + 1]):
            child = graph.link_node[link]
            if folds.is_hub[child] or not closed[graph.link_edge[link]] or not wanted[zone[child]]:
                continue
            own = records[child]
            if own.least[faulted] <= hub.move <= own.most[faulted]:
                demand, own_added = demand + own.demand - own.added, own_added + own.added
                hub.shunt, hub.curvature = hub.shunt + own.shunt, hub.curvature + own.curvature
                hub.least, hub.most = max(hub.least, own.least[faulted]), min(hub.most, own.most[faulted])
            else:
                _add_hub(folds, child, own.gain * hub.move)
        folds.demand[node], folds.added[node] = demand, own_added
    grow(cases.grid, layouts.edge_port[slot], folds.own_number, folds.is_hub, tree)
    for position in range(tree.size[0]):
        tree.steps[position].shunt += folds.sums[tree.steps[position].node].shunt


@kernel
def leaves_a_range(folds: Folds, period: int, steps: np.ndarray) -> bool:
    """Whether these solved steps move a hub further than its folded children allow. It notes the moves."""
    leaves = False
    for step in steps:
        hub = folds.sums[step.node]
        hub.move = step.squared_voltage - folds.records[period, step.node].squared_voltage
        leaves |= not hub.least <= hub.move <= hub.most
    return leaves


@kernel
def most_error(grid: Grid, folds: Folds, period: int, steps: np.ndarray) -> float:
    """How far the folds can have put any violation of these solved steps out."""
    error_mva = impedance_pu = per_rating = 0.0
    for step in steps[1:]:
        move = step.squared_voltage - folds.records[period, step.node].squared_voltage
        error_mva += folds.sums[step.node].curvature * move * move
        impedance_pu += _size(step.impedance)
        for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
            per_rating = max(per_rating, grid.terminals[terminal].per_rating)
    for meter in grid.meters:
        per_rating = max(per_rating, grid.terminals[meter].per_rating)
    return _SAFETY * error_mva * (PER_VOLT_PU * impedance_pu + per_rating)


@inlined
def felt_at_hub(folds: Folds, period: int, node: int, demand: complex) -> tuple[int, complex]:
    """The hub that a node is folded into, and what more demand at the node comes to there."""
    records, hub = folds.records[period], node
    while not folds.is_hub[hub]:
        hub = records[hub].parent
    own, above = records[node], records[hub]
    by_p, by_q = own.losses_by_p - above.losses_by_p, own.losses_by_q - above.losses_by_q
    return hub, demand + scaled(by_p, demand.real) + scaled(by_q, demand.imag)


@inlined
def _size(value: complex) -> float:
    """No less than its magnitude."""
    return abs(value.real) + abs(value.imag)
