import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from studies import SEEDS

from hcopt.kernels.simplex import INFEASIBLE, OPTIMAL, add_row, empty_program, proven_maximum, solve


@settings(max_examples=150)
@given(SEEDS, st.integers(1, 12), st.integers(1, 15), st.booleans())
def test_it_agrees_with_highs_as_rows_and_objectives_change(seed, columns, rows, degenerate):
    rng = np.random.default_rng(seed)
    draw = (lambda *shape: rng.integers(-1, 3, shape) * 1.0) if degenerate else (lambda *shape: rng.normal(size=shape))
    matrix, bound, program = draw(rows, columns), draw(rows) + 1, empty_program(rows, columns)
    program.upper[:columns] = rng.integers(0, 4, columns)
    for row in range(rows):
        program.matrix[row] = matrix[row]
        add_row(program, bound[row])
        program.objective[:] = draw(columns)
        status = solve(program)
        box = [(0, upper) for upper in program.upper[:columns]]
        theirs = linprog(-program.objective, matrix[: row + 1], bound[: row + 1], bounds=box)
        if theirs.status == 2:
            assert (status, proven_maximum(program, status)) == (INFEASIBLE, -np.inf)
            return
        assert status == OPTIMAL
        assert program.objective @ program.value[:columns] == pytest.approx(-theirs.fun, abs=1e-7)
        assert -theirs.fun - 1e-9 <= proven_maximum(program, status) <= -theirs.fun + 1e-6


def test_the_proven_maximum_survives_wrong_multipliers():
    program = empty_program(1, 2)
    program.upper[:2], program.objective[:], program.matrix[0] = 3, 1, (1, 2)
    add_row(program, 4.0)
    for multiplier in (-1, 0, 0.2, 0.5, 7):
        program.multiplier[0] = multiplier
        assert proven_maximum(program, OPTIMAL) >= 3.5
        assert proven_maximum(program, INFEASIBLE) == np.inf
