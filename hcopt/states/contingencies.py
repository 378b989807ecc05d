"""What an outage cuts off in a topology, and which sets of ties can feed that again.

A restoration is a set of ties, written as one integer: each tie plus one is a digit, in the base of the grid's ties
plus one, and the whole is less one. So the empty set is NO_TIE, a single tie is its own number, and a set has the same
number in every topology.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from hcopt.flow.grid import NO_EDGE, NO_FAULT, OPEN, Grid
from hcopt.flow.tree import Tree, grow
from hcopt.kernels.jit import inlined, kernel, pasted
from hcopt.numerics.arrays import Bools, Ints
from hcopt.states.layout import NO_TIE, Layouts
from hcopt.states.tie_sets import STILL_FED, choose_from, keep_reachable, step_back

_ROOM_FOR_SETS = 2000
_LARGEST = 2**62


def empty_options(grid: Grid) -> Ints:
    """Room for the restorations of one fault. If they fill it, there may be more."""
    return np.zeros(len(grid.ties) + 2 + _ROOM_FOR_SETS * (grid.faults["most_ties"] > 1).any(), np.int64)


def most_ties_at_once(grid: Grid) -> int:
    """In a restoration that can be written as one integer. The grid must have a tie."""
    return next(count for count in itertools.count() if (len(grid.ties) + 1) ** (count + 1) > _LARGEST)


def restoration_by(grid: Grid, ties: Iterable[int]) -> int:
    """The inverse of `ties_of`. It is NO_TIE for more ties than any outage can need."""
    number = sum((tie + 1) * (len(grid.ties) + 1) ** place for place, tie in enumerate(sorted(ties))) - 1
    return number if number < _LARGEST else NO_TIE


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
    happens = False
    for action in actions_of(grid, fault):
        happens |= action.can_fault and layouts.edge_port[slot, action.edge] != OPEN
    return happens


@kernel
def list_restorations(grid: Grid, layouts: Layouts, slot: int, fault: int, options: Ints) -> int:
    """Write the restorations that a plan must choose from after a fault, and count them. NO_TIE may be the only one."""
    options[0], count = NO_TIE, 0
    if fault == NO_FAULT or not can_happen(grid, layouts, slot, fault):
        return 1
    edge_port, enter, leave = layouts.edge_port[slot], layouts.enter[slot], layouts.leave[slot]
    low, high = len(enter), 0  # all that is cut off lies between these positions
    for action in actions_of(grid, fault):
        top = _cut_position(grid, edge_port, enter, action)
        if top:
            low, high = min(low, top), max(high, leave[top])
    for tie in layouts.open_ties[slot]:
        if tie == NO_TIE:
            break
        edge = grid.ties[tie].edge
        one, other = grid.graph.ends[edge, 0], grid.graph.ends[edge, 1]
        if low <= enter[one] < high or low <= enter[other] < high:
            parts = parts_at(grid, fault, edge_port, enter, leave, one, other)
            count = add_join(grid, fault, tie, parts, layouts.joins, count)
    return list_from_joins(grid, fault, layouts.joins[:count], options)


@inlined
def parts_at(
    grid: Grid, fault: int, edge_port: Ints, enter: Ints, leave: Ints, one: int, other: int
) -> tuple[int, int]:
    """Nodes that an outage leaves joined have the same part: the position of the nearest cut above them, if any."""
    one_part = other_part = STILL_FED
    for action in actions_of(grid, fault):
        top = _cut_position(grid, edge_port, enter, action)
        if top <= enter[one] < leave[top]:
            one_part = max(one_part, top)
        if top <= enter[other] < leave[top]:
            other_part = max(other_part, top)
    return one_part, other_part


@inlined
def add_join(grid: Grid, fault: int, tie: int, parts: tuple[int, int], joins: np.ndarray, count: int) -> int:
    """Append a tie if it lies between two parts, and the outage leaves it fit to close. Gives the new count."""
    if parts[0] == parts[1] or not _is_spared(grid, fault, tie):
        return count
    joins[count].tie, joins[count].one, joins[count].other = tie, parts[0], parts[1]
    return count + 1


@kernel
def list_from_joins(grid: Grid, fault: int, joins: np.ndarray, options: Ints) -> int:
    """As `list_restorations`, from the ties between the parts. It stops when `options` is full."""
    options[0], count = NO_TIE, 0
    if grid.faults[fault].most_ties == 1:
        for join in joins:
            if min(join.one, join.other) == STILL_FED:
                options[count] = join.tie
                count += 1
        return max(count, 1)
    useful, first = joins[: keep_reachable(joins)], 0
    while count == 0 or (first > 0 and count < len(options)):
        choose_from(useful, first)
        options[count] = NO_TIE
        for join in useful:
            if join.is_chosen:
                options[count] = _with_tie(grid, options[count], join.tie)
        first, count = step_back(useful), count + 1
    return count


@kernel
def grow_state(
    grid: Grid, layouts: Layouts, slot: int, fault: int, restoration: int, wanted: Bools, tree: Tree
) -> None:
    """The tree after a fault and its restoration, over the `wanted` zones and those that they touch, which it marks."""
    count = switch_over(grid, layouts, slot, fault, restoration, wanted)
    grow(grid, layouts.edge_port[slot], layouts.zone[slot], wanted, tree)
    switch_back(layouts, slot, count)


@kernel
def switch_over(grid: Grid, layouts: Layouts, slot: int, fault: int, restoration: int, wanted: Bools) -> int:
    """Give the slot's edges their ports in a state, and want their zones. Counts the edges, in `layouts.switched`."""
    edge_port, count = layouts.edge_port[slot], 0
    if fault != NO_FAULT and can_happen(grid, layouts, slot, fault):
        for action in actions_of(grid, fault):
            edge_port[action.edge] = action.if_open if edge_port[action.edge] == OPEN else action.port
            layouts.switched[count], count = action.edge, count + 1
    while restoration != NO_TIE:
        tie, restoration = take_tie(grid, restoration)
        edge_port[grid.ties[tie].edge] = grid.ties[tie].port
        layouts.switched[count], count = grid.ties[tie].edge, count + 1
    wanted[0] = True
    for edge in layouts.switched[:count]:
        for node in grid.graph.ends[edge]:
            wanted[layouts.zone[slot, node]] = True
    return count


@inlined
def switch_back(layouts: Layouts, slot: int, count: int) -> None:
    for edge in layouts.switched[:count]:
        layouts.edge_port[slot, edge] = edge if layouts.closed[slot, edge] else OPEN


@inlined
def take_tie(grid: Grid, restoration: int) -> tuple[int, int]:
    """Its least tie, and the restoration without that."""
    rest, digit = (0, restoration + 1) if restoration < len(grid.ties) else divmod(restoration + 1, len(grid.ties) + 1)
    return digit - 1, rest - 1


@inlined
def _with_tie(grid: Grid, restoration: int, tie: int) -> int:
    base, digits, place = len(grid.ties) + 1, restoration + 1, 1
    while 0 < digits // place % base <= tie:
        place *= base
    return (digits // place * base + tie + 1) * place + digits % place - 1


@inlined
def _cut_position(grid: Grid, edge_port: Ints, enter: Ints, action: np.record) -> int:
    """The top of the subtree that an action cuts off, or 0."""
    cuts = action.port <= OPEN and edge_port[action.edge] != OPEN
    return max(enter[grid.graph.ends[action.edge, 0]], enter[grid.graph.ends[action.edge, 1]]) if cuts else 0


@inlined
def _is_spared(grid: Grid, fault: int, tie: int) -> bool:
    """If the outage acts on the tie's edge, the tie must be among the parallel branches that it leaves whole."""
    is_spared = True
    for action in actions_of(grid, fault):
        if action.edge == grid.ties[tie].edge:
            is_spared = False
            if action.port > OPEN:
                for terminal in range(grid.ports[action.port].first_terminal, grid.ports[action.port].last_terminal):
                    end = grid.terminals[terminal]
                    is_spared |= end.branch == grid.ties[tie].branch and end.share != 0
    return is_spared
