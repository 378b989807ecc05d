"""The linear program over a pool's rows. Few of them bind, so the tableau gets a row only when it is needed."""

from typing import NamedTuple

import numpy as np

from hcopt.allocation.active_set import ROWS, Pool
from hcopt.allocation.controls import Controls
from hcopt.allocation.linearise import activity, spread_over_columns
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel, vector_kernel
from hcopt.kernels.simplex import OPTIMAL, Program, add_row, drop_rows, empty_program, inner, solve
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.states.judge import Cases, split_case

_BROKEN = 1e-9
_NEAR_WORST = 0.7  # of the worst in its case: a row that is broken by less may be mended along with that one


@bundle
class Solver(NamedTuple):
    program: Program
    source: Ints  # (program rows,): the pool's row, or -1 for a rule
    taken: Bools  # (pool rows + periods * rules,): is in the program
    settings: Floats  # (periods, controls): scratch
    beyond: Floats  # (pool rows,): scratch
    worst_of_case: Floats  # (cases,): scratch, zero between calls


def empty_solver(controls: Controls, pool: Pool) -> Solver:
    most_rows = len(pool.rows) + controls.rules.shape[0] * controls.rules.shape[1]
    program = empty_program(most_rows, len(controls.upper))
    program.objective[:] = controls.gain
    return Solver(
        program=program,
        source=np.zeros(most_rows, np.int64),
        taken=np.zeros(most_rows, bool),
        settings=np.zeros(controls.column.shape),
        beyond=np.zeros(len(pool.rows)),
        worst_of_case=np.zeros(len(pool.level)),
    )


@kernel
def solve_rows(cases: Cases, controls: Controls, pool: Pool, solver: Solver, stop: Bools) -> bool:
    """Solve over all rows and rules, beginning with those that bound last time. False if that fails or is stopped."""
    program, row_count = solver.program, pool.counts[ROWS]
    drop_rows(program)
    solver.taken[: row_count + controls.rules.shape[0] * controls.rules.shape[1]] = False
    for index in range(row_count):
        if 0 < pool.rows[index].dual < np.inf:
            _take_row(cases, controls, pool, solver, index)
    _take_rules(controls, solver, row_count, pool.point, True)
    status = solve(program)
    while status == OPTIMAL and not stop[0]:
        before = program.row_count[0]
        _take_broken_rows(cases, controls, pool, solver)
        _take_rules(controls, solver, row_count, program.value, False)
        if program.row_count[0] == before:
            break
        status = solve(program)
    for index in range(row_count):
        pool.rows[index].dual = 0.0
    for index in range(program.row_count[0]):
        if solver.source[index] >= 0:
            pool.rows[solver.source[index]].dual = program.multiplier[index]
    return status == OPTIMAL and not stop[0]


@vector_kernel
def _take_broken_rows(cases: Cases, controls: Controls, pool: Pool, solver: Solver) -> None:
    for period in range(len(controls.column)):
        for control, column in enumerate(controls.column[period]):
            solver.settings[period, control] = solver.program.value[column] if column >= 0 else 0.0
    for index in range(pool.counts[ROWS]):
        row = pool.rows[index]
        solver.beyond[index] = 0.0
        if not solver.taken[index]:
            settings = solver.settings[split_case(cases, row.case)[0]]
            solver.beyond[index] = inner(pool.gradient[index], settings) - row.bound
            solver.worst_of_case[row.case] = max(solver.worst_of_case[row.case], solver.beyond[index])
    for index in range(pool.counts[ROWS]):
        if solver.beyond[index] > max(_BROKEN, _NEAR_WORST * solver.worst_of_case[pool.rows[index].case]):
            _take_row(cases, controls, pool, solver, index)
    for index in range(pool.counts[ROWS]):
        solver.worst_of_case[pool.rows[index].case] = 0.0


@kernel
def _take_rules(controls: Controls, solver: Solver, row_count: int, point: Floats, tight_too: bool) -> None:
    periods, rules = controls.rules.shape[:2]
    for index in range(periods * rules):
        period, rule = index // rules, index % rules
        coefficients, columns, bound = controls.rules[period, rule], controls.column[period], controls.rule_bound[rule]
        least = -_BROKEN if tight_too and bound > 0 else _BROKEN
        if not solver.taken[row_count + index] and activity(coefficients, columns, point) - bound > least:
            _take(solver, coefficients, columns, bound, row_count + index, -1)


@kernel
def _take_row(cases: Cases, controls: Controls, pool: Pool, solver: Solver, index: int) -> None:
    columns = controls.column[split_case(cases, pool.rows[index].case)[0]]
    _take(solver, pool.gradient[index], columns, pool.rows[index].bound, index, index)


@inlined
def _take(solver: Solver, coefficients: Floats, columns: Ints, bound: float, number: int, source: int) -> None:
    program = solver.program
    spread_over_columns(coefficients, columns, program.matrix[program.row_count[0]])
    solver.taken[number], solver.source[program.row_count[0]] = True, source
    add_row(program, bound)
