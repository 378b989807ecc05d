"""The violations that the linear model shows as built. It tolerates its own, so that its errors cancel."""

import numpy as np

from hcopt.kernels.jit import kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Floats, Ints
from hcopt.prediction.linear_flow import (
    HEAVY,
    INTACT,
    NONE,
    Flows,
    empty_flows,
    lay_out,
    read_state,
    set_state,
    shedding,
    spans,
    spread,
)
from hcopt.prediction.reduced import EXPORT, FAULTED, IGNORED, NORMAL, Reduced
from hcopt.states.cases import Cases
from hcopt.states.check import check_cases
from hcopt.states.evaluation import make_space
from hcopt.states.layout import NO_TIE


def tolerate_existing(reduced: Reduced, cases: Cases, periods: Ints) -> None:
    """Loosen the tables of limits. A fault for which they have no row left is ignored from now on.

    Where the study's `cases` tolerate something in a side's period, the model takes the restoration that they took.
    """
    grid, tie = cases.grid, np.full((2, len(cases.grid.graph.ends)), NONE)
    verdict = check_cases(cases, make_space(cases, grid.graph.built[None], np.zeros(len(cases.pv), np.int64)))
    if not (verdict.holds or len(cases.allowances)):  # the study refuses what exists, so a plan has to mend it
        return
    if len(cases.allowances) and len(grid.ties):
        tolerates = np.diff(cases.first_allowance).reshape(verdict.tie.shape) > 0
        restoration = np.where(tolerates & (verdict.tie < len(grid.ties)), verdict.tie, NO_TIE)[periods, 1:]
        own_edge = np.full(len(grid.graph.ends), NONE)
        own_edge[reduced.full_edge] = np.arange(len(reduced.full_edge))
        by_fault = np.append(own_edge[grid.ties["edge"]], NONE)[restoration]
        tie[:, grid.actions["edge"]] = by_fault[:, grid.actions["fault"]]
    taken = np.ascontiguousarray(tie[:, reduced.full_edge])
    _tolerate(reduced, empty_flows(reduced), np.zeros(len(reduced.caps_mw)), taken)


@kernel
def _tolerate(reduced: Reduced, flows: Flows, no_mw: Floats, taken: Ints) -> None:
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
                    summed = -1.0 if tie == taken[side, edge] else state.summed + (taken[side, edge] != NONE)
                    if summed < least:
                        least, best = summed, tie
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
