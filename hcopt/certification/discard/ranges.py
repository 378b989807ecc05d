"""Intervals that hold every power flow of a state that keeps its limits.

A box has shape (positions, 4, 2): for each step of the tree its P, Q, squared voltage and squared current, each
with its low and high end.
"""

import math

from hcopt.arrays import Floats
from hcopt.flow.sweep import COLLAPSED, squared
from hcopt.flow.tree import Tree
from hcopt.jit import inlined, kernel, vector_kernel
from hcopt.screening.controls import Controls
from hcopt.states.judge import Cases, split_case
from hcopt.states.layout import NO_FAULT
from hcopt.states.limits import PER_VOLT_PU

ACTIVE, REACTIVE, VOLTAGE, CURRENT = range(4)
LOW, HIGH = range(2)

SLACK = 1e-8
"""Each limit is taken to be this much wider, in units of excess, which covers the rounding in a plan's check."""

_PAD = 1e-12  # each computed end moves outwards by this part of the numbers that made it
_UNBOUNDED = 1e100  # finite, as zero times infinity is no number


@kernel
def ceiling_of(cases: Cases, case: int, limit: int) -> float:
    """A limit's ceiling in one case, with what is tolerated there."""
    ceiling = cases.ceiling[int(split_case(cases, case)[1] != NO_FAULT), limit] + SLACK
    for index in range(cases.first_allowance[case], cases.first_allowance[case + 1]):
        if cases.allowances[index].limit == limit:
            ceiling += cases.allowances[index].excess
    return ceiling


@kernel
def open_box(cases: Cases, controls: Controls, case: int, tree: Tree, box: Floats, demand: Floats) -> None:
    """The box that the limits alone give, and in `demand` (positions, 2, 2) the range of each node's P and Q."""
    grid, steps, nodes = cases.grid, tree.steps, len(cases.grid.shunt)
    branches = cases.ceiling.shape[1] // 2 - nodes
    period, fault = split_case(cases, case)
    box[0, VOLTAGE, :] = 1.0
    for position in range(1, tree.size[0]):
        step = steps[position]
        high_pu = ceiling_of(cases, case, step.node) / PER_VOLT_PU
        low_pu = max(-ceiling_of(cases, case, nodes + step.node) / PER_VOLT_PU, math.sqrt(COLLAPSED))
        parent_pu = math.sqrt(box[step.parent, VOLTAGE, HIGH])
        current = _UNBOUNDED**0.25
        if step.impedance != 0:  # Ohm's law, with the two voltages opposed
            current = min(current, (high_pu + math.sqrt(step.gain) * parent_pu) / abs(step.impedance))
        for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
            end, limit = grid.terminals[terminal], 2 * nodes + grid.terminals[terminal].branch
            if end.per_rating > 0:
                rated = max(ceiling_of(cases, case, limit), ceiling_of(cases, case, limit + branches)) / end.per_rating
                if end.node == step.node:
                    current = min(current, (rated + abs(end.shunt) * high_pu) / abs(end.share))
                else:
                    current = min(current, (rated + abs(end.shunt) * parent_pu) / abs(end.share) / math.sqrt(step.gain))
        box[position, VOLTAGE, LOW], box[position, VOLTAGE, HIGH] = low_pu**2, high_pu**2
        box[position, CURRENT, LOW], box[position, CURRENT, HIGH] = 0.0, current**2
        for part in (ACTIVE, REACTIVE):
            box[position, part, LOW], box[position, part, HIGH] = -current * high_pu, current * high_pu
            demand[position, part, :] = _part(cases.demand[period, step.node], part)
    for control, column in enumerate(controls.column[period]):
        position = tree.position[controls.node[control]]
        if column >= 0 and position > 0:
            for part in (ACTIVE, REACTIVE):
                most = _part(controls.effect[period, int(fault != NO_FAULT), control], part) * controls.upper[column]
                demand[position, part, HIGH if most > 0 else LOW] += most


@vector_kernel
def propagate(tree: Tree, demand: Floats, box: Floats, summed: Floats) -> bool:
    """Narrow a box by the branch flow equations, up the tree and down. False if it turns out to be empty.

    `summed` (positions, 2, 2) is scratch: all that a node's P and Q are made of.
    """
    steps, size = tree.steps, tree.size[0]
    for position in range(1, size):
        for part in range(2):
            low, high = _times(_part(steps[position].shunt, part), box, position, VOLTAGE)
            summed[position, part, LOW] = demand[position, part, LOW] + low
            summed[position, part, HIGH] = demand[position, part, HIGH] + high
    for position in range(size - 1, 0, -1):
        step = steps[position]
        for part in range(2):
            _narrow(box, position, part, summed[position, part, LOW], summed[position, part, HIGH])
        _narrow_current(box, position)
        for part in range(2):
            low, high = _times(_part(step.impedance, part), box, position, CURRENT)
            summed[step.parent, part, LOW] += box[position, part, LOW] + low
            summed[step.parent, part, HIGH] += box[position, part, HIGH] + high
        if step.parent != 0:
            low, high = _drop(step.impedance, box, position)
            above = (box[position, VOLTAGE, LOW] + low) / step.gain, (box[position, VOLTAGE, HIGH] + high) / step.gain
            _narrow(box, step.parent, VOLTAGE, above[LOW], above[HIGH])
        if _is_empty(box, position):
            return False
    for position in range(1, size):
        step, parent = steps[position], steps[position].parent
        if parent != 0:
            active = _left_for(box, summed, position, parent, ACTIVE, step.impedance.real)
            reactive = _left_for(box, summed, position, parent, REACTIVE, step.impedance.imag)
            for _ in range(2):  # the losses and the power narrow one another
                low, high = _times(step.impedance.real, box, position, CURRENT)
                _narrow(box, position, ACTIVE, active[LOW] - high, active[HIGH] - low)
                low, high = _times(step.impedance.imag, box, position, CURRENT)
                _narrow(box, position, REACTIVE, reactive[LOW] - high, reactive[HIGH] - low)
                _narrow_current(box, position)
        low, high = _drop(step.impedance, box, position)
        above = _times(step.gain, box, parent, VOLTAGE)
        _narrow(box, position, VOLTAGE, above[LOW] - high, above[HIGH] - low)
        if _is_empty(box, position):
            return False
    return True


@inlined
def _part(value: complex, part: int) -> float:
    return value.real if part == ACTIVE else value.imag


@inlined
def _times(factor: float, box: Floats, position: int, quantity: int) -> tuple[float, float]:
    one, other = factor * box[position, quantity, LOW], factor * box[position, quantity, HIGH]
    return min(one, other), max(one, other)


@inlined
def _drop(impedance: complex, box: Floats, position: int) -> tuple[float, float]:
    active, reactive = (
        _times(2 * impedance.real, box, position, ACTIVE),
        _times(2 * impedance.imag, box, position, REACTIVE),
    )
    losses = _times(squared(impedance), box, position, CURRENT)
    return active[LOW] + reactive[LOW] + losses[LOW], active[HIGH] + reactive[HIGH] + losses[HIGH]


@inlined
def _left_for(box: Floats, summed: Floats, position: int, parent: int, part: int, loss: float) -> tuple[float, float]:
    """The range of the power into a child's edge: its parent's, less all else that the parent feeds."""
    low, high = _times(loss, box, position, CURRENT)
    others_low = summed[parent, part, LOW] - (box[position, part, LOW] + low)
    others_high = summed[parent, part, HIGH] - (box[position, part, HIGH] + high)
    cancelled = _PAD * (abs(summed[parent, part, LOW]) + abs(summed[parent, part, HIGH]))
    return box[parent, part, LOW] - others_high - cancelled, box[parent, part, HIGH] - others_low + cancelled


@inlined
def _narrow_current(box: Floats, position: int) -> None:
    least = most = 0.0
    for part in range(2):
        low, high = box[position, part, LOW], box[position, part, HIGH]
        least += max(low, -high, 0.0) ** 2
        most += max(-low, high) ** 2
    _narrow(box, position, CURRENT, least / box[position, VOLTAGE, HIGH], most / box[position, VOLTAGE, LOW])


@inlined
def _narrow(box: Floats, position: int, quantity: int, low: float, high: float) -> None:
    pad = _PAD * (1 + abs(low) + abs(high))
    box[position, quantity, LOW] = max(box[position, quantity, LOW], low - pad)
    box[position, quantity, HIGH] = min(box[position, quantity, HIGH], high + pad)


@inlined
def _is_empty(box: Floats, position: int) -> bool:
    empty = False
    for quantity in range(4):
        empty |= box[position, quantity, LOW] > box[position, quantity, HIGH]
    return empty
