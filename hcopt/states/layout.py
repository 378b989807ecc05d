"""Topologies, indexed so that a subtree is a range of positions."""

from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import Grid
from hcopt.flow.tree import Tree, empty_tree, find_subtree_ends, grow_whole
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Bools, Ints
from hcopt.states.tie_sets import JOIN

NO_TIE = -1


@bundle
class Layouts(NamedTuple):
    """Some topologies, one to a slot.

    A zone is all that hangs from one edge at a source. A source holds its voltage, so nothing that happens in one
    zone is felt in another. Zone 0 is the root and the sources. But a cap on export joins each source and all that it
    feeds into one zone. Zones may be asleep: they are known to keep their limits, and nothing in them changes.
    """

    slot: Ints  # (periods,)
    closed: Bools  # (slots, edges)
    edge_port: Ints  # (slots, edges)
    enter: Ints  # (slots, nodes): depth-first position
    leave: Ints  # (slots, positions): the position after each one's subtree
    zone: Ints  # (slots, nodes)
    zone_count: Ints  # (slots,)
    open_ties: Ints  # (slots, ties + 1): NO_TIE ends the list
    awake: Bools  # (slots, zones)
    joins: np.ndarray  # of JOIN: scratch
    switched: Ints  # scratch


def make_layouts(grid: Grid, topologies: Bools, slot: Ints) -> Layouts:
    slot_count = len(topologies)
    nodes = (slot_count, grid.graph.node_count)
    layouts = Layouts(
        slot=np.array(slot, np.int64),
        closed=np.zeros(topologies.shape, bool),
        edge_port=np.zeros(topologies.shape, np.int64),
        enter=np.zeros(nodes, np.int64),
        leave=np.zeros(nodes, np.int64),
        zone=np.zeros(nodes, np.int64),
        zone_count=np.zeros(slot_count, np.int64),
        open_ties=np.zeros((slot_count, len(grid.ties) + 1), np.int64),
        awake=np.ones(nodes, bool),
        joins=np.zeros(len(grid.ties), JOIN),
        switched=np.zeros(topologies.shape[1] + len(grid.ties), np.int64),
    )
    lay_out(grid, np.ascontiguousarray(topologies), empty_tree(grid), layouts)
    return layouts


@kernel
def lay_out(grid: Grid, topologies: Bools, tree: Tree, layouts: Layouts) -> None:
    """Fill the slots from `topologies` (slots, edges), all awake. `tree` is scratch."""
    for slot in range(len(topologies)):
        if not grow_whole(grid, topologies[slot], layouts.edge_port[slot], tree):
            raise ValueError("the closed branches do not form a tree that feeds every bus")
        copy_into(layouts.closed[slot], topologies[slot])
        find_subtree_ends(tree.steps, tree.size[0], layouts.leave[slot])
        zone = layouts.zone[slot]
        zone[:] = 0
        layouts.zone_count[slot] = 1
        for position in range(len(zone)):
            step = tree.steps[position]
            layouts.enter[slot, step.node] = position
            if step.parent != 0 or (position > 0 and len(grid.meters) > 0):
                zone[step.node] = zone[tree.steps[step.parent].node]
                if zone[step.node] == 0:
                    zone[step.node] = layouts.zone_count[slot]
                    layouts.zone_count[slot] += 1
        count = 0
        for tie in range(len(grid.ties)):
            if not topologies[slot, grid.ties[tie].edge]:
                layouts.open_ties[slot, count] = tie
                count += 1
        layouts.open_ties[slot, count] = NO_TIE
        layouts.awake[slot, : layouts.zone_count[slot]] = True
