"""The violations that the network has as built, which a plan may keep."""

from typing import NamedTuple

import numpy as np

from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Bools, Floats
from hcopt.states.cases import ALLOWANCE, Cases, split_case, strict_cases
from hcopt.states.evaluation import (
    NO_SOLUTION,
    FlowSpace,
    case_restorations,
    evaluate,
    find_violated_zones,
    make_space,
    readings_of,
)
from hcopt.states.limits import ROUNDING
from hcopt.states.period_sieve import clear_cases

GROWTH = 0.01
"""How much worse an existing violation may get: 0.001 p.u., or 1 % loading."""

_NO_VIOLATION = 1e-8  # a violation up to this may stay, but not grow
EQUAL_SUMS = 1e-4


class _Sums(NamedTuple):
    weight: Floats  # (limits,)
    worst: Floats  # (limits,): zero between cases
    summed: Floats  # by restoration
    is_clear: Bools  # (cases,): known to have no violation


def with_allowances(strict: Cases, weight: Floats) -> Cases:
    """The same cases, tolerating what is broken as built. `weight` says how often each limit counts."""
    space = make_space(strict, strict.grid.graph.built[None], np.zeros(len(strict.demand), np.int64))
    scratch = _Sums(weight, np.zeros(len(weight)), np.zeros(len(space.options)), clear_cases(strict, space, ROUNDING))
    buffer = np.zeros(len(weight) + 65_536, ALLOWANCE)
    found = strict_cases(strict.grid, strict.demand, strict.pv, strict.limits)._replace(allowances=buffer)
    parts, case = [], 0
    while case < len(strict.unsolved):
        case, count = _collect(strict, space, scratch, case, found)
        parts.append(buffer[:count].copy())
    return found._replace(allowances=np.concatenate(parts, dtype=ALLOWANCE))


@kernel
def _collect(strict: Cases, space: FlowSpace, scratch: _Sums, case: int, found: Cases) -> tuple[int, int]:
    """Go on from `case` until the buffer may be full. Returns the next case, and the allowances written."""
    count = 0
    while case < len(strict.unsolved) and count + len(scratch.weight) <= len(found.allowances):
        if scratch.is_clear[case]:
            found.first_allowance[case + 1], case = found.first_allowance[case], case + 1
            continue
        period = split_case(strict, case)[0]
        if not space.is_prepared[period]:
            find_violated_zones(strict, space, period)
        options, least = case_restorations(strict, space, case), np.inf
        for option, tie in enumerate(options):
            solved = evaluate(strict, space, case, tie, ROUNDING) != NO_SOLUTION
            scratch.summed[option] = _summed_violation(space, scratch) if solved else np.inf
            least = min(least, scratch.summed[option])
        found.unsolved[case] = least == np.inf
        before = count
        for option, tie in enumerate(options):
            if 0 < scratch.summed[option] < np.inf and scratch.summed[option] <= least + EQUAL_SUMS:
                evaluate(strict, space, case, tie, ROUNDING)
                for reading in readings_of(space):
                    if scratch.worst[reading.limit] == 0:
                        found.allowances[count].limit = reading.limit
                        count += 1
                    scratch.worst[reading.limit] = max(scratch.worst[reading.limit], reading.violation)
        for allowance in found.allowances[before:count]:
            violation = scratch.worst[allowance.limit]
            allowance.violation = violation + GROWTH if violation > _NO_VIOLATION else violation
            scratch.worst[allowance.limit] = 0.0
        found.first_allowance[case + 1] = found.first_allowance[case] + count - before
        case += 1
    return case, count


@kernel
def _summed_violation(space: FlowSpace, scratch: _Sums) -> float:
    """A branch has a reading at each end, and counts with the larger."""
    total = 0.0
    for reading in readings_of(space):
        if reading.violation > scratch.worst[reading.limit]:
            total += scratch.weight[reading.limit] * (reading.violation - scratch.worst[reading.limit])
            scratch.worst[reading.limit] = reading.violation
    for reading in readings_of(space):
        scratch.worst[reading.limit] = 0.0
    return total
