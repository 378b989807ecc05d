"""The exact evaluation of a topology that comes with an estimate of its capacities."""

import numpy as np

from hcopt.allocation.evaluator import CANDIDATE_NODES, Allocation, Evaluator
from hcopt.allocation.resources import Resources
from hcopt.numerics.arrays import Bools, Floats
from hcopt.states.check import check_cases

_FAR_OFF = 0.2  # a violation at the estimate


def widened(evaluator: Evaluator, resources: Resources, capacity_mw: Floats) -> Evaluator:
    """The evaluator, with the estimate's sites added to its shortlist if it has one."""
    movable = evaluator.movable | resources.controls_of(capacity_mw > 0)
    return evaluator if (movable == evaluator.movable).all() else evaluator.restricted_to(movable)


def evaluate_from_estimate(
    evaluator: Evaluator, closed: Bools, capacity_mw: Floats, cutoff: float
) -> Allocation | None:
    """In every slot. Unless the estimate is far off, a fault gets the tie that suits it best, which spares a search."""
    topologies, start = np.tile(closed, (evaluator.slot_count, 1)), evaluator.fresh_outcome()
    start.point[: len(capacity_mw)] = capacity_mw
    verdict = check_cases(evaluator.cases, evaluator.space_at(Allocation(topologies, 0.0, start, complete=False)))
    start.tie[:] = verdict.tie.ravel()
    np.minimum(start.point, evaluator.controls.upper, out=start.point)
    found = evaluator.evaluate(topologies, start, cutoff, most_nodes=0)
    if verdict.violation.max() > _FAR_OFF:
        found = evaluator.evaluate(topologies, start, found.score if found else cutoff, CANDIDATE_NODES) or found
    return found
