"""Linear inequalities in the controls that every power flow inside a box satisfies.

The branch flow equations are linear but for l = (P^2 + Q^2) / v. That function is convex, so a tangent plane lies
below it everywhere, and a plane through a box's corners lies above it in the box. Adding up the linear equations
with any multipliers, and replacing each l by whichever plane makes the sum smaller, bounds a quantity from below.
"""

import math

import numpy as np

from hcopt.arrays import Floats
from hcopt.certification.discard.ranges import ACTIVE, CURRENT, HIGH, LOW, REACTIVE, VOLTAGE, ceiling_of
from hcopt.flow.sweep import carrier, dot, scaled, seed_terminal, squared, terminal_power
from hcopt.flow.tree import Tree
from hcopt.jit import inlined, kernel
from hcopt.screening.controls import Controls
from hcopt.states.judge import Cases, split_case
from hcopt.states.layout import NO_FAULT
from hcopt.states.limits import PER_VOLT_PU

BELOW, ABOVE = range(2)
PLANE = np.dtype([("by_power", "c16"), ("by_voltage", "f8"), ("constant", "f8")], align=True)

_ROUNDING = 1e-12  # of the terms' sizes


@kernel
def fit_planes(tree: Tree, box: Floats, planes: np.ndarray) -> None:
    """For each step a plane BELOW its squared current and one ABOVE it, both closest at the tree's solution."""
    for position in range(1, tree.size[0]):
        active, reactive, voltage = nearest_in_box(tree, box, position)
        below, above = planes[position, BELOW], planes[position, ABOVE]
        # |S - S0 v / v0|^2 / v >= 0, written out.
        below.by_power, below.constant = complex(2 * active / voltage, 2 * reactive / voltage), 0.0
        below.by_voltage = -(active * active + reactive * reactive) / (voltage * voltage)
        by_active, active_by_voltage, active_constant = _roof(box, position, ACTIVE, active, voltage)
        by_reactive, reactive_by_voltage, reactive_constant = _roof(box, position, REACTIVE, reactive, voltage)
        above.by_power, above.by_voltage = complex(by_active, by_reactive), active_by_voltage + reactive_by_voltage
        above.constant = active_constant + reactive_constant
        if height(above, active, reactive, voltage) > box[position, CURRENT, HIGH]:
            above.by_power, above.by_voltage, above.constant = 0j, 0.0, box[position, CURRENT, HIGH]


@inlined
def nearest_in_box(tree: Tree, box: Floats, position: int) -> tuple[float, float, float]:
    """A step's P, Q and squared voltage, moved into its box. A NaN becomes the low end."""
    step, own = tree.steps[position], box[position]
    return (
        min(step.power.real if step.power.real > own[ACTIVE, LOW] else own[ACTIVE, LOW], own[ACTIVE, HIGH]),
        min(step.power.imag if step.power.imag > own[REACTIVE, LOW] else own[REACTIVE, LOW], own[REACTIVE, HIGH]),
        min(
            step.squared_voltage if step.squared_voltage > own[VOLTAGE, LOW] else own[VOLTAGE, LOW], own[VOLTAGE, HIGH]
        ),
    )


@inlined
def height(plane: np.record, active: float, reactive: float, voltage: float) -> float:
    return dot(plane.by_power, complex(active, reactive)) + plane.by_voltage * voltage + plane.constant


@inlined
def _roof(box: Floats, position: int, part: int, power: float, voltage: float) -> tuple[float, float, float]:
    """Of the two planes that make up the concave envelope of y^2 / v over a box, the lower one at a point.

    One is the secant at the lowest v, tilted to meet the corner of least |y| at the highest v. The other is the
    secant at the highest v, tilted to meet the corner of most |y| at the lowest.
    """
    low, high = box[position, part, LOW], box[position, part, HIGH]
    over_least, over_most = 1 / box[position, VOLTAGE, LOW], 1 / box[position, VOLTAGE, HIGH]
    small, large, tilt = min(low * low, high * high), max(low * low, high * high), over_least * over_most
    one = (low + high) * over_least, -small * tilt, small * over_most - low * high * over_least
    other = (low + high) * over_most, -large * tilt, large * over_least - low * high * over_most
    is_lower = (one[0] - other[0]) * power + (one[1] - other[1]) * voltage + one[2] - other[2] < 0
    return one if is_lower else other


@kernel
def bound_below(
    cases: Cases,
    controls: Controls,
    case: int,
    tree: Tree,
    box: Floats,
    planes: np.ndarray,
    prices: np.ndarray,
    by_control: Floats,
) -> float:
    """The constant, and in `by_control` the coefficients, of a linear function that is at most the seeded quantity.

    `price.voltage` multiplies a step's voltage equation and `price.power` its power balance. The first round finds
    multipliers that nearly cancel every v; what is left of each is bounded over its interval.
    """
    steps, size = tree.steps, tree.size[0]
    period, fault = split_case(cases, case)
    for position in range(size):
        prices[position].voltage = prices[position].voltage_seed
    constant = terms = 0.0
    for last in (False, True):
        for position in range(size - 1, 0, -1):
            prices[steps[position].parent].voltage += steps[position].gain * prices[position].voltage
        constant = prices[0].voltage  # the root's squared voltage is one
        for position in range(1, size):
            step, price = steps[position], prices[position]
            above = prices[step.parent].power
            price.current = price.current_seed + dot(step.impedance, above) - squared(step.impedance) * price.voltage
            plane = planes[position, BELOW if price.current > 0 else ABOVE]
            through_current = scaled(plane.by_power, price.current)
            price.power = price.power_seed + above - scaled(step.impedance, 2 * price.voltage) + through_current
            feedback = dot(step.shunt, price.power) + price.current * plane.by_voltage
            if last:
                left = feedback - price.assumed_feedback
                fixed, lifted = dot(price.power, cases.demand[period, step.node]), price.current * plane.constant
                constant += fixed + lifted + left * box[position, VOLTAGE, LOW if left > 0 else HIGH]
                terms += abs(fixed) + abs(lifted) + abs(price.voltage) + abs(feedback)
            else:
                price.assumed_feedback = feedback
                price.voltage = price.voltage_seed + feedback
        prices[0].voltage = 0.0
    for control, column in enumerate(controls.column[period]):
        position = tree.position[controls.node[control]]
        effect = controls.effect[period, int(fault != NO_FAULT), control]
        by_control[control] = dot(prices[position].power, effect) if position > 0 and column >= 0 else 0.0
    return constant - _ROUNDING * (1 + terms)


@kernel
def seed_limit(cases: Cases, tree: Tree, box: Floats, row: np.record, weight: float, prices: np.ndarray) -> float:
    """Seed `weight` times a linear quantity that the row's limit keeps at or below the value returned."""
    grid, nodes = cases.grid, len(cases.grid.shunt)
    if row.terminal < 0:
        position = tree.position[row.node]
        sign, end = (1.0, HIGH) if row.limit == row.node else (-1.0, LOW)
        prices[position].voltage_seed += weight * sign * PER_VOLT_PU / 2  # in about the unit of an excess
        return sign * box[position, VOLTAGE, end] * PER_VOLT_PU / 2
    terminal, direction, branches = row.terminal, row.direction, cases.ceiling.shape[1] // 2 - nodes
    limit = 2 * nodes + grid.terminals[terminal].branch
    forward, reverse = ceiling_of(cases, row.case, limit), ceiling_of(cases, row.case, limit + branches)
    most = max(forward, reverse)
    if (forward if row.limit == limit else reverse) < most:
        # An overload is tolerated the other way only. At the lead terminal the powers allowed are two half discs,
        # and the other way's half reaches this way only as far as its flat side does.
        terminal = grid.terminals[terminal].lead
        power, _ = terminal_power(grid, tree, terminal, carrier(grid, tree, terminal))
        direction = scaled(power, 1 / abs(power)) if 0 < abs(power) < np.inf else 1 + 0j
        own, other = (forward, reverse) if direction.real >= 0 else (reverse, forward)
        most = max(own, other * abs(direction.imag))
    # dot(direction, S) <= |S| <= rating * most * sqrt(v) <= rating * most * (v / pivot + pivot) / 2, for any pivot.
    pivot = math.sqrt(nearest_in_box(tree, box, tree.position[grid.terminals[terminal].node])[2])
    by_power = scaled(direction, weight * grid.terminals[terminal].per_rating)
    seed_terminal(grid, tree, terminal, by_power, -weight * most / (2 * pivot), prices)
    return most * pivot / 2


@inlined
def seed_quantity(price: np.record, quantity: int, weight: float) -> None:
    if quantity == VOLTAGE:
        price.voltage_seed += weight
    else:
        price.power_seed += complex(weight, 0) if quantity == ACTIVE else complex(0, weight)
