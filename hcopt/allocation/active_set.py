"""The cases that a search holds, each with one tie, and room for their rows. Of hundreds of cases a handful bind."""

from typing import NamedTuple

import numpy as np

from hcopt.allocation.controls import Controls
from hcopt.flow.sweep import PRICE
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.states.judge import NEAR, Cases
from hcopt.states.layout import NO_TIE

FREE = -1
"""The level of a case that is not held."""

ROW = np.dtype(
    [
        ("case", "i8"),
        ("limit", "i8"),
        ("terminal", "i8"),  # -1 for a voltage
        ("node", "i8"),
        ("direction", "c16"),  # a loading row limits the current's component this way: one side of a polygon
        ("ceiling", "f8"),
        ("excess", "f8"),  # when it was last renewed
        ("bound", "f8"),
        ("dual", "f8"),
    ],
    align=True,
)


@bundle
class Pool(NamedTuple):
    """A point, the cases that are held, and their rows: gradient . controls <= bound."""

    point: Floats  # (columns,)
    margin: float  # each control counts as this much more, which leaves room for the tangent's error
    level: Ints  # (cases,): FREE, or when in a search the case was taken up
    tie: Ints  # (cases,): the one that is held, or that did best last time
    held: Ints  # (cases,): the first `counts[HELD]`
    rows: np.ndarray  # of ROW: the first `counts[ROWS]`
    gradient: Floats  # (rows, controls)
    counts: Ints  # (3,)
    worst: Floats  # (periods,): the excess of the held cases at the point
    prices: np.ndarray  # of PRICE
    peak: Ints  # (nodes,): scratch, a reading for each position
    outdone: Bools  # (nodes,): scratch
    drop_pu: Floats  # (nodes,): scratch
    own: Ints  # (rows,): scratch, the first `counts[OWN]` are the rows of the state that was read last
    has_site: Bools  # (nodes,)


HELD, ROWS, OWN = range(3)


def empty_pool(cases: Cases, controls: Controls, most_rows: int, margin: float) -> Pool:
    count, (periods, nodes) = len(cases.unsolved), cases.demand.shape
    return Pool(
        point=np.zeros(len(controls.upper)),
        margin=margin,
        level=np.full(count, FREE),
        tie=np.full(count, NO_TIE),
        held=np.zeros(count, np.int64),
        rows=np.zeros(most_rows, ROW),
        gradient=np.zeros((most_rows, len(controls.node))),
        counts=np.zeros(3, np.int64),
        worst=np.zeros(periods),
        prices=np.zeros(nodes, PRICE),
        peak=np.zeros(nodes, np.int64),
        outdone=np.zeros(nodes, bool),
        drop_pu=np.zeros(nodes),
        own=np.zeros(most_rows, np.int64),
        has_site=np.bincount(controls.node[: controls.site_count], minlength=nodes) > 0,
    )


@inlined
def hold(pool: Pool, case: int, tie: int, level: int) -> None:
    pool.level[case], pool.tie[case] = level, tie
    pool.held[pool.counts[HELD]] = case
    pool.counts[HELD] += 1


@kernel
def release(pool: Pool, level: int) -> None:
    """Let go of the cases of this level and the deeper ones, and of any that the caller has set FREE."""
    kept = 0
    for case in pool.held[: pool.counts[HELD]]:
        if FREE < pool.level[case] < level:
            pool.held[kept] = case
            kept += 1
        else:
            pool.level[case] = FREE
    pool.counts[HELD] = kept
    _keep_rows(pool, -np.inf)


@kernel
def make_room(pool: Pool) -> None:
    """The fuller the pool, the closer to binding a row must be to stay."""
    if 2 * pool.counts[ROWS] > len(pool.rows):
        _keep_rows(pool, NEAR / 10)
    if 2 * pool.counts[ROWS] > len(pool.rows):
        _keep_rows(pool, np.inf)


@kernel
def _keep_rows(pool: Pool, least_excess: float) -> None:
    """Keep the held cases' rows that bind, or whose excess is above this."""
    kept = 0
    for index in range(pool.counts[ROWS]):
        row = pool.rows[index]
        if pool.level[row.case] != FREE and (row.excess > least_excess or row.dual > 0):
            pool.rows[kept] = row
            copy_into(pool.gradient[kept], pool.gradient[index])
            kept += 1
    pool.counts[ROWS] = kept
