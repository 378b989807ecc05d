"""The violations that the linear model shows as built. It tolerates its own, so that its errors cancel."""

import numpy as np

from hcopt.kernels.jit import kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Floats
from hcopt.prediction.linear_flow import (
    HEAVY,
    INTACT,
    NONE,
    Flows,
    lay_out,
    read_state,
    set_state,
    shedding,
    spans,
    spread,
)
from hcopt.prediction.reduced import EXPORT, FAULTED, IGNORED, NORMAL, Reduced


@kernel
def tolerate_existing(reduced: Reduced, flows: Flows, no_mw: Floats) -> None:
    """Loosen the tables of limits. A fault for which they have no row left is ignored from now on."""
    state, places, rows = flows.state[0], flows.places, 4
    lay_out(reduced, reduced.graph.built, flows)
    for loading in range(HEAVY + 1):
        spread(reduced, flows, loading, no_mw)
    for side in range(2):
        for position in range(1, len(flows.position)):
            for row in range(2 * side + NORMAL, 2 * side + FAULTED + 1 if places[position].head == position else 0):
                set_state(reduced, flows, side, INTACT, NONE, position)
                _grant(reduced, flows, row)
        for position in range(1, len(flows.position)):
            edge, least, best = places[position].edge, np.inf, NONE
            if reduced.limit_row[side, edge] == IGNORED or not reduced.can_cut[edge, int(places[position].way > 0)]:
                continue
            for tie in flows.ties:
                if least > 0 and spans(reduced, flows, tie, position):
                    set_state(reduced, flows, side, edge, tie, position)
                    read_state(reduced, flows)
                    if state.summed < least:
                        least, best = state.summed, tie
            set_state(reduced, flows, side, edge, best, position)
            if read_state(reduced, flows) > 0:
                reduced.limit_row[side, edge] = rows if rows < len(reduced.per_rating) else IGNORED
                if rows < len(reduced.per_rating):
                    copy_into(reduced.voltage_limit[rows], reduced.voltage_limit[state.row])
                    copy_into(reduced.per_rating[rows], reduced.per_rating[state.row])
                    _grant(reduced, flows, rows)
                    rows += 1
    for position in range(1, len(flows.position)):
        set_state(reduced, flows, EXPORT, shedding(places[position].node), NONE, position)
        if read_state(reduced, flows) > 0:  # it has no row of its own
            reduced.shed[places[position].node] = 0.0


@kernel
def _grant(reduced: Reduced, flows: Flows, row: int) -> None:
    state = flows.state[0]
    state.row, state.grants = row, True
    read_state(reduced, flows)
    state.grants = False
