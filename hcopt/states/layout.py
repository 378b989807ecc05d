"""What a topology says about its faults: what each cuts off, and which ties can feed that again."""

from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import FAULTED, NO_EDGE, OPEN, Grid
from hcopt.flow.tree import Tree, grow, grow_whole
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Ints

NO_FAULT = -1
NO_TIE = -1


@bundle
class Layouts(NamedTuple):
    """Some topologies, one to a slot.

    A zone is all that hangs from one edge at a source. A source holds its voltage, so nothing that happens in one
    zone is felt in another. Zone 0 is the root and the sources. Zones may be asleep: they are known to keep their
    limits, and nothing in them changes.
    """

    slot: Ints  # (periods,)
    edge_port: Ints  # (slots, edges)
    enter: Ints  # (slots, nodes): depth-first position
    leave: Ints  # (slots, nodes): the position after the node's subtree
    zone: Ints  # (slots, nodes)
    zone_count: Ints  # (slots,)
    open_ties: Ints  # (slots, ties + 1): NO_TIE ends the list
    awake: Bools  # (slots, zones)


def empty_layouts(grid: Grid, slot: Ints, slot_count: int) -> Layouts:
    nodes = (slot_count, grid.graph.node_count)
    return Layouts(
        slot=np.array(slot, np.int64),
        edge_port=np.zeros((slot_count, len(grid.graph.built)), np.int64),
        enter=np.zeros(nodes, np.int64),
        leave=np.zeros(nodes, np.int64),
        zone=np.zeros(nodes, np.int64),
        zone_count=np.zeros(slot_count, np.int64),
        open_ties=np.zeros((slot_count, len(grid.ties) + 1), np.int64),
        awake=np.ones(nodes, bool),
    )


@kernel
def lay_out(grid: Grid, topologies: Bools, tree: Tree, layouts: Layouts) -> bool:
    """Fill the slots from `topologies` (slots, edges), all awake; False if one is no tree. `tree` is scratch."""
    for slot in range(len(topologies)):
        if not grow_whole(grid, topologies[slot], layouts.edge_port[slot], tree):
            return False
        zone, leave = layouts.zone[slot], layouts.leave[slot]
        zone[:] = 0
        layouts.zone_count[slot] = 1
        for position in range(len(zone)):
            step = tree.steps[position]
            layouts.enter[slot, step.node], leave[step.node] = position, position + 1
            if step.parent != 0:
                zone[step.node] = zone[tree.steps[step.parent].node]
                if zone[step.node] == 0:
                    zone[step.node] = layouts.zone_count[slot]
                    layouts.zone_count[slot] += 1
        for position in range(len(zone) - 1, 0, -1):
            node, parent = tree.steps[position].node, tree.steps[tree.steps[position].parent].node
            leave[parent] = max(leave[parent], leave[node])
        count = 0
        for tie in range(len(grid.ties)):
            if not topologies[slot, grid.ties[tie].edge]:
                layouts.open_ties[slot, count] = tie
                count += 1
        layouts.open_ties[slot, count] = NO_TIE
        layouts.awake[slot, : layouts.zone_count[slot]] = True
    return True


@inlined
def can_happen(grid: Grid, layouts: Layouts, slot: int, fault: int) -> bool:
    """An open branch has no fault."""
    if fault == NO_FAULT or grid.faults[fault].edges[0] == NO_EDGE:
        return True
    return layouts.edge_port[slot, grid.faults[fault].edges[0]] != OPEN


@inlined
def node_below(grid: Grid, layouts: Layouts, slot: int, fault: int) -> int:
    """The highest node below a fault, or the root if it takes no closed edge."""
    if fault == NO_FAULT or grid.faults[fault].edges[0] == NO_EDGE or not can_happen(grid, layouts, slot, fault):
        return 0
    enter, highest = layouts.enter[slot], -1
    for part in range(3):
        ends = grid.graph.ends[grid.faults[fault].edges[part]]
        lower = ends[0] if enter[ends[0]] > enter[ends[1]] else ends[1]
        if highest < 0 or enter[lower] < enter[highest]:
            highest = lower
    return highest


@kernel
def list_restorations(grid: Grid, layouts: Layouts, slot: int, fault: int, options: Ints) -> int:
    """Write the ties of which the plan must close one after a fault, or else NO_TIE alone, and count them."""
    count, top = 0, node_below(grid, layouts, slot, fault)
    if top != 0 and grid.faults[fault].port == OPEN:
        enter = layouts.enter[slot]
        first, last = enter[top], layouts.leave[slot, top]
        for tie in layouts.open_ties[slot]:
            if tie == NO_TIE:
                break
            ends = grid.graph.ends[grid.ties[tie].edge]
            if (first <= enter[ends[0]] < last) != (first <= enter[ends[1]] < last):
                options[count] = tie
                count += 1
    if count == 0:
        options[0] = NO_TIE
    return max(count, 1)


@kernel
def grow_state(grid: Grid, layouts: Layouts, slot: int, fault: int, tie: int, wanted: Bools, tree: Tree) -> None:
    """The tree after a fault and its restoration, over the zones that they touch and those already wanted."""
    edge_port, zone = layouts.edge_port[slot], layouts.zone[slot]
    top = node_below(grid, layouts, slot, fault)
    wanted[0] = wanted[zone[top]] = True
    if top != 0:
        left = grid.faults[fault].port
        for part in range(3):
            edge_port[grid.faults[fault].edges[part]] = FAULTED if left == OPEN else left
    if tie != NO_TIE:
        edge = grid.ties[tie].edge
        edge_port[edge] = grid.ties[tie].port
        wanted[zone[grid.graph.ends[edge, 0]]] = wanted[zone[grid.graph.ends[edge, 1]]] = True
    grow(grid, edge_port, zone, wanted, tree)
    if tie != NO_TIE:
        edge_port[grid.ties[tie].edge] = OPEN
    if top != 0:
        for part in range(3):
            edge_port[grid.faults[fault].edges[part]] = grid.faults[fault].edges[part]
