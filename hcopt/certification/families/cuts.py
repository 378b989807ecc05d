"""Linear inequalities in the columns that every power flow inside a box satisfies.

The branch flow equations are linear but for l = (P^2 + Q^2) / v. That function is convex, so a tangent plane lies
below it everywhere, and a plane through a box's corners lies above it in the box. Adding up the linear equations
with any multipliers, and replacing each l by whichever plane makes the sum smaller, bounds a quantity from below.
"""

import math

import numpy as np

from hcopt.certification.families.inverters import (
    choose_planes,
    has_inverters,
    list_inverters,
    weigh_inverters,
    weigh_voltages,
)
from hcopt.certification.families.readings import is_tapped, lead_position, loading_limit, voltage_limit
from hcopt.certification.families.regulators import pass_tap, tapped_terminal_slack, weigh_taps
from hcopt.certification.families.shares import ALWAYS, SOMETIMES, how_often, share_between
from hcopt.certification.families.skeletons import FIRST, LAST
from hcopt.certification.families.states import column_on
from hcopt.certification.families.workspace import (
    ACTIVE,
    CURRENT,
    HIGH,
    LOADING,
    LOW,
    NO_COLUMN,
    REACTIVE,
    VOLTAGE,
    Workspace,
    tree_of,
)
from hcopt.flow.grid import NO_FAULT
from hcopt.flow.sweep import clear_between, dot, scaled, seed_terminal, squared, terminal_power
from hcopt.flow.tree import parent_of
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Floats
from hcopt.states.cases import split_case
from hcopt.states.limits import PER_VOLT_PU

BELOW, ABOVE = range(2)

_ROUNDING = 1e-12  # of the terms' sizes
_ROUNDS, _ROUNDS_WITH_INVERTERS = 2, 4


@kernel
def fit_planes(work: Workspace, state: int) -> None:
    """Leave in the scratch what a state's rows are made from.

    That is each step's plane BELOW its squared current and one ABOVE it, both closest at the last power flow, and the
    shunt that counts in its power balance: all that is always there, or mostly at the point.
    """
    steps, box, planes = work.states.steps[state], work.states.box[state], work.scratch.planes
    for position in range(1, work.states.size[state, 0]):
        active, reactive, voltage = nearest_in_box(steps, box, position)
        below, above, inverse = planes[position, BELOW], planes[position, ABOVE], 1 / voltage
        # |S - S0 v / v0|^2 / v >= 0, written out.
        below.by_power, below.constant = complex(2 * active * inverse, 2 * reactive * inverse), 0.0
        below.by_voltage = -(active * active + reactive * reactive) * inverse * inverse
        by_active, active_by_voltage, active_constant = _roof(box, position, ACTIVE, active, voltage)
        by_reactive, reactive_by_voltage, reactive_constant = _roof(box, position, REACTIVE, reactive, voltage)
        above.by_power, above.by_voltage = complex(by_active, by_reactive), active_by_voltage + reactive_by_voltage
        above.constant = active_constant + reactive_constant
        if height(above, active, reactive, voltage) > box[position, CURRENT, HIGH]:
            above.by_power, above.by_voltage, above.constant = 0j, 0.0, box[position, CURRENT, HIGH]
        work.scratch.sure_shunt[position] = work.states.copies[state, position].shunt
    for index in range(work.states.heads[state].terms):
        term = work.states.terms[state, index]
        often = how_often(work, term.first_link, term.last_link)
        term.is_assumed = often == SOMETIMES and share_between(work, term.first_link, term.last_link) > 0.5
        if often == ALWAYS or term.is_assumed:
            work.scratch.sure_shunt[term.position] += term.shunt


@inlined
def nearest_in_box(steps: np.ndarray, box: Floats, position: int) -> tuple[float, float, float]:
    """A step's P, Q and squared voltage, moved into its box."""
    step = steps[position]
    return (
        _clipped(step.power.real, box[position, ACTIVE, LOW], box[position, ACTIVE, HIGH]),
        _clipped(step.power.imag, box[position, REACTIVE, LOW], box[position, REACTIVE, HIGH]),
        _clipped(step.squared_voltage, box[position, VOLTAGE, LOW], box[position, VOLTAGE, HIGH]),
    )


@inlined
def _clipped(value: float, low: float, high: float) -> float:
    """A NaN becomes the low end."""
    return min(value if value > low else low, high)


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
def clear_seeds(work: Workspace, state: int) -> None:
    clear_between(work.scratch.adjoints, 0, work.states.size[state, 0])


@kernel
def bound_below(work: Workspace, state: int, by_column: Floats) -> float:
    """The constant, and in `by_column` the coefficients, of a linear function that is at most the seeded quantity.

    `adjoint.voltage` multiplies a step's voltage equation and `adjoint.power` its power balance. The first rounds
    find multipliers that nearly cancel every v; what is left of each is bounded over its interval.
    """
    steps, size, box = work.states.steps[state], work.states.size[state, 0], work.states.box[state]
    adjoints, planes, copies = work.scratch.adjoints, work.scratch.planes, work.states.copies[state]
    for position in range(size):
        adjoints[position].voltage = adjoints[position].voltage_seed
    constant, terms, has_taps = 0.0, 0.0, len(work.cases.grid.regulation.taps) > 0
    list_inverters(work, state)
    rounds = _ROUNDS_WITH_INVERTERS if has_inverters(work) else _ROUNDS
    for done in range(rounds):
        constant, last = 0.0, done == rounds - 1
        for position in range(size - 1, 0, -1):
            if has_taps and is_tapped(work, steps[position]):
                constant += pass_tap(work, state, position, done > 0)
            else:
                adjoints[steps[position].parent].voltage += steps[position].squared_ratio * adjoints[position].voltage
        constant += adjoints[0].voltage  # the root's squared voltage is one
        for position in range(1, size):
            step, adjoint = steps[position], adjoints[position]
            above = adjoints[step.parent].power
            adjoint.current = (
                adjoint.current_seed + dot(step.impedance, above) - squared(step.impedance) * adjoint.voltage
            )
            plane = planes[position, BELOW if adjoint.current > 0 else ABOVE]
            through_current = scaled(plane.by_power, adjoint.current)
            adjoint.power = adjoint.power_seed + above - scaled(step.impedance, 2 * adjoint.voltage) + through_current
            feedback = dot(work.scratch.sure_shunt[position], adjoint.power) + adjoint.current * plane.by_voltage
            if last:
                left = feedback - adjoint.assumed_feedback
                fixed, lifted = dot(adjoint.power, copies[position].demand), adjoint.current * plane.constant
                constant += fixed + lifted + left * box[position, VOLTAGE, LOW if left > 0 else HIGH]
                terms += abs(fixed) + abs(lifted) + abs(adjoint.voltage) + abs(feedback)
            else:
                adjoint.assumed_feedback = feedback
                adjoint.voltage = adjoint.voltage_seed + feedback
        adjoints[0].voltage = 0.0
        if has_inverters(work) and not last:
            if done == 0:
                choose_planes(work, state)
            weigh_voltages(work, state)
    by_column[:] = 0.0
    _weigh_controls(work, state, by_column)
    if work.cases.grid.regulation.is_active:
        constant += weigh_taps(work, state) + weigh_inverters(work, state, by_column)
    return constant + _weigh_shares(work, state, by_column) - _ROUNDING * (1 + terms)


@inlined
def _weigh_controls(work: Workspace, state: int, by_column: Floats) -> None:
    controls, at = work.controls, work.states.position[state]
    period, fault = split_case(work.cases, work.states.heads[state].case)
    effect = controls.effect[period, int(fault != NO_FAULT)]
    for control, own in enumerate(controls.column[period]):
        for side in range(2 if own >= 0 else 0):
            column, position = column_on(work, own, side), at[controls.node[control], side]
            if column >= 0 and position > 0:
                by_column[column] = dot(work.scratch.adjoints[position].power, effect[control])


@inlined
def _weigh_shares(work: Workspace, state: int, by_column: Floats) -> float:
    """A shunt that is there in some trees only is a share s times c v, which is at least s * (the least c v).

    If c v has been counted already, (1 - s) * (the most c v) is taken back. Each is exact for one whole share.
    """
    family, box, change = work.family, work.states.box[state], work.scratch.by_link
    for span in range(len(family.whole)):
        change[family.whole[span, FIRST] : family.whole[span, LAST] + 1] = 0.0
    constant = 0.0
    for index in range(work.states.heads[state].terms):
        term = work.states.terms[state, index]
        adjoint, often = work.scratch.adjoints[term.position].power, how_often(work, term.first_link, term.last_link)
        value = dot(adjoint, term.demand)
        constant -= _ROUNDING * abs(value)
        if often == ALWAYS:
            constant += value
        elif often == SOMETIMES:
            by_voltage = dot(adjoint, term.shunt)
            drawn = by_voltage * box[term.position, VOLTAGE, LOW if (by_voltage > 0) != term.is_assumed else HIGH]
            value += drawn
            constant -= drawn if term.is_assumed else 0.0
            change[term.first_link] += value
            if term.last_link < family.whole[family.span_of_link[term.last_link], LAST]:
                change[term.last_link + 1] -= value
    for span in range(len(family.whole)):
        value = 0.0
        for link in range(family.whole[span, FIRST], family.whole[span, LAST] + 1):
            value += change[link]
            if family.link_column[link] != NO_COLUMN:
                by_column[family.link_column[link]] = value
    return constant


@kernel
def seed_cut(work: Workspace, cut: np.record, weight: float) -> float:
    """Seed `weight` times a linear quantity that the cut's limit keeps at or below the value returned.

    The limits of its state must be loaded.
    """
    state, position = cut.state, cut.position
    if cut.quantity != LOADING:
        scale = (1.0 if cut.end == HIGH else -1.0) * (PER_VOLT_PU / 2 if cut.quantity == VOLTAGE else 1.0)
        seed_quantity(work.scratch.adjoints[position], cut.quantity, weight * scale)
        return scale * work.states.box[state, position, cut.quantity, cut.end]
    grid, steps, box = work.cases.grid, work.states.steps[state], work.states.box[state]
    terminal, direction, adjoints = cut.terminal, cut.direction, work.scratch.adjoints
    forward, reverse = loading_limit(work, terminal, HIGH), loading_limit(work, terminal, LOW)
    most, lead = max(forward, reverse), lead_position(work, state, position, terminal)
    if (forward if cut.end == HIGH else reverse) < most and lead > 0:
        # An overload is tolerated the other way only. At the lead terminal the powers allowed are two half discs,
        # and the other way's half reaches this way only as far as its flat side does.
        terminal, position = grid.terminals[terminal].lead, lead
        power, _ = terminal_power(grid, tree_of(work, state), terminal, position)
        direction = scaled(power, 1 / abs(power)) if 0 < abs(power) < np.inf else 1 + 0j
        own, other = (forward, reverse) if direction.real >= 0 else (reverse, forward)
        most = max(own, other * abs(direction.imag))
    end, step, copy = grid.terminals[terminal], steps[position], work.states.copies[state, position]
    at = position if end.node == step.node else parent_of(tree_of(work, state), position)
    if how_often(work, copy.first_link, copy.last_link) != ALWAYS:  # out of use, it still seems to feed its shunt
        most = max(most, abs(end.shunt) * end.per_rating * math.sqrt(box[at, VOLTAGE, HIGH]))
    # dot(direction, S) <= |S| <= rating * most * sqrt(v) <= rating * most * (v / pivot + pivot) / 2, for any pivot.
    pivot, by_power = math.sqrt(nearest_in_box(steps, box, at)[2]), scaled(direction, weight * end.per_rating)
    seed_terminal(grid, tree_of(work, state), terminal, position, by_power, -weight * most / (2 * pivot), adjoints)
    slack = tapped_terminal_slack(work, state, position, terminal, direction) if is_tapped(work, step) else 0.0
    return most * pivot / 2 + slack * end.per_rating


@kernel
def add_own_voltage_limit(work: Workspace, cut: np.record, by_column: Floats) -> None:
    """A copy's interval must allow for its being out of use. Its row gets its own limit, as far as it is in use."""
    copy, node = work.states.copies[cut.state, cut.position], work.states.steps[cut.state, cut.position].node
    if cut.quantity == VOLTAGE and how_often(work, copy.first_link, copy.last_link) == SOMETIMES:
        beyond = work.states.box[cut.state, cut.position, VOLTAGE, cut.end] - voltage_limit(work, node, cut.end)
        for link in range(copy.first_link, copy.last_link + 1):
            if work.family.link_column[link] != NO_COLUMN:
                by_column[work.family.link_column[link]] += (
                    max(beyond if cut.end == HIGH else -beyond, 0.0) * PER_VOLT_PU / 2
                )


@inlined
def seed_quantity(adjoint: np.record, quantity: int, weight: float) -> None:
    if quantity == VOLTAGE:
        adjoint.voltage_seed += weight
    else:
        adjoint.power_seed += complex(weight, 0) if quantity == ACTIVE else complex(0, weight)
