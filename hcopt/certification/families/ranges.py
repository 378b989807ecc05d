"""Intervals that hold every power flow of a state, in any tree of the family, that keeps its limits."""

import math

import numpy as np

from hcopt.certification.families.readings import export_limit_mw, is_tapped, load_limits, loading_limit
from hcopt.certification.families.regulators import add_regulated_demand, most_tapped_current, tapped_voltage
from hcopt.certification.families.shares import ALWAYS, NEVER, how_often
from hcopt.certification.families.skeletons import LEFT, RIGHT
from hcopt.certification.families.states import column_on
from hcopt.certification.families.workspace import ACTIVE, CURRENT, HIGH, LOW, REACTIVE, VOLTAGE, Workspace
from hcopt.flow.grid import NO_FAULT
from hcopt.flow.sweep import squared
from hcopt.kernels.jit import inlined, kernel, vector_kernel
from hcopt.numerics.arrays import Floats
from hcopt.states.cases import split_case

_PAD = 1e-12  # each computed end moves outwards by this part of the numbers that made it
_MOST_ROUNDS, _PAYS = 6, 0.9  # a round that leaves more than this part of the widths is the last
_UNBOUNDED = 1e25  # finite, as zero times infinity is no number


@kernel
def open_box(work: Workspace, state: int) -> None:
    """The box of a new state, which says nothing yet."""
    box = work.states.box[state]
    for position in range(work.states.size[state, 0]):
        for quantity in range(4):
            box[position, quantity, LOW], box[position, quantity, HIGH] = -np.inf, np.inf
    box[0, VOLTAGE, :] = 1.0
    work.states.heads[state].saved_at = work.status[0].level


@kernel
def apply_limits(work: Workspace, state: int) -> None:
    """Narrow a box to what the limits allow, and leave those loaded."""
    grid, steps, box = work.cases.grid, work.states.steps[state], work.states.box[state]
    load_limits(work, state)
    for position in range(1, work.states.size[state, 0]):
        step, limits = steps[position], work.scratch.readings[position]
        _narrow(box, position, VOLTAGE, limits.low, limits.high)
        high_pu, parent_pu = math.sqrt(box[position, VOLTAGE, HIGH]), math.sqrt(box[step.parent, VOLTAGE, HIGH])
        current, ratio = _UNBOUNDED, math.sqrt(step.squared_ratio)
        if step.impedance != 0:  # Ohm's law, with the two voltages opposed
            current = min(current, (high_pu + ratio * parent_pu) / _size(step.impedance))
        for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
            end = grid.terminals[terminal]
            if end.per_rating > 0:
                rated = max(loading_limit(work, terminal, LOW), loading_limit(work, terminal, HIGH)) / end.per_rating
                if end.node == step.node:
                    current = min(current, (rated + _size(end.shunt) * high_pu) / _size(end.share))
                else:
                    current = min(current, (rated + _size(end.shunt) * parent_pu) / _size(end.share) / ratio)
        if is_tapped(work, step):
            current = min(_UNBOUNDED, most_tapped_current(work, state, position))
        _narrow(box, position, CURRENT, 0.0, current**2)
        for part in (ACTIVE, REACTIVE):
            _narrow(box, position, part, -current * high_pu, current * high_pu)
        if step.parent == 0:
            box[position, ACTIVE, LOW] = max(box[position, ACTIVE, LOW], -export_limit_mw(work, step.node))


@kernel
def narrow(work: Workspace, state: int) -> bool:
    """Narrow a box by the branch flow equations. False if it turns out to be empty."""
    work.states.heads[state].has_narrowed = True
    _sum_demand(work, state)
    if work.cases.grid.regulation.is_active:
        add_regulated_demand(work, state)
    return _propagate(work, state, work.states.box[state], work.scratch.summed)


@kernel
def settle_box(work: Workspace, state: int) -> bool:
    """As `narrow`, again while that pays. Where no rating bounds the losses, each round bounds them better."""
    box, before = work.states.box[state], np.inf
    for _ in range(_MOST_ROUNDS):
        if not narrow(work, state):
            return False
        width = 0.0
        for position in range(1, work.states.size[state, 0]):
            width += box[position, ACTIVE, HIGH] - box[position, ACTIVE, LOW]
            width += box[position, REACTIVE, HIGH] - box[position, REACTIVE, LOW]
        if width > _PAYS * before:
            break
        before = width
    return True


@kernel
def cap_sites(work: Workspace, state: int) -> None:
    """No site feeds in more than can leave its node. Call this right after `narrow`; it serves all later states."""
    family, controls, box = work.family, work.controls, work.states.box[state]
    period, fault = split_case(work.cases, work.states.heads[state].case)
    for site in range(controls.site_count):
        output = -controls.effect[period, int(fault != NO_FAULT), site].real
        for side in range(2 if output > 0 else 0):
            column, position = column_on(work, site, side), work.states.position[state, controls.node[site], side]
            if column >= 0 and position > 0:
                drawn, arriving = work.scratch.summed[position, ACTIVE, HIGH], box[position, ACTIVE, LOW]
                most = (drawn - arriving + _PAD * (1 + abs(drawn) + abs(arriving))) / output
                family.most[column] = min(family.most[column], max(most, 0.0))
                family.upper[column] = min(family.upper[column], family.most[column])


@kernel
def save_box(work: Workspace, state: int) -> None:
    """Call this before a box is changed, so that the search can go back to it."""
    status, head, size = work.status[0], work.states.heads[state], work.states.size[state, 0]
    if head.saved_at < status.level:
        _exchange(work.states.box[state], size, work.saved[status.saved :], True)
        status.saved += 8 * size + 2
        work.saved[status.saved - 2], work.saved[status.saved - 1] = state, head.saved_at
        head.saved_at = status.level


@kernel
def restore_boxes(work: Workspace, saved: int) -> None:
    """Undo all that was saved since the stack had this size."""
    status = work.status[0]
    while status.saved > saved:
        state = int(work.saved[status.saved - 2])
        work.states.heads[state].saved_at = int(work.saved[status.saved - 1])
        status.saved -= 8 * work.states.size[state, 0] + 2
        _exchange(work.states.box[state], work.states.size[state, 0], work.saved[status.saved :], False)


@kernel
def can_save_all(work: Workspace) -> bool:
    needed = work.status[0].saved
    for state in range(work.status[0].states):
        needed += 8 * work.states.size[state, 0] + 2
    return needed <= len(work.saved)


@kernel
def _exchange(box: Floats, size: int, stack: Floats, saving: bool) -> None:
    for position in range(size):
        for quantity in range(4):
            for end in range(2):
                if saving:
                    stack[8 * position + 2 * quantity + end] = box[position, quantity, end]
                else:
                    box[position, quantity, end] = stack[8 * position + 2 * quantity + end]


@kernel
def _sum_demand(work: Workspace, state: int) -> None:
    """Leave in the scratch the range of the P and Q that are drawn at each step."""
    copies, box, summed, controls = (
        work.states.copies[state],
        work.states.box[state],
        work.scratch.summed,
        work.controls,
    )
    period, fault = split_case(work.cases, work.states.heads[state].case)
    for position in range(work.states.size[state, 0]):
        for part in range(2):
            low, high = _times(_part(copies[position].shunt, part), box, position, VOLTAGE)
            summed[position, part, LOW] = _part(copies[position].demand, part) + low
            summed[position, part, HIGH] = _part(copies[position].demand, part) + high
    for index in range(work.states.heads[state].terms):
        term = work.states.terms[state, index]
        often = how_often(work, term.first_link, term.last_link)
        for part in range(0 if often == NEVER else 2):
            low, high = _times(_part(term.shunt, part), box, term.position, VOLTAGE)
            low, high = low + _part(term.demand, part), high + _part(term.demand, part)
            summed[term.position, part, LOW] += low if often == ALWAYS else min(low, 0.0)
            summed[term.position, part, HIGH] += high if often == ALWAYS else max(high, 0.0)
    effect = controls.effect[period, int(fault != NO_FAULT)]
    for control, own in enumerate(controls.column[period]):
        at = work.states.position[state, controls.node[control]]
        for side in range(2 if own >= 0 else 0):
            column = column_on(work, own, side)
            most = work.family.upper[column] if column >= 0 else 0.0
            if at[LEFT] == at[RIGHT] and column == work.family.twin[own]:  # the two parts share the control's bound
                most = min(most, controls.upper[own] - work.family.upper[own])
            for part in range(2 if at[side] > 0 else 0):
                drawn = _part(effect[control], part) * most
                summed[at[side], part, HIGH if drawn > 0 else LOW] += drawn


@vector_kernel
def _propagate(work: Workspace, state: int, box: Floats, summed: Floats) -> bool:
    """Up the tree and down. `summed` (positions, 2, 2) grows into all that a step's P and Q are made of."""
    steps, size, has_taps = (
        work.states.steps[state],
        work.states.size[state, 0],
        len(work.cases.grid.regulation.taps) > 0,
    )
    for position in range(size - 1, 0, -1):
        step = steps[position]
        for part in range(2):
            _narrow(box, position, part, summed[position, part, LOW], summed[position, part, HIGH])
        _narrow_current(box, position)
        for part in range(2):
            low, high = _times(_part(step.impedance, part), box, position, CURRENT)
            summed[step.parent, part, LOW] += box[position, part, LOW] + low
            summed[step.parent, part, HIGH] += box[position, part, HIGH] + high
        if step.parent != 0 and not (has_taps and is_tapped(work, step)):
            low, high = _drop(step.impedance, box, position)
            above = (
                (box[position, VOLTAGE, LOW] + low) / step.squared_ratio,
                (box[position, VOLTAGE, HIGH] + high) / step.squared_ratio,
            )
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
        if has_taps and is_tapped(work, step):
            low, high = tapped_voltage(work, state, position)
            _narrow(box, position, VOLTAGE, low, high)
        else:
            low, high = _drop(step.impedance, box, position)
            above = _times(step.squared_ratio, box, parent, VOLTAGE)
            _narrow(box, position, VOLTAGE, above[LOW] - high, above[HIGH] - low)
            _narrow_by_drop(step.impedance, box, position, above[LOW] - box[position, VOLTAGE, HIGH])
        if _is_empty(box, position):
            return False
    return True


@inlined
def _part(value: complex, part: int) -> float:
    return value.real if part == ACTIVE else value.imag


@inlined
def _size(value: complex) -> float:
    return math.sqrt(squared(value))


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
def _narrow_by_drop(impedance: complex, box: Floats, position: int, least_drop: float) -> None:
    """The voltage can rise only so far, which bounds the active power that flows back."""
    others = (
        _times(2 * impedance.imag, box, position, REACTIVE)[HIGH] + squared(impedance) * box[position, CURRENT, HIGH]
    )
    least = least_drop - others - _PAD * (1 + abs(others))
    if impedance.real > 0 and least > 2 * impedance.real * box[position, ACTIVE, LOW]:
        _narrow(box, position, ACTIVE, least / (2 * impedance.real), box[position, ACTIVE, HIGH])
        _narrow_current(box, position)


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
