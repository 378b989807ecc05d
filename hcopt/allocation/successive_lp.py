"""Successive linear programming within a trust region: linearise the active states, solve, move, and repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hcopt.allocation.active_set import ActiveSet
from hcopt.allocation.controls import VIOLATION_PENALTY_MW, Controls
from hcopt.allocation.linearise import FAR, apply_point
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import copy_into, inner
from hcopt.numerics.arrays import Floats
from hcopt.states.cases import Cases
from hcopt.states.evaluation import NO_SOLUTION, FlowSpace

_MOST_ROUNDS = 80
_CLOSING_ROUNDS = 20  # in these last ones every move limit is halved, which ends at a point that holds
_CALM_ROUNDS, _FREE_ROUNDS = 2, 12  # so many without a new limit, or so many in all, before a step is shortened
_NO_MOVE = 1e-9  # of a column's first step
_FIRST_TANGENT_ERROR = 0.05  # of the score


@bundle
class TrustRegion(NamedTuple):
    """A move limit for each column. All arrays have shape (columns,)."""

    centre: Floats  # the last point that was not far beyond the limits
    reach: Floats  # how far above the centre a column may go; it may always fall
    upper: Floats  # the columns' bounds in the next linear program
    target: Floats  # that program's solution
    last_move: Floats
    best: Floats  # the best point so far at which every active state holds


def empty_trust_region(controls: Controls) -> TrustRegion:
    return TrustRegion(*np.zeros((6, len(controls.upper))))


@kernel
def score_at_point(controls: Controls, active: ActiveSet) -> float:
    """Set the point's violation columns to the true violation, and give its objective."""
    for period in range(len(active.worst)):
        active.point[controls.column[period, -1]] = controls.violation_weight * active.worst[period]
    return inner(controls.objective, active.point)


@inlined
def _has_converged(score: float, promised: float, tolerance: float) -> bool:
    """Whether the linear program promises no more than the point scores. A violation need be known only roughly."""
    return score >= promised - (tolerance * promised + 1e-7 if promised > -1e-6 else -0.01 * promised)


@kernel
def move_to(cases: Cases, controls: Controls, point: Floats, active: ActiveSet, space: FlowSpace) -> None:
    """Change the point, in the power flow too."""
    copy_into(active.point, point)
    apply_point(cases, controls, point, space)


def successive_lp_with(
    linearise: Callable[[Any, Cases, Controls], int], solve: Callable[[Any, Cases, Controls], bool], tolerance: float
) -> Callable[[Any, Cases, Controls, float], float]:
    """The loop, for one kind of linear program. It can be compiled as a kernel, or run as it is.

    Both steps get a workspace that has an `active` set, a `space`, a trust `region` and a `stop` flag. `linearise`
    renews the rows, and counts the new limits. `solve` sets the region's target, or gives False.
    """

    def successive_lp(work: Any, cases: Cases, controls: Controls, cutoff: float) -> float:
        """Move the point to a local optimum and give its score, or stop with one that is not above `cutoff`."""
        active, space, region = work.active, work.space, work.region
        _open_region(controls, active, region)
        best, previous, calm = -np.inf, np.nan, 0
        for done in range(_MOST_ROUNDS):
            calm = 0 if linearise(work, cases, controls) else calm + 1
            score, violation = score_at_point(controls, active), _largest(active.worst)
            if violation == 0 and score > best:
                best = score
                copy_into(region.best, active.point)
            if done == _MOST_ROUNDS - 1 or work.stop[0]:
                break
            if violation == NO_SOLUTION:
                if not _step_back(cases, controls, active, space, region):
                    break
                continue
            if violation < FAR:
                copy_into(region.centre, active.point)
            must_shorten = done >= _MOST_ROUNDS - _CLOSING_ROUNDS or (violation >= FAR and calm >= _CALM_ROUNDS)
            _limit_moves(controls, region, must_shorten)
            if not solve(work, cases, controls):
                break
            promised = inner(controls.objective, region.target)
            if _has_converged(score, promised, tolerance) and (violation == 0 or promised < 0):
                break
            is_held_back = _adapt(
                controls, active, region, violation < FAR, calm >= _CALM_ROUNDS or done >= _FREE_ROUNDS
            )
            # A voltage's tangent is on the safe side, so a first promise can be too low; later ones converge fast.
            first_doubt = _FIRST_TANGENT_ERROR * promised if promised > 0 else np.inf
            if promised + (2 * abs(promised - previous) if done else first_doubt) <= cutoff and not is_held_back:
                return promised
            previous = promised
            move_to(cases, controls, region.target, active, space)
        if best > -np.inf and (violation > 0 or score < best - tolerance * best):
            move_to(cases, controls, region.best, active, space)
            active.worst[:] = 0.0
            return best
        if violation == NO_SOLUTION:
            return -np.inf
        # However small it is, a point with a violation must not outscore one that holds.
        return min(score, -VIOLATION_PENALTY_MW * controls.violation_weight * violation) if violation > 0 else score

    return successive_lp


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
def _adapt(controls: Controls, active: ActiveSet, region: TrustRegion, may_grow: bool, may_shrink: bool) -> bool:
    """Lengthen the steps of columns that keep their course, and shorten those of columns that turn round.

    Curvature would make those hop between corners for ever. True if a column is held back by its first limit.
    """
    is_held_back, target = False, region.target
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


@kernel
def _limit_moves(controls: Controls, region: TrustRegion, must_shorten: bool) -> None:
    for column in range(len(region.reach)):
        region.reach[column] /= 2 if must_shorten else 1
        region.upper[column] = min(controls.upper[column], region.centre[column] + region.reach[column])
    for column in controls.column[:, -1]:  # a violation has no move limit
        region.upper[column] = controls.upper[column]


@kernel
def _step_back(cases: Cases, controls: Controls, active: ActiveSet, space: FlowSpace, region: TrustRegion) -> bool:
    """From a point with no power flow, go halfway to the centre, or from that to rest. False if it is at rest."""
    for period in range(len(active.worst)):
        active.point[controls.column[period, -1]] = region.centre[controls.column[period, -1]] = 0.0
    has_moved, is_at_rest = False, _largest(active.point) == 0
    for column in range(len(active.point)):
        has_moved |= active.point[column] != region.centre[column]
    if has_moved:
        _limit_moves(controls, region, True)
    else:
        region.centre[:] = 0.0
    for column in range(len(active.point)):
        active.point[column] = (active.point[column] + region.centre[column]) / 2 if has_moved else 0.0
    apply_point(cases, controls, active.point, space)
    return not is_at_rest
