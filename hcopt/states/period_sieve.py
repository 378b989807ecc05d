"""The sieve with periods in its lanes. A state keeps its tree through them, so it is grown only once."""

from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import NO_FAULT
from hcopt.flow.lanes import WIDTH
from hcopt.flow.sweep import start_flat
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Complexes, record
from hcopt.states.cases import Cases
from hcopt.states.evaluation import FlowSpace, case_restorations, grow_whole_zones
from hcopt.states.layout import NO_TIE
from hcopt.states.sieve import Sieve, empty_sieve, is_clear, set_up, sieve_follows, sift

_UNDISTURBED = -2  # in place of a fault: the normal topology, with the demand and the limits of a fault
_NOTHING = -3

_IN_HAND = record(slot="i8", fault="i8", tie="i8", first_period="i8")


@bundle
class PeriodSieve(NamedTuple):
    sieve: Sieve
    demand: Complexes  # (2, periods in whole vectors, nodes): with what the plan adds, without and with a fault
    floor: float
    is_calm: Bools  # (periods,): the zones that a fault leaves alone are clear
    in_hand: np.ndarray  # of _IN_HAND: (1,)


def has_lanes_to_fill(cases: Cases) -> bool:
    return len(cases.demand) >= WIDTH and not cases.grid.regulation.is_active and not len(cases.grid.meters)


def period_sieve(cases: Cases, space: FlowSpace, floor: float) -> PeriodSieve:
    """For what the workspace adds now. Nothing is tolerated in it."""
    periods, nodes = cases.demand.shape
    demand = np.zeros((2, periods + -periods % WIDTH, nodes), complex)
    np.add(cases.demand, space.added.transpose(1, 0, 2), out=demand[:, :periods])
    in_hand = np.array([(0, _NOTHING, NO_TIE, 0)], _IN_HAND)
    return PeriodSieve(empty_sieve(nodes), demand, floor, np.zeros(periods, bool), in_hand)


def clear_cases(cases: Cases, space: FlowSpace, floor: float) -> Bools:
    """By case, in a workspace of one topology: with whichever restoration, it is clear."""
    clear = np.zeros((len(cases.demand), len(cases.grid.faults) + 1), bool)
    if has_lanes_to_fill(cases):
        _mark_clear(cases, space, period_sieve(cases, space, floor), clear)
    return clear.ravel()


@kernel
def find_calm(cases: Cases, space: FlowSpace, periods: PeriodSieve) -> None:
    for period in range(len(periods.is_calm) if len(cases.grid.faults) else 0):
        periods.is_calm[period] = _is_clear(cases, space, periods, period, _UNDISTURBED, NO_TIE)


@inlined
def is_clear_in(cases: Cases, space: FlowSpace, periods: PeriodSieve, period: int, fault: int, tie: int) -> bool:
    """After `find_calm`. It is quickest for one state, period after period."""
    may_be = periods.is_calm[period] if fault != NO_FAULT else sieve_follows(cases, space, 0)
    return may_be and _is_clear(cases, space, periods, period, fault, tie)


@inlined
def _is_clear(cases: Cases, space: FlowSpace, periods: PeriodSieve, period: int, fault: int, tie: int) -> bool:
    in_hand, slot, lane = periods.in_hand[0], space.layouts.slot[period], period % WIDTH
    if in_hand.slot != slot or in_hand.fault != fault or in_hand.tie != tie:
        _take_state(cases, space, periods, period, fault, tie)
    if in_hand.first_period != period - lane:
        in_hand.first_period = period - lane
        sift(periods.sieve, periods.demand[int(fault != NO_FAULT)], period - lane)
    return is_clear(periods.sieve, lane, 0.0)


@kernel
def _take_state(cases: Cases, space: FlowSpace, periods: PeriodSieve, period: int, fault: int, tie: int) -> None:
    in_hand, slot = periods.in_hand[0], space.layouts.slot[period]
    in_hand.slot, in_hand.fault, in_hand.tie, in_hand.first_period = slot, fault, tie, -1
    space.wanted[: space.layouts.zone_count[slot]] = fault < 0
    grow_whole_zones(cases, space, period, max(fault, NO_FAULT), tie, space.wanted)
    start_flat(space.tree)
    set_up(cases, space, int(fault != NO_FAULT), periods.floor, periods.sieve)


@kernel
def _mark_clear(cases: Cases, space: FlowSpace, periods: PeriodSieve, clear: Bools) -> None:
    find_calm(cases, space, periods)
    for column in range(clear.shape[1]):
        clear[:, column] = True
        for tie in case_restorations(cases, space, column):
            for period in range(len(clear)):
                if clear[period, column]:
                    clear[period, column] = is_clear_in(cases, space, periods, period, column - 1, tie)
