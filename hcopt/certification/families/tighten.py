"""Where a node's program is furthest from the power flow, and narrowing the intervals there."""

import numpy as np

from hcopt.certification.families.cuts import (
    ABOVE,
    bound_below,
    clear_seeds,
    fit_planes,
    height,
    nearest_in_box,
    seed_cut,
    seed_quantity,
)
from hcopt.certification.families.pool import CUTOFF_ROW, maximise
from hcopt.certification.families.ranges import cap_sites, narrow, save_box
from hcopt.certification.families.readings import load_limits
from hcopt.certification.families.regulators import relied_end, voltage_error, weigh_voltage_errors
from hcopt.certification.families.states import column_on
from hcopt.certification.families.workspace import HIGH, LOW, VOLTAGE, Workspace
from hcopt.kernels.jit import kernel
from hcopt.states.cases import split_case


@kernel
def weigh_errors(work: Workspace) -> float:
    """Set each step's weight from the duals, and estimate the MW by which the planes above lift the bound."""
    status, adjoints, total = work.status[0], work.scratch.adjoints, 0.0
    dearest, worst = 1e-3, 1e-9
    for index in range(status.cuts):
        if work.cuts[index].state >= 0:
            dearest, worst = max(dearest, work.cuts[index].dual), max(worst, work.cuts[index].violation)
    for state in range(status.states):
        steps, copies, head = work.states.steps[state], work.states.copies[state], work.states.heads[state]
        head.binds = False
        for index in range(status.cuts):
            cut = work.cuts[index]
            # A limit that is badly broken, though its row does not even bind, has the widest box of all.
            weight = max(cut.dual, dearest * cut.violation / worst if cut.violation > worst / 2 else 0.0)
            if cut.state == state and weight > 0:
                if not head.binds:
                    load_limits(work, state)
                    clear_seeds(work, state)
                seed_cut(work, cut, weight)
                head.binds = True
        if head.binds:
            fit_planes(work, state)
            bound_below(work, state, work.scratch.objective)
            for position in range(1, work.states.size[state, 0]):
                copies[position].weight = abs(adjoints[position].current)
                active, reactive, voltage = nearest_in_box(steps, work.states.box[state], position)
                roof = height(work.scratch.planes[position, ABOVE], active, reactive, voltage)
                total += max(-adjoints[position].current, 0.0) * (
                    roof - (active * active + reactive * reactive) / voltage
                )
            if work.cases.grid.regulation.is_active:
                total += weigh_voltage_errors(work, state)
    return total


@kernel
def tighten(work: Workspace, cutoff: float, least_mw: float, most_targets: int) -> bool:
    """Minimise and maximise over the program the quantities whose width may cost most. False if nothing is left."""
    work.cuts[CUTOFF_ROW].bound = -cutoff
    work.status[0].rests_on_cutoff = True
    _list_targets(work, 0.0)
    alive = True
    for _ in range(most_targets):
        state = _costliest_state(work)
        head, copies = work.states.heads[state], work.states.copies[state]
        if head.cost <= least_mw:
            break
        for other in range(1, work.states.size[state, 0]):  # propagation carries the result along the group
            if copies[other].group == copies[head.position].group:
                copies[other].tightened |= 1 << head.quantity
        save_box(work, state)
        fit_planes(work, state)
        alive = _push_end(work, state, LOW) and _push_end(work, state, HIGH) and narrow(work, state)
        if not alive:
            break
        cap_sites(work, state)
        _find_target(work, state, 0.0)
    work.cuts[CUTOFF_ROW].bound = np.inf
    return alive


@kernel
def choose_interval(work: Workspace, split: np.record) -> bool:
    """Fill a level with the interval to split and where; False if no interval matters."""
    _list_targets(work, 0.9)
    split.state = _costliest_state(work)
    head, box = work.states.heads[split.state], work.states.box[split.state]
    if head.cost <= 0:
        return False
    split.position, split.quantity = head.position, head.quantity
    value = nearest_in_box(work.states.steps[split.state], box, split.position)[split.quantity]
    middle = (box[split.position, split.quantity, LOW] + box[split.position, split.quantity, HIGH]) / 2
    split.at, split.first_half = (value + middle) / 2, int(value > middle)
    if head.is_regulators:  # the error is all between the point and one end
        relied = box[split.position, VOLTAGE, relied_end(work, split.state, split.position)]
        split.at = 0.4 * value + 0.4 * relied + 0.2 * middle
        split.first_half = int(value > split.at)
    return True


@kernel
def _list_targets(work: Workspace, at_point: float) -> None:
    for state in range(work.status[0].states):
        work.states.heads[state].cost = 0.0
        if work.states.heads[state].binds:
            _group_steps(work, state)
            _find_target(work, state, at_point)


@kernel
def _costliest_state(work: Workspace) -> int:
    best = 0
    for state in range(work.status[0].states):
        best = state if work.states.heads[state].cost > work.states.heads[best].cost else best
    return best


@kernel
def _group_steps(work: Workspace, state: int) -> None:
    steps, copies, controls = work.states.steps[state], work.states.copies[state], work.controls
    period = split_case(work.cases, work.states.heads[state].case)[0]
    for position in range(work.states.size[state, 0]):
        copies[position].group, copies[position].tightened = 0, 0
    for control, own in enumerate(controls.column[period]):
        for side in range(2 if own >= 0 and controls.effect[period, 0, control] != 0 else 0):
            column, position = column_on(work, own, side), work.states.position[state, controls.node[control], side]
            if column >= 0 and position > 0 and work.family.upper[column] > 0:
                copies[position].group = position
    for position in range(work.states.size[state, 0] - 1, 0, -1):
        parent = np.int64(steps[position].parent)
        if copies[position].group:
            copies[parent].group = parent if copies[parent].group else copies[position].group


@kernel
def _find_target(work: Workspace, state: int, at_point: float) -> None:
    """Note in a state's head the quantity whose width costs most, summed over its group.

    The cost blends the most that the width can do with what it does at the point, which has the part `at_point`.
    """
    steps, copies, box = work.states.steps[state], work.states.copies[state], work.states.box[state]
    head, by_group, size = work.states.heads[state], work.scratch.by_group, work.states.size[state, 0]
    by_group[:size] = 0.0
    head.cost, head.position, head.quantity = 0.0, 0, -1
    for position in range(size - 1, 0, -1):
        weight, group = copies[position].weight, copies[position].group
        if weight == 0:
            continue
        point = nearest_in_box(steps, box, position)
        for quantity in range(3):
            if not copies[position].tightened & (1 << quantity):
                low, high = box[position, quantity, LOW], box[position, quantity, HIGH]
                error = (1 - at_point) * (high - low) ** 2 / 4
                error += at_point * (high - point[quantity]) * (point[quantity] - low)
                if quantity == VOLTAGE:
                    error *= (point[0] ** 2 + point[1] ** 2) / point[2] ** 2
                by_group[group, quantity] += weight * error
                if by_group[group, quantity] > head.cost:
                    # The step at which the sum last grew much stands for the group.
                    is_same = head.quantity == quantity and copies[head.position].group == group
                    if not (is_same and 3 * weight * error < by_group[group, quantity]):
                        head.position = position
                    head.cost, head.quantity = by_group[group, quantity], quantity
    head.is_regulators = False
    for position in range(1, size if work.cases.grid.regulation.is_active else 0):
        cost = 0.0 if copies[position].tightened & (1 << VOLTAGE) else voltage_error(work, state, position, at_point)
        if cost > head.cost:
            head.cost, head.position, head.quantity, head.is_regulators = cost, position, VOLTAGE, True


@kernel
def _push_end(work: Workspace, state: int, end: int) -> bool:
    """sign * quantity >= constant + coefficients . point >= constant - the most of (-coefficients . point)."""
    head, objective, sign = work.states.heads[state], work.scratch.objective, 1.0 if end == LOW else -1.0
    interval = work.states.box[state, head.position, head.quantity]
    clear_seeds(work, state)
    seed_quantity(work.scratch.adjoints[head.position], head.quantity, sign)
    constant = bound_below(work, state, objective)
    for column in range(len(objective)):
        objective[column] = -objective[column]
    least = constant - maximise(work, objective, -np.inf)
    if least > sign * interval[end]:
        interval[end] = sign * least
    return interval[LOW] <= interval[HIGH]
