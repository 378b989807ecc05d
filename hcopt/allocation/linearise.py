"""The limits of the states that matter, as rows that are linear in the controls.

The rows of the held cases are renewed from the AC power flow and its sensitivities whenever the point moves.
"""

import math

import numpy as np

from hcopt.allocation.active_set import HELD, OWN, ROWS, Pool, make_room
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
def renew_rows(cases: Cases, controls: Controls, probe: Probe, pool: Pool) -> int:
    """Linearise each held state at the point that has been applied. Returns how many broken limits are new.

    A state that has no solution even at rest gets the excess NO_SOLUTION in `pool.worst`, and no row.
    """
    pool.worst[:] = 0.0
    make_room(pool)
    new = 0
    for case in pool.held[: pool.counts[HELD]]:
        period, _ = split_case(cases, case)
        grow_held(cases, probe, pool, case)
        part, added = read_rows(cases, probe, pool, case)
        if part < 0:
            continue
        new += added
        passes = _price_passes(probe, pool) if pool.counts[OWN] else 0
        for index in pool.own[: pool.counts[OWN]]:
            row = pool.rows[index]
            if row.dual > 0 or row.excess > ROUNDING:
                _linearise(cases, controls, probe, pool, index, part, passes)
            else:  # its slope will be renewed if it ever binds
                _anchor(controls.column[period], pool, index, part)
    return new


@kernel
def read_rows(cases: Cases, probe: Probe, pool: Pool, case: int) -> tuple[float, int]:
    """Solve a held state, whose tree is grown; note its rows' excess, and start rows for other limits that need one.

    Returns the part of the point at which it was solved, or -1 for none, and how many broken limits are new.
    """
    period, _ = split_case(cases, case)
    excess, part = _solve_within_reach(cases, probe, case)
    if excess > ROUNDING:
        pool.worst[period] = max(pool.worst[period], excess if part == 1 else max(excess, FAR))
    if excess == NO_SOLUTION:
        return -1.0, 0
    pool.counts[OWN] = 0
    for index in range(pool.counts[ROWS]):
        if pool.rows[index].case == case:
            pool.rows[index].excess = _row_excess(cases, probe, pool.rows[index])
            pool.own[pool.counts[OWN]] = index
            pool.counts[OWN] += 1
    return part, _add_rows(cases, probe, pool, case)


@kernel
def grow_held(cases: Cases, probe: Probe, pool: Pool, case: int) -> None:
    """Grow a held state's tree, over the zones of its rows too."""
    period, fault = split_case(cases, case)
    slot = probe.layouts.slot[period]
    want_zones(cases, probe, case)
    for index in range(pool.counts[ROWS]):
        if pool.rows[index].case == case:
            probe.wanted[probe.layouts.zone[slot, pool.rows[index].node]] = True
    grow_state(cases.grid, probe.layouts, slot, fault, pool.tie[case], probe.wanted, probe.tree)


@kernel
def price_row(cases: Cases, probe: Probe, pool: Pool, index: int, first: int, last: int) -> None:
    """Leave in `pool.prices` the derivatives of a row of the state that the probe has solved, over a subtree."""
    row, tree = pool.rows[index], probe.tree
    source = parent_of(tree, first)
    clear_between(pool.prices, source, source + 1)
    clear_between(pool.prices, first, last)
    if row.terminal < 0:
        position = tree.position[row.node]
        slope = PER_VOLT_PU / (2 * math.sqrt(tree.steps[position].squared_voltage))
        pool.prices[position].voltage_seed = slope if row.limit == row.node else -slope
    else:
        power, voltage = terminal_power(cases.grid, tree, row.terminal, carrier(cases.grid, tree, row.terminal))
        direction = scaled(row.direction, cases.grid.terminals[row.terminal].per_rating / math.sqrt(voltage))
        seed_terminal(cases.grid, tree, row.terminal, direction, -dot(direction, power) / (2 * voltage), pool.prices)
    spread_prices(tree, pool.prices, first, last)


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
def _add_rows(cases: Cases, probe: Probe, pool: Pool, case: int) -> int:
    """Give a row to the worst readings that stand out from their neighbours'. Counts the broken limits among them."""
    readings, steps, peak = probe.readings, probe.tree.steps, pool.peak
    count = probe.reading_count[0]
    for index in range(count):
        position = readings[index].position
        peak[position] = peak[steps[position].parent] = -1
        pool.outdone[position] = False
    for index in range(count):
        position = readings[index].position
        if peak[position] < 0 or readings[index].excess > readings[peak[position]].excess:
            peak[position] = index
    for index in range(count):
        position = readings[index].position
        parent = parent_of(probe.tree, position)
        if peak[position] == index and peak[parent] >= 0:
            pool.outdone[position if readings[peak[parent]].excess >= readings[index].excess else parent] = True
    new = first = 0
    while first < count:  # the readings of one zone stand together, but for those of open branches
        top, last = top_of(probe.tree, readings[first].position), first + 1
        end = end_of_subtree(probe.tree, top)
        while last < count and top <= readings[last].position < end:
            last += 1
        new += _add_zone_rows(cases, probe, pool, case, first, last, top, end)
        new += _add_rows_between_sites(cases, probe, pool, case, first, last)
        first = last
    return new


@kernel
def _add_zone_rows(cases: Cases, probe: Probe, pool: Pool, case: int, first: int, last: int, top: int, end: int) -> int:
    """`_add_rows` for the readings from `first` to `last`, which lie at the positions from `top` to `end`."""
    readings, peak = probe.readings, pool.peak
    new = added = 0
    while added < _NEW_ROWS and pool.counts[ROWS] < len(pool.rows):
        best = -1
        for index in range(first, last):
            stands_out = peak[readings[index].position] == index and not pool.outdone[readings[index].position]
            if stands_out and (best < 0 or readings[index].excess > readings[best].excess):
                best = index
        if best < 0:
            break
        reading = readings[best]
        pool.outdone[reading.position] = True
        known, own = _known_excess(pool, reading), 0
        for index in pool.own[: pool.counts[OWN]]:
            own += top <= probe.tree.position[pool.rows[index].node] < end
        if reading.excess <= ROUNDING and own >= _NEW_ROWS:  # limits that are merely near would crowd the pool
            break
        # A loading gets a further side of its polygon where the sides so far miss most of the excess.
        if known == -np.inf or (reading.excess > ROUNDING and known < 0.8 * reading.excess):
            _start_row(cases, probe, pool, case, best)
            added += 1
            new += known == -np.inf and reading.excess > ROUNDING
    return new


@kernel
def _add_rows_between_sites(cases: Cases, probe: Probe, pool: Pool, case: int, first: int, last: int) -> int:
    """Give rows to some more of a zone's broken limits, evenly spread.

    With a row for the worst of a run alone, the program moves the plant one site along, and needs a round for each.
    """
    wanted = 0
    for index in range(first, last):
        wanted += _parts_sites(probe, pool, index)
    new = seen = 0
    stride = 1 + wanted // _NEW_ROWS
    for index in range(first, last if wanted else first):
        if _parts_sites(probe, pool, index):
            is_due = seen % stride == 0 and pool.counts[ROWS] < len(pool.rows)
            if is_due and _known_excess(pool, probe.readings[index]) == -np.inf:
                _start_row(cases, probe, pool, case, index)
                new += 1
            seen += 1
    return new


@inlined
def _parts_sites(probe: Probe, pool: Pool, index: int) -> bool:
    """Whether a reading is the worst at its place, is broken, and lies just below a site."""
    reading = probe.readings[index]
    above = probe.tree.steps[probe.tree.steps[reading.position].parent].node
    return reading.excess > ROUNDING and pool.peak[reading.position] == index and pool.has_site[above]


@inlined
def _known_excess(pool: Pool, reading: np.record) -> float:
    """The worst excess among the state's rows for a reading's limit; minus infinity if it has none."""
    known = -np.inf
    for index in pool.own[: pool.counts[OWN]]:
        row = pool.rows[index]
        if row.limit == reading.limit and row.terminal == reading.terminal:
            known = max(known, row.excess)
    return known


@inlined
def _start_row(cases: Cases, probe: Probe, pool: Pool, case: int, index: int) -> None:
    reading, row = probe.readings[index], pool.rows[pool.counts[ROWS]]
    pool.own[pool.counts[OWN]] = pool.counts[ROWS]
    pool.counts[OWN] += 1
    pool.counts[ROWS] += 1
    row.case, row.limit, row.terminal = case, reading.limit, reading.terminal
    row.node, row.ceiling, row.dual = probe.tree.steps[reading.position].node, 0.0, np.inf
    if reading.terminal >= 0:
        power, _ = terminal_power(cases.grid, probe.tree, reading.terminal, reading.position)
        row.direction = scaled(power, 1 / max(abs(power), 1e-300))
    row.ceiling = _row_excess(cases, probe, row) - reading.excess
    row.excess = reading.excess


@kernel
def _price_passes(probe: Probe, pool: Pool) -> int:
    """Prices converge as the power flow does: the slower, the larger the drop along a path, in size or in angle."""
    largest = pool.drop_pu[0] = 0.0
    for position in range(1, probe.tree.size[0]):
        step = probe.tree.steps[position]
        pool.drop_pu[position] = pool.drop_pu[step.parent] + math.sqrt(squared(step.impedance) * step.squared_current)
        largest = max(largest, pool.drop_pu[position])
    return 1 + int(min(largest / _USUAL_DROP_PU, 5.0) ** 2)


@kernel
def _linearise(
    cases: Cases, controls: Controls, probe: Probe, pool: Pool, index: int, part: float, passes: int
) -> None:
    row, gradient = pool.rows[index], pool.gradient[index]
    period, fault = split_case(cases, row.case)
    effect, columns = controls.effect[period, int(fault != NO_FAULT)], controls.column[period]
    first = top_of(probe.tree, probe.tree.position[row.node])
    last = end_of_subtree(probe.tree, first)
    price_row(cases, probe, pool, index, first, last)
    for _ in range(passes - 1):
        spread_prices(probe.tree, pool.prices, first, last)
    for control in range(len(gradient)):
        position = probe.tree.position[controls.node[control]]
        slope = dot(pool.prices[position].power, effect[control]) if first <= position < last else 0.0
        gradient[control] = slope + pool.margin * abs(slope)
    gradient[len(gradient) - 1] = -1 / controls.excess_weight
    _anchor(columns, pool, index, part)


@vector_kernel
def _anchor(columns: Ints, pool: Pool, index: int, part: float) -> None:
    """Set a row's bound so that, but for the margin, it gives the true excess at `part` of the point."""
    row, gradient = pool.rows[index], pool.gradient[index]
    rising = falling = 0.0
    for control in range(len(columns) - 1):
        if gradient[control] != 0 and columns[control] >= 0:
            rising += max(gradient[control], 0.0) * pool.point[columns[control]]
            falling += min(gradient[control], 0.0) * pool.point[columns[control]]
    exact = rising / (1 + pool.margin) + falling / (1 - pool.margin)
    row.bound = part * exact - (0.0 if 0 < row.excess <= ROUNDING else row.excess)
