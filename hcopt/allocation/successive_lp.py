"""Sequential linear programming over the states that are active, within move limits, inside a kernel."""

from typing import NamedTuple

import numpy as np

from hcopt.allocation.active_set import ActiveSet
from hcopt.allocation.controls import EXCESS_PENALTY_MW, Controls
from hcopt.allocation.linear_program import LazyProgram, solve_rows
from hcopt.allocation.linearise import FAR, apply_point, renew_rows
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import copy_into, inner
from hcopt.numerics.arrays import Bools, Floats
from hcopt.states.judge import NO_SOLUTION, Cases, Probe

_MOST_ROUNDS = 80
_CLOSING_ROUNDS = 20  # in these last ones every move limit is halved, which ends at a point that holds
CALM_ROUNDS = 3  # without a new limit, before all steps are shortened together
_CALM_ROUNDS, _FREE_ROUNDS = 2, 12  # so many without a new limit, or so many in all, before a column's is
_NO_MOVE = 1e-9  # of a column's first step
_CONVERGED = 5e-5  # of the score
_FIRST_TANGENT_ERROR = 0.05  # of the score


@bundle
class TrustRegion(NamedTuple):
    """A trust region, as a move limit for each column. All arrays have shape (columns,)."""

    centre: Floats  # the last point that was not far beyond the limits
    reach: Floats  # how far above the centre a column may go; it may always fall
    last_move: Floats
    best: Floats  # the best point so far at which every active state holds


def empty_trust_region(controls: Controls) -> TrustRegion:
    return TrustRegion(*np.zeros((4, len(controls.upper))))


@kernel
def score_at_point(controls: Controls, active: ActiveSet) -> float:
    """Set the point's excess columns to the true excess, and give its objective."""
    for period in range(len(active.worst)):
        active.point[controls.column[period, -1]] = controls.excess_weight * active.worst[period]
    return inner(controls.objective, active.point)


@inlined
def has_converged(score: float, promised: float, tolerance: float) -> bool:
    """Whether the linear program promises no more than the point scores. An excess need be known only roughly."""
    return score >= promised - (tolerance * promised + 1e-7 if promised > -1e-6 else -0.01 * promised)


@kernel
def successive_lp(
    cases: Cases,
    controls: Controls,
    probe: Probe,
    active: ActiveSet,
    lp: LazyProgram,
    region: TrustRegion,
    cutoff: float,
    stop: Bools,
) -> float:
    """Move the applied point to a local optimum and give its score, or stop with one that is not above `cutoff`."""
    program = lp.program
    _open_region(controls, active, region)
    best, previous, calm = -np.inf, np.nan, 0
    for done in range(_MOST_ROUNDS):
        calm = 0 if renew_rows(cases, controls, probe, active) else calm + 1
        score, excess = score_at_point(controls, active), _largest(active.worst)
        if excess == 0 and score > best:
            best = score
            copy_into(region.best, active.point)
        if done == _MOST_ROUNDS - 1 or stop[0]:
            break
        if excess == NO_SOLUTION:
            if not _step_back(controls, active, region):
                break
            apply_point(cases, controls, active.point, probe)
            continue
        if excess < FAR:
            copy_into(region.centre, active.point)
        if done >= _MOST_ROUNDS - _CLOSING_ROUNDS or (excess >= FAR and calm >= _CALM_ROUNDS):
            _shorten(region)
        for column in range(len(controls.upper)):
            program.upper[column] = min(controls.upper[column], region.centre[column] + region.reach[column])
        for period in range(len(active.worst)):
            program.upper[controls.column[period, -1]] = controls.upper[controls.column[period, -1]]
        if not solve_rows(cases, controls, active, lp, stop):
            break
        promised = inner(controls.objective, program.value)
        if has_converged(score, promised, _CONVERGED) and (excess == 0 or promised < 0):
            break
        may_shrink = calm >= _CALM_ROUNDS or done >= _FREE_ROUNDS
        is_held_back = _adapt(controls, active, region, program.value, excess < FAR, may_shrink)
        # A voltage's tangent is on the safe side, so a first promise can be too low; later ones converge fast.
        doubt = 2 * abs(promised - previous) if done else _FIRST_TANGENT_ERROR * promised if promised > 0 else np.inf
        if promised + doubt <= cutoff and not is_held_back:
            return promised
        previous = promised
        copy_into(active.point, program.value)
        apply_point(cases, controls, active.point, probe)
    if best > -np.inf and (excess > 0 or score < best - _CONVERGED * best):
        copy_into(active.point, region.best)
        apply_point(cases, controls, active.point, probe)
        active.worst[:] = 0.0
        return best
    if excess == NO_SOLUTION:
        return -np.inf
    # However small it is, a point with an excess must not outscore one that holds.
    return min(score, -EXCESS_PENALTY_MW * controls.excess_weight * excess) if excess > 0 else score


@inlined
def _largest(values: Floats) -> float:
    largest = 0.0
    for value in values:
        largest = max(largest, value)
    return largest


@kernel
def _open_region(controls: Controls, active: ActiveSet, region: TrustRegion) -> None:
    copy_into(region.centre, active.point)
    region.last_move[:] = 0.0
    for column in range(len(region.reach)):
        region.reach[column] = max(controls.step[column], active.point[column] / 4)


@kernel
def _adapt(
    controls: Controls, active: ActiveSet, region: TrustRegion, target: Floats, may_grow: bool, may_shrink: bool
) -> bool:
    """Lengthen the steps of columns that keep their course, and shorten those of columns that turn round.

    Curvature would make those hop between corners for ever. True if a column is held back by its first limit.
    """
    is_held_back = False
    for column in range(len(region.reach)):
        move, last = target[column] - active.point[column], region.last_move[column]
        if move * last < 0 and may_shrink:
            region.reach[column] = min(region.reach[column], max(abs(move), abs(last))) / 2
        elif controls.upper[column] > target[column] >= region.centre[column] + region.reach[column]:
            is_held_back |= region.reach[column] >= controls.step[column]
            if last > 0 and may_grow:
                region.reach[column] *= 1.5
        if abs(move) > _NO_MOVE * controls.step[column]:
            region.last_move[column] = move
    return is_held_back


@inlined
def _shorten(region: TrustRegion) -> None:
    for column in range(len(region.reach)):
        region.reach[column] /= 2


@kernel
def _step_back(controls: Controls, active: ActiveSet, region: TrustRegion) -> bool:
    """From a point with no power flow, go halfway to the centre, or from that to rest. False if it is at rest."""
    for period in range(len(active.worst)):
        active.point[controls.column[period, -1]] = region.centre[controls.column[period, -1]] = 0.0
    has_moved, is_at_rest = False, _largest(active.point) == 0
    for column in range(len(active.point)):
        has_moved |= active.point[column] != region.centre[column]
    if has_moved:
        _shorten(region)
    else:
        region.centre[:] = 0.0
    for column in range(len(active.point)):
        active.point[column] = (active.point[column] + region.centre[column]) / 2 if has_moved else 0.0
    return not is_at_rest
