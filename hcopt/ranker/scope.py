"""The margins after an exchange, measured only as far as it can change them.

The linear flows change on the exchange's loop, and the voltages in the two subtrees that hold the loop's sides. From
there it reaches the faults that a tie into those subtrees can restore, and the places on which those faults press.
All the exchanges that close one tie have the same scope.
"""

import numpy as np

from hcopt.flow.grid import OPEN, Grid
from hcopt.flow.tree import grow
from hcopt.kernels.jit import inlined, kernel
from hcopt.ranker.margins import (
    EXPORT,
    FAR_MW,
    FAULTED,
    Loading,
    Margins,
    pass_up,
    press,
    press_chain,
    spread,
    stress,
    try_tie,
)
from hcopt.ranker.places import (
    ABOVE,
    HUNG,
    JUDGED,
    OUTSIDE,
    REACHED,
    Layout,
    above_chain,
    ends_of,
    hang,
    is_under,
    kept_positions,
    loop_top,
    measured_ties,
)


@kernel
def set_scope(grid: Grid, loading: Loading, now: Margins, tie: int, then: Margins, rest: np.ndarray) -> int:
    """Make `then` ready for the exchanges that close `tie`, and give the top of its loop.

    `rest`, shaped as the margins, gets what the places that are kept owe to all that stays as it is.
    """
    for position in range(len(now.layout.places)):
        then.layout.places[position] = now.layout.places[position]
        then.layout.position[position] = now.layout.position[position]
        for side in range(2):
            for state in range(2):
                then.margins[side, state, position] = now.margins[side, state, position]
    joint = _mark_loop(grid, then.layout, tie)
    _mark_faults(grid, now.layout, then.layout)
    _put_in_order(then.layout)
    for side in range(2):
        for state in range(2):
            _keep_voltages(loading, then, side, state)
        _keep_ties(grid, loading, now.layout, then, side)
    _keep_pressures(grid, loading, then)
    for position in kept_positions(then.layout):
        for side in range(2):
            for state in range(2):
                rest[side, state, position] = then.margins[side, state, position]
    return joint


@kernel
def measure_scope(grid: Grid, loading: Loading, joint: int, rest: np.ndarray, then: Margins) -> None:
    """As `measure`, after an `exchange` within the scope. Of the pressures it finds only those of export."""
    layout, places = then.layout, then.layout.places
    grow(grid, layout.edge_port, layout.stays, layout.grows, layout.grown)
    hang(grid, loading.is_trunk, layout, joint, 0.5 / len(places))
    for position in kept_positions(layout):
        then.margins[EXPORT, FAULTED, position].pressure = rest[EXPORT, FAULTED, position].pressure
        for side in range(2 if places[position].role >= JUDGED else 0):
            for state in range(0 if places[position].role == ABOVE else FAULTED, 2):
                then.margins[side, state, position] = rest[side, state, position]
    for side in range(2):
        for state in range(2):
            spread(loading, then, side, state)
            position = joint
            while position:
                pass_up(then.margins[side, state], position, places[position].parent)
                position = places[position].parent
        stress(grid, loading, then, side)
    press(grid, loading, then, EXPORT)


@inlined
def exchange(layout: Layout, to_close: int, to_open: int) -> None:
    layout.edge_port[to_close], layout.edge_port[to_open] = to_close, OPEN
    ties, precedence = measured_ties(layout), layout.precedence
    precedence[to_close], precedence[to_open] = precedence[to_open], precedence[to_close]
    for index in range(len(ties)):
        if ties[index] == to_close:
            ties[index] = to_open


@kernel
def _mark_loop(grid: Grid, layout: Layout, tie: int) -> int:
    places = layout.places
    one, other = ends_of(grid, layout, tie)
    joint = loop_top(places, one, other)
    for position in range(len(places)):
        place = places[position]
        holds_side = place.parent == joint and (is_under(places, one, position) or is_under(places, other, position))
        if is_under(places, joint, position):
            place.role = ABOVE
        else:
            place.role = HUNG if holds_side or places[place.parent].role == HUNG else OUTSIDE
        layout.stays[place.node] = place.role == OUTSIDE
    return joint


@kernel
def _mark_faults(grid: Grid, whole: Layout, layout: Layout) -> None:
    """A tie whose loop has changed may restore differently, and then any other tie of its chains may be the best."""
    layout.counts[0] = 0
    for tie in whole.ties:
        if _loop_role(grid, layout, tie) >= ABOVE:
            layout.ties[layout.counts[0]] = tie
            layout.counts[0] += 1
            _raise_loop(grid, layout, tie, JUDGED)
    for tie in whole.ties:
        if _loop_role(grid, layout, tie) == JUDGED:
            _raise_loop(grid, layout, tie, REACHED)


@kernel
def _loop_role(grid: Grid, layout: Layout, tie: int) -> int:
    """The highest role on a tie's loop. A source has no fault and holds its voltage, so it counts only if hung."""
    places, ends, highest = layout.places, ends_of(grid, layout, tie), OUTSIDE
    joint = loop_top(places, ends[0], ends[1])
    for position in ends:
        while position != joint:
            if places[position].parent or places[position].role == HUNG:
                highest = max(highest, places[position].role)
            position = above_chain(places, position)
    return highest


@kernel
def _raise_loop(grid: Grid, layout: Layout, tie: int, role: int) -> None:
    places, ends = layout.places, ends_of(grid, layout, tie)
    joint = loop_top(places, ends[0], ends[1])
    for position in ends:
        while position != joint:
            places[position].role = max(places[position].role, role)
            position = places[position].parent


@kernel
def _put_in_order(layout: Layout) -> None:
    """A pressure passes to all that is below it, but a source has none."""
    places, kept, hung = layout.places, 0, 0
    for position in range(1, len(places)):
        place, above = places[position], places[places[position].parent]
        if place.role == OUTSIDE and above.parent and above.role != OUTSIDE:
            place.role = REACHED
        if place.role == HUNG:
            hung += 1
        elif place.role != OUTSIDE:
            layout.order[kept] = position
            kept += 1
    layout.counts[1], layout.counts[2] = kept, kept + hung


@kernel
def _keep_voltages(loading: Loading, then: Margins, side: int, state: int) -> None:
    places, margins = then.layout.places, then.margins[side, state]
    for position in range(1, len(places)):
        place, margin = places[position], margins[position]
        if place.role == ABOVE:
            margin.over = margin.over_other = margin.voltage - loading.ceiling[side, state, place.node]
            margin.over_child = -1
        elif place.role < ABOVE and places[place.parent].role == ABOVE:
            pass_up(margins, position, place.parent)


@kernel
def _keep_ties(grid: Grid, loading: Loading, whole: Layout, then: Margins, side: int) -> None:
    for position in kept_positions(then.layout):
        if then.layout.places[position].role >= JUDGED:
            margin = then.margins[side, FAULTED, position]
            margin.stress, margin.tie = -FAR_MW, -1
    for tie in whole.ties:
        if _loop_role(grid, then.layout, tie) == JUDGED:
            try_tie(grid, loading, then, side, tie)


@kernel
def _keep_pressures(grid: Grid, loading: Loading, then: Margins) -> None:
    places, margins = then.layout.places, then.margins[EXPORT, FAULTED]
    for position in kept_positions(then.layout):
        margins[position].pressure = -FAR_MW
    for chain in range(1, len(places)):
        if margins[chain].tie >= 0 and places[chain].role < JUDGED:
            one, other = ends_of(grid, then.layout, margins[chain].tie)
            if places[one].role != OUTSIDE or places[other].role != OUTSIDE:
                press_chain(grid, loading, then, EXPORT, chain)
