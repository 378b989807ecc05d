"""Every period and fault of an operation, through the power flow."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from hcopt.kernels.cores import thread_count
from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.cases import Cases, split_case
from hcopt.states.compiled import CompiledStudy
from hcopt.states.contingencies import can_happen
from hcopt.states.evaluation import FlowSpace, best_tie, case_restorations, evaluate, find_violated_zones, limit_at
from hcopt.states.layout import NO_TIE
from hcopt.states.limits import ROUNDING
from hcopt.states.operation import Operation, space_of
from hcopt.states.period_sieve import PeriodSieve, find_calm, has_lanes_to_fill, is_clear_in, period_sieve

_NOT_OFFERED = -2  # in place of a tie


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
    verdict = _blank(len(system.study.horizon), system.cases_per_period)

    def check_chunk(chunk: Ints) -> None:
        cases, given = system.cases(chunk), None if ties is None else ties[chunk]
        found = check_cases(cases, space_of(system, operation, cases, chunk), floor, given)
        for whole, part in zip(verdict, found, strict=True):
            whole[chunk] = part

    with ThreadPoolExecutor(thread_count(threads)) as pool:
        list(pool.map(check_chunk, system.chunks()))
    return verdict


def check_cases(cases: Cases, space: FlowSpace, floor: float = ROUNDING, ties: Ints | None = None) -> Verdict:
    """As `check`, for what a workspace holds."""
    verdict = _blank(len(cases.demand), len(cases.grid.faults) + 1)
    verdict.tie[:], space.is_prepared[:] = NO_TIE if ties is None else ties, False
    if has_lanes_to_fill(cases):
        case = _sift_and_check(cases, space, period_sieve(cases, space, floor), ties is not None, verdict)
    else:
        case = _check(cases, space, floor, ties is not None, verdict)
    if case >= 0:
        period = case // verdict.tie.shape[1]
        raise ValueError(f"in period {period} of those checked, a fault's restoration feeds nothing")
    return verdict


def _blank(*shape: int) -> Verdict:
    return Verdict(np.full(shape, -np.inf), np.full(shape, NO_TIE), np.full(shape, -1, np.int32))


@kernel
def _check(cases: Cases, space: FlowSpace, floor: float, ties_given: bool, verdict: Verdict) -> int:
    """Returns a case whose given tie is none of its restorations, or -1."""
    for case in range(len(cases.unsolved)):
        if not _check_case(cases, space, case, floor, ties_given, verdict):
            return case
    return -1


@kernel
def _sift_and_check(cases: Cases, space: FlowSpace, periods: PeriodSieve, ties_given: bool, verdict: Verdict) -> int:
    """As `_check`, fault by fault. A period that has the topology and the tie of the one before goes to the sieve."""
    slot, each = space.layouts.slot, len(cases.grid.faults) + 1
    find_calm(cases, space, periods)
    for column in range(each):
        for period in range(len(slot)):
            tie, is_alike = verdict.tie[max(period - 1, 0), column], period > 0 and slot[period] == slot[period - 1]
            if is_alike and verdict.violation[period - 1, column] == -np.inf:
                continue
            if not is_alike or (ties_given and tie != verdict.tie[period, column]):
                tie = _first_tie(cases, space, period * each + column, ties_given, verdict)
            if tie != _NOT_OFFERED and is_clear_in(cases, space, periods, period, column - 1, tie):
                verdict.violation[period, column], verdict.tie[period, column] = periods.floor, tie
            elif not _check_case(cases, space, period * each + column, periods.floor, ties_given, verdict):
                return period * each + column
    return -1


@kernel
def _first_tie(cases: Cases, space: FlowSpace, case: int, ties_given: bool, verdict: Verdict) -> int:
    """The given one. Or else the last period's, so that a restoration changes only when it must, or the first."""
    period, fault = split_case(cases, case)
    if not can_happen(cases.grid, space.layouts, space.layouts.slot[period], fault):
        return _NOT_OFFERED
    options, wanted = case_restorations(cases, space, case), verdict.tie[max(period - 1 + ties_given, 0), fault + 1]
    for tie in options:
        if tie == wanted:
            return wanted
    return _NOT_OFFERED if ties_given else options[0]


@kernel
def _check_case(cases: Cases, space: FlowSpace, case: int, floor: float, ties_given: bool, verdict: Verdict) -> bool:
    period, fault = split_case(cases, case)
    if not can_happen(cases.grid, space.layouts, space.layouts.slot[period], fault):
        return True
    if not space.is_prepared[period]:
        find_violated_zones(cases, space, period)
    at, tie = (period, fault + 1), _first_tie(cases, space, case, ties_given, verdict)
    if not ties_given:
        verdict.violation[at], verdict.tie[at], verdict.limit[at] = best_tie(cases, space, case, tie, floor)
    elif tie != _NOT_OFFERED:
        verdict.violation[at] = evaluate(cases, space, case, tie, floor)
        verdict.limit[at] = limit_at(space, verdict.violation[at])
    return tie != _NOT_OFFERED
