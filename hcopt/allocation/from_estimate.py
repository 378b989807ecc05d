"""The exact evaluation of a topology that comes with an estimate of its capacities."""

import numpy as np

from hcopt.allocation.evaluator import Allocation, Evaluator
from hcopt.numerics.arrays import Bools, Floats
from hcopt.states.check import check_cases


def evaluate_from_estimate(
    evaluator: Evaluator, closed: Bools, capacity_mw: Floats, cutoff: float = -np.inf
) -> Allocation | None:
    """In every slot. A fault is restored by the tie that suits the estimate best, which spares the search for ties."""
    topologies, start = np.tile(closed, (evaluator.slot_count, 1)), evaluator.fresh_outcome()
    start.point[: len(capacity_mw)] = capacity_mw
    estimated = evaluator.space_at(Allocation(topologies, 0.0, start, complete=False))
    start.tie[:] = check_cases(evaluator.cases, estimated).tie.ravel()
    np.minimum(start.point, evaluator.controls.upper, out=start.point)
    return evaluator.evaluate(topologies, start, cutoff, most_nodes=0)
