"""Sequential linear programming over the states that are held, inside a kernel."""

from typing import NamedTuple

import numpy as np

from hcopt.arrays import Bools, Floats, Ints
from hcopt.bundles import bundle
from hcopt.jit import inlined, kernel
from hcopt.screening.controls import EXCESS_PENALTY_MW, Controls
from hcopt.screening.pool import ROWS, Pool
from hcopt.screening.rows import activity, apply_point, renew_rows, spread_over_columns
from hcopt.simplex import OPTIMAL, Program, add_row, copy_into, drop_rows, empty_program, inner, solve
from hcopt.states.judge import NO_SOLUTION, Cases, Probe, split_case

_MOST_ROUNDS = 40
CALM_ROUNDS = 3  # without a new limit, before steps are shortened
_SETTLED = 5e-5  # of the score
_FIRST_TANGENT_ERROR = 0.05  # of the score


@bundle
class Solver(NamedTuple):
    program: Program
    source: Ints  # (program rows,): the pool's row, or -1 for a rule
    taken: Bools  # (pool rows + periods * rules,): is in the program


def empty_solver(controls: Controls, pool: Pool) -> Solver:
    most_rows = len(pool.rows) + controls.rules.shape[0] * controls.rules.shape[1]
    program = empty_program(most_rows, len(controls.upper))
    program.objective[:] = controls.gain
    return Solver(program, np.zeros(most_rows, np.int64), np.zeros(most_rows, bool))


@kernel
def score_at_point(controls: Controls, pool: Pool) -> float:
    """Set the point's excess columns to the true excess, and give its objective."""
    for period in range(len(pool.worst)):
        pool.point[controls.column[period, -1]] = pool.worst[period]
    return inner(controls.gain, pool.point)


@inlined
def has_settled(score: float, promised: float, tolerance: float) -> bool:
    """Whether the linear program promises no more than the point scores. An excess need be known only roughly."""
    return score >= promised - (tolerance * promised + 1e-7 if promised > -1e-6 else -0.01 * promised)


@kernel
def settle(
    cases: Cases, controls: Controls, probe: Probe, pool: Pool, solver: Solver, cutoff: float, stop: Bools
) -> float:
    """Move the applied point to a local optimum and give its score, or stop with one that is not above `cutoff`."""
    program, columns = solver.program, len(controls.upper)
    previous, reach, calm = np.nan, np.inf, 0
    for done in range(_MOST_ROUNDS):
        calm = 0 if renew_rows(cases, controls, probe, pool) else calm + 1
        score = score_at_point(controls, pool)
        if score <= -NO_SOLUTION * EXCESS_PENALTY_MW / 2:
            return -np.inf
        if done == _MOST_ROUNDS - 1 or stop[0]:
            break
        if calm < CALM_ROUNDS:
            reach = np.inf
        for column in range(columns):
            bounded = controls.gain[column] != -EXCESS_PENALTY_MW
            program.upper[column] = min(controls.upper[column], pool.point[column] + reach if bounded else np.inf)
        if _solve_rows(cases, controls, pool, solver) != OPTIMAL:
            break
        promised = inner(controls.gain, program.value)
        if has_settled(score, promised, _SETTLED):
            break
        # A voltage's tangent is on the safe side, so a first promise can be too low; later ones converge fast.
        doubt = 2 * abs(promised - previous) if done else _FIRST_TANGENT_ERROR * promised if promised > 0 else np.inf
        if promised + doubt <= cutoff:
            return promised
        previous, step = promised, 0.0
        for column in range(columns):
            step = max(step, program.value[column] - pool.point[column])
        reach = min(step, reach) / 2  # curvature can make the optimum hop between corners for ever
        copy_into(pool.point, program.value)
        apply_point(cases, controls, pool.point, probe)
    for excess in pool.worst:  # however small it is, a point with an excess must not outscore one that holds
        if excess > 0:
            score = min(score, -EXCESS_PENALTY_MW * excess)
    return score


@kernel
def _solve_rows(cases: Cases, controls: Controls, pool: Pool, solver: Solver) -> int:
    """Solve over all rows and rules. The tableau gets those that bound last time, and then those that are broken."""
    program, row_count = solver.program, pool.counts[ROWS]
    periods, rules = controls.rules.shape[:2]
    drop_rows(program)
    solver.taken[: row_count + periods * rules] = False
    status, first = OPTIMAL, True
    while status == OPTIMAL:
        before = program.row_count[0]
        for index in range(row_count):
            row, gradient = pool.rows[index], pool.gradient[index]
            columns = controls.column[split_case(cases, row.case)[0]]
            if not solver.taken[index] and (
                row.dual > 0 if first else activity(gradient, columns, program.value) > row.bound + 1e-9
            ):
                _take(solver, gradient, columns, row.bound, index, index)
        for index in range(periods * rules):
            period, rule = index // rules, index % rules
            coefficients, columns, bound = (
                controls.rules[period, rule],
                controls.column[period],
                controls.rule_bound[rule],
            )
            beyond = activity(coefficients, columns, pool.point if first else program.value) - bound
            if not solver.taken[row_count + index] and beyond > (-1e-9 if first and bound > 0 else 1e-9):
                _take(solver, coefficients, columns, bound, row_count + index, -1)
        if program.row_count[0] == before and not first:
            break
        status, first = solve(program), False
    for index in range(row_count):
        pool.rows[index].dual = 0.0
    for index in range(program.row_count[0]):
        if solver.source[index] >= 0:
            pool.rows[solver.source[index]].dual = program.multiplier[index]
    return status


@inlined
def _take(solver: Solver, coefficients: Floats, columns: Ints, bound: float, number: int, source: int) -> None:
    program = solver.program
    spread_over_columns(coefficients, columns, program.matrix[program.row_count[0]])
    solver.taken[number], solver.source[program.row_count[0]] = True, source
    add_row(program, bound)
