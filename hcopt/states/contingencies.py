"""What an outage cuts off in a topology, and which sets of ties can feed that again.

A restoration is a set of ties, written as one integer: each tie plus one is a digit, in the base of the grid's ties
plus one, and the whole is less one. So the empty set is NO_TIE, a single tie is its own number, and a set has the same
number in every topology.
"""

import numpy as np

from hcopt.flow.grid import FAULTED, NO_EDGE, NO_FAULT, OPEN, Grid
from hcopt.flow.tree import Tree, grow
from hcopt.kernels.jit import inlined, kernel, pasted
from hcopt.numerics.arrays import Bools, Ints
from hcopt.states.layout import NO_TIE, Layouts

_ROOM_FOR_SETS = 2000
_LARGEST = 2**62


def empty_options(grid: Grid) -> Ints:
    """Room for the restorations of any one fault."""
    return np.zeros(len(grid.ties) + 1 + _ROOM_FOR_SETS * (grid.faults["most_ties"] > 1).any(), np.int64)


def restorations_of(grid: Grid, layouts: Layouts, slot: int, fault: int) -> list[int]:
    options = empty_options(grid)
    return options[: list_restorations(grid, layouts, slot, fault, options)].tolist()


def ties_of(grid: Grid, restorations: Ints | int) -> Ints:
    """The ties of each restoration along a further axis, padded with NO_TIE."""
    rest, ties = np.asarray(restorations) + 1, list[Ints]()
    while not ties or rest.any():
        rest, digit = np.divmod(rest, len(grid.ties) + 1)
        ties.append(digit - 1)
    return np.stack(ties, axis=-1)


def restorations_on(grid: Grid, edges: Bools, restorations: Ints) -> Bools:
    """Whether each restoration closes any of the marked edges."""
    return np.logical_or.reduce(np.append(edges[grid.ties["edge"]], False)[ties_of(grid, restorations)], axis=-1)


def outages_on(grid: Grid, edges: Bools) -> Bools:
    """By fault: whether it acts on any of the marked edges."""
    return np.bincount(grid.actions["fault"], edges[grid.actions["edge"]], len(grid.faults)) > 0


@pasted
def actions_of(grid: Grid, fault: int) -> np.ndarray:
    return grid.actions[grid.faults[fault].first_action : grid.faults[fault].last_action]


@inlined
def can_happen(grid: Grid, layouts: Layouts, slot: int, fault: int) -> bool:
    """An open branch has no fault."""
    if fault == NO_FAULT or grid.faults[fault].edge == NO_EDGE:
        return True
    return layouts.edge_port[slot, grid.faults[fault].edge] != OPEN


@kernel
def list_restorations(grid: Grid, layouts: Layouts, slot: int, fault: int, options: Ints) -> int:
    """Write the restorations of which a plan must choose one after a fault, and count them. NO_TIE may be the only one.

    They grow by one tie at a time, until none feeds more or the outage allows no more.
    """
    options[0], first, count = NO_TIE, 0, 1
    if fault == NO_FAULT or not can_happen(grid, layouts, slot, fault):
        return 1
    edge_port, enter, leave = layouts.edge_port[slot], layouts.enter[slot], layouts.leave[slot]
    low, high = len(enter), 0  # all that is cut off lies between these positions
    for action in actions_of(grid, fault):
        top = _cut_position(grid, edge_port, enter, action)
        if top:
            low, high = min(low, top), max(high, leave[top])
    for _ in range(grid.faults[fault].most_ties):
        last = count
        for tie in layouts.open_ties[slot]:
            if tie == NO_TIE:
                break
            edge = grid.ties[tie].edge
            one, other = grid.graph.ends[edge, 0], grid.graph.ends[edge, 1]
            if (low <= enter[one] < high or low <= enter[other] < high) and not _acts_on(grid, fault, edge):
                for smaller in options[first:last]:
                    if feeds_more(grid, fault, edge_port, enter, leave, smaller, one, other):
                        larger = tie if smaller == NO_TIE else _with_tie(grid, smaller, tie)
                        count = _add_option(options, last, count, larger)
        if count == last:
            break
        first = last
    for index in range(first, count):
        options[index - first] = options[index]
    return count - first


@kernel
def feeds_more(
    grid: Grid, fault: int, edge_port: Ints, enter: Ints, leave: Ints, restoration: int, one: int, other: int
) -> bool:
    """Whether a link between two nodes joins one that is fed, after a fault and a restoration, to one that is not."""
    parts = _part(grid, fault, edge_port, enter, leave, one), _part(grid, fault, edge_port, enter, leave, other)
    one_is_fed, other_is_fed = parts[0] == 0, parts[1] == 0
    while restoration != NO_TIE:
        tie, restoration = _take_tie(grid, restoration)
        for node in grid.graph.ends[grid.ties[tie].edge]:
            part = _part(grid, fault, edge_port, enter, leave, node)
            one_is_fed, other_is_fed = one_is_fed or part == parts[0], other_is_fed or part == parts[1]
    return one_is_fed != other_is_fed


@kernel
def grow_state(
    grid: Grid, layouts: Layouts, slot: int, fault: int, restoration: int, wanted: Bools, tree: Tree
) -> None:
    """The tree after a fault and its restoration, over the `wanted` zones and those that they touch, which it marks."""
    edge_port, zone, ends = layouts.edge_port[slot], layouts.zone[slot], grid.graph.ends
    happens = fault != NO_FAULT and can_happen(grid, layouts, slot, fault)
    actions, rest = actions_of(grid, fault) if happens else grid.actions[:0], restoration
    wanted[0] = True
    for action in actions:
        wanted[zone[ends[action.edge, 0]]] = wanted[zone[ends[action.edge, 1]]] = True
        if edge_port[action.edge] != OPEN or action.port == FAULTED:
            edge_port[action.edge] = action.port
    while rest != NO_TIE:
        tie, rest = _take_tie(grid, rest)
        edge = grid.ties[tie].edge
        edge_port[edge] = grid.ties[tie].port
        wanted[zone[ends[edge, 0]]] = wanted[zone[ends[edge, 1]]] = True
    grow(grid, edge_port, zone, wanted, tree)
    while restoration != NO_TIE:
        tie, restoration = _take_tie(grid, restoration)
        edge_port[grid.ties[tie].edge] = OPEN
    for action in actions:
        edge_port[action.edge] = action.edge if layouts.closed[slot, action.edge] else OPEN


@inlined
def _cut_position(grid: Grid, edge_port: Ints, enter: Ints, action: np.record) -> int:
    """The top of the subtree that an action cuts off, or 0."""
    cuts = action.port <= OPEN and edge_port[action.edge] != OPEN
    return max(enter[grid.graph.ends[action.edge, 0]], enter[grid.graph.ends[action.edge, 1]]) if cuts else 0


@inlined
def _part(grid: Grid, fault: int, edge_port: Ints, enter: Ints, leave: Ints, node: int) -> int:
    """Nodes that an outage leaves joined have the same part: the position of the nearest cut above them, or 0."""
    nearest = 0
    for action in actions_of(grid, fault):
        top = _cut_position(grid, edge_port, enter, action)
        if top <= enter[node] < leave[top]:
            nearest = max(nearest, top)
    return nearest


@inlined
def _acts_on(grid: Grid, fault: int, edge: int) -> bool:
    acts = False
    for action in actions_of(grid, fault):
        acts |= action.edge == edge
    return acts


@inlined
def _take_tie(grid: Grid, restoration: int) -> tuple[int, int]:
    """Its least tie, and the restoration without that."""
    rest, digit = (0, restoration + 1) if restoration < len(grid.ties) else divmod(restoration + 1, len(grid.ties) + 1)
    return digit - 1, rest - 1


@inlined
def _with_tie(grid: Grid, restoration: int, tie: int) -> int:
    base, digits, place = len(grid.ties) + 1, restoration + 1, 1
    if digits > _LARGEST // base:
        raise ValueError("an outage needs more ties at once than hcopt can number")
    while 0 < digits // place % base <= tie:
        place *= base
    return (digits // place * base + tie + 1) * place + digits % place - 1


@inlined
def _add_option(options: Ints, first: int, count: int, restoration: int) -> int:
    """Append a restoration, unless it stands between `first` and `count`. Gives the new count."""
    for index in range(first, count):
        if options[index] == restoration:
            return count
    if count == len(options):
        raise ValueError("an outage has more restorations than hcopt can list")
    options[count] = restoration
    return count + 1
