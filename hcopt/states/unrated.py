"""The lines and transformers that carry new PV and have no rating to limit it."""

import numpy as np

from hcopt.flow.tree import empty_tree
from hcopt.numerics.arrays import Bools, Ints
from hcopt.states.layout import NO_TIE, Layouts, empty_layouts, lay_out, list_restorations, node_below
from hcopt.states.operation import Operation
from hcopt.states.system import System
from hcopt.study import VISIBLE_MW


def unrated_in_plan(system: System, operation: Operation, ties: Ints) -> list[str]:
    """Those between a plant and its source, in any period, with no fault or after one that `ties` restores."""
    if not _unrated(system):
        return []
    layouts, plants = _layouts(system, operation.topologies), system.site_nodes[operation.capacity_mw > VISIBLE_MW]
    carrying = set()
    for slot in np.unique(operation.slot).tolist():
        used = np.unique(ties[operation.slot == slot, 1:], axis=0)
        restorations = {(fault, tie) for row in used.tolist() for fault, tie in enumerate(row)}
        carrying |= _carrying(system, layouts, slot, plants, restorations)
    return _names(system, carrying)


def unrated_as_built(system: System) -> list[str]:
    """As `unrated_in_plan`, for a plant at any bus of the network as built, and any restoration."""
    if not _unrated(system):
        return []
    grid, restorations = system.grid, set()
    layouts, options = _layouts(system, grid.graph.built[None]), np.zeros(len(grid.ties) + 1, np.int64)
    for fault in range(len(grid.faults)):
        count = list_restorations(grid, layouts, 0, fault, options)
        restorations |= {(fault, tie) for tie in options[:count].tolist()}
    buses = np.unique(list(system.study.network.node_of_bus.values()))
    return _names(system, _carrying(system, layouts, 0, buses, restorations))


def _unrated(system: System) -> list[int]:
    return [at for at, branch in enumerate(system.study.network.branches) if branch.lacks_rating]


def _names(system: System, carrying: set[int]) -> list[str]:
    return [system.wiring.branch_name(branch) for branch in _unrated(system) if branch in carrying]


def _layouts(system: System, topologies: Bools) -> Layouts:
    layouts = empty_layouts(system.grid, np.zeros(1, np.int64), len(topologies))
    lay_out(system.grid, np.ascontiguousarray(topologies), empty_tree(system.grid), layouts)
    return layouts


def _carrying(
    system: System, layouts: Layouts, slot: int, plants: Ints, restorations: set[tuple[int, int]]
) -> set[int]:
    """Branches above a plant; and each tie that takes one over, with those above its two ends."""
    grid, enter, leave = system.grid, layouts.enter[slot], layouts.leave[slot]

    def above(nodes: Ints) -> Bools:
        positions = np.sort(enter[nodes])
        return np.searchsorted(positions, leave) > np.searchsorted(positions, enter)

    has_plant, stays_on = above(plants), system.study.faults.pv_share > 0
    taking_over = grid.ties[
        [
            tie
            for fault, tie in restorations
            if stays_on and tie != NO_TIE and has_plant[node_below(grid, layouts, slot, fault)]
        ]
    ]
    passed = above(np.append(plants, grid.graph.ends[taking_over["edge"]]))
    edges = np.flatnonzero((layouts.edge_port[slot] >= 0) & passed[grid.graph.ends].all(axis=1))
    return {branch for edge in edges for branch in system.wiring.edge_branches[edge]} | {
        *taking_over["branch"].tolist()
    }
