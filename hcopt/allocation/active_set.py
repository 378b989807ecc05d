"""The active cases, each with one tie, and their linearised constraints. Of hundreds of cases a handful bind."""

from typing import NamedTuple

import numpy as np

from hcopt.allocation.controls import Controls
from hcopt.flow.sweep import ADJOINT
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints, record
from hcopt.states.cases import Cases
from hcopt.states.evaluation import NEAR
from hcopt.states.layout import NO_TIE

INACTIVE = -1
"""The level of a case that is not active."""

ROW = record(  # it is also a gauge of `hcopt.states.gauges`
    case="i8",
    limit="i8",
    terminal="i8",
    node="i8",
    flow="i8",
    direction="c16",  # a loading row limits the current's component this way: one side of a polygon
    allowed="f8",
    violation="f8",  # when it was last renewed
    bound="f8",
    dual="f8",
)


@bundle
class ActiveSet(NamedTuple):
    """A point, the cases that are active, and their rows: gradient . controls <= bound."""

    point: Floats  # (columns,)
    margin: float  # each control counts as this much more, which leaves room for the tangent's error
    level: Ints  # (cases,): INACTIVE, or when in a search the case was taken up
    tie: Ints  # (cases,): the one that is active, or that did best last time
    cases: Ints  # (cases,): the first `counts[CASES]`
    rows: np.ndarray  # of ROW: the first `counts[ROWS]`
    gradient: Floats  # (rows, controls)
    counts: Ints  # (3,)
    worst: Floats  # (periods,): the violation of the active cases at the point
    adjoints: np.ndarray  # of ADJOINT
    peak: Ints  # (nodes,): scratch, a reading for each position
    outdone: Bools  # (nodes,): scratch
    own: Ints  # (rows,): scratch, the first `counts[OWN]` are the rows of the state that was read last
    own_nodes: Ints  # (rows,): scratch, those rows' nodes
    felt_at: Ints  # (controls,): scratch, each one's position in that state's tree, or -1
    felt_as: Complexes  # (controls,): and the demand that it adds there
    has_site: Bools  # (nodes,)


CASES, ROWS, OWN = range(3)


def empty_active_set(cases: Cases, controls: Controls, most_rows: int, margin: float) -> ActiveSet:
    count, (periods, nodes) = len(cases.unsolved), cases.demand.shape
    return ActiveSet(
        point=np.zeros(len(controls.upper)),
        margin=margin,
        level=np.full(count, INACTIVE),
        tie=np.full(count, NO_TIE),
        cases=np.zeros(count, np.int64),
        rows=np.zeros(most_rows, ROW),
        gradient=np.zeros((most_rows, len(controls.node))),
        counts=np.zeros(3, np.int64),
        worst=np.zeros(periods),
        adjoints=np.zeros(nodes, ADJOINT),
        peak=np.zeros(nodes, np.int64),
        outdone=np.zeros(nodes, bool),
        own=np.zeros(most_rows, np.int64),
        own_nodes=np.zeros(most_rows, np.int64),
        felt_at=np.zeros(len(controls.node), np.int64),
        felt_as=np.zeros(len(controls.node), np.complex128),
        has_site=np.bincount(controls.node[: controls.site_count], minlength=nodes) > 0,
    )


@inlined
def activate(active: ActiveSet, case: int, tie: int, level: int) -> None:
    active.level[case], active.tie[case] = level, tie
    active.cases[active.counts[CASES]] = case
    active.counts[CASES] += 1


@kernel
def deactivate(active: ActiveSet, level: int) -> None:
    """Let go of the cases of this level and the deeper ones, and of any that the caller has set INACTIVE."""
    kept = 0
    for case in active.cases[: active.counts[CASES]]:
        if INACTIVE < active.level[case] < level:
            active.cases[kept] = case
            kept += 1
        else:
            active.level[case] = INACTIVE
    active.counts[CASES] = kept
    _keep_rows(active, -np.inf)


@kernel
def make_room(active: ActiveSet) -> None:
    """The fuller the set, the closer to binding a row must be to stay."""
    if 2 * active.counts[ROWS] > len(active.rows):
        _keep_rows(active, NEAR / 10)
    if 2 * active.counts[ROWS] > len(active.rows):
        _keep_rows(active, np.inf)


@kernel
def _keep_rows(active: ActiveSet, least_violation: float) -> None:
    """Keep the active cases' rows that bind, or whose violation is above this."""
    kept = 0
    for index in range(active.counts[ROWS]):
        row = active.rows[index]
        if active.level[row.case] != INACTIVE and (row.violation > least_violation or row.dual > 0):
            active.rows[kept] = row
            copy_into(active.gradient[kept], active.gradient[index])
            kept += 1
    active.counts[ROWS] = kept
