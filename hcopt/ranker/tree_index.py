"""A tree as the rankers see it: its feeders, and its chains of edges whose faults have the same ties."""

from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import Grid, ports_of
from hcopt.flow.strength import voltage_slope, voltage_slopes
from hcopt.flow.tree import Tree, empty_tree, grow
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel, pasted
from hcopt.numerics.arrays import Bools, Complexes, Ints, record

OUTSIDE, REACHED, EVALUATED, ABOVE, HUNG = range(5)
"""What an exchange can change at a vertex: nothing; its pressure; the stress of its faults too; the worst voltage below
it too, as it lies above the loop; or everything. In a tree that is measured whole, every vertex is HUNG."""

_LEAST_SLOPE = 2e-7

VERTEX = record(
    parent="i8",
    # The subtree is the vertices that enter from `enter` up to `leave`. These are positions, but for vertices that an
    # exchange has hung anew: they keep their positions, and enter at fractions after the top of the loop.
    enter="f8",
    leave="f8",
    node="i8",
    edge="i8",
    tie_ends="i8",  # in the subtree
    chain="i8",  # its top
    feeder="i8",  # its head; a node above all feeders stands for itself
    role="i1",
    above_feeders="?",
    is_leaf="?",
    squared_ratio="f8",
    slope="c16",  # of the squared voltage by the power through its edge
    path="c16",  # the slopes, summed from the source
    per_volt="f8",  # the MW at this node that move its squared voltage by one
)


@bundle
class TreeIndex(NamedTuple):
    """A tree, and the part of it that is being measured. Position 0 is the root."""

    vertices: np.ndarray  # of VERTEX, by position
    position: Ints  # (nodes,)
    edge_port: Ints  # (edges,): says which tree
    slope: Complexes  # (edges,): as a vertex's, for when the edge is a tie
    ties: Ints  # the open switchable edges whose restorations are being measured
    precedence: Ints  # (edges,): of ties that restore equally well, the one with the least counts
    order: Ints  # the positions with a role but the root, each after its parent, and the HUNG ones last
    counts: Ints  # of the ties, of the order before the HUNG positions, and of the whole order
    stays: Ints  # (nodes,): 1 for a node that is not grown again
    grows: Bools  # by the value in `stays`
    grown: Tree


def empty_index(grid: Grid, closed: Bools) -> TreeIndex:
    nodes, ties = grid.graph.node_count, np.flatnonzero(grid.graph.switchable & ~closed)
    return TreeIndex(
        vertices=np.zeros(nodes, VERTEX),
        position=np.zeros(nodes, np.int64),
        edge_port=ports_of(closed),
        slope=voltage_slopes(grid),
        ties=ties,
        precedence=np.arange(len(closed)),
        order=np.zeros(nodes, np.int64),
        counts=np.array([len(ties), 0, nodes - 1]),
        stays=np.zeros(nodes, np.int64),
        grows=np.array([True, False]),
        grown=empty_tree(grid),
    )


@pasted
def measured_ties(layout: TreeIndex) -> Ints:
    return layout.ties[: layout.counts[0]]


@pasted
def kept_positions(layout: TreeIndex) -> Ints:
    return layout.order[: layout.counts[1]]


@pasted
def hung_positions(layout: TreeIndex) -> Ints:
    return layout.order[layout.counts[1] : layout.counts[2]]


@pasted
def all_positions(layout: TreeIndex) -> Ints:
    return layout.order[: layout.counts[2]]


@inlined
def ends_of(grid: Grid, layout: TreeIndex, edge: int) -> tuple[int, int]:
    return layout.position[grid.graph.ends[edge, 0]], layout.position[grid.graph.ends[edge, 1]]


@inlined
def tie_ends(grid: Grid, layout: TreeIndex, tie: int, top: int) -> tuple[int, int]:
    """A tie's end within the subtree that it feeds, and its other end."""
    one, other = ends_of(grid, layout, tie)
    return (other, one) if is_under(layout.vertices, other, top) else (one, other)


@inlined
def is_under(vertices: np.ndarray, position: int, top: int) -> bool:
    return vertices[top].enter <= vertices[position].enter < vertices[top].leave


@inlined
def meet(vertices: np.ndarray, one: int, other: int) -> int:
    while not is_under(vertices, other, one):
        one = vertices[one].parent
    return one


@inlined
def above_chain(vertices: np.ndarray, position: int) -> int:
    return vertices[vertices[position].chain].parent


@inlined
def loop_top(vertices: np.ndarray, one: int, other: int) -> int:
    """As `meet`, but quicker, for the ends of a tie: its loop is made of whole chains."""
    while not is_under(vertices, other, one):
        one = above_chain(vertices, one)
    return one


@inlined
def in_mw(over: float, slope: float) -> float:
    """The power that moves a squared voltage by `over`, at this slope."""
    return over / max(slope, _LEAST_SLOPE)


@kernel
def lay_out_whole(grid: Grid, is_trunk: Bools, layout: TreeIndex) -> None:
    grow(grid, layout.edge_port, layout.stays, layout.grows, layout.grown)
    for node in range(len(layout.position)):
        layout.position[node] = layout.grown.position[node]
    root = layout.vertices[0]
    root.edge, root.tie_ends, root.role, root.above_feeders = -1, 0, HUNG, True
    hang(grid, is_trunk, layout, 0, 1.0)


@kernel
def hang(grid: Grid, is_trunk: Bools, layout: TreeIndex, top: int, spacing: float) -> None:
    """Place what has been grown below the position `top`, to enter after it at this spacing."""
    vertices, steps = layout.vertices, layout.grown.steps
    first, hung = layout.grown.position[vertices[top].node] + 1, hung_positions(layout)
    for index in range(len(hung)):
        step = steps[first + index]
        position = hung[index] = layout.position[step.node]
        vertex = vertices[position]
        vertex.parent, vertex.node, vertex.edge = layout.position[steps[step.parent].node], step.node, step.edge
        vertex.enter, vertex.leave = top + (index + 1) * spacing, top + (index + 2) * spacing
        vertex.role, vertex.tie_ends, vertex.is_leaf = HUNG, 0, True
        above = vertices[vertex.parent]
        above.is_leaf = False
        vertex.squared_ratio, vertex.slope = step.squared_ratio, voltage_slope(step)
        vertex.path = above.path + vertex.slope
        vertex.per_volt = in_mw(1.0, vertex.path.real)
        vertex.above_feeders = above.above_feeders and is_trunk[step.edge]
        vertex.feeder = position if above.above_feeders else above.feeder
    for tie in measured_ties(layout):
        for end in ends_of(grid, layout, tie):
            vertices[end].tie_ends += vertices[end].role == HUNG
    for position in hung[::-1]:
        vertex, above = vertices[position], vertices[vertices[position].parent]
        if above.role == HUNG:
            above.leave = max(above.leave, vertex.leave)
            above.tie_ends += vertex.tie_ends
    for position in hung:
        vertex, above = vertices[position], vertices[vertices[position].parent]
        vertex.chain = above.chain if vertex.parent > 0 and above.tie_ends == vertex.tie_ends else position
