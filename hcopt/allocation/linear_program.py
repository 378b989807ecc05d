"""The linear program over the active rows. Few of them bind, so the tableau gets a row only when it is needed."""

from typing import NamedTuple

import numpy as np

from hcopt.allocation.active_set import ROWS, ActiveSet
from hcopt.allocation.controls import Controls
from hcopt.allocation.linearise import activity, spread_over_columns
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel, vector_kernel
from hcopt.kernels.simplex import OPTIMAL, Program, add_row, drop_rows, empty_program, inner, solve
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.states.cases import Cases, split_case

_BROKEN = 1e-9
_NEAR_WORST = 0.7  # of the worst in its case: a row that is broken by less may be mended along with that one


@bundle
class LazyProgram(NamedTuple):
    program: Program
    source: Ints  # (program rows,): the active row, or -1 for a rule
    taken: Bools  # (active rows + periods * rules,): is in the program
    settings: Floats  # (periods, controls): scratch
    beyond: Floats  # (active rows,): scratch
    worst_of_case: Floats  # (cases,): scratch


def empty_lazy_program(controls: Controls, active: ActiveSet) -> LazyProgram:
    most_rows = len(active.rows) + controls.rules.shape[0] * controls.rules.shape[1]
    program = empty_program(most_rows, len(controls.upper))
    program.objective[:] = controls.objective
    return LazyProgram(
        program=program,
        source=np.zeros(most_rows, np.int64),
        taken=np.zeros(most_rows, bool),
        settings=np.zeros(controls.column.shape),
        beyond=np.zeros(len(active.rows)),
        worst_of_case=np.zeros(len(active.level)),
    )


@kernel
def solve_rows(cases: Cases, controls: Controls, active: ActiveSet, lp: LazyProgram, stop: Bools) -> bool:
    """Solve over all rows and rules, beginning with those that bound last time. False if that fails or is stopped."""
    program, row_count = lp.program, active.counts[ROWS]
    drop_rows(program)
    lp.taken[: row_count + controls.rules.shape[0] * controls.rules.shape[1]] = False
    for index in range(row_count):
        if 0 < active.rows[index].dual < np.inf:
            _take_row(cases, controls, active, lp, index)
    _take_rules(controls, lp, row_count, active.point, True)
    status = solve(program)
    while status == OPTIMAL and not stop[0]:
        before = program.row_count[0]
        _take_broken_rows(cases, controls, active, lp)
        _take_rules(controls, lp, row_count, program.value, False)
        if program.row_count[0] == before:
            break
        status = solve(program)
    for index in range(row_count):
        active.rows[index].dual = 0.0
    for index in range(program.row_count[0]):
        if lp.source[index] >= 0:
            active.rows[lp.source[index]].dual = program.multiplier[index]
    return status == OPTIMAL and not stop[0]


@vector_kernel
def _take_broken_rows(cases: Cases, controls: Controls, active: ActiveSet, lp: LazyProgram) -> None:
    for period in range(len(controls.column)):
        for control, column in enumerate(controls.column[period]):
            lp.settings[period, control] = lp.program.value[column] if column >= 0 else 0.0
    for index in range(active.counts[ROWS]):
        lp.worst_of_case[active.rows[index].case] = 0.0
    for index in range(active.counts[ROWS]):
        row = active.rows[index]
        lp.beyond[index] = 0.0
        if not lp.taken[index]:
            settings = lp.settings[split_case(cases, row.case)[0]]
            lp.beyond[index] = inner(active.gradient[index], settings) - row.bound
            lp.worst_of_case[row.case] = max(lp.worst_of_case[row.case], lp.beyond[index])
    for index in range(active.counts[ROWS]):
        if lp.beyond[index] > max(_BROKEN, _NEAR_WORST * lp.worst_of_case[active.rows[index].case]):
            _take_row(cases, controls, active, lp, index)


@kernel
def _take_rules(controls: Controls, lp: LazyProgram, row_count: int, point: Floats, tight_too: bool) -> None:
    periods, rules = controls.rules.shape[:2]
    for index in range(periods * rules):
        period, rule = index // rules, index % rules
        coefficients, columns, bound = controls.rules[period, rule], controls.column[period], controls.rule_bound[rule]
        least = -_BROKEN if tight_too and bound > 0 else _BROKEN
        if not lp.taken[row_count + index] and activity(coefficients, columns, point) - bound > least:
            _take(lp, coefficients, columns, bound, row_count + index, -1)


@kernel
def _take_row(cases: Cases, controls: Controls, active: ActiveSet, lp: LazyProgram, index: int) -> None:
    columns = controls.column[split_case(cases, active.rows[index].case)[0]]
    _take(lp, active.gradient[index], columns, active.rows[index].bound, index, index)


@inlined
def _take(lp: LazyProgram, coefficients: Floats, columns: Ints, bound: float, number: int, source: int) -> None:
    program = lp.program
    spread_over_columns(coefficients, columns, program.matrix[program.row_count[0]])
    lp.taken[number], lp.source[program.row_count[0]] = True, source
    add_row(program, bound)
