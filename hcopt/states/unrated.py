"""The lines and transformers that carry new PV and have no rating to limit it."""

from itertools import compress

import numpy as np

from hcopt.numerics.arrays import Bools, Ints
from hcopt.states.compiled import CompiledStudy
from hcopt.states.contingencies import outages_on, restorations_of, ties_of
from hcopt.states.layout import NO_TIE, Layouts, make_layouts
from hcopt.states.operation import Operation
from hcopt.study import VISIBLE_MW


def unrated_in_plan(system: CompiledStudy, operation: Operation, ties: Ints) -> list[str]:
    """Those between a plant and its source, in any period, with no fault or after one that `ties` restores."""
    if not _unrated(system):
        return []
    layouts = make_layouts(system.grid, operation.topologies, operation.slot)
    plants, carrying = system.site_nodes[operation.capacity_mw > VISIBLE_MW], set()
    for slot in np.unique(operation.slot).tolist():
        used = np.unique(ties[operation.slot == slot, 1:], axis=0)
        carrying |= _carrying(system, layouts, slot, plants, [*used.T])
    return [system.wiring.branch_name(branch) for branch in _unrated(system) if branch in carrying]


def unrated_with_any_tie(system: CompiledStudy, switching: Operation, plants: Ints) -> list[str]:
    """As `unrated_in_plan`, for plants at these nodes in an operation's topologies, and any restoration."""
    if not _unrated(system):
        return []
    grid, layouts, carrying = system.grid, make_layouts(system.grid, switching.topologies, switching.slot), set()
    for slot in np.unique(switching.slot).tolist():
        restorations = [np.array(restorations_of(grid, layouts, slot, fault)) for fault in range(len(grid.faults))]
        carrying |= _carrying(system, layouts, slot, plants, restorations)
    return [system.wiring.branch_name(branch) for branch in _unrated(system) if branch in carrying]


def _unrated(system: CompiledStudy) -> list[int]:
    return [at for at, branch in enumerate(system.study.network.branches) if branch.lacks_rating]


def _carrying(system: CompiledStudy, layouts: Layouts, slot: int, plants: Ints, restorations: list[Ints]) -> set[int]:
    """Branches above a plant; and each tie that takes one over, by its fault's restorations, with those above it."""
    grid, enter = system.grid, layouts.enter[slot]

    def edges_above(nodes: Ints) -> Bools:
        positions = np.sort(enter[nodes])
        is_above = np.searchsorted(positions, layouts.leave[slot, enter]) > np.searchsorted(positions, enter)
        return layouts.closed[slot] & is_above[grid.graph.ends].all(axis=1)

    moves_pv = outages_on(grid, edges_above(plants)) & (system.study.faults.pv_share > 0)
    ties = ties_of(grid, np.concatenate([[NO_TIE], *compress(restorations, moves_pv)]))
    taking_over = grid.ties[ties[ties != NO_TIE]]
    edges = np.flatnonzero(edges_above(np.append(plants, grid.graph.ends[taking_over["edge"]])))
    return set(taking_over["branch"].tolist()).union(*(system.wiring.edge_branches[edge] for edge in edges))
