"""The spanning tree that opens the edges with the highest scores."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from hcopt.numerics.arrays import Bools, Floats
from hcopt.trees.graph import Graph, contract_fixed_edges

_HALVINGS = 8


def lightest_tree(graph: Graph, scores: Floats, max_changes: int) -> Bools:
    """Kruskal's tree. If that has too many changes, each costs just enough to keep it within the limit."""
    contracted, kept = contract_fixed_edges(graph)
    ends, by_change = contracted.ends.tolist(), np.where(contracted.built, -1.0, 1.0)

    def with_cost(cost: float) -> Bools:
        closed, joined = graph.built.copy(), DisjointSet(range(contracted.node_count))
        order = np.argsort(scores[kept] + cost * by_change, kind="stable")
        closed[kept[order]] = [joined.merge(*ends[edge]) for edge in order.tolist()]
        return closed

    if graph.changes(free := with_cost(0.0)) <= max_changes:
        return free
    best, low, high = graph.built.copy(), 0.0, float(np.ptp(scores[kept]))
    for _ in range(_HALVINGS):
        if graph.changes(closed := with_cost(middle := (low + high) / 2)) <= max_changes:
            best, high = closed, middle
        else:
            low = middle
    return best
