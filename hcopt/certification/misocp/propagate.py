"""Interval arithmetic on a program's rows and squared currents."""

import math

import numpy as np

from hcopt.certification.misocp.program import ConeProgram, Rows
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Floats, Ints

_PAD = 1e-7  # far more than rounding, and keeps intervals wider than a solver's tolerance
_PASSES = 60
_WORTH_ANOTHER_PASS = 0.02  # of an interval's width


def propagate(program: ConeProgram, rows: Rows) -> bool:
    """Narrow the program's bounds in place. False if no power flow lies within them."""
    matrix = rows.matrix
    pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    for turn in range(_PASSES):
        width = program.upper - program.lower
        _by_rows(*pattern, matrix.data, rows.lower, rows.upper, turn % 2 == 0, program.lower, program.upper)
        _by_losses(program.losses, program.lower, program.upper)
        whole = program.integer
        program.lower[whole], program.upper[whole] = np.ceil(program.lower[whole]), np.floor(program.upper[whole])
        if (program.lower > program.upper).any():
            return False
        if turn and (width - (program.upper - program.lower) <= _WORTH_ANOTHER_PASS * width + 10 * _PAD).all():
            break
    return True


@inlined
def _narrow(column: int, least: float, most: float, pad: float, lower: Floats, upper: Floats) -> None:
    lower[column] = max(lower[column], least - pad)
    upper[column] = min(upper[column], most + pad)


@kernel
def _by_rows(
    first: Ints, column: Ints, weight: Floats, floor: Floats, ceiling: Floats, back: bool, lower: Floats, upper: Floats
) -> None:
    for turn in range(len(floor)):
        row = len(floor) - 1 - turn if back else turn
        least = most = size = 0.0
        for entry in range(first[row], first[row + 1]):
            one, other = weight[entry] * lower[column[entry]], weight[entry] * upper[column[entry]]
            least, most, size = least + min(one, other), most + max(one, other), size + abs(one) + abs(other)
        for entry in range(first[row], first[row + 1]):
            if abs(weight[entry]) < 1e-9:
                continue
            one, other = weight[entry] * lower[column[entry]], weight[entry] * upper[column[entry]]
            low = (floor[row] - most + max(one, other)) / weight[entry]
            high = (ceiling[row] - least + min(one, other)) / weight[entry]
            if weight[entry] < 0:
                low, high = high, low
            _narrow(column[entry], low, high, _PAD + (1e-9 + 1e-12 * size) / abs(weight[entry]), lower, upper)


@inlined
def _squares(low: float, high: float) -> tuple[float, float]:
    return max(low, -high, 0.0) ** 2, max(-low, high) ** 2


@kernel
def _by_losses(losses: np.ndarray, lower: Floats, upper: Floats) -> None:
    for index in range(len(losses)):
        loss = losses[index]
        least_p, most_p = _squares(lower[loss.p], upper[loss.p])
        least_q, most_q = _squares(lower[loss.q], upper[loss.q])
        least, most = (least_p + least_q) / upper[loss.voltage], (most_p + most_q) / lower[loss.voltage]
        _narrow(loss.current, least * (1 - 1e-12), most * (1 + 1e-12), _PAD, lower, upper)
        room = upper[loss.current] * upper[loss.voltage] * (1 + 1e-12)
        reach_p, reach_q = math.sqrt(max(room - least_q, 0.0)), math.sqrt(max(room - least_p, 0.0))
        _narrow(loss.p, -reach_p, reach_p, _PAD, lower, upper)
        _narrow(loss.q, -reach_q, reach_q, _PAD, lower, upper)
