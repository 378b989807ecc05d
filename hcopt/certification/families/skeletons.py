"""The radial topologies of a network, in families.

Without its spurs a network is chains of links between junctions. A skeleton says which chains are broken, and a family
gives each break a span: the first and the last link at which it may be. So a family has shape (breaks, 2), and it is
one tree if each span is one link.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hcopt.flow.grid import NO_EDGE, OPEN, Grid
from hcopt.flow.regulation import NO_TAP
from hcopt.kernels.bundles import bundle
from hcopt.numerics.arrays import Bools, Ints
from hcopt.states.contingencies import outages_on
from hcopt.study import ROOT
from hcopt.trees import count_trees, enumerate_trees, make_graph

NO_LINK = -1
FIRST, LAST = range(2)
LEFT, RIGHT = range(2)


@bundle
class Chains(NamedTuple):
    """The links of all chains, each chain's from left to right."""

    edge: Ints  # (links,)
    ends: Ints  # (links, 2): the nodes at its left and right
    may_open: Bools  # (links,)
    link_of_edge: Ints  # (edges,)
    link_after: Ints  # (nodes,): for a node within a chain, or on a spur from one, the link to its right
    first_tie: Ints  # (edges + 1,): where each edge's rows start in the grid's ties
    is_at_junction: Bools  # (faults,)
    always_happens: Bools  # (faults,): for a wide outage, no tree has all the branches open whose fault it is


class Skeletons:
    """A grid's chains, and the families that they make."""

    def __init__(self, grid: Grid) -> None:
        graph = self._edges = grid.graph
        paths, spurs = _decompose(grid)
        links = np.array([link for path in paths for link in path], np.int64).reshape(-1, 3)
        edge, starts = links[:, 2].copy(), np.cumsum([0, *map(len, paths)])
        link_of_edge, link_after = np.full(len(graph.ends), NO_LINK), np.full(graph.node_count, NO_LINK)
        link_of_edge[edge] = np.arange(len(edge))
        inner = np.setdiff1d(np.arange(len(edge)), starts)
        link_after[links[inner, 0]] = inner
        for parent, leaf in reversed(spurs):
            link_after[leaf] = link_after[parent]
        outermost = edge[np.append(starts[:-1], starts[1:] - 1)]
        self.chains = Chains(
            edge=edge,
            ends=links[:, :2].copy(),
            may_open=graph.switchable[edge],
            link_of_edge=link_of_edge,
            link_after=link_after,
            first_tie=np.searchsorted(grid.ties["edge"], np.arange(len(graph.ends) + 1)),
            is_at_junction=outages_on(grid, np.isin(np.arange(len(graph.ends)), outermost)),
            always_happens=np.array([_always_happens(grid, fault) for fault in range(len(grid.faults))], bool),
        )
        self._widest = np.zeros((len(paths), 2), np.int64)
        self._built_break = np.full(len(paths), NO_LINK)
        for chain, own in enumerate(map(np.arange, starts[:-1], starts[1:])):
            if len(choices := own[self.chains.may_open[own]]):
                self._widest[chain] = choices[0], choices[-1]
            self._built_break[chain] = own[~graph.built[edge[own]]].max(initial=NO_LINK)
        junctions, ends = np.unique([links[starts[:-1], 0], links[starts[1:] - 1, 1]], return_inverse=True)
        self._graph = make_graph(
            max(len(junctions), 1),
            ends.reshape(2, -1).T.copy(),
            self._built_break == NO_LINK,
            np.array([self.chains.may_open[first:last].any() for first, last in itertools.pairwise(starts)], bool),
            graph.branch_count[edge[starts[:-1]]],
        )

    def families(self, max_changes: int | None, most: float = math.inf) -> Ints | None:
        """Those that hold just the trees within `max_changes`, as (families, breaks, 2); None if more than `most`."""
        if max_changes is None and count_trees(self._graph) > most:
            return None
        parts, count = [], 0
        for part in self._in_parts(max_changes):
            parts.append(part.astype(np.int32))
            if (count := count + len(part)) > most:
                return None
        return np.concatenate(parts)

    def topology(self, breaks: Ints) -> Bools:
        """The tree that has these links open."""
        closed = self._edges.built | self._edges.switchable
        closed[self.chains.edge[breaks]] = False
        return closed

    def count(self, max_changes: int | None) -> int:
        """The trees within `max_changes`, whose skeletons must be few enough to list."""
        if max_changes is None:
            return count_trees(self._edges)
        before = np.cumsum(self.chains.may_open)
        places = [int(before[last] - before[first]) + 1 for first, last in self._widest.tolist()]
        total, is_new = 0, self._built_break == NO_LINK
        for skeletons in enumerate_trees(self._graph, max_changes):
            for closed, changes in zip(skeletons, self._graph.changes(skeletons).tolist(), strict=True):
                ways = [1] + [0] * min((max_changes - changes) // 2, len(closed))  # to move 0, 1, ... of the old breaks
                for chain in np.flatnonzero(~closed & ~is_new).tolist() if len(ways) > 1 else ():
                    ways = [1] + [more + fewer * (places[chain] - 1) for fewer, more in itertools.pairwise(ways)]
                total += sum(ways) * math.prod(places[chain] for chain in np.flatnonzero(~closed & is_new).tolist())
        return total

    def halves(self, family: Ints, at: int) -> Ints:
        """The families in which a break lies before the link `at`, and those in which it does not."""
        halves = np.array([family, family])
        (span,) = np.flatnonzero((family[:, FIRST] < at) & (at <= family[:, LAST]))
        choices = np.flatnonzero(self.chains.may_open)
        after = np.searchsorted(choices, at)
        halves[0, span, LAST], halves[1, span, FIRST] = choices[after - 1], choices[after]
        return halves

    def _in_parts(self, max_changes: int | None) -> Iterator[Ints]:
        breaks = int((~self._graph.built).sum())
        for skeletons in enumerate_trees(self._graph, max_changes):
            broken = np.nonzero(~skeletons)[1].reshape(len(skeletons), breaks)
            if max_changes is None:
                yield self._widest[broken]
                continue
            # A break that leaves its place as built costs two changes, so only some of them may.
            widest, built = self._widest[broken], self._built_break[broken]
            staying = np.where(built[..., None] == NO_LINK, widest, built[..., None])
            spare = (max_changes - self._graph.changes(skeletons)) // 2
            yield staying[spare == 0]
            for index in np.flatnonzero(spare):
                movable = np.flatnonzero((staying[index] != widest[index]).any(axis=1))
                choices = itertools.combinations(movable.tolist(), min(spare[index], len(movable)))
                while some := list(itertools.islice(choices, 4096)):
                    moved, families = np.array(some, np.int64), np.tile(staying[index], (len(some), 1, 1))
                    families[np.arange(len(some))[:, None], moved] = widest[index][moved]
                    yield families


def _decompose(grid: Grid) -> tuple[list[list[tuple[int, int, int]]], list[tuple[int, int]]]:
    """The chains, each as links of (left node, right node, edge); and the spurs as (parent, leaf), leaves first."""
    graph, ends = nx.MultiGraph(), grid.graph.ends.tolist()
    graph.add_edges_from(
        (*ends[edge], edge) for edge in np.flatnonzero(grid.graph.built | grid.graph.switchable).tolist()
    )
    spurs, leaves = [], list(graph)
    while leaves:
        if (leaf := leaves.pop()) in graph and leaf != ROOT and graph.degree(leaf) == 1:
            (parent,) = graph[leaf]
            spurs.append((parent, leaf))
            graph.remove_node(leaf)
            leaves.append(parent)
    junctions = {ROOT, *(node for node in graph if graph.degree(node) != 2)}
    plain = _is_plain(grid)
    junctions |= {node for *both, edge in graph.edges(keys=True) if not plain[edge] for node in both}
    chains, passed = [], set()
    for junction in sorted(junctions):
        for link in graph.edges(junction, keys=True):
            if link[2] not in passed:
                chain = [link]
                while chain[-1][1] not in junctions:
                    chain += [onward for onward in graph.edges(chain[-1][1], keys=True) if onward[2] != chain[-1][2]]
                passed.add(chain[-1][2])
                chains.append(chain)
    return chains, spurs


def _is_plain(grid: Grid) -> Bools:
    """By edge: one branch with no ratio, which an outage cuts if it acts on it. Any other is a chain by itself."""
    graph, faults, actions = grid.graph, grid.faults, grid.actions
    plain = (grid.ports["squared_ratio"][: len(graph.ends), 0] == 1) & (graph.branch_count == 1)
    plain &= grid.regulation.tap_of_port[: len(graph.ends)] == NO_TAP
    is_star = (faults["last_action"] - faults["first_action"] > 1) & ~faults["is_wide"]
    plain[actions["edge"][(actions["port"] > OPEN) | is_star[actions["fault"]]]] = False
    return plain


def _always_happens(grid: Grid, fault: int) -> bool:
    graph, own = grid.graph, grid.faults[fault]
    if not own["is_wide"]:
        return False
    actions, usable = grid.actions[own["first_action"] : own["last_action"]], graph.built | graph.switchable
    usable[actions["edge"][actions["can_fault"]]] = False
    links = sparse.coo_array((np.ones(usable.sum()), graph.ends[usable].T), shape=(graph.node_count,) * 2)
    return bool(own["edge"] == NO_EDGE or connected_components(links, directed=False)[0] > 1)
