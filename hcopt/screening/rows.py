"""The limits of the states that matter, as rows that are linear in the controls.

Of hundreds of cases a handful bind. Those are held, each with one tie, and their rows are renewed from the AC power
flow and its sensitivities whenever the point moves.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.arrays import Bools, Floats, Ints
from hcopt.bundles import bundle
from hcopt.flow.sweep import PRICE, carrier, clear_seeds, dot, scaled, seed_terminal, spread_prices, terminal_power
from hcopt.jit import inlined, kernel
from hcopt.screening.controls import Controls
from hcopt.simplex import copy_into
from hcopt.states.judge import NEAR, NO_SOLUTION, Cases, Probe, find_loud_zones, judge_grown, split_case, want_zones
from hcopt.states.layout import NO_FAULT, NO_TIE, grow_state
from hcopt.states.limits import PER_VOLT_PU, ROUNDING

FREE = -1
"""The level of a case that is not held."""

_FAR = 1.0  # beyond this excess a tangent says little about the limit
_NEW_ROWS = 8  # for one state at one point

ROW = np.dtype(
    [
        ("case", "i8"),
        ("limit", "i8"),
        ("terminal", "i8"),  # -1 for a voltage
        ("node", "i8"),
        ("direction", "c16"),  # a loading row limits the current's component this way: one side of a polygon
        ("ceiling", "f8"),
        ("excess", "f8"),  # when it was last renewed
        ("bound", "f8"),
        ("dual", "f8"),
    ],
    align=True,
)


@bundle
class Pool(NamedTuple):
    """A point, the cases that are held, and their rows: gradient . controls <= bound."""

    point: Floats  # (columns,)
    margin: float  # each control counts as this much more, which leaves room for the tangent's error
    level: Ints  # (cases,): FREE, or when in a search the case was taken up
    tie: Ints  # (cases,): the one that is held, or that did best last time
    held: Ints  # (cases,): the first `counts[HELD]`
    rows: np.ndarray  # of ROW: the first `counts[ROWS]`
    gradient: Floats  # (rows, controls)
    counts: Ints  # (2,)
    worst: Floats  # (periods,): the excess of the held cases at the point
    prices: np.ndarray  # of PRICE
    peak: Ints  # (nodes,): scratch, a reading for each position
    outdone: Bools  # (nodes,): scratch


HELD, ROWS = range(2)


def empty_pool(cases: Cases, controls: Controls, most_rows: int, margin: float) -> Pool:
    count, (periods, nodes) = len(cases.unsolved), cases.demand.shape
    return Pool(
        point=np.zeros(len(controls.upper)),
        margin=margin,
        level=np.full(count, FREE),
        tie=np.full(count, NO_TIE),
        held=np.zeros(count, np.int64),
        rows=np.zeros(most_rows, ROW),
        gradient=np.zeros((most_rows, len(controls.node))),
        counts=np.zeros(2, np.int64),
        worst=np.zeros(periods),
        prices=np.zeros(nodes, PRICE),
        peak=np.zeros(nodes, np.int64),
        outdone=np.zeros(nodes, bool),
    )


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


@inlined
def hold(pool: Pool, case: int, tie: int, level: int) -> None:
    pool.level[case], pool.tie[case] = level, tie
    pool.held[pool.counts[HELD]] = case
    pool.counts[HELD] += 1


@kernel
def release(pool: Pool, level: int) -> None:
    """Let go of the cases of this level and the deeper ones, and of any that the caller has set FREE."""
    kept = 0
    for case in pool.held[: pool.counts[HELD]]:
        if FREE < pool.level[case] < level:
            pool.held[kept] = case
            kept += 1
        else:
            pool.level[case] = FREE
    pool.counts[HELD] = kept
    _keep_rows(pool, -np.inf)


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
        for index in range(pool.counts[ROWS]):
            row = pool.rows[index]
            if row.case == case and (
                row.excess > NEAR
                or activity(pool.gradient[index], controls.column[period], pool.point) > row.bound + NEAR
            ):
                _linearise(cases, controls, probe, pool, index, part)
    return new


@kernel
def read_rows(cases: Cases, probe: Probe, pool: Pool, case: int) -> tuple[float, int]:
    """Solve a held state, whose tree is grown; note its rows' excess, and start rows for other limits that need one.

    Returns the part of the point at which it was solved, or -1 for none, and how many broken limits are new.
    """
    period, _ = split_case(cases, case)
    excess, part = _solve_within_reach(cases, probe, case)
    if excess > ROUNDING:
        pool.worst[period] = max(pool.worst[period], excess if part == 1 else max(excess, _FAR))
    if excess == NO_SOLUTION:
        return -1.0, 0
    for index in range(pool.counts[ROWS]):
        if pool.rows[index].case == case:
            pool.rows[index].excess = _row_excess(cases, probe, pool.rows[index])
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
def price_row(cases: Cases, probe: Probe, pool: Pool, index: int) -> None:
    """Leave in `pool.prices` the derivatives of a row of the state that the probe has solved."""
    row, tree = pool.rows[index], probe.tree
    clear_seeds(tree, pool.prices)
    if row.terminal < 0:
        position = tree.position[row.node]
        slope = PER_VOLT_PU / (2 * math.sqrt(tree.steps[position].squared_voltage))
        pool.prices[position].voltage_seed = slope if row.limit == row.node else -slope
    else:
        power, voltage = terminal_power(cases.grid, tree, row.terminal, carrier(cases.grid, tree, row.terminal))
        direction = scaled(row.direction, cases.grid.terminals[row.terminal].per_rating / math.sqrt(voltage))
        seed_terminal(cases.grid, tree, row.terminal, direction, -dot(direction, power) / (2 * voltage), pool.prices)
    spread_prices(tree, pool.prices)


@kernel
def _solve_within_reach(cases: Cases, probe: Probe, case: int) -> tuple[float, float]:
    """Solve the grown state at the point, or, if that is far out, at a part of it that breaks a limit by less."""
    low, high, part = 0.0, 1.0, 1.0
    excess = judge_grown(cases, probe, case, part, NEAR)
    if excess <= _FAR:
        return excess, part
    at_rest = judge_grown(cases, probe, case, 0.0, NEAR)
    if at_rest > _FAR / 2:  # the plan is not what breaks it
        if excess == NO_SOLUTION:
            return at_rest, 0.0
        return judge_grown(cases, probe, case, part, NEAR), part
    for _ in range(40):
        part = (low + high) / 2
        excess = judge_grown(cases, probe, case, part, NEAR)
        if excess > _FAR:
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
        parent = np.int64(steps[position].parent)
        if peak[position] == index and peak[parent] >= 0:
            pool.outdone[position if readings[peak[parent]].excess >= readings[index].excess else parent] = True
    new = added = 0
    while added < _NEW_ROWS and pool.counts[ROWS] < len(pool.rows):
        best = -1
        for index in range(count):
            stands_out = peak[readings[index].position] == index and not pool.outdone[readings[index].position]
            if stands_out and (best < 0 or readings[index].excess > readings[best].excess):
                best = index
        if best < 0:
            break
        reading = readings[best]
        pool.outdone[reading.position] = True
        known, own = -np.inf, 0
        for index in range(pool.counts[ROWS]):
            row = pool.rows[index]
            own += row.case == case
            if row.case == case and row.limit == reading.limit and row.terminal == reading.terminal:
                known = max(known, row.excess)
        if reading.excess <= ROUNDING and own >= _NEW_ROWS:  # limits that are merely near would crowd the pool
            break
        # A loading gets a further side of its polygon where the sides so far miss most of the excess.
        if known == -np.inf or (reading.excess > ROUNDING and known < 0.8 * reading.excess):
            _start_row(cases, probe, pool, case, best)
            added += 1
            new += known == -np.inf and reading.excess > ROUNDING
    return new


@inlined
def _start_row(cases: Cases, probe: Probe, pool: Pool, case: int, index: int) -> None:
    reading, row = probe.readings[index], pool.rows[pool.counts[ROWS]]
    pool.counts[ROWS] += 1
    row.case, row.limit, row.terminal = case, reading.limit, reading.terminal
    row.node, row.ceiling, row.dual = probe.tree.steps[reading.position].node, 0.0, np.inf
    if reading.terminal >= 0:
        power, _ = terminal_power(cases.grid, probe.tree, reading.terminal, reading.position)
        row.direction = scaled(power, 1 / max(abs(power), 1e-300))
    row.ceiling = _row_excess(cases, probe, row) - reading.excess
    row.excess = reading.excess


@kernel
def _linearise(cases: Cases, controls: Controls, probe: Probe, pool: Pool, index: int, part: float) -> None:
    row, gradient = pool.rows[index], pool.gradient[index]
    period, fault = split_case(cases, row.case)
    effect, columns = controls.effect[period, int(fault != NO_FAULT)], controls.column[period]
    price_row(cases, probe, pool, index)
    for control in range(len(gradient)):
        position = probe.tree.position[controls.node[control]]
        gradient[control] = dot(pool.prices[position].power, effect[control]) if position > 0 else 0.0
    row.bound = part * activity(gradient, columns, pool.point) - (0.0 if 0 < row.excess <= ROUNDING else row.excess)
    for control in range(len(gradient)):
        gradient[control] += pool.margin * abs(gradient[control])
    gradient[len(gradient) - 1] = -1.0


@kernel
def make_room(pool: Pool) -> None:
    """The fuller the pool, the closer to binding a row must be to stay."""
    if 2 * pool.counts[ROWS] > len(pool.rows):
        _keep_rows(pool, NEAR / 10)
    if 2 * pool.counts[ROWS] > len(pool.rows):
        _keep_rows(pool, np.inf)


@kernel
def _keep_rows(pool: Pool, least_excess: float) -> None:
    """Keep the held cases' rows that bind, or whose excess is above this."""
    kept = 0
    for index in range(pool.counts[ROWS]):
        row = pool.rows[index]
        if pool.level[row.case] != FREE and (row.excess > least_excess or row.dual > 0):
            pool.rows[kept] = row
            copy_into(pool.gradient[kept], pool.gradient[index])
            kept += 1
    pool.counts[ROWS] = kept
