"""Spanning trees drawn uniformly at random."""

import numpy as np

from hcopt.numerics.arrays import Bools
from hcopt.trees.graph import Graph, contract_fixed_edges


def sample_trees(graph: Graph, count: int, rng: np.random.Generator) -> Bools:
    """Wilson's loop-erased random walks; shape (count, edges)."""
    contracted, kept = contract_fixed_edges(graph)
    first_link, link_node = contracted.first_link.tolist(), contracted.link_node.tolist()
    trees = np.tile(graph.built, (count, 1))
    trees[:, kept] = False
    for tree in trees:
        joined = [node == 0 for node in range(contracted.node_count)]
        exit_link = [0] * contracted.node_count
        for start in range(contracted.node_count):
            node = start
            while not joined[node]:  # a later visit overwrites the exit, which erases the loop
                exit_link[node] = first_link[node] + int(rng.random() * (first_link[node + 1] - first_link[node]))
                node = link_node[exit_link[node]]
            node = start
            while not joined[node]:
                joined[node] = True
                node = link_node[exit_link[node]]
        tree[kept[contracted.link_edge[exit_link[1:]]]] = True
    return trees
