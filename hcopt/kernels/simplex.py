"""Small dense linear programs inside kernels, where a call to HiGHS would cost more than the solve.

    maximise objective . x    subject to    matrix x <= bound,    lower <= x <= upper

Every variable has two finite bounds, a row's value too, so any basis is dual feasible once each nonbasic variable
is at its better bound. One dual simplex therefore serves a cold start, a new row and a new objective alike.
"""

from typing import NamedTuple

import numpy as np

from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel, vector_kernel
from hcopt.numerics.arrays import Floats, Ints

OPTIMAL, INFEASIBLE, STALLED = range(3)

_FEASIBLE = 1e-9
_SMALLEST_PIVOT = 1e-9
_SUM_ERROR = 1e-11  # relative; far above the rounding of any sum that fits in memory here


@bundle
class Program(NamedTuple):
    """Variables are numbered columns first, then rows."""

    row_count: Ints  # (1,)
    matrix: Floats  # (most rows, columns)
    bound: Floats  # (most rows,)
    objective: Floats  # (columns,)
    lower: Floats  # (variables,)
    upper: Floats  # (variables,)
    value: Floats  # (variables,)
    multiplier: Floats  # (most rows,): the duals, or after INFEASIBLE a combination of rows that nothing satisfies
    tableau: Floats  # (most rows, columns): each basic variable in terms of the nonbasic ones
    reduced: Floats  # (columns,)
    basic: Ints  # (most rows,)
    nonbasic: Ints  # (columns,)
    ratio: Floats  # (columns,): scratch


def empty_program(most_rows: int, columns: int) -> Program:
    variables = columns + most_rows
    return Program(
        row_count=np.zeros(1, np.int64),
        matrix=np.zeros((most_rows, columns)),
        bound=np.zeros(most_rows),
        objective=np.zeros(columns),
        lower=np.zeros(variables),
        upper=np.zeros(variables),
        value=np.zeros(variables),
        multiplier=np.zeros(most_rows),
        tableau=np.zeros((most_rows, columns)),
        reduced=np.zeros(columns),
        basic=np.zeros(most_rows, np.int64),
        nonbasic=np.arange(columns),
        ratio=np.zeros(columns),
    )


@inlined
def inner(one: Floats, other: Floats) -> float:
    total = 0.0
    for index in range(len(one)):
        total += one[index] * other[index]
    return total


@inlined
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for index in range(len(target)):
        target[index] += factor * source[index]


@inlined
def copy_into(target: np.ndarray, source: np.ndarray) -> None:
    for index in range(len(target)):
        target[index] = source[index]


@kernel
def drop_rows(program: Program) -> None:
    program.row_count[0] = 0
    for column in range(len(program.nonbasic)):
        program.nonbasic[column] = column


@inlined
def has_room(program: Program) -> bool:
    return program.row_count[0] < len(program.bound)


@vector_kernel
def add_row(program: Program, bound: float) -> None:
    """Take in the row that the caller has written to `matrix[row_count]`."""
    row, columns = program.row_count[0], len(program.objective)
    coefficients, entry = program.matrix[row], program.tableau[row]
    least = 0.0
    for column in range(columns):
        least += min(coefficients[column] * program.lower[column], coefficients[column] * program.upper[column])
    _in_nonbasic_terms(program, coefficients, entry)
    program.bound[row] = program.upper[columns + row] = bound
    program.lower[columns + row] = min(least, bound) - 1.0
    program.basic[row] = columns + row
    program.row_count[0] += 1


@vector_kernel
def solve(program: Program) -> int:
    """Optimise from the present basis, for the present objective and bounds."""
    rows, columns = program.row_count[0], len(program.objective)
    value, point = program.value, program.ratio
    _in_nonbasic_terms(program, program.objective, program.reduced)
    for column in range(columns):
        variable = program.nonbasic[column]
        # A row that is indifferent stays tight; its other bound is only a formality.
        high = program.reduced[column] > (0.0 if variable < columns else -1e-12)
        point[column] = value[variable] = program.upper[variable] if high else program.lower[variable]
    for row in range(rows):
        value[program.basic[row]] = inner(program.tableau[row], point)
    for _ in range(100 + 10 * (rows + columns)):
        leaving, worst = -1, _FEASIBLE
        for row in range(rows):
            variable = program.basic[row]
            beyond = max(value[variable] - program.upper[variable], program.lower[variable] - value[variable])
            if beyond > worst:
                leaving, worst = row, beyond
        if leaving < 0:
            _read_multipliers(program, program.reduced, 1.0)
            return OPTIMAL
        variable = program.basic[leaving]
        sign = 1.0 if value[variable] > program.upper[variable] else -1.0
        entering = _choose_entering(program, leaving, sign, worst)
        if entering < 0:
            _read_multipliers(program, program.tableau[leaving], -sign)
            if variable >= columns and sign > 0:
                program.multiplier[variable - columns] = 1.0
            return INFEASIBLE
        target = program.upper[variable] if sign > 0 else program.lower[variable]
        _move(program, entering, (target - value[variable]) / program.tableau[leaving, entering])
        value[variable] = target
        _pivot(program, leaving, entering)
    _read_multipliers(program, program.reduced, 1.0)
    return STALLED


@vector_kernel
def proven_maximum(program: Program, status: int) -> float:
    """An upper bound on the objective that rests on the rows alone, not on the solve having gone well.

    For any y >= 0, objective . x <= y . bound + (objective - y matrix) . x, and the last term is bounded over the
    box. With the objective left out, a negative result proves that no x exists: the bound is minus infinity.
    """
    residual = program.ratio
    for column in range(len(residual)):
        residual[column] = 0.0 if status == INFEASIBLE else program.objective[column]
    total = size = 0.0
    for row in range(program.row_count[0]):
        if program.multiplier[row] > 0:
            add_multiple(residual, -program.multiplier[row], program.matrix[row])
            total += program.multiplier[row] * program.bound[row]
            size += program.multiplier[row] * (abs(program.bound[row]) + abs(program.lower[len(residual) + row]))
    for column in range(len(residual)):
        term = max(residual[column] * program.lower[column], residual[column] * program.upper[column])
        total += term
        size += abs(term)
    total += _SUM_ERROR * size
    if status == INFEASIBLE:
        return -np.inf if total < 0 else np.inf
    return total if total == total else np.inf


@vector_kernel
def _in_nonbasic_terms(program: Program, coefficients: Floats, result: Floats) -> None:
    columns = len(result)
    for column in range(columns):
        variable = program.nonbasic[column]
        result[column] = coefficients[variable] if variable < columns else 0.0
    for row in range(program.row_count[0]):
        variable = program.basic[row]
        if variable < columns and coefficients[variable] != 0:
            add_multiple(result, coefficients[variable], program.tableau[row])


@inlined
def _choose_entering(program: Program, leaving: int, sign: float, beyond: float) -> int:
    """The long-step ratio test: a variable whose whole range does not mend the row just flips to its other bound."""
    entry, ratio = program.tableau[leaving], program.ratio
    for column in range(len(entry)):
        variable = program.nonbasic[column]
        helps = sign * entry[column] if program.value[variable] > program.lower[variable] else -sign * entry[column]
        free = program.upper[variable] > program.lower[variable]
        # The small addend breaks ties in favour of a large pivot.
        ratio[column] = (abs(program.reduced[column]) + 1e-13) / helps if free and helps > _SMALLEST_PIVOT else np.inf
    while True:
        entering, least = -1, np.inf
        for column in range(len(entry)):
            if ratio[column] < least:
                entering, least = column, ratio[column]
        if entering < 0:
            return -1
        variable = program.nonbasic[entering]
        lower, upper = program.lower[variable], program.upper[variable]
        beyond -= (upper - lower) * abs(entry[entering])
        if beyond <= _FEASIBLE:
            return entering
        other = lower if program.value[variable] > lower else upper
        _move(program, entering, other - program.value[variable])
        program.value[variable] = other
        ratio[entering] = np.inf


@inlined
def _move(program: Program, column: int, step: float) -> None:
    program.value[program.nonbasic[column]] += step
    for row in range(program.row_count[0]):
        program.value[program.basic[row]] += step * program.tableau[row, column]


@inlined
def _pivot(program: Program, leaving: int, entering: int) -> None:
    entry = program.tableau[leaving]
    inverse = 1 / entry[entering]
    for column in range(len(entry)):
        entry[column] *= -inverse
    entry[entering] = inverse
    for row in range(program.row_count[0] + 1):
        other = program.tableau[row] if row < program.row_count[0] else program.reduced
        factor = other[entering]
        if row != leaving and factor != 0:
            other[entering] = 0.0
            add_multiple(other, factor, entry)
    program.basic[leaving], program.nonbasic[entering] = program.nonbasic[entering], program.basic[leaving]


@inlined
def _read_multipliers(program: Program, by_nonbasic: Floats, sign: float) -> None:
    columns = len(by_nonbasic)
    program.multiplier[: program.row_count[0]] = 0.0
    for column in range(columns):
        if program.nonbasic[column] >= columns:
            program.multiplier[program.nonbasic[column] - columns] = max(sign * by_nonbasic[column], 0.0)
