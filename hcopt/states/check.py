"""Every period and fault of an operation, through the power flow."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import NO_FAULT
from hcopt.kernels.jit import kernel, thread_count
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.cases import Cases, split_case
from hcopt.states.compiled import CompiledStudy
from hcopt.states.contingencies import can_happen
from hcopt.states.evaluation import FlowSpace, best_tie, case_restorations, evaluate, find_violated_zones, limit_at
from hcopt.states.layout import NO_TIE
from hcopt.states.limits import ROUNDING
from hcopt.states.operation import Operation, space_of


class Verdict(NamedTuple):
    """Arrays have shape (periods, faults + 1), with the normal state first."""

    violation: Floats  # the worst of each case, or the floor if that is more; minus infinity for an open branch's fault
    tie: Ints
    limit: Ints  # the one with that violation, or -1

    @property
    def holds(self) -> bool:
        return bool(self.violation.max() <= ROUNDING)


def check(
    system: CompiledStudy,
    operation: Operation,
    floor: float = ROUNDING,
    ties: Ints | None = None,
    threads: int | None = None,
) -> Verdict:
    """Evaluate the whole horizon.

    A fault is restored by its entry in `ties`. Without them it is by the tie with the least violation, and a violation
    of `floor` is as good as any.
    """

    def check_chunk(chunk: Ints) -> Verdict:
        cases = system.chunk_cases(chunk)
        return check_cases(
            cases, space_of(system, operation, cases, chunk), floor, None if ties is None else ties[chunk]
        )

    with ThreadPoolExecutor(thread_count(threads)) as pool:
        return Verdict(*map(np.concatenate, zip(*pool.map(check_chunk, system.chunks()), strict=True)))


def check_cases(cases: Cases, space: FlowSpace, floor: float = ROUNDING, ties: Ints | None = None) -> Verdict:
    """As `check`, for what a workspace holds."""
    shape = len(cases.demand), len(cases.grid.faults) + 1
    verdict = Verdict(
        np.full(shape, -np.inf), np.full(shape, NO_TIE) if ties is None else ties.copy(), np.full(shape, -1)
    )
    if (case := _check(cases, space, floor, ties is not None, verdict)) >= 0:
        raise ValueError(f"in period {case // shape[1]} of those checked, a fault's restoration feeds nothing")
    return verdict


@kernel
def _check(cases: Cases, space: FlowSpace, floor: float, ties_given: bool, verdict: Verdict) -> int:
    """Returns a case whose given tie is none of its restorations, or -1."""
    for case in range(len(cases.unsolved)):
        period, fault = split_case(cases, case)
        slot, at = space.layouts.slot[period], (period, fault + 1)
        if fault == NO_FAULT:
            find_violated_zones(cases, space, period)
        if not can_happen(cases.grid, space.layouts, slot, fault):
            continue
        if not ties_given:  # the last period's tie goes first, so that a restoration changes only when it must
            guess = verdict.tie[max(period - 1, 0), fault + 1]
            verdict.violation[at], verdict.tie[at], verdict.limit[at] = best_tie(cases, space, case, guess, floor)
            continue
        offered = False
        for tie in case_restorations(cases, space, case):
            offered |= tie == verdict.tie[at]
        if not offered:
            return case
        verdict.violation[at] = evaluate(cases, space, case, verdict.tie[at], floor)
        verdict.limit[at] = limit_at(space, verdict.violation[at])
    return -1
