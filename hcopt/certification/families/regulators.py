"""What tap changers can do within a state's box.

A tapped step stands in the equations as the file has it, with bounds on what another tap changes. Its voltage equation
gives way to three cases: the tap holds the voltage, or it is at one end of its range and the voltage is beyond.
"""

import math

import numpy as np

from hcopt.certification.families.inverters import add_inverter_demand
from hcopt.certification.families.readings import is_tapped, loading_limit
from hcopt.certification.families.workspace import (
    ACTIVE,
    CURRENT,
    HIGH,
    LOW,
    REACTIVE,
    VOLTAGE,
    Workspace,
    voltage_in_box,
)
from hcopt.flow.regulation import (
    IMPEDANCE,
    SHUNT,
    SQUARED_RATIO,
    curve_at,
    end_curves,
    mvar_per_mw,
    terminal_curves,
)
from hcopt.flow.regulators import HIGHEST, HOLDING, LOWEST, child_end
from hcopt.flow.sweep import dot, scaled, squared
from hcopt.kernels.jit import inlined, kernel, pasted
from hcopt.numerics.arrays import Floats

_PAD = 1e-11  # of the terms' sizes: rounding, and the error of the taps' polynomials
_OFF_SET_POINT = 1e-9  # in squared voltage
_EMPTY = 1e6, -1e6


@pasted
def _tap_of(work: Workspace, step: np.record) -> np.record:
    return work.cases.grid.regulation.taps[work.cases.grid.regulation.tap_of_port[step.port]]


@pasted
def _curves_of(work: Workspace, step: np.record) -> np.ndarray:
    return work.cases.grid.regulation.curves[end_curves(_tap_of(work, step), child_end(work.cases.grid, step)) :]


@pasted
def _terminal_curves_of(work: Workspace, step: np.record, terminal: int) -> np.ndarray:
    number = terminal - work.cases.grid.ports[step.port].first_terminal
    return work.cases.grid.regulation.curves[terminal_curves(_tap_of(work, step), number) :]


@kernel
def most_tapped_current(work: Workspace, state: int, position: int) -> float:
    """What Ohm's law and the ratings, whose limits must be loaded, allow at any tap."""
    grid, step, box = work.cases.grid, work.states.steps[state, position], work.states.box[state]
    curves = _curves_of(work, step)
    high_pu, parent_pu = math.sqrt(box[position, VOLTAGE, HIGH]), math.sqrt(box[step.parent, VOLTAGE, HIGH])
    current = (high_pu + math.sqrt(curves[SQUARED_RATIO].most) * parent_pu) / curves[IMPEDANCE].least
    for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
        end, own = grid.terminals[terminal], _terminal_curves_of(work, step, terminal)
        if end.per_rating > 0:
            rated = max(loading_limit(work, terminal, LOW), loading_limit(work, terminal, HIGH)) / end.per_rating
            series = (rated + own[1].most * (high_pu if end.node == step.node else parent_pu)) / own[0].least
            current = min(current, series if end.node == step.node else series / math.sqrt(curves[SQUARED_RATIO].least))
    return current


@kernel
def tapped_voltage(work: Workspace, state: int, position: int) -> tuple[float, float]:
    """The range of a tapped step's squared voltage, over the cases that the box leaves possible."""
    step, box = work.states.steps[state, position], work.states.box[state]
    tap, curves = _tap_of(work, step), _curves_of(work, step)
    held = tap.held[work.states.heads[state].band_edge]
    low, high = _EMPTY
    for side in range(LOWEST, HIGHEST + 1):
        if side == HOLDING:
            ratio, impedance = curves[SQUARED_RATIO], curves[IMPEDANCE]
            ratios, sizes = (ratio.least, ratio.most), (impedance.least**2, impedance.most**2)
            impedances = step.impedance + impedance.low, step.impedance + impedance.high
        else:
            at_end = _at_end(work, step, side)
            ratios, impedances = (at_end[0], at_end[0]), (at_end[1], at_end[1])
            sizes = squared(at_end[1]), squared(at_end[1])
        above = _product(ratios[LOW], ratios[HIGH], box[step.parent, VOLTAGE])
        active = _product(2 * impedances[LOW].real, 2 * impedances[HIGH].real, box[position, ACTIVE])
        reactive = _product(2 * impedances[LOW].imag, 2 * impedances[HIGH].imag, box[position, REACTIVE])
        losses = _product(sizes[LOW], sizes[HIGH], box[position, CURRENT])
        least = max(above[LOW] - active[HIGH] - reactive[HIGH] - losses[HIGH], box[position, VOLTAGE, LOW])
        most = min(above[HIGH] - active[LOW] - reactive[LOW] - losses[LOW], box[position, VOLTAGE, HIGH])
        if tap.low_node == step.node:
            least = least if side == HIGHEST else max(least, held - _PAD)
            most = most if side == LOWEST else min(most, held + _PAD)
        certain = _certain_side(work, state, position)
        if least <= most and certain in (HOLDING, side):
            low, high = min(low, least), max(high, most)
    return low, high


@kernel
def tap_deviation(work: Workspace, state: int, position: int, at_parent: bool) -> tuple[complex, complex]:
    """The least and the most P and Q that another tap than the file's draws in addition, at a step or at its parent."""
    grid, step, box = work.cases.grid, work.states.steps[state, position], work.states.box[state]
    curves, voltage = _curves_of(work, step), box[position, VOLTAGE, HIGH]
    if not at_parent:
        return scaled(curves[SHUNT].low, voltage), scaled(curves[SHUNT].high, voltage)
    shunt = grid.regulation.curves[end_curves(_tap_of(work, step), 1 - child_end(grid, step)) + SHUNT]
    current, voltage = box[position, CURRENT, HIGH], box[step.parent, VOLTAGE, HIGH]
    low = scaled(curves[IMPEDANCE].low, current) + scaled(shunt.low, voltage)
    return low, scaled(curves[IMPEDANCE].high, current) + scaled(shunt.high, voltage)


@kernel
def add_regulated_demand(work: Workspace, state: int) -> None:
    """Widen the scratch's range of what is drawn at each step."""
    steps, summed = work.states.steps[state], work.scratch.summed
    for position in range(1, work.states.size[state, 0]):
        for at_parent in range(2 if is_tapped(work, steps[position]) else 0):
            where = np.int64(steps[position].parent) if at_parent else position
            drawn = tap_deviation(work, state, position, at_parent == 1)
            for end in range(2):
                summed[where, ACTIVE, end] += drawn[end].real
                summed[where, REACTIVE, end] += drawn[end].imag
    add_inverter_demand(work, state)


@kernel
def pass_tap(work: Workspace, state: int, position: int, again: bool) -> float:
    """For a row, eliminate a tapped step's voltage: by its equation at one end of the range, or else by its interval.

    The equation goes into the step's seeds, from which it is taken back the next time. Gives the row's constant.
    """
    step, adjoints, passed = work.states.steps[state, position], work.scratch.adjoints, work.scratch.passed[position]
    adjoint = adjoints[position]
    if again:
        adjoint.power_seed -= passed.power
        adjoint.current_seed -= passed.current
    weight, adjoint.voltage = adjoint.voltage, 0.0
    side, interval = _side_for_row(work, state, position, weight), work.states.box[state, position, VOLTAGE]
    if side == HOLDING:
        passed.power, passed.current, passed.voltage = 0j, 0.0, weight
        return weight * interval[LOW if weight > 0 else HIGH] - _PAD * abs(weight)
    ratio, impedance = _at_end(work, step, side)
    passed.power, passed.current, passed.voltage = scaled(impedance, -2 * weight), -squared(impedance) * weight, 0.0
    adjoint.power_seed += passed.power
    adjoint.current_seed += passed.current
    adjoints[step.parent].voltage += ratio * weight
    return -_PAD * abs(weight)


@kernel
def weigh_taps(work: Workspace, state: int) -> float:
    """The least that other taps than the file's add to a row whose multipliers are found."""
    steps, adjoints, constant = work.states.steps[state], work.scratch.adjoints, 0.0
    for position in range(1, work.states.size[state, 0]):
        for at_parent in range(2 if is_tapped(work, steps[position]) else 0):
            low, high = tap_deviation(work, state, position, at_parent == 1)
            power = adjoints[steps[position].parent].power if at_parent else adjoints[position].power
            constant += _least_dot(power, low, high)
    return constant


@kernel
def tapped_terminal_slack(work: Workspace, state: int, position: int, terminal: int, direction: complex) -> float:
    """How far the power into a terminal, in a direction, can lie below what the file's tap would give."""
    step, box, end = work.states.steps[state, position], work.states.box[state], work.cases.grid.terminals[terminal]
    impedance, own = _curves_of(work, step)[IMPEDANCE], _terminal_curves_of(work, step, terminal)
    current, voltage = box[position, CURRENT, HIGH], box[position, VOLTAGE, HIGH]
    series, slack = math.sqrt(current * voltage), 0.0
    if end.node != step.node:
        series, voltage = series + impedance.most * current, box[step.parent, VOLTAGE, HIGH]
        slack = -_least_dot(direction * end.share.conjugate(), impedance.low, impedance.high) * current
    share = abs(complex(max(-own[0].low.real, own[0].high.real), max(-own[0].low.imag, own[0].high.imag)))
    return slack + share * series - _least_dot(direction, own[1].low, own[1].high) * voltage


@kernel
def weigh_voltage_errors(work: Workspace, state: int) -> float:
    """After `bound_below` with the duals as seeds: note what rests on each voltage's interval, and give its error."""
    weights, steps, total = work.states.voltage_weights[state], work.states.steps[state], 0.0
    for position in range(work.states.size[state, 0]):
        weights[position].inverter = weights[position].slack = 0.0
        weights[position].tap = work.scratch.passed[position].voltage if is_tapped(work, steps[position]) else 0.0
    for own in work.scratch.inverters[: work.scratch.inverter_count[0]]:
        on_curve_mw = own.per_mw * work.family.point[own.column]
        weights[own.position].inverter += work.scratch.adjoints[own.position].power.imag * on_curve_mw
        weights[own.position].slack += own.slack
    for position in range(1, work.states.size[state, 0]):
        total += voltage_error(work, state, position, 1.0)
    return total


@inlined
def relied_end(work: Workspace, state: int, position: int) -> int:
    """The end of a voltage's interval that the binding rows take for a regulator."""
    weights = work.states.voltage_weights[state, position]
    return LOW if (weights.tap if weights.inverter == 0 else weights.inverter) > 0 else HIGH


@kernel
def voltage_error(work: Workspace, state: int, position: int, at_point: float) -> float:
    """The MW that this may cost: a blend of what the width can do with what it does at the point."""
    weights, interval = work.states.voltage_weights[state, position], work.states.box[state, position, VOLTAGE]
    if (weights.inverter == 0 and weights.tap == 0) or interval[HIGH] - interval[LOW] < _OFF_SET_POINT:
        return 0.0
    voltage, relied = voltage_in_box(work, state, position), interval[relied_end(work, state, position)]
    most, here = abs(weights.tap) * (interval[HIGH] - interval[LOW]), abs(weights.tap * (voltage - relied))
    if weights.inverter != 0:
        curve = work.cases.grid.regulation
        widest = abs(weights.inverter * (mvar_per_mw(curve, interval[LOW]) - mvar_per_mw(curve, interval[HIGH])))
        most, here = most + min(widest, 4 * weights.slack), here + weights.slack
    return (1 - at_point) * most / 2 + at_point * here


@kernel
def _at_end(work: Workspace, step: np.record, side: int) -> tuple[float, complex]:
    """The squared ratio and the impedance at an end of the range."""
    tap, curves = _tap_of(work, step), _curves_of(work, step)
    end = tap.lowest if side == LOWEST else tap.highest
    return curve_at(curves[SQUARED_RATIO], end)[0].real, curve_at(curves[IMPEDANCE], end)[0]


@kernel
def _certain_side(work: Workspace, state: int, position: int) -> int:
    """The end at which the tap is, if its busbar's interval is off the set point; else HOLDING."""
    step = work.states.steps[state, position]
    tap = _tap_of(work, step)
    busbar = work.states.box[state, position if tap.low_node == step.node else np.int64(step.parent), VOLTAGE]
    held = tap.held[work.states.heads[state].band_edge]
    return (
        LOWEST if busbar[LOW] > held + _OFF_SET_POINT else HIGHEST if busbar[HIGH] < held - _OFF_SET_POINT else HOLDING
    )


@kernel
def _side_for_row(work: Workspace, state: int, position: int, weight: float) -> int:
    """The end whose equation bounds `weight` * v from below, if the point's tap is there; else HOLDING.

    Where the equation's value rises with the tap throughout the box, v lies between its values at the two ends.
    """
    step, box, certain = (
        work.states.steps[state, position],
        work.states.box[state],
        _certain_side(work, state, position),
    )
    tap, curves = _tap_of(work, step), _curves_of(work, step)
    if certain != HOLDING or tap.low_node != step.node:
        return certain
    current, impedance = box[position, CURRENT, HIGH], curves[IMPEDANCE]
    series = math.sqrt(current * box[position, VOLTAGE, HIGH]) + impedance.most * current
    if not curves[SQUARED_RATIO].least_slope * box[step.parent, VOLTAGE, LOW] > 2 * impedance.steepest * series:
        return HOLDING
    beyond = voltage_in_box(work, state, position) - tap.held[work.states.heads[state].band_edge]
    if weight > 0:
        return LOWEST if beyond > _OFF_SET_POINT else HOLDING
    return HIGHEST if beyond < -_OFF_SET_POINT else HOLDING


@inlined
def _product(low: float, high: float, interval: Floats) -> tuple[float, float]:
    least = min(low * interval[LOW], low * interval[HIGH], high * interval[LOW], high * interval[HIGH])
    most = max(low * interval[LOW], low * interval[HIGH], high * interval[LOW], high * interval[HIGH])
    return least - _PAD * abs(least), most + _PAD * abs(most)


@inlined
def _least_dot(factor: complex, low: complex, high: complex) -> float:
    """Over the rectangle between two corners."""
    return dot(factor, complex(low.real if factor.real > 0 else high.real, low.imag if factor.imag > 0 else high.imag))
