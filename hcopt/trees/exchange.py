"""Branch exchange: close one open edge, and open another on the loop that this makes."""

import numpy as np

from hcopt.numerics.arrays import Bools, Ints
from hcopt.trees.graph import Graph, root_tree


def exchanges(graph: Graph, closed: Bools) -> Ints:
    """Every exchange, shape (exchanges, 3): the edge to close, the edge to open, and that edge's lower node.

    The subtree below that node changes its feeder. Each tie's exchanges run outwards from the tie, side by side.
    """
    tree = root_tree(graph, closed)
    parent, parent_edge, depth = tree.parent.tolist(), tree.parent_edge.tolist(), tree.depth.tolist()
    found = []
    for tie in np.flatnonzero(graph.switchable & ~closed).tolist():
        one, other = graph.ends[tie].tolist()
        while one != other:
            if depth[one] < depth[other]:
                one, other = other, one
            found.append((tie, parent_edge[one], one))
            one = parent[one]
    moves = np.array(found, np.int64).reshape(-1, 3)
    return moves[graph.switchable[moves[:, 1]]]


def on_loops(graph: Graph) -> Bools:
    """The edges on a loop that a tie can close. Any other that is closed is a bridge."""
    found = np.zeros(len(graph.built), bool)
    found[exchanges(graph._replace(switchable=graph.switchable | graph.built), graph.built)[:, :2]] = True
    return found


def exchanged(closed: Bools, to_close: int, to_open: int) -> Bools:
    """A copy of one topology, or of each of many, after an exchange."""
    result = closed.copy()
    result[..., to_close], result[..., to_open] = True, False
    return result
