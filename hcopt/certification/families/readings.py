"""The power flow of a family's state at the point, against its limits. It steers the proof; no bound rests on it."""

import math

import numpy as np

from hcopt.certification.families.shares import ALWAYS, NEVER, how_often, share_between
from hcopt.certification.families.states import column_on, may_be_the_break
from hcopt.certification.families.workspace import ACTIVE, HIGH, LOADING, LOW, VOLTAGE, Workspace, tree_of
from hcopt.flow.grid import NO_FAULT
from hcopt.flow.regulation import NO_TAP, SQUARED_RATIO, UPPER, end_curves
from hcopt.flow.regulators import child_end, regulate, start_regulators
from hcopt.flow.sweep import COLLAPSED, scaled, squared, start_flat, sweep, terminal_power
from hcopt.kernels.jit import inlined, kernel
from hcopt.states.cases import fill_limits, inverter_mw_per_mw, split_case
from hcopt.states.evaluation import NO_SOLUTION
from hcopt.states.limits import (
    EXPORT_CAP,
    FORWARD_LOADING,
    HIGH_VOLTAGE,
    LOW_VOLTAGE,
    PER_VOLT_PU,
    REVERSE_LOADING,
    limit_of,
)

SLACK = 1e-8
"""Each limit is taken to be this much wider, in units of violation, which covers the rounding in a plan's check."""

_FAR = 1.0  # beyond this violation a tangent says little about the limit


@kernel
def load_limits(work: Workspace, state: int) -> None:
    """Leave in the scratch the limits, and each step's voltage range, that hold in all trees of the family."""
    cases, limits, case = work.cases, work.scratch.limits, work.states.heads[state].case
    fault = split_case(cases, case)[1]
    fill_limits(cases, case, limits)
    if may_be_the_break(work, fault):
        fill_limits(cases, case - fault - 1, work.scratch.normal_limits)
        for limit in range(len(limits)):
            limits[limit] = max(limits[limit], work.scratch.normal_limits[limit])
    spread_voltage_limits(work, state)


@kernel
def spread_voltage_limits(work: Workspace, state: int) -> None:
    """A copy that is not in use repeats its parent's voltage, so it needs its parent's limits too."""
    steps, copies, readings = work.states.steps[state], work.states.copies[state], work.scratch.readings
    readings[0].high = readings[0].low = 1.0
    for position in range(1, work.states.size[state, 0]):
        step, own = steps[position], readings[position]
        own.high, own.low = voltage_limit(work, step.node, HIGH), voltage_limit(work, step.node, LOW)
        if how_often(work, copies[position].first_link, copies[position].last_link) != ALWAYS:
            above = readings[step.parent]
            low, high = step.squared_ratio * above.low, step.squared_ratio * above.high
            if is_tapped(work, step):
                low, high = _idle_voltages(work, step, above.low, above.high)
            own.low, own.high = min(own.low, low), max(own.high, high)


@inlined
def is_tapped(work: Workspace, step: np.record) -> bool:
    return len(work.cases.grid.regulation.taps) > 0 and work.cases.grid.regulation.tap_of_port[step.port] != NO_TAP


@kernel
def _idle_voltages(work: Workspace, step: np.record, low: float, high: float) -> tuple[float, float]:
    """The range behind a tapped step that is not in use, from its parent's. It regulates as one with no load does."""
    regulation = work.cases.grid.regulation
    tap = regulation.taps[regulation.tap_of_port[step.port]]
    ratio = regulation.curves[end_curves(tap, child_end(work.cases.grid, step)) + SQUARED_RATIO]
    return ratio.least * low, ratio.most * high


@inlined
def voltage_limit(work: Workspace, node: int, end: int) -> float:
    """A node's own, squared, among the limits that are loaded."""
    limit = limit_of(work.cases.limits, HIGH_VOLTAGE if end == HIGH else LOW_VOLTAGE, node)
    signed_pu = (work.scratch.limits[limit] + SLACK) * (1 / PER_VOLT_PU)
    return signed_pu**2 if end == HIGH else max(max(-signed_pu, 0.0) ** 2, COLLAPSED)


@inlined
def loading_limit(work: Workspace, terminal: int, end: int) -> float:
    """With the active power forward (HIGH) or in reverse (LOW), among the limits that are loaded."""
    kind, branch = FORWARD_LOADING if end == HIGH else REVERSE_LOADING, work.cases.grid.terminals[terminal].branch
    return work.scratch.limits[limit_of(work.cases.limits, kind, branch)] + SLACK


@inlined
def export_limit_mw(work: Workspace, node: int) -> float:
    """A source's, among the limits that are loaded."""
    grid, least_mw = work.cases.grid, math.inf
    for index, meter in enumerate(grid.meters):
        if grid.terminals[meter].node == node:
            allowed = work.scratch.limits[limit_of(work.cases.limits, EXPORT_CAP, index)] + SLACK
            least_mw = min(least_mw, allowed / grid.terminals[meter].per_rating)
    return least_mw


@kernel
def lead_position(work: Workspace, state: int, position: int, terminal: int) -> int:
    """The step that has the terminal which gives this one's direction; -1 if that winding is dark."""
    grid, side = work.cases.grid, work.states.copies[state, position].side
    edge = grid.terminals[grid.terminals[terminal].lead].edge
    if edge == work.states.steps[state, position].edge:
        return position
    at = work.states.position[state]
    lower = max(at[grid.graph.ends[edge, 0], side], at[grid.graph.ends[edge, 1], side])
    return lower if lower > 0 and work.states.steps[state, lower].edge == edge else -1


@kernel
def solve_within_reach(work: Workspace, state: int, tolerance: float) -> float:
    """Solve and read a state whose limits are loaded, and give its violation.

    If the point is far out, the readings are of a part of it that breaks a limit by less.
    """
    violation = solve_and_read(work, state, 1.0, tolerance)
    if violation <= _FAR:
        return violation
    at_rest = solve_and_read(work, state, 0.0, tolerance)
    if at_rest > _FAR / 2:  # the plan is not what breaks it
        return at_rest if violation == NO_SOLUTION else solve_and_read(work, state, 1.0, tolerance)
    low, high = 0.0, 1.0
    for _ in range(40):
        part = (low + high) / 2
        violation = solve_and_read(work, state, part, tolerance)
        if violation > _FAR:
            high = part
        elif violation > 0:
            return max((1 + violation) / part - 1, _FAR)
        else:
            low = part
    return NO_SOLUTION


@kernel
def solve_and_read(work: Workspace, state: int, part: float, tolerance: float) -> float:
    """With `part` of the point's controls. Each step's reading is its worst limit, and the root's the worst of all."""
    tree, copies, controls = tree_of(work, state), work.states.copies[state], work.controls
    steps, at = tree.steps, work.states.position[state]
    period, fault = split_case(work.cases, work.states.heads[state].case)
    for position in range(tree.size[0]):
        steps[position].demand, steps[position].shunt = copies[position].demand, copies[position].shunt
    for index in range(work.states.heads[state].terms):
        term = work.states.terms[state, index]
        share = share_between(work, term.first_link, term.last_link)
        steps[term.position].demand += scaled(term.demand, share)
        steps[term.position].shunt += scaled(term.shunt, share)
    effect = controls.effect[period, int(fault != NO_FAULT)]
    for control, own in enumerate(controls.column[period]):
        for side in range(2 if own >= 0 else 0):
            column, position = column_on(work, own, side), at[controls.node[control], side]
            if column >= 0 and position > 0:
                steps[position].demand += scaled(effect[control], part * work.family.point[column])
    if work.cases.grid.regulation.is_active:
        return _regulate_and_read(work, state, part, tolerance)
    start_flat(tree)
    return _read(work, state) if sweep(tree, tolerance) else _read_nothing(work, state)


@kernel
def solve_at_worse_edge(work: Workspace, state: int, tolerance: float) -> float:
    """Give a state that edge of the tap changers' bands at which the point does worse, and give its violation there.

    Of the readings, only the root's is of that edge.
    """
    head, root, worst = work.states.heads[state], work.scratch.readings[0], -np.inf
    chosen, limit = UPPER, -1
    for band_edge in range(work.cases.grid.regulation.band_edges):
        head.band_edge = band_edge
        violation = solve_and_read(work, state, 1.0, tolerance)
        if violation > worst:
            worst, chosen, limit = violation, band_edge, root.terminal
    head.band_edge, root.terminal = chosen, limit
    return worst


@kernel
def _regulate_and_read(work: Workspace, state: int, part: float, tolerance: float) -> float:
    """Afterwards each step is as the file has it again, as the intervals and the rows take it to be."""
    grid, tree, controls, head = work.cases.grid, tree_of(work, state), work.controls, work.states.heads[state]
    period, fault = split_case(work.cases, head.case)
    for position in range(tree.size[0]):
        tree.regulators[position].inverter_mw = 0.0
    for site in range(controls.site_count if len(grid.regulation.segments) else 0):
        fed_mw = -part * controls.effect[period, int(fault != NO_FAULT), site].real
        for side in range(2):
            column, position = column_on(work, site, side), work.states.position[state, controls.node[site], side]
            if column >= 0 and position > 0:
                inverter_mw = fed_mw * inverter_mw_per_mw(work.cases, period) * work.family.point[column]
                tree.regulators[position].inverter_mw += inverter_mw
    start_regulators(grid, tree)
    violation = _read(work, state) if regulate(grid, tree, head.band_edge, tolerance) else _read_nothing(work, state)
    for position in range(1, tree.size[0]):
        step = tree.steps[position]
        if is_tapped(work, step):
            port, end = grid.ports[step.port], child_end(grid, step)
            step.tap, step.squared_ratio, step.impedance = 0.0, port.squared_ratio[end], port.impedance[end]
    return violation


@inlined
def _read_nothing(work: Workspace, state: int) -> float:
    for position in range(work.states.size[state, 0]):
        work.scratch.readings[position].violation = 0.0
    work.scratch.readings[0].terminal = -1
    return NO_SOLUTION


@kernel
def _read(work: Workspace, state: int) -> float:
    grid, tree, copies, readings = (
        work.cases.grid,
        tree_of(work, state),
        work.states.copies[state],
        work.scratch.readings,
    )
    worst = readings[0]
    worst.violation, worst.terminal = 0.0, -1
    for position in range(1, tree.size[0]):
        step, own = tree.steps[position], readings[position]
        own.violation = 0.0
        copy, high, low = copies[position], own.high, own.low
        often = how_often(work, copy.first_link, copy.last_link)
        if often == NEVER:
            continue
        if often != ALWAYS:
            share = share_between(work, copy.first_link, copy.last_link)
            high += share * (voltage_limit(work, step.node, HIGH) - high)
            low += share * (voltage_limit(work, step.node, LOW) - low)
        beyond = max(step.squared_voltage - high, low - step.squared_voltage)
        if beyond > 0:
            own.violation, own.quantity, own.terminal = beyond * PER_VOLT_PU / 2, VOLTAGE, -1
            own.end = HIGH if step.squared_voltage > high else LOW
        for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
            power, voltage = terminal_power(grid, tree, terminal, position)
            squared_loading = squared(power) * grid.terminals[terminal].per_rating ** 2
            least = min(loading_limit(work, terminal, LOW), loading_limit(work, terminal, HIGH))
            if squared_loading > least * least * voltage:
                lead, end = lead_position(work, state, position, terminal), HIGH
                if lead > 0 and terminal_power(grid, tree, grid.terminals[terminal].lead, lead)[0].real < 0:
                    end = LOW
                violation = math.sqrt(squared_loading / voltage) - loading_limit(work, terminal, end)
                if violation > own.violation:
                    own.violation, own.quantity, own.terminal, own.end = violation, LOADING, terminal, end
        if step.parent == 0:
            most_mw = export_limit_mw(work, step.node)
            if -step.power.real - most_mw > own.violation * max(most_mw, 1.0):
                own.violation = (-step.power.real - most_mw) / max(most_mw, 1.0)
                own.quantity, own.terminal, own.end = ACTIVE, -1, LOW
        if own.violation > worst.violation:  # the root's `terminal` tells one limit from another
            worst.violation = own.violation
            worst.terminal = step.node if own.terminal < 0 else len(grid.shunt) + step.edge
    return worst.violation
