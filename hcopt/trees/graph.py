"""The graph whose spanning trees are the radial topologies.

A topology is an array of shape (edges,) that says which edges are closed.
"""

from typing import NamedTuple

import numpy as np

from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Bools, Ints


@bundle
class Graph(NamedTuple):
    """A multigraph with its root at node 0."""

    ends: Ints  # (edges, 2)
    built: Bools  # (edges,): closed as built, which is a spanning tree
    switchable: Bools  # (edges,)
    branch_count: Ints  # (edges,): how many branches change when the edge is switched
    first_link: Ints  # (nodes + 1,): where each node's entries start in the next two
    link_edge: Ints
    link_node: Ints  # the edge's other end

    @property
    def node_count(self) -> int:
        return len(self.first_link) - 1

    def edges_at(self, nodes: Bools) -> Bools:
        return nodes[self.ends[:, 0]] | nodes[self.ends[:, 1]]

    def changes(self, closed: Bools) -> Ints:
        """How many branches differ from as built, for one topology or for each of many."""
        return (closed != self.built) @ self.branch_count


def make_graph(node_count: int, ends: Ints, built: Bools, switchable: Bools, branch_count: Ints) -> Graph:
    edge = np.arange(len(ends))
    proper = ends[:, 0] != ends[:, 1]  # an edge from a node to itself is linked once
    near = np.concatenate([ends[:, 0], ends[proper, 1]])
    far = np.concatenate([ends[:, 1], ends[proper, 0]])
    order = np.argsort(near, kind="stable")
    first_link = np.searchsorted(near[order], np.arange(node_count + 1))
    link_edge = np.concatenate([edge, edge[proper]])[order]
    return Graph(ends, built, switchable & proper, branch_count, first_link, link_edge, far[order])


class Rooted(NamedTuple):
    """A spanning tree, hung from the root. Arrays have shape (nodes,)."""

    parent: Ints
    parent_edge: Ints
    depth: Ints
    order: Ints  # nodes, each after its parent


def root_tree(graph: Graph, closed: Bools) -> Rooted:
    """Hang a topology from the root; a ValueError if it is no spanning tree."""
    tree = Rooted(*np.full((4, graph.node_count), -1))
    if closed.sum() != graph.node_count - 1 or _hang(graph, closed, tree) != graph.node_count:
        raise ValueError("the closed branches do not form a tree that feeds every bus")
    return tree


@kernel
def _hang(graph: Graph, closed: Bools, tree: Rooted) -> int:
    tree.order[0] = tree.depth[0] = 0
    done, reached = 0, 1
    while done < reached:
        node = tree.order[done]
        done += 1
        for link in range(graph.first_link[node], graph.first_link[node + 1]):
            child = graph.link_node[link]
            if closed[graph.link_edge[link]] and tree.depth[child] < 0:
                tree.parent[child] = node
                tree.parent_edge[child] = graph.link_edge[link]
                tree.depth[child] = tree.depth[node] + 1
                tree.order[reached] = child
                reached += 1
    return reached


def contract_fixed_edges(graph: Graph) -> tuple[Graph, Ints]:
    """The graph of the switchable edges alone, which has the same trees, and those edges' numbers in `graph`."""
    tree = root_tree(graph, graph.built)
    group, group_count = np.zeros(graph.node_count, np.int64), 1
    for node in tree.order[1:]:
        if graph.switchable[tree.parent_edge[node]]:
            group[node], group_count = group_count, group_count + 1
        else:
            group[node] = group[tree.parent[node]]
    ends = group[graph.ends]
    kept = np.flatnonzero(graph.switchable & (ends[:, 0] != ends[:, 1]))
    return make_graph(
        group_count, ends[kept], graph.built[kept], graph.switchable[kept], graph.branch_count[kept]
    ), kept
