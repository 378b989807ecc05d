"""A network as its hubs, the chains between them, and the spurs on which nothing is decided."""

from typing import NamedTuple

import networkx as nx
import numpy as np

from hcopt.certification.misocp.model.shapes import Arc
from hcopt.states import CompiledStudy
from hcopt.study import ROOT


class Skeleton(NamedTuple):
    """A hub is a junction, a node with a resource, or an end of an edge that has a ratio or several branches."""

    hubs: list[int]  # with the root
    chains: list[list[Arc]]  # each runs from hub to hub, which need not be the way that it is fed
    spurs: list[Arc]  # each before the one that feeds it


def skeleton_of(system: CompiledStudy) -> Skeleton:
    grid, graph = system.grid, nx.MultiGraph()
    ends = grid.graph.ends.tolist()
    graph.add_edges_from(
        (*ends[edge], edge) for edge in np.flatnonzero(grid.graph.built | grid.graph.switchable).tolist()
    )
    kept = {ROOT, *system.site_nodes.tolist(), *(int(node) for device in system.devices for node in device.nodes)}

    def arc(parent: int, child: int, edge: int) -> Arc:
        return Arc(parent, child, edge, edge, ends[edge].index(child))

    spurs, leaves = [], list(graph)
    while leaves:
        if (leaf := leaves.pop()) in graph and leaf not in kept and graph.degree(leaf) == 1:
            ((_, parent, edge),) = graph.edges(leaf, keys=True)
            spurs.append(arc(parent, leaf, edge))
            graph.remove_node(leaf)
            leaves.append(parent)
    hubs = {node for node in graph if node in kept or graph.degree(node) != 2}
    for one, other, edge in graph.edges(keys=True):
        if grid.ports[edge]["squared_ratio"][0] != 1 or grid.graph.branch_count[edge] != 1:
            hubs |= {one, other}
    chains, passed = [], set()
    for hub in sorted(hubs):
        for _, node, edge in graph.edges(hub, keys=True):
            if edge in passed:
                continue
            chain = [arc(hub, node, edge)]
            while chain[-1].child not in hubs:
                chain += [arc(*step) for step in graph.edges(chain[-1].child, keys=True) if step[2] != chain[-1].edge]
            passed.add(chain[-1].edge)
            chains.append(chain)
    return Skeleton(sorted(hubs), chains, spurs)
