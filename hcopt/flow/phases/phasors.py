"""Complex numbers in lanes. A row of an array holds `WIDTH` real parts, and then as many imaginary parts."""

from typing import Any

from hcopt.flow.lanes import WIDTH, every_lane, load, square_root, store
from hcopt.kernels.jit import inlined
from hcopt.numerics.arrays import Complexes, Floats, Ints

Lanes = Any
Phasors = tuple[Lanes, Lanes]


@inlined
def zero() -> Phasors:
    return every_lane(0.0), every_lane(0.0)


@inlined
def get(array: Floats, row: int) -> Phasors:
    return load(array, (row, 0)), load(array, (row, WIDTH))


@inlined
def put(array: Floats, row: int, value: Phasors) -> None:
    store(array, (row, 0), value[0])
    store(array, (row, WIDTH), value[1])


@inlined
def plus(one: Phasors, other: Phasors) -> Phasors:
    return one[0] + other[0], one[1] + other[1]


@inlined
def minus(one: Phasors, other: Phasors) -> Phasors:
    return one[0] - other[0], one[1] - other[1]


@inlined
def stretched(value: Phasors, factor: Lanes) -> Phasors:
    return value[0] * factor, value[1] * factor


@inlined
def times(value: Phasors, real: Lanes, imaginary: Lanes) -> Phasors:
    return value[0] * real - value[1] * imaginary, value[0] * imaginary + value[1] * real


@inlined
def plus_times(total: Phasors, value: Phasors, factor: complex) -> Phasors:
    real, imaginary = factor.real, factor.imag
    return total[0] + value[0] * real - value[1] * imaginary, total[1] + value[0] * imaginary + value[1] * real


@inlined
def squared_size(value: Phasors) -> Lanes:
    return value[0] * value[0] + value[1] * value[1]


@inlined
def size(value: Phasors) -> Lanes:
    return square_root(squared_size(value))


@inlined
def across(voltage: Floats, row: int, other: int) -> Phasors:
    return minus(get(voltage, row), get(voltage, other))


@inlined
def draw(injected: Floats, row: int, other: int, current: Phasors) -> None:
    """A current that leaves the network at `row`, and returns at `other`."""
    put(injected, row, minus(get(injected, row), current))
    put(injected, other, plus(get(injected, other), current))


@inlined
def combined(voltage: Floats, rows: Ints, factors: Complexes, first: int, last: int) -> Phasors:
    total = zero()
    for term in range(first, last):
        total = plus_times(total, get(voltage, rows[term]), factors[term])
    return total
