"""One state of the grid as a tree in depth-first order, ready to be swept."""

from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import HANGING, OPEN, Grid
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Ints, record

STEP = record(
    parent="u8",  # its position; unsigned, which spares each lookup a test for a negative index
    node="i8",
    edge="i8",
    port="i8",
    squared_ratio="f8",
    impedance="c16",
    shunt="c16",  # all that is drawn at the node for each unit of squared voltage
    demand="c16",
    # The power flow's solution:
    power="c16",  # arriving at the node through the series impedance
    squared_current="f8",
    squared_voltage="f8",
    tap="f8",  # as `hcopt.flow.regulation` counts it; the step's other values are for this tap
)
REGULATOR = record(
    # For `hcopt.flow.regulators`, by position. The inverters at the node:
    inverter_mw="f8",
    mvar="f8",  # injected; it is part of the step's demand
    segment="i8",
    surplus="f8",  # over what the segment asks for
    stiffness="f8",  # what more they draw for each unit of squared voltage
    # The edge's tap, and the slopes by it:
    tap="i8",  # its row, or NO_TAP
    side="i8",
    ratio_slope="f8",
    impedance_slope="c16",
    shunt_slope="c16",
    parent_shunt_slope="c16",
    gain="f8",  # the squared voltage's
    tap_seed="f8",
    # Scratch:
    residual="f8",
    fixed="f8",
    slope="f8",
    relief="f8",
    move="f8",
    to_held="f8",
    tap_move="f8",
)
PENDING = record(
    # For `grow`, a node that waits for its turn:
    node="i8",
    edge="i8",
    parent="i8",
    # For Newton's method, by position. A subtree draws current + slope * V + conjugate_slope * conj(V).
    current="c16",
    slope="c16",
    conjugate_slope="c16",
    voltage="c16",
    last_solved="c16",  # the voltage at the most load that has been solved
    negative_pivots="i8",  # in its subtree
    # For the sensitivities, by position:
    drop_pu="f8",  # in size or in angle, summed from the source
)


@bundle
class Tree(NamedTuple):
    """A step is a fed node with the edge from its parent. Position 0 is the root."""

    steps: np.ndarray  # of STEP; the first `size` count
    size: Ints  # (1,)
    position: Ints  # (nodes,): -1 for a node that is dark or left out
    stubs: Ints  # the live terminals of open edges; -1 ends the list
    pending: np.ndarray  # of PENDING: scratch
    regulators: np.ndarray  # of REGULATOR; none if nothing regulates


def empty_tree(grid: Grid) -> Tree:
    nodes = grid.graph.node_count
    return Tree(
        steps=np.zeros(nodes, STEP),
        size=np.zeros(1, np.int64),
        position=np.full(nodes, -1),
        stubs=np.full(len(grid.stub) + 1, -1),
        pending=np.zeros(len(grid.graph.link_edge) + 1, PENDING),
        regulators=np.zeros(nodes * grid.regulation.is_active, REGULATOR),
    )


@kernel
def grow(grid: Grid, edge_port: Ints, zone: Ints, wanted: Bools, tree: Tree) -> None:
    """Follow the closed edges from the root to the nodes whose zone is wanted; with no zones, to all.

    A loop leaves the tree empty.
    """
    graph, steps, pending = grid.graph, tree.steps, tree.pending
    for position in range(tree.size[0]):
        tree.position[steps[position].node] = -1
    size, waiting, stub_count = 0, 1, 0
    pending[0].node, pending[0].edge, pending[0].parent = 0, -1, 0
    while waiting:
        waiting -= 1
        node, edge, parent = pending[waiting].node, pending[waiting].edge, pending[waiting].parent
        if tree.position[node] >= 0:
            tree.position[:] = -1
            size = 0
            break
        step = steps[size]
        step.node, step.edge, step.parent, step.shunt, step.tap = node, edge, parent, grid.shunt[node], 0.0
        if size:
            step.port = edge_port[edge]
            port, end = grid.ports[step.port], int(graph.ends[edge, 1] == node)
            step.squared_ratio, step.impedance = port.squared_ratio[end], port.impedance[end]
            step.shunt += port.shunt[end]
            steps[parent].shunt += port.shunt[1 - end]
        tree.position[node] = size
        for link in range(graph.first_link[node], graph.first_link[node + 1]):
            onward, child = graph.link_edge[link], graph.link_node[link]
            if edge_port[onward] <= OPEN:
                stub = grid.stub[onward] if edge_port[onward] == OPEN else HANGING - edge_port[onward]
                if stub >= 0 and grid.terminals[stub].node == node:
                    step.shunt += grid.terminals[stub].shunt
                    tree.stubs[stub_count] = stub
                    stub_count += 1
            elif onward != edge and (len(zone) == 0 or wanted[zone[child]]):
                pending[waiting].node, pending[waiting].edge, pending[waiting].parent = child, onward, size
                waiting += 1
        size += 1
    tree.size[0] = size
    tree.stubs[stub_count] = -1


@inlined
def parent_of(tree: Tree, position: int) -> int:
    """Signed, as Numba makes a float of a sum of signed and unsigned integers."""
    return np.int64(tree.steps[position].parent)  # type: ignore[return-value]


@inlined
def top_of(tree: Tree, position: int) -> int:
    """The highest position above this one that is no source. Nothing that happens outside its subtree is felt here."""
    steps = tree.steps
    while steps[steps[position].parent].parent != 0:
        position = parent_of(tree, position)
    return position


@inlined
def end_of_subtree(tree: Tree, top: int) -> int:
    last = top + 1
    while last < tree.size[0] and np.int64(tree.steps[last].parent) >= top:
        last += 1
    return last


@kernel
def find_subtree_ends(steps: np.ndarray, size: int, leave: Ints) -> None:
    """`end_of_subtree` for every position."""
    for position in range(size):
        leave[position] = position + 1
    for position in range(size - 1, 0, -1):
        leave[steps[position].parent] = max(leave[steps[position].parent], leave[position])


@kernel
def grow_whole(grid: Grid, closed: Bools, edge_port: Ints, tree: Tree) -> bool:
    """Grow all of a topology, and leave its ports in `edge_port`. False if it is no spanning tree."""
    for edge in range(len(closed)):
        edge_port[edge] = edge if closed[edge] else OPEN
    grow(grid, edge_port, edge_port[:0], closed[:0], tree)
    return tree.size[0] == len(tree.steps)
