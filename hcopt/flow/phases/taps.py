"""Regulators. Each stands in the matrix at one tap; currents make up for any other, so that each lane has its own.

With `ratio` = reference tap / tap, a tapped conductor's voltage counts `ratio` times, and so does its current.
"""

import math

import numpy as np

from hcopt.flow.lanes import every_lane, larger, load, smaller, store, where_at_most
from hcopt.flow.phases.phasors import Lanes, across, get, minus, plus, plus_times, put, size, stretched, zero
from hcopt.flow.phases.tables import PhaseCircuit, PhaseGrid, PhaseLanes
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Floats

_SWEEPS, _WHOLE_STEPS = 5, 12
_FIRST_LEAST_RESPONSE, _WAITING_ITERATIONS = 0.1, 3
_LAST_LEAST_RESPONSE, _HURRIED_ITERATIONS = 0.015, 18
_LEAST_SENSED_PU = 0.3  # a start from zero has no voltage yet


@inlined
def sensed_voltage(regulator: np.record, voltage: Floats) -> Lanes:
    at_winding = across(voltage, regulator.sensed[0], regulator.sensed[1])
    return size(plus_times(at_winding, get(voltage, regulator.sensed_current), regulator.compensation_pu))


@kernel
def move_taps(
    grid: PhaseGrid, circuit: PhaseCircuit, lanes: PhaseLanes, group: int, voltage: Floats, iteration: int
) -> None:
    """To where each holds its band's edge, or to the end of its range, by projected Gauss-Seidel on their response.

    A tap that has next to no effect runs to an end. It waits for the other voltages to settle, and then hurries.
    If it is still moving after that, it has a place between its ends, which it could overshoot for ever.
    """
    count, least_response = len(grid.regulators), _FIRST_LEAST_RESPONSE * 0.5 ** max(iteration - _WAITING_ITERATIONS, 0)
    if iteration > _HURRIED_ITERATIONS:
        least_response = _LAST_LEAST_RESPONSE
    for number in range(count):
        regulator = grid.regulators[number]
        sensed = sensed_voltage(regulator, voltage)
        error = load(lanes.band_edge, (group, 0)) * regulator.band_pu + regulator.vm_pu - sensed
        error = smaller(regulator.local_max_pu - size(across(voltage, regulator.local[0], regulator.local[1])), error)
        store(lanes.tap_error, (number, 0), where_at_most(sensed, _LEAST_SENSED_PU, 0.0, error))
        store(lanes.tap_step, (number, 0), every_lane(0.0))
    for _ in range(_SWEEPS):
        for number in range(count):
            regulator = grid.regulators[number]
            if not (circuit.is_running[number] and circuit.is_fed[regulator.sensed[0]]):
                continue
            error = load(lanes.tap_error, (number, 0))
            for other in range(count):
                error = error - load(lanes.tap_step, (other, 0)) * circuit.response[number, other]
            tap = load(lanes.tap, (group, number, 0))
            step, own = load(lanes.tap_step, (number, 0)), circuit.response[number, number]
            wanted = tap + (step * own + error) * (1 / math.copysign(max(abs(own), least_response), own))
            store(lanes.tap_step, (number, 0), smaller(larger(wanted, regulator.tap_min), regulator.tap_max) - tap)
    # The currents answer a tap one iteration late, so under a large plant whole steps can swing for ever.
    pace = 1.0 if iteration < _WHOLE_STEPS else 0.5
    for number in range(count):
        moved = load(lanes.tap, (group, number, 0)) + load(lanes.tap_step, (number, 0)) * pace
        store(lanes.tap, (group, number, 0), moved)


@kernel
def draw_taps(grid: PhaseGrid, circuit: PhaseCircuit, lanes: PhaseLanes, group: int, voltage: Floats) -> None:
    for number in range(len(grid.regulators)):
        regulator = grid.regulators[number]
        if not circuit.is_running[number]:
            continue
        ratio = regulator.reference_tap / load(lanes.tap, (group, number, 0))
        conductors = grid.tap_conductors[regulator.first : regulator.last]
        for conductor in conductors:
            if conductor.is_tapped:
                put(voltage, conductor.boost_row, stretched(get(voltage, conductor.row), ratio - 1.0))
        for conductor in conductors:
            # The last solve's current stands in for the new one, which an error in a voltage would swamp.
            current = (
                stretched(get(voltage, conductor.current_row), 1.0 - 1.0 / ratio) if conductor.is_tapped else zero()
            )
            for term in range(len(conductors)):
                boost = get(voltage, conductors[term].boost_row)
                current = plus_times(current, boost, grid.tap_admittance_pu[conductor.first_term + term])
            put(lanes.injected, conductor.row, minus(get(lanes.injected, conductor.row), current))


@kernel
def update_tap_currents(grid: PhaseGrid, circuit: PhaseCircuit, lanes: PhaseLanes, group: int, voltage: Floats) -> None:
    for number in range(len(grid.regulators)):
        regulator = grid.regulators[number]
        ratio = regulator.reference_tap / load(lanes.tap, (group, number, 0))
        conductors = grid.tap_conductors[regulator.first : regulator.last]
        for conductor in conductors:
            current = zero()
            for term in range(len(conductors) if circuit.is_running[number] else 0):
                seen = plus(get(voltage, conductors[term].row), get(voltage, conductors[term].boost_row))
                current = plus_times(current, seen, grid.tap_admittance_pu[conductor.first_term + term])
            put(voltage, conductor.current_row, stretched(current, ratio) if conductor.is_tapped else current)


@kernel
def read_sensed(grid: PhaseGrid, lanes: PhaseLanes, sensed: Floats) -> None:
    """Shape (groups, regulators, lanes)."""
    for group in range(len(sensed)):
        for number in range(len(grid.regulators)):
            store(sensed, (group, number, 0), sensed_voltage(grid.regulators[number], lanes.voltage[group]))
