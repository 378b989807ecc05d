"""The limits of the states that matter, as rows that are linear in the controls.

The rows of the active cases are renewed from the AC power flow and its sensitivities whenever the point moves.
"""

import numpy as np

from hcopt.allocation.active_set import CASES, OWN, ROWS, ActiveSet, make_room
from hcopt.allocation.controls import Controls
from hcopt.flow.grid import NO_FAULT
from hcopt.flow.model import passes_needed
from hcopt.flow.sweep import dot, scaled
from hcopt.flow.tree import end_of_subtree, parent_of, top_of
from hcopt.kernels.jit import inlined, kernel, vector_kernel
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.cases import Cases, inverter_mw_per_mw, split_case
from hcopt.states.evaluation import (
    NEAR,
    NO_SOLUTION,
    FlowSpace,
    aim_gauge,
    evaluate_tree,
    evaluate_with,
    find_violated_zones,
)
from hcopt.states.folds import felt_at_hub
from hcopt.states.gauges import after_drop_slope, inverter_demand, read_state, state_sensitivities
from hcopt.states.limits import ROUNDING

FAR = 1.0
"""Beyond this violation a tangent says little about the limit."""

_NEW_ROWS = 8  # for one zone of one state at one point


@kernel
def apply_point(cases: Cases, controls: Controls, point: Floats, space: FlowSpace) -> None:
    for period in range(len(controls.column)):
        can_move = False
        for faulted in range(2):
            added = space.added[period, faulted]
            for node in controls.node:
                added[node] = 0
            for control, column in enumerate(controls.column[period]):
                if column >= 0:
                    added[controls.node[control]] += scaled(controls.effect[period, faulted, control], point[column])
                    can_move |= controls.effect[period, faulted, control] != 0
        if space.inverter_mw.size or space.plants.size:
            _apply_plants(cases, controls, point, space, period)
        if can_move or not space.is_prepared[period]:
            find_violated_zones(cases, space, period)


@kernel
def _apply_plants(cases: Cases, controls: Controls, point: Floats, space: FlowSpace, period: int) -> None:
    """What the volt-var curve and the voltage change need to know of the point."""
    effect, plants = controls.effect[period], space.plants[period]
    for faulted in range(2 if space.inverter_mw.size else 0):
        inverter_mw = space.inverter_mw[period, faulted]
        for node in controls.node:
            inverter_mw[node] = 0.0
        for site in range(controls.site_count):
            fed_mw = -effect[faulted, site].real * point[controls.column[period, site]]
            inverter_mw[controls.node[site]] += fed_mw * inverter_mw_per_mw(cases, period)
    if len(plants):
        for node in controls.node:
            plants[node] = 0
        for control, column in enumerate(controls.column[period]):
            if column >= 0 and controls.of_plant[control]:
                plants[controls.node[control]] += scaled(effect[0, control], point[column])


@inlined
def activity(coefficients: Floats, columns: Ints, point: Floats) -> float:
    """One period's `coefficients` (controls,) times a point of the columns."""
    total = 0.0
    for control in range(len(columns)):
        if columns[control] >= 0:
            total += coefficients[control] * point[columns[control]]
    return total


@inlined
def spread_over_columns(coefficients: Floats, columns: Ints, result: Floats) -> None:
    result[:] = 0.0
    for control in range(len(columns)):
        if columns[control] >= 0:
            result[columns[control]] = coefficients[control]


@kernel
def renew_rows(cases: Cases, controls: Controls, space: FlowSpace, active: ActiveSet) -> int:
    """Linearise each active state at the point that has been applied. Returns how many broken limits are new.

    A state that has no solution even at rest gets the violation NO_SOLUTION in `active.worst`, and no row.
    """
    active.worst[:] = 0.0
    make_room(active)
    new = 0
    for case in active.cases[: active.counts[CASES]]:
        period, _ = split_case(cases, case)
        violation, part = _within_reach(cases, space, case, _take_up(cases, space, active, case))
        if violation > ROUNDING:
            active.worst[period] = max(active.worst[period], violation if part == 1 else max(violation, FAR))
        if violation == NO_SOLUTION:
            continue
        for index in active.own[: active.counts[OWN]]:
            row = active.rows[index]
            row.violation = read_state(cases, space, row) - row.allowed
        new += _add_rows(cases, space, active, case)
        passes = 0
        for index in active.own[: active.counts[OWN]]:
            row = active.rows[index]
            if row.dual > 0 or row.violation > ROUNDING:
                if passes == 0:
                    passes = passes_needed(space.tree)
                    _locate_controls(cases, controls, space, active, case)
                _linearise(cases, controls, space, active, index, part, passes)
            else:  # its slope will be renewed if it ever binds
                _anchor(controls.column[period], active, index, part)
    return new


@kernel
def solve_row(cases: Cases, space: FlowSpace, active: ActiveSet, index: int) -> int:
    """Solve a row's state, and leave the row's sensitivities in `active.adjoints`. Returns the size of the tree."""
    _take_up(cases, space, active, active.rows[index].case)
    state_sensitivities(cases, space, active.rows[index], 0, space.tree.size[0], 1, active.adjoints)
    return space.tree.size[0]


@kernel
def _take_up(cases: Cases, space: FlowSpace, active: ActiveSet, case: int) -> float:
    """List an active state's own rows, and evaluate it in a tree that has their nodes."""
    count = 0
    for index in range(active.counts[ROWS]):
        if active.rows[index].case == case:
            active.own[count], active.own_nodes[count] = index, active.rows[index].node
            count += 1
    active.counts[OWN] = count
    return evaluate_with(cases, space, case, active.tie[case], active.own_nodes[:count], NEAR)


@kernel
def _locate_controls(cases: Cases, controls: Controls, space: FlowSpace, active: ActiveSet, case: int) -> None:
    period, fault = split_case(cases, case)
    effect, zone = controls.effect[period, int(fault != NO_FAULT)], space.layouts.zone[space.layouts.slot[period]]
    for control, node in enumerate(controls.node):
        hub, demand = node, effect[control]
        if space.folds.hub_count[0] and space.wanted[zone[node]]:
            hub, demand = felt_at_hub(space.folds, period, node, demand)
        active.felt_at[control], active.felt_as[control] = space.tree.position[hub], demand


@kernel
def _within_reach(cases: Cases, space: FlowSpace, case: int, violation: float) -> tuple[float, float]:
    """If the point is far out, solve the grown state again at a part of it that breaks a limit by less."""
    low, high, part = 0.0, 1.0, 1.0
    if violation <= FAR:
        return violation, part
    at_rest = evaluate_tree(cases, space, case, 0.0, NEAR)
    if at_rest > FAR / 2:  # the plan is not what breaks it
        if violation == NO_SOLUTION:
            return at_rest, 0.0
        return evaluate_tree(cases, space, case, part, NEAR), part
    for _ in range(40):
        part = (low + high) / 2
        violation = evaluate_tree(cases, space, case, part, NEAR)
        if violation > FAR:
            high = part
        elif violation > ROUNDING:
            return violation, part
        else:
            low = part
    return NO_SOLUTION, part


@kernel
def _add_rows(cases: Cases, space: FlowSpace, active: ActiveSet, case: int) -> int:
    """Give a row to the worst readings that stand out from their neighbours'. Counts the broken limits among them."""
    readings, steps, peak = space.readings, space.tree.steps, active.peak
    count = space.reading_count[0]
    for index in range(count):
        position = readings[index].position
        peak[position] = peak[steps[position].parent] = -1
        active.outdone[position] = False
    for index in range(count):
        position = readings[index].position
        if peak[position] < 0 or readings[index].violation > readings[peak[position]].violation:
            peak[position] = index
    for index in range(count):
        position = readings[index].position
        parent = parent_of(space.tree, position)
        if peak[position] == index and peak[parent] >= 0:
            active.outdone[position if readings[peak[parent]].violation >= readings[index].violation else parent] = True
    new = first = 0
    while first < count:  # the readings of one zone stand together, but for those of open branches
        top, last = top_of(space.tree, readings[first].position), first + 1
        end = end_of_subtree(space.tree, top)
        while last < count and top <= readings[last].position < end:
            last += 1
        new += _add_zone_rows(cases, space, active, case, first, last, top, end)
        new += _add_rows_between_sites(cases, space, active, case, first, last)
        first = last
    return new


@kernel
def _add_zone_rows(
    cases: Cases, space: FlowSpace, active: ActiveSet, case: int, first: int, last: int, top: int, end: int
) -> int:
    """`_add_rows` for the readings from `first` to `last`, which lie at the positions from `top` to `end`."""
    readings, peak = space.readings, active.peak
    new = added = 0
    while added < _NEW_ROWS and active.counts[ROWS] < len(active.rows):
        best = -1
        for index in range(first, last):
            stands_out = peak[readings[index].position] == index and not active.outdone[readings[index].position]
            if stands_out and (best < 0 or readings[index].violation > readings[best].violation):
                best = index
        if best < 0:
            break
        reading = readings[best]
        active.outdone[reading.position] = True
        known, own = _known_violation(active, reading), 0
        for index in active.own[: active.counts[OWN]]:
            own += top <= space.tree.position[active.rows[index].node] < end
        if reading.violation <= ROUNDING and own >= _NEW_ROWS:  # limits that are merely near would crowd the set
            break
        # A loading gets a further side of its polygon where the sides so far miss most of the violation.
        if known == -np.inf or (reading.violation > ROUNDING and known < 0.8 * reading.violation):
            _start_row(cases, space, active, case, best)
            added += 1
            new += known == -np.inf and reading.violation > ROUNDING
    return new


@kernel
def _add_rows_between_sites(cases: Cases, space: FlowSpace, active: ActiveSet, case: int, first: int, last: int) -> int:
    """Give rows to some more of a zone's broken limits, evenly spread.

    With a row for the worst of a run alone, the program moves the plant one site along, and needs a round for each.
    """
    wanted = 0
    for index in range(first, last):
        wanted += _parts_sites(space, active, index)
    new = seen = 0
    stride = 1 + wanted // _NEW_ROWS
    for index in range(first, last if wanted else first):
        if _parts_sites(space, active, index):
            is_due = seen % stride == 0 and active.counts[ROWS] < len(active.rows)
            if is_due and _known_violation(active, space.readings[index]) == -np.inf:
                _start_row(cases, space, active, case, index)
                new += 1
            seen += 1
    return new


@inlined
def _parts_sites(space: FlowSpace, active: ActiveSet, index: int) -> bool:
    """Whether a reading is the worst at its place, is broken, and lies just below a site."""
    reading = space.readings[index]
    above = space.tree.steps[space.tree.steps[reading.position].parent].node
    return reading.violation > ROUNDING and active.peak[reading.position] == index and active.has_site[above]


@inlined
def _known_violation(active: ActiveSet, reading: np.record) -> float:
    """The worst violation among the state's rows for a reading's limit; minus infinity if it has none."""
    known = -np.inf
    for index in active.own[: active.counts[OWN]]:
        row = active.rows[index]
        if row.limit == reading.limit and row.terminal == reading.terminal and row.flow == reading.flow:
            known = max(known, row.violation)
    return known


@inlined
def _start_row(cases: Cases, space: FlowSpace, active: ActiveSet, case: int, index: int) -> None:
    reading, row = space.readings[index], active.rows[active.counts[ROWS]]
    active.own[active.counts[OWN]] = active.counts[ROWS]
    active.counts[OWN] += 1
    active.counts[ROWS] += 1
    row.case, row.limit, row.violation, row.dual = case, reading.limit, reading.violation, np.inf
    aim_gauge(cases, space, reading, row)
    row.allowed = read_state(cases, space, row) - reading.violation


@kernel
def _linearise(
    cases: Cases, controls: Controls, space: FlowSpace, active: ActiveSet, index: int, part: float, passes: int
) -> None:
    row, gradient = active.rows[index], active.gradient[index]
    period, effect = split_case(cases, row.case)[0], active.felt_as
    first = top_of(space.tree, space.tree.position[row.node])
    last = end_of_subtree(space.tree, first)
    state_sensitivities(cases, space, row, first, last, passes, active.adjoints)
    has_more = space.inverter_mw.size > 0 or space.plants.size > 0
    for control in range(len(gradient)):
        position = active.felt_at[control]
        slope = dot(active.adjoints[position].power, effect[control]) if first <= position < last else 0.0
        if has_more and first <= position < last:
            if control < controls.site_count:
                drawn = scaled(inverter_demand(cases, space, row, period, position), -effect[control].real)
                slope += dot(active.adjoints[position].power, drawn)
            elif not controls.of_plant[control]:
                slope += after_drop_slope(space, row, position, effect[control])
        gradient[control] = slope + active.margin * abs(slope)
    gradient[len(gradient) - 1] = -1 / controls.violation_weight
    _anchor(controls.column[period], active, index, part)


@vector_kernel
def _anchor(columns: Ints, active: ActiveSet, index: int, part: float) -> None:
    """Set a row's bound so that, but for the margin, it gives the true violation at `part` of the point."""
    row, gradient = active.rows[index], active.gradient[index]
    rising = falling = 0.0
    for control in range(len(columns) - 1):
        if gradient[control] != 0 and columns[control] >= 0:
            rising += max(gradient[control], 0.0) * active.point[columns[control]]
            falling += min(gradient[control], 0.0) * active.point[columns[control]]
    exact = rising / (1 + active.margin) + falling / (1 - active.margin)
    row.bound = part * exact - (0.0 if 0 < row.violation <= ROUNDING else row.violation)
