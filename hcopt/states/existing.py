"""The violations that the network has as built, which a plan may keep."""

from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import NO_FAULT
from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Floats
from hcopt.states.cases import ALLOWANCE, Cases, split_case, strict_cases
from hcopt.states.judge import NO_SOLUTION, Probe, case_restorations, find_loud_zones, judge, make_probe, readings_of
from hcopt.states.limits import ROUNDING

GROWTH = 0.01
"""How much worse an existing violation may get: 0.001 p.u., or 1 % loading."""

_NO_VIOLATION = 1e-8  # an excess up to this may stay, but not grow
_EQUAL_SUMS = 1e-4


class _Scratch(NamedTuple):
    weight: Floats  # (limits,)
    worst: Floats  # (limits,): zero between cases
    summed: Floats  # by restoration


def with_allowances(strict: Cases, weight: Floats) -> Cases:
    """The same cases, tolerating what is broken as built. `weight` says how often each limit counts."""
    probe = make_probe(strict, strict.grid.graph.built[None], np.zeros(len(strict.demand), np.int64))
    scratch = _Scratch(weight, np.zeros(len(weight)), np.zeros(len(probe.options)))
    buffer = np.zeros(len(weight) + 65_536, ALLOWANCE)
    found = strict_cases(strict.grid, strict.demand, strict.limits)._replace(allowances=buffer)
    parts, case = [], 0
    while case < len(strict.unsolved):
        case, count = _collect(strict, probe, scratch, case, found)
        parts.append(buffer[:count].copy())
    return found._replace(allowances=np.concatenate(parts, dtype=ALLOWANCE))


@kernel
def _collect(strict: Cases, probe: Probe, scratch: _Scratch, case: int, found: Cases) -> tuple[int, int]:
    """Go on from `case` until the buffer may be full. Returns the next case, and the allowances written."""
    count = 0
    while case < len(strict.unsolved) and count + len(scratch.weight) <= len(found.allowances):
        period, fault = split_case(strict, case)
        if fault == NO_FAULT:
            find_loud_zones(strict, probe, period)
        options, least = case_restorations(strict, probe, case), np.inf
        for option, tie in enumerate(options):
            solved = judge(strict, probe, case, tie, ROUNDING) != NO_SOLUTION
            scratch.summed[option] = _summed_excess(probe, scratch) if solved else np.inf
            least = min(least, scratch.summed[option])
        found.unsolved[case] = least == np.inf
        before = count
        for option, tie in enumerate(options):
            if 0 < scratch.summed[option] < np.inf and scratch.summed[option] <= least + _EQUAL_SUMS:
                judge(strict, probe, case, tie, ROUNDING)
                for reading in readings_of(probe):
                    if scratch.worst[reading.limit] == 0:
                        found.allowances[count].limit = reading.limit
                        count += 1
                    scratch.worst[reading.limit] = max(scratch.worst[reading.limit], reading.excess)
        for allowance in found.allowances[before:count]:
            excess = scratch.worst[allowance.limit]
            allowance.excess = excess + GROWTH if excess > _NO_VIOLATION else excess
            scratch.worst[allowance.limit] = 0.0
        found.first_allowance[case + 1] = found.first_allowance[case] + count - before
        case += 1
    return case, count


@kernel
def _summed_excess(probe: Probe, scratch: _Scratch) -> float:
    """A branch has a reading at each end, and counts with the larger."""
    total = 0.0
    for reading in readings_of(probe):
        if reading.excess > scratch.worst[reading.limit]:
            total += scratch.weight[reading.limit] * (reading.excess - scratch.worst[reading.limit])
            scratch.worst[reading.limit] = reading.excess
    for reading in readings_of(probe):
        scratch.worst[reading.limit] = 0.0
    return total
