"""Which nodes a state feeds, and by which arcs it may do so."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import networkx as nx

from hcopt.flow.grid import OPEN, Grid, fault_edges, ports_of
from hcopt.numerics.arrays import Bools, Ints
from hcopt.states.contingencies import ties_of
from hcopt.states.layout import NO_TIE
from hcopt.study import ROOT


class Arc(NamedTuple):
    """A port in one direction. It is closed if the state feeds `child` through it."""

    parent: int
    child: int
    edge: int
    port: int
    end: int  # which end of the edge the child is


class Shape(NamedTuple):
    nodes: list[int]  # those that are fed, without the root; in a tree, each after its parent
    arcs: list[Arc]
    ties: list[int]  # if there are any, the fault needs one of them
    faulted: list[int]  # the edges that the fault takes


def tree_shape(grid: Grid, closed: Bools, fault: int, tie: int) -> Shape:
    """The state of a known topology with a known restoration."""
    edge_port = _after(grid, closed, fault)
    for own in set(ties_of(grid, tie).tolist()) - {NO_TIE}:
        edge_port[grid.ties[own]["edge"]] = grid.ties[own]["port"]
    edges = fault_edges(grid, fault)
    return Shape(*_orient(grid, _closed_ports(edge_port)), [], edges if closed[edges].all() else [])


def switched_shape(grid: Grid, may_close: Bools, may_open: Bools, fault: int) -> Shape | None:
    """The state of any topology, with any restoration. None if the dark buses depend on those choices.

    An edge that can be closed and is not, is a tie. So a fault has a restoration just when ties and closed edges
    together still reach its far side, in whatever topology. Only a three-winding transformer can have two such sides,
    of which one tie feeds just one.
    """
    edges, edge_port = fault_edges(grid, fault), _after(grid, may_close, fault)
    if (may_open[edges] & (grid.stub[edges] >= 0)).any():  # its cable is live if it is open, and dead if it faults
        return None
    own = _closed_ports(edge_port)
    if not edges or grid.faults[fault]["port"] != OPEN:
        return Shape(*_orient(grid, own), [], edges)
    ties = [tie for tie, edge in enumerate(grid.ties["edge"].tolist()) if may_open[edge] and edge not in edges]
    nodes, arcs = _orient(grid, own | {(int(grid.ties[tie]["edge"]), int(grid.ties[tie]["port"])) for tie in ties})
    sides = len(set(grid.graph.ends[edges].ravel().tolist()) & set(nodes))
    if sides > 2 or (len(edges) > 1 and grid.graph.switchable[edges].any()):
        return None
    if sides < 2:
        return Shape(*_orient(grid, own), [], edges)
    ports = {arc.port for arc in arcs}
    return Shape(nodes, arcs, [tie for tie in ties if grid.ties[tie]["port"] in ports], edges)


def _after(grid: Grid, closed: Bools, fault: int) -> Ints:
    edge_port = ports_of(closed)
    for edge in fault_edges(grid, fault):
        edge_port[edge] = grid.faults[fault]["port"]
    return edge_port


def _closed_ports(edge_port: Ints) -> set[tuple[int, int]]:
    return {(edge, port) for edge, port in enumerate(edge_port.tolist()) if port != OPEN}


def _orient(grid: Grid, ports: Iterable[tuple[int, int]]) -> tuple[list[int], list[Arc]]:
    """The nodes that these (edge, port) reach from the root, and the directions in which a tree can use them."""
    ends = grid.graph.ends.tolist()
    arcs = [
        Arc(ends[edge][1 - end], ends[edge][end], edge, port, end) for edge, port in sorted(ports) for end in (0, 1)
    ]
    graph = nx.Graph(arc[:2] for arc in arcs)
    place = {node: place for place, node in enumerate(nx.dfs_preorder_nodes(graph, ROOT))}
    # Every way into a biconnected part passes its first node, so no edge of the part can feed that node.
    gate: dict[frozenset[int], int] = {}
    for part in nx.biconnected_component_edges(graph):
        if part[0][0] in place:
            first = min(chain.from_iterable(part), key=place.__getitem__)
            gate |= dict.fromkeys(map(frozenset, part), first)
    usable = [arc for arc in arcs if arc.parent != arc.child and gate.get(frozenset(arc[:2]), arc.child) != arc.child]
    return list(place)[1:], sorted(usable, key=lambda arc: place[arc.child])
