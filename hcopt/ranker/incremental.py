"""The margins after an exchange, measured only as far as it can change them.

The linear flows change on the exchange's loop, and the voltages in the two subtrees that hold the loop's sides. From
there it reaches the faults that a tie into those subtrees can restore, and the vertices on which those faults press.
All the exchanges that close one tie have the same reach.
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
from hcopt.ranker.tree_index import (
    ABOVE,
    EVALUATED,
    HUNG,
    OUTSIDE,
    REACHED,
    TreeIndex,
    above_chain,
    ends_of,
    hang,
    is_under,
    kept_positions,
    loop_top,
    measured_ties,
)


@kernel
def prepare_update(grid: Grid, loading: Loading, now: Margins, tie: int, then: Margins, rest: np.ndarray) -> int:
    """Make `then` ready for the exchanges that close `tie`, and give the top of its loop.

    `rest`, shaped as the margins, gets what the vertices that are kept owe to all that stays as it is.
    """
    for position in range(len(now.layout.vertices)):
        then.layout.vertices[position] = now.layout.vertices[position]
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
def update_margins(grid: Grid, loading: Loading, joint: int, rest: np.ndarray, then: Margins) -> None:
    """As `measure`, after an `exchange` that it was prepared for. Of the pressures it finds only those of export."""
    layout, vertices = then.layout, then.layout.vertices
    grow(grid, layout.edge_port, layout.stays, layout.grows, layout.grown)
    hang(grid, loading.is_trunk, layout, joint, 0.5 / len(vertices))
    for position in kept_positions(layout):
        then.margins[EXPORT, FAULTED, position].pressure = rest[EXPORT, FAULTED, position].pressure
        for side in range(2 if vertices[position].role >= EVALUATED else 0):
            for state in range(0 if vertices[position].role == ABOVE else FAULTED, 2):
                then.margins[side, state, position] = rest[side, state, position]
    for side in range(2):
        for state in range(2):
            spread(loading, then, side, state)
            position = joint
            while position:
                pass_up(then.margins[side, state], position, vertices[position].parent)
                position = vertices[position].parent
        stress(grid, loading, then, side)
    press(grid, loading, then, EXPORT)


@inlined
def exchange(layout: TreeIndex, to_close: int, to_open: int) -> None:
    layout.edge_port[to_close], layout.edge_port[to_open] = to_close, OPEN
    ties, precedence = measured_ties(layout), layout.precedence
    precedence[to_close], precedence[to_open] = precedence[to_open], precedence[to_close]
    for index in range(len(ties)):
        if ties[index] == to_close:
            ties[index] = to_open


@kernel
def _mark_loop(grid: Grid, layout: TreeIndex, tie: int) -> int:
    vertices = layout.vertices
    one, other = ends_of(grid, layout, tie)
    joint = loop_top(vertices, one, other)
    for position in range(len(vertices)):
        vertex = vertices[position]
        holds_side = vertex.parent == joint and (
            is_under(vertices, one, position) or is_under(vertices, other, position)
        )
        if is_under(vertices, joint, position):
            vertex.role = ABOVE
        else:
            vertex.role = HUNG if holds_side or vertices[vertex.parent].role == HUNG else OUTSIDE
        layout.stays[vertex.node] = vertex.role == OUTSIDE
    return joint


@kernel
def _mark_faults(grid: Grid, whole: TreeIndex, layout: TreeIndex) -> None:
    """A tie whose loop has changed may restore differently, and then any other tie of its chains may be the best."""
    layout.counts[0] = 0
    for tie in whole.ties:
        if _loop_role(grid, layout, tie) >= ABOVE:
            layout.ties[layout.counts[0]] = tie
            layout.counts[0] += 1
            _raise_loop(grid, layout, tie, EVALUATED)
    for tie in whole.ties:
        if _loop_role(grid, layout, tie) == EVALUATED:
            _raise_loop(grid, layout, tie, REACHED)


@kernel
def _loop_role(grid: Grid, layout: TreeIndex, tie: int) -> int:
    """The highest role on a tie's loop. A source has no fault and holds its voltage, so it counts only if hung."""
    vertices, ends, highest = layout.vertices, ends_of(grid, layout, tie), OUTSIDE
    joint = loop_top(vertices, ends[0], ends[1])
    for position in ends:
        while position != joint:
            if vertices[position].parent or vertices[position].role == HUNG:
                highest = max(highest, vertices[position].role)
            position = above_chain(vertices, position)
    return highest


@kernel
def _raise_loop(grid: Grid, layout: TreeIndex, tie: int, role: int) -> None:
    vertices, ends = layout.vertices, ends_of(grid, layout, tie)
    joint = loop_top(vertices, ends[0], ends[1])
    for position in ends:
        while position != joint:
            vertices[position].role = max(vertices[position].role, role)
            position = vertices[position].parent


@kernel
def _put_in_order(layout: TreeIndex) -> None:
    """A pressure passes to all that is below it, but a source has none."""
    vertices, kept, hung = layout.vertices, 0, 0
    for position in range(1, len(vertices)):
        vertex, above = vertices[position], vertices[vertices[position].parent]
        if vertex.role == OUTSIDE and above.parent and above.role != OUTSIDE:
            vertex.role = REACHED
        if vertex.role == HUNG:
            hung += 1
        elif vertex.role != OUTSIDE:
            layout.order[kept] = position
            kept += 1
    layout.counts[1], layout.counts[2] = kept, kept + hung


@kernel
def _keep_voltages(loading: Loading, then: Margins, side: int, state: int) -> None:
    vertices, margins = then.layout.vertices, then.margins[side, state]
    for position in range(1, len(vertices)):
        vertex, margin = vertices[position], margins[position]
        if vertex.role == ABOVE:
            margin.over = margin.over_other = margin.voltage - loading.limit[side, state, vertex.node]
            margin.over_child = -1
        elif vertex.role < ABOVE and vertices[vertex.parent].role == ABOVE:
            pass_up(margins, position, vertex.parent)


@kernel
def _keep_ties(grid: Grid, loading: Loading, whole: TreeIndex, then: Margins, side: int) -> None:
    for position in kept_positions(then.layout):
        if then.layout.vertices[position].role >= EVALUATED:
            margin = then.margins[side, FAULTED, position]
            margin.stress, margin.tie = -FAR_MW, -1
    for tie in whole.ties:
        if _loop_role(grid, then.layout, tie) == EVALUATED:
            try_tie(grid, loading, then, side, tie)


@kernel
def _keep_pressures(grid: Grid, loading: Loading, then: Margins) -> None:
    vertices, margins = then.layout.vertices, then.margins[EXPORT, FAULTED]
    for position in kept_positions(then.layout):
        margins[position].pressure = -FAR_MW
    for chain in range(1, len(vertices)):
        if margins[chain].tie >= 0 and vertices[chain].role < EVALUATED:
            one, other = ends_of(grid, then.layout, margins[chain].tie)
            if vertices[one].role != OUTSIDE or vertices[other].role != OUTSIDE:
                press_chain(grid, loading, then, EXPORT, chain)
