"""Periods with their faults, and the limits that are in force in each.

A case is a period with one fault or none, numbered `period * (faults + 1) + fault + 1`. A state is a case with its
restoration.
"""

from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import NO_FAULT, Grid
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints, record
from hcopt.states.limits import HIGH_VOLTAGE, LimitTable

ALLOWANCE = record(limit="i8", violation="f8")
_ANY_VIOLATION = 1e30  # finite, so that it can be taken back


@bundle
class Cases(NamedTuple):
    grid: Grid
    demand: Complexes  # (periods, nodes): as built, with vehicles at full power from arrival
    pv: Floats  # (periods,): what 1 MW of new PV can feed in
    limits: LimitTable
    first_allowance: Ints  # (cases + 1,)
    allowances: np.ndarray  # of ALLOWANCE: the violation tolerated because it exists as built
    unsolved: Bools  # (cases,): has no solution as built, and so keeps only its upper voltage limits

    def in_force(self, case: int) -> Floats:
        fill_limits(self, case, values := np.empty(len(self.limits.kind)))
        return values

    def strict(self, value: Floats) -> "Cases":
        """The same cases under other values of the limits, with nothing tolerated."""
        return strict_cases(self.grid, self.demand, self.pv, self.limits._replace(value=value))


def strict_cases(grid: Grid, demand: Complexes, pv: Floats, limits: LimitTable) -> Cases:
    count = len(demand) * (len(grid.faults) + 1)
    first_allowance, unsolved = np.zeros(count + 1, np.int64), np.zeros(count, bool)
    return Cases(grid, demand, pv, limits, first_allowance, np.zeros(0, ALLOWANCE), unsolved)


@inlined
def inverter_mw_per_mw(cases: Cases, period: int) -> float:
    """The capacity that follows the volt-var curve, for each MW that a plant can feed in. None does at night."""
    return 1 / cases.pv[period] if cases.pv[period] > 0 else 0.0


@inlined
def split_case(cases: Cases, case: int) -> tuple[int, int]:
    """A case's period and fault."""
    each = len(cases.grid.faults) + 1
    return case // each, case % each - 1


@inlined
def add_allowances(cases: Cases, case: int, times: float, values: Floats) -> None:
    """Add to `values` (limits,) what a case tolerates, or take it back with -1."""
    for index in range(cases.first_allowance[case], cases.first_allowance[case + 1]):
        values[cases.allowances[index].limit] += times * cases.allowances[index].violation
    for limit in range(len(values) if cases.unsolved[case] else 0):
        values[limit] += times * _ANY_VIOLATION * (cases.limits.kind[limit] != HIGH_VOLTAGE)


@kernel
def fill_limits(cases: Cases, case: int, values: Floats) -> None:
    """The value of each limit that is in force in a case."""
    copy_into(values, cases.limits.value[int(split_case(cases, case)[1] != NO_FAULT)])
    add_allowances(cases, case, 1.0, values)
