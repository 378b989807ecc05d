"""The limits of the states that matter, as rows that are linear in the controls.

The rows of the active cases are renewed from the AC power flow and its sensitivities whenever the point moves.
"""

import numpy as np

from hcopt.allocation.active_set import CASES, OWN, ROWS, ActiveSet, make_room
from hcopt.allocation.controls import Controls
from hcopt.flow.grid import NO_FAULT
from hcopt.flow.model import passes_needed, read_gauge, sensitivities
from hcopt.flow.sweep import dot, scaled
from hcopt.flow.tree import end_of_subtree, parent_of, top_of
from hcopt.kernels.jit import inlined, kernel, vector_kernel
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.cases import Cases, split_case
from hcopt.states.contingencies import grow_state
from hcopt.states.judge import NEAR, NO_SOLUTION, Probe, aim_gauge, find_loud_zones, judge_grown, needed_zones
from hcopt.states.limits import ROUNDING

FAR = 1.0
"""Beyond this excess a tangent says little about the limit."""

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
        _grow(cases, probe, active, case)
        excess, part = _solve_within_reach(cases, probe, case)
        if excess > ROUNDING:
            active.worst[period] = max(active.worst[period], excess if part == 1 else max(excess, FAR))
        if excess == NO_SOLUTION:
            continue
        for index in active.own[: active.counts[OWN]]:
            row = active.rows[index]
            row.excess = read_gauge(cases.grid, probe.tree, row) - row.ceiling
        new += _add_rows(cases, probe, active, case)
        passes = passes_needed(probe.tree) if active.counts[OWN] else 0
        for index in active.own[: active.counts[OWN]]:
            row = active.rows[index]
            if row.dual > 0 or row.excess > ROUNDING:
                _linearise(cases, controls, probe, active, index, part, passes)
            else:  # its slope will be renewed if it ever binds
                _anchor(controls.column[period], active, index, part)
    return new


@kernel
def solve_row(cases: Cases, probe: Probe, active: ActiveSet, index: int) -> int:
    """Solve a row's state, and leave the row's sensitivities in `active.prices`. Returns the size of the tree."""
    _grow(cases, probe, active, active.rows[index].case)
    judge_grown(cases, probe, active.rows[index].case, 1.0, NEAR)
    sensitivities(cases.grid, probe.tree, active.rows[index], 0, probe.tree.size[0], 1, active.prices)
    return probe.tree.size[0]


@kernel
def _grow(cases: Cases, probe: Probe, active: ActiveSet, case: int) -> None:
    """Take up an active state: list its own rows, and grow its tree over their zones too."""
    (period, fault), zones = split_case(cases, case), needed_zones(cases, probe, case)
    slot, active.counts[OWN] = probe.layouts.slot[period], 0
    for index in range(active.counts[ROWS]):
        if active.rows[index].case == case:
            zones[probe.layouts.zone[slot, active.rows[index].node]] = True
            active.own[active.counts[OWN]] = index
            active.counts[OWN] += 1
    grow_state(cases.grid, probe.layouts, slot, fault, active.tie[case], zones, probe.tree)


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
    row.case, row.limit, row.excess, row.dual = case, reading.limit, reading.excess, np.inf
    aim_gauge(cases, probe, reading, row)
    row.ceiling = read_gauge(cases.grid, probe.tree, row) - reading.excess


@kernel
def _linearise(
    cases: Cases, controls: Controls, probe: Probe, active: ActiveSet, index: int, part: float, passes: int
) -> None:
    row, gradient = active.rows[index], active.gradient[index]
    period, fault = split_case(cases, row.case)
    effect, columns = controls.effect[period, int(fault != NO_FAULT)], controls.column[period]
    first = top_of(probe.tree, probe.tree.position[row.node])
    last = end_of_subtree(probe.tree, first)
    sensitivities(cases.grid, probe.tree, row, first, last, passes, active.prices)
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
