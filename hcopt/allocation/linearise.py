"""The limits of the states that matter, as rows that are linear in the controls.

The rows of the active cases are renewed from the AC power flow and its sensitivities whenever the point moves.
"""

import math

import numpy as np

from hcopt.allocation.active_set import CASES, OWN, ROWS, ActiveSet, make_room
from hcopt.allocation.controls import Controls
from hcopt.flow.sweep import carrier, clear_between, dot, scaled, seed_terminal, spread_prices, squared, terminal_power
from hcopt.flow.tree import end_of_subtree, parent_of, top_of
from hcopt.kernels.jit import inlined, kernel, vector_kernel
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.judge import NEAR, NO_SOLUTION, Cases, Probe, find_loud_zones, judge_grown, split_case, want_zones
from hcopt.states.layout import NO_FAULT, grow_state
from hcopt.states.limits import PER_VOLT_PU, ROUNDING

FAR = 1.0
"""Beyond this excess a tangent says little about the limit."""

_USUAL_DROP_PU = 0.2  # up to this one pass gives the prices closely enough
_NEW_ROWS = 8  # for one zone of one state at one point


@kernel
def apply_point(cases: Cases, controls: Controls, point: Floats, probe: Probe) -> None:
    for period in range(len(controls.column)):
        for faulted in range(2):
            added = probe.added[period, faulted]
            for node in controls.node:
                added[node] = 0
            for control, column in enumerate(controls.column[period]):
                if column >= 0:
                    added[controls.node[control]] += scaled(controls.effect[period, faulted, control], point[column])
        find_loud_zones(cases, probe, period)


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
def renew_rows(cases: Cases, controls: Controls, probe: Probe, active: ActiveSet) -> int:
    """Linearise each active state at the point that has been applied. Returns how many broken limits are new.

    A state that has no solution even at rest gets the excess NO_SOLUTION in `active.worst`, and no row.
    """
    active.worst[:] = 0.0
    make_room(active)
    new = 0
    for case in active.cases[: active.counts[CASES]]:
        period, _ = split_case(cases, case)
        grow_active(cases, probe, active, case)
        part, added = read_rows(cases, probe, active, case)
        if part < 0:
            continue
        new += added
        passes = _price_passes(probe, active) if active.counts[OWN] else 0
        for index in active.own[: active.counts[OWN]]:
            row = active.rows[index]
            if row.dual > 0 or row.excess > ROUNDING:
                _linearise(cases, controls, probe, active, index, part, passes)
            else:  # its slope will be renewed if it ever binds
                _anchor(controls.column[period], active, index, part)
    return new


@kernel
def read_rows(cases: Cases, probe: Probe, active: ActiveSet, case: int) -> tuple[float, int]:
    """Solve a active state, whose tree is grown; note its rows' excess, and start rows for other limits that need one.

    Returns the part of the point at which it was solved, or -1 for none, and how many broken limits are new.
    """
    period, _ = split_case(cases, case)
    excess, part = _solve_within_reach(cases, probe, case)
    if excess > ROUNDING:
        active.worst[period] = max(active.worst[period], excess if part == 1 else max(excess, FAR))
    if excess == NO_SOLUTION:
        return -1.0, 0
    active.counts[OWN] = 0
    for index in range(active.counts[ROWS]):
        if active.rows[index].case == case:
            active.rows[index].excess = _row_excess(cases, probe, active.rows[index])
            active.own[active.counts[OWN]] = index
            active.counts[OWN] += 1
    return part, _add_rows(cases, probe, active, case)


@kernel
def grow_active(cases: Cases, probe: Probe, active: ActiveSet, case: int) -> None:
    """Grow a active state's tree, over the zones of its rows too."""
    period, fault = split_case(cases, case)
    slot = probe.layouts.slot[period]
    want_zones(cases, probe, case)
    for index in range(active.counts[ROWS]):
        if active.rows[index].case == case:
            probe.wanted[probe.layouts.zone[slot, active.rows[index].node]] = True
    grow_state(cases.grid, probe.layouts, slot, fault, active.tie[case], probe.wanted, probe.tree)


@kernel
def price_row(cases: Cases, probe: Probe, active: ActiveSet, index: int, first: int, last: int) -> None:
    """Leave in `active.prices` the derivatives of a row of the state that the probe has solved, over a subtree."""
    row, tree = active.rows[index], probe.tree
    source = parent_of(tree, first)
    clear_between(active.prices, source, source + 1)
    clear_between(active.prices, first, last)
    if row.terminal < 0:
        position = tree.position[row.node]
        slope = PER_VOLT_PU / (2 * math.sqrt(tree.steps[position].squared_voltage))
        active.prices[position].voltage_seed = slope if row.limit == row.node else -slope
    else:
        power, voltage = terminal_power(cases.grid, tree, row.terminal, carrier(cases.grid, tree, row.terminal))
        direction = scaled(row.direction, cases.grid.terminals[row.terminal].per_rating / math.sqrt(voltage))
        seed_terminal(cases.grid, tree, row.terminal, direction, -dot(direction, power) / (2 * voltage), active.prices)
    spread_prices(tree, active.prices, first, last)


@kernel
def _solve_within_reach(cases: Cases, probe: Probe, case: int) -> tuple[float, float]:
    """Solve the grown state at the point, or, if that is far out, at a part of it that breaks a limit by less."""
    low, high, part = 0.0, 1.0, 1.0
    excess = judge_grown(cases, probe, case, part, NEAR)
    if excess <= FAR:
        return excess, part
    at_rest = judge_grown(cases, probe, case, 0.0, NEAR)
    if at_rest > FAR / 2:  # the plan is not what breaks it
        if excess == NO_SOLUTION:
            return at_rest, 0.0
        return judge_grown(cases, probe, case, part, NEAR), part
    for _ in range(40):
        part = (low + high) / 2
        excess = judge_grown(cases, probe, case, part, NEAR)
        if excess > FAR:
            high = part
        elif excess > ROUNDING:
            return excess, part
        else:
            low = part
    return NO_SOLUTION, part


@inlined
def _row_excess(cases: Cases, probe: Probe, row: np.record) -> float:
    if row.terminal < 0:
        voltage = PER_VOLT_PU * math.sqrt(probe.tree.steps[probe.tree.position[row.node]].squared_voltage)
        return (voltage if row.limit == row.node else -voltage) - row.ceiling
    power, voltage = terminal_power(cases.grid, probe.tree, row.terminal, carrier(cases.grid, probe.tree, row.terminal))
    return dot(row.direction, power) * cases.grid.terminals[row.terminal].per_rating / math.sqrt(voltage) - row.ceiling


@kernel
def _add_rows(cases: Cases, probe: Probe, active: ActiveSet, case: int) -> int:
    """Give a row to the worst readings that stand out from their neighbours'. Counts the broken limits among them."""
    readings, steps, peak = probe.readings, probe.tree.steps, active.peak
    count = probe.reading_count[0]
    for index in range(count):
        position = readings[index].position
        peak[position] = peak[steps[position].parent] = -1
        active.outdone[position] = False
    for index in range(count):
        position = readings[index].position
        if peak[position] < 0 or readings[index].excess > readings[peak[position]].excess:
            peak[position] = index
    for index in range(count):
        position = readings[index].position
        parent = parent_of(probe.tree, position)
        if peak[position] == index and peak[parent] >= 0:
            active.outdone[position if readings[peak[parent]].excess >= readings[index].excess else parent] = True
    new = first = 0
    while first < count:  # the readings of one zone stand together, but for those of open branches
        top, last = top_of(probe.tree, readings[first].position), first + 1
        end = end_of_subtree(probe.tree, top)
        while last < count and top <= readings[last].position < end:
            last += 1
        new += _add_zone_rows(cases, probe, active, case, first, last, top, end)
        new += _add_rows_between_sites(cases, probe, active, case, first, last)
        first = last
    return new


@kernel
def _add_zone_rows(
    cases: Cases, probe: Probe, active: ActiveSet, case: int, first: int, last: int, top: int, end: int
) -> int:
    """`_add_rows` for the readings from `first` to `last`, which lie at the positions from `top` to `end`."""
    readings, peak = probe.readings, active.peak
    new = added = 0
    while added < _NEW_ROWS and active.counts[ROWS] < len(active.rows):
        best = -1
        for index in range(first, last):
            stands_out = peak[readings[index].position] == index and not active.outdone[readings[index].position]
            if stands_out and (best < 0 or readings[index].excess > readings[best].excess):
                best = index
        if best < 0:
            break
        reading = readings[best]
        active.outdone[reading.position] = True
        known, own = _known_excess(active, reading), 0
        for index in active.own[: active.counts[OWN]]:
            own += top <= probe.tree.position[active.rows[index].node] < end
        if reading.excess <= ROUNDING and own >= _NEW_ROWS:  # limits that are merely near would crowd the set
            break
        # A loading gets a further side of its polygon where the sides so far miss most of the excess.
        if known == -np.inf or (reading.excess > ROUNDING and known < 0.8 * reading.excess):
            _start_row(cases, probe, active, case, best)
            added += 1
            new += known == -np.inf and reading.excess > ROUNDING
    return new


@kernel
def _add_rows_between_sites(cases: Cases, probe: Probe, active: ActiveSet, case: int, first: int, last: int) -> int:
    """Give rows to some more of a zone's broken limits, evenly spread.

    With a row for the worst of a run alone, the program moves the plant one site along, and needs a round for each.
    """
    wanted = 0
    for index in range(first, last):
        wanted += _parts_sites(probe, active, index)
    new = seen = 0
    stride = 1 + wanted // _NEW_ROWS
    for index in range(first, last if wanted else first):
        if _parts_sites(probe, active, index):
            is_due = seen % stride == 0 and active.counts[ROWS] < len(active.rows)
            if is_due and _known_excess(active, probe.readings[index]) == -np.inf:
                _start_row(cases, probe, active, case, index)
                new += 1
            seen += 1
    return new


@inlined
def _parts_sites(probe: Probe, active: ActiveSet, index: int) -> bool:
    """Whether a reading is the worst at its place, is broken, and lies just below a site."""
    reading = probe.readings[index]
    above = probe.tree.steps[probe.tree.steps[reading.position].parent].node
    return reading.excess > ROUNDING and active.peak[reading.position] == index and active.has_site[above]


@inlined
def _known_excess(active: ActiveSet, reading: np.record) -> float:
    """The worst excess among the state's rows for a reading's limit; minus infinity if it has none."""
    known = -np.inf
    for index in active.own[: active.counts[OWN]]:
        row = active.rows[index]
        if row.limit == reading.limit and row.terminal == reading.terminal:
            known = max(known, row.excess)
    return known


@inlined
def _start_row(cases: Cases, probe: Probe, active: ActiveSet, case: int, index: int) -> None:
    reading, row = probe.readings[index], active.rows[active.counts[ROWS]]
    active.own[active.counts[OWN]] = active.counts[ROWS]
    active.counts[OWN] += 1
    active.counts[ROWS] += 1
    row.case, row.limit, row.terminal = case, reading.limit, reading.terminal
    row.node, row.ceiling, row.dual = probe.tree.steps[reading.position].node, 0.0, np.inf
    if reading.terminal >= 0:
        power, _ = terminal_power(cases.grid, probe.tree, reading.terminal, reading.position)
        row.direction = scaled(power, 1 / max(abs(power), 1e-300))
    row.ceiling = _row_excess(cases, probe, row) - reading.excess
    row.excess = reading.excess


@kernel
def _price_passes(probe: Probe, active: ActiveSet) -> int:
    """Prices converge as the power flow does: the slower, the larger the drop along a path, in size or in angle."""
    largest = active.drop_pu[0] = 0.0
    for position in range(1, probe.tree.size[0]):
        step = probe.tree.steps[position]
        active.drop_pu[position] = active.drop_pu[step.parent] + math.sqrt(
            squared(step.impedance) * step.squared_current
        )
        largest = max(largest, active.drop_pu[position])
    return 1 + int(min(largest / _USUAL_DROP_PU, 5.0) ** 2)


@kernel
def _linearise(
    cases: Cases, controls: Controls, probe: Probe, active: ActiveSet, index: int, part: float, passes: int
) -> None:
    row, gradient = active.rows[index], active.gradient[index]
    period, fault = split_case(cases, row.case)
    effect, columns = controls.effect[period, int(fault != NO_FAULT)], controls.column[period]
    first = top_of(probe.tree, probe.tree.position[row.node])
    last = end_of_subtree(probe.tree, first)
    price_row(cases, probe, active, index, first, last)
    for _ in range(passes - 1):
        spread_prices(probe.tree, active.prices, first, last)
    for control in range(len(gradient)):
        position = probe.tree.position[controls.node[control]]
        slope = dot(active.prices[position].power, effect[control]) if first <= position < last else 0.0
        gradient[control] = slope + active.margin * abs(slope)
    gradient[len(gradient) - 1] = -1 / controls.excess_weight
    _anchor(columns, active, index, part)


@vector_kernel
def _anchor(columns: Ints, active: ActiveSet, index: int, part: float) -> None:
    """Set a row's bound so that, but for the margin, it gives the true excess at `part` of the point."""
    row, gradient = active.rows[index], active.gradient[index]
    rising = falling = 0.0
    for control in range(len(columns) - 1):
        if gradient[control] != 0 and columns[control] >= 0:
            rising += max(gradient[control], 0.0) * active.point[columns[control]]
            falling += min(gradient[control], 0.0) * active.point[columns[control]]
    exact = rising / (1 + active.margin) + falling / (1 - active.margin)
    row.bound = part * exact - (0.0 if 0 < row.excess <= ROUNDING else row.excess)
