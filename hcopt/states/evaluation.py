"""Whether one state keeps its limits."""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import NO_FAULT, Grid
from hcopt.flow.model import converge, copy_solution, drop_plants, solve
from hcopt.flow.regulation import UPPER
from hcopt.flow.sweep import ADJOINT, carrier, scaled, squared, terminal_power
from hcopt.flow.tree import Tree, empty_tree
from hcopt.kernels.bundles import bundle, like
from hcopt.kernels.jit import inlined, kernel, pasted
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints, record
from hcopt.states.cases import Cases, add_allowances, split_case
from hcopt.states.contingencies import empty_options, grow_state, list_restorations, switch_back, switch_over
from hcopt.states.folds import (
    MARGIN,
    Folds,
    empty_folds,
    fold_tree,
    forget_hubs,
    grow_hubs,
    leaves_a_range,
    most_error,
    unfold,
)
from hcopt.states.layout import NO_TIE, Layouts, lay_out, make_layouts
from hcopt.states.limits import (
    EXPORT_CAP,
    FORWARD_LOADING,
    HIGH_VOLTAGE,
    LOW_VOLTAGE,
    PER_VOLT_PU,
    REVERSE_LOADING,
    ROUNDING,
    VOLTAGE_CHANGE,
    limit_of,
)

NO_SOLUTION = 1e3
"""The violation of a state whose power flow has no solution."""

NEAR = -0.02
"""A violation above this is near its limit."""

_ROUGH, _CLOSE, _EXACT = 1e-4, 1e-7, 1e-10  # tolerances in squared voltage
_CLEAR = 0.004  # a violation that a rough solution gets wrong only near collapse
_DOUBT = MARGIN / 4  # the most error that a folded state may have, where it stands for the whole one

DROPPED = 2
"""A state has a power flow for each edge of the tap changers' bands. This much further on is that without new PV."""

READING = record(limit="i8", terminal="i8", position="i8", violation="f8", flow="i8")


@bundle
class FlowSpace(NamedTuple):
    """One thread's workspace for power flows: its topologies, what a plan adds to the demand, and the results."""

    layouts: Layouts
    added: Complexes  # (periods, 2, nodes): what the plan adds to the demand, in the normal state and after a fault
    inverter_mw: Floats  # (periods, 2, nodes): the capacity on the volt-var curve; no nodes if there is no curve
    plants: Complexes  # (periods, nodes): the new PV's part of `added`; no nodes unless a voltage change is limited
    violated: Bools  # (periods, zones): may break a limit for faults even when the fault is elsewhere
    wanted: Bools  # (zones,)
    tree: Tree  # of the first power flow
    steps: np.ndarray  # of STEP: (power flows, nodes)
    regulators: np.ndarray  # of REGULATOR, for each edge of the bands
    dropped_adjoints: np.ndarray  # of ADJOINT
    allowed: Floats  # (limits,): all zero
    readings: np.ndarray  # of READING, from the last state that was evaluated
    reading_count: Ints  # (1,)
    options: Ints  # the restorations of one case
    folds: Folds
    is_prepared: Bools  # (periods,): `find_violated_zones` has seen this topology
    is_exact: bool  # else violations may be out by some 1e-5, and those of folded subtrees are not read unless broken


def make_space(cases: Cases, topologies: Bools, slot: Ints, is_exact: bool = True) -> FlowSpace:
    """For the network in `topologies` (slots, edges), with `slot` (periods,) and nothing added."""
    grid, (periods, nodes) = cases.grid, cases.demand.shape
    tree, edges, folds = empty_tree(grid), grid.regulation.band_edges, empty_folds(cases)
    drops = bool(np.isfinite(cases.limits.by_kind(cases.limits.value)[VOLTAGE_CHANGE]).any())
    steps, regulators = np.tile(tree.steps, (edges + DROPPED * drops, 1)), np.tile(tree.regulators, (edges, 1))
    return FlowSpace(
        layouts=make_layouts(grid, topologies, slot),
        added=np.zeros((periods, 2, nodes), np.complex128),
        inverter_mw=np.zeros((periods, 2, nodes if len(grid.regulation.segments) else 0)),
        plants=np.zeros((periods, nodes * drops), np.complex128),
        violated=np.ones((periods, nodes), bool),
        wanted=np.ones(nodes, bool),
        tree=tree._replace(steps=steps[0], regulators=regulators[0]),
        steps=steps,
        regulators=regulators,
        dropped_adjoints=np.zeros(nodes * drops, ADJOINT),
        allowed=np.zeros(len(cases.limits.kind)),
        readings=np.zeros(edges * (len(cases.limits.kind) + len(grid.terminals)), READING),
        reading_count=np.zeros(1, np.int64),
        options=empty_options(grid),
        folds=folds,
        is_prepared=np.zeros(periods, bool),
        is_exact=is_exact or not folds.hubs.size,
    )


def set_topologies(cases: Cases, space: FlowSpace, topologies: Bools) -> None:
    lay_out(cases.grid, topologies, space.tree, space.layouts)
    space.violated[:], space.is_prepared[:], space.folds.is_known[:] = True, False, False


@pasted
def readings_of(space: FlowSpace) -> np.ndarray:
    return space.readings[: space.reading_count[0]]


@pasted
def flow_of(space: FlowSpace, flow: int) -> Tree:
    tree, regulators = space.tree, space.regulators[flow % DROPPED]
    return like(tree, (space.steps[flow], tree.size, tree.position, tree.stubs, tree.pending, regulators))


@pasted
def case_restorations(cases: Cases, space: FlowSpace, case: int) -> Ints:
    period, fault = split_case(cases, case)
    count = list_restorations(cases.grid, space.layouts, space.layouts.slot[period], fault, space.options)
    return space.options[:count]


@kernel
def find_violated_zones(cases: Cases, space: FlowSpace, period: int) -> None:
    """Find the zones that a fault elsewhere can leave out, and fold the subtrees, at this topology and demand."""
    space.is_prepared[period] = True
    if len(cases.grid.faults) == 0:
        return
    slot = space.layouts.slot[period]
    zones, awake = space.layouts.zone_count[slot], space.layouts.awake[slot]
    for zone in range(zones):
        space.wanted[zone] = awake[zone]
    grow_whole_zones(cases, space, period, NO_FAULT, NO_TIE, space.wanted)
    if len(space.folds.hubs) and _fold(cases, space, period):
        unfold(space.folds, period, 0)
        grow_hubs(cases, space.layouts, period, 1, space.added[period, 1], space.wanted, space.folds, space.tree)
    unsolved = _solve_and_read(cases, space, period, 1, 1.0, ROUNDING) == NO_SOLUTION
    for zone in range(zones):
        if awake[zone]:
            space.violated[period, zone] = unsolved
    for reading in readings_of(space):
        space.violated[period, space.layouts.zone[slot, space.tree.steps[reading.position].node]] = True


@kernel
def _fold(cases: Cases, space: FlowSpace, period: int) -> bool:
    """Solve and fold the grown tree, which has the `wanted` zones. False if it has no solution."""
    tree, added, is_known = space.tree, space.added[period], space.folds.is_known[period]
    slot, tolerance = space.layouts.slot[period], _tolerance(space)
    is_solved = solve(cases.grid, tree, cases.demand[period], added[1], space.inverter_mw[period, 1], 1.0, tolerance)
    for zone in range(space.layouts.zone_count[slot]):
        if space.wanted[zone]:
            is_known[0, zone], is_known[1, zone] = is_solved and space.plants.size == 0, is_solved
    if is_solved:
        fold_tree(cases, tree, added[1], space.folds.records[period])
        for step in tree.steps[: tree.size[0]]:
            if added[0, step.node] != added[1, step.node]:
                is_known[0, space.layouts.zone[slot, step.node]] = False
    return is_solved


@inlined
def _tolerance(space: FlowSpace) -> float:
    return _EXACT if space.is_exact else _CLOSE


@inlined
def grow_whole_zones(cases: Cases, space: FlowSpace, period: int, fault: int, tie: int, zones: Bools) -> None:
    """`grow_state` in the workspace, with nothing folded."""
    forget_hubs(space.folds)
    grow_state(cases.grid, space.layouts, space.layouts.slot[period], fault, tie, zones, space.tree)


@pasted
def needed_zones(cases: Cases, space: FlowSpace, case: int) -> Bools:
    """Marks the zones that a case needs wherever its fault is."""
    period, fault = split_case(cases, case)
    slot = space.layouts.slot[period]
    for zone in range(space.layouts.zone_count[slot]):
        space.wanted[zone] = space.layouts.awake[slot, zone] if fault == NO_FAULT else space.violated[period, zone]
    return space.wanted


@kernel
def evaluate(cases: Cases, space: FlowSpace, case: int, tie: int, floor: float) -> float:
    """A state's worst violation, or `floor` if that is more. Each violation above `floor` is left in the readings."""
    return evaluate_with(cases, space, case, tie, space.options[:0], floor)


@kernel
def evaluate_with(cases: Cases, space: FlowSpace, case: int, tie: int, nodes: Ints, floor: float) -> float:
    """As `evaluate`, and the tree that it leaves has these nodes, unless they are dark."""
    (period, fault), zones = split_case(cases, case), needed_zones(cases, space, case)
    for node in nodes:
        zones[space.layouts.zone[space.layouts.slot[period], node]] = True
    if len(space.folds.hubs) and not cases.unsolved[case] and (floor >= -2 * _DOUBT or not space.is_exact):
        violation = _evaluate_folded(cases, space, case, tie, nodes, floor)
        if not math.isnan(violation):
            return violation
    grow_whole_zones(cases, space, period, fault, tie, zones)
    return evaluate_tree(cases, space, case, 1.0, floor)


@kernel
def _evaluate_folded(cases: Cases, space: FlowSpace, case: int, tie: int, nodes: Ints, floor: float) -> float:
    """NaN if it cannot tell. In an exact workspace it can tell only that a state is clearly at or below the floor."""
    grid, layouts, folds, (period, fault) = cases.grid, space.layouts, space.folds, split_case(cases, case)
    slot, faulted, violation, is_due = layouts.slot[period], int(fault != NO_FAULT), np.nan, True
    count = switch_over(grid, layouts, slot, fault, tie, space.wanted)
    for zone in range(layouts.zone_count[slot]):
        is_due &= folds.is_known[period, faulted, zone] or not space.wanted[zone]
    if is_due:
        forget_hubs(folds)
        unfold(folds, period, 0)
        for node in nodes:
            unfold(folds, period, node)
        for edge in layouts.switched[:count]:
            for node in grid.graph.ends[edge]:
                unfold(folds, period, node)
    while is_due:
        grow_hubs(cases, layouts, period, faulted, space.added[period, faulted], space.wanted, folds, space.tree)
        violation, is_due = evaluate_tree(cases, space, case, 1.0, floor - _DOUBT * space.is_exact), False
        for band_edge in range(0 if violation == NO_SOLUTION else grid.regulation.band_edges):
            is_due = is_due or leaves_a_range(folds, period, space.steps[band_edge, : space.tree.size[0]])
    switch_back(layouts, slot, count)
    if not space.is_exact:
        return violation
    for band_edge in range(grid.regulation.band_edges):
        steps = space.steps[band_edge, : space.tree.size[0]]
        if not (violation < floor and violation + most_error(grid, folds, period, steps) + _EXACT < floor):
            return np.nan
    space.reading_count[0] = 0
    return floor


@kernel
def evaluate_tree(cases: Cases, space: FlowSpace, case: int, part: float, floor: float) -> float:
    """As `evaluate`, for the tree that the workspace holds, with only `part` of what the plan adds."""
    period, fault = split_case(cases, case)
    add_allowances(cases, case, 1.0, space.allowed)
    worst = _solve_and_read(cases, space, period, int(fault != NO_FAULT), part, floor)
    add_allowances(cases, case, -1.0, space.allowed)
    return floor if cases.unsolved[case] and worst == NO_SOLUTION else worst


@inlined
def limit_at(space: FlowSpace, violation: float) -> int:
    """The limit whose reading has this violation, or -1."""
    for reading in readings_of(space):
        if reading.violation == violation:
            return reading.limit
    return -1


@kernel
def best_tie(cases: Cases, space: FlowSpace, case: int, guess: int, enough: float) -> tuple[float, int, int]:
    """The least violation among a case's restorations, that tie, and its worst limit (-1 if none is near).

    It tries `guess` first, and stops at a violation of `enough`.
    """
    options = case_restorations(cases, space, case)
    for index in range(len(options)):
        if options[index] == guess:
            options[index], options[0] = options[0], guess
    least, chosen, limit = np.inf, NO_TIE, -1
    for tie in options:
        violation = evaluate(cases, space, case, tie, min(enough, ROUNDING))
        if violation < least:
            least, chosen, limit = violation, tie, limit_at(space, violation)
        if least <= enough:
            break
    return least, chosen, limit


@inlined
def aim_gauge(cases: Cases, space: FlowSpace, reading: np.record, gauge: np.record) -> None:
    """Make a gauge of `hcopt.states.gauges` measure the value behind one of the readings."""
    gauge.node, gauge.terminal = space.tree.steps[reading.position].node, reading.terminal
    gauge.flow = reading.flow
    if reading.flow >= DROPPED:
        before, after = space.steps[reading.flow - DROPPED], space.steps[reading.flow]
        falls = before[reading.position].squared_voltage >= after[reading.position].squared_voltage
        gauge.direction = PER_VOLT_PU if falls else -PER_VOLT_PU
    elif reading.terminal < 0:
        gauge.direction = PER_VOLT_PU if cases.limits.kind[reading.limit] == HIGH_VOLTAGE else -PER_VOLT_PU
    elif cases.limits.kind[reading.limit] == EXPORT_CAP:  # the active current, times a voltage that is held
        gauge.direction = math.sqrt(space.tree.steps[reading.position].squared_voltage)
    else:
        power, _ = terminal_power(cases.grid, flow_of(space, reading.flow), reading.terminal, reading.position)
        gauge.direction = scaled(power, 1 / max(abs(power), 1e-300))


@kernel
def _solve_and_read(cases: Cases, space: FlowSpace, period: int, faulted: int, part: float, floor: float) -> float:
    grid, values, drops = cases.grid, cases.limits.value[faulted], faulted == 0 and space.plants.shape[1] > 0
    demand, added, inverter_mw = cases.demand[period], space.added[period, faulted], space.inverter_mw[period, faulted]
    if space.folds.hub_count[0]:
        demand, added = space.folds.demand, space.folds.added
    space.reading_count[0] = 0
    for band_edge in range(grid.regulation.band_edges):
        tree, first = flow_of(space, band_edge), space.reading_count[0]
        if band_edge == UPPER:
            is_solved = solve(grid, tree, demand, added, inverter_mw, part, _ROUGH)
        else:
            copy_solution(tree, space.tree)
            is_solved = converge(grid, tree, band_edge, _ROUGH)
        if is_solved and floor > NEAR and not drops:
            # A rough solution is far closer than NEAR, so it settles the many states that are far from every limit.
            _read(cases, values, space, tree, band_edge, floor + (NEAR if space.is_exact else -_CLEAR))
            if space.reading_count[0] == first:
                continue
            space.reading_count[0] = first
        is_solved = is_solved and converge(grid, tree, band_edge, _tolerance(space))
        if is_solved:
            _read(cases, values, space, tree, band_edge, floor)
        if not is_solved or (drops and not _read_change(cases, space, period, band_edge, part, floor)):
            space.reading_count[0] = 0
            return NO_SOLUTION
    worst = floor
    for reading in readings_of(space):
        worst = max(worst, reading.violation)
    return worst


@kernel
def _read_change(cases: Cases, space: FlowSpace, period: int, band_edge: int, part: float, floor: float) -> bool:
    """Let the new PV drop out of a solved power flow. False if that leaves no solution."""
    tree, dropped, first = flow_of(space, band_edge), flow_of(space, band_edge + DROPPED), space.reading_count[0]
    copy_solution(dropped, tree)
    if not drop_plants(dropped, space.plants[period], part, _EXACT):
        return False
    for position in range(1, tree.size[0]):
        before, after = tree.steps[position], dropped.steps[position]
        change = PER_VOLT_PU * abs(math.sqrt(before.squared_voltage) - math.sqrt(after.squared_voltage))
        _note(
            space,
            cases.limits.value[0],
            limit_of(cases.limits, VOLTAGE_CHANGE, before.node),
            -1,
            position,
            change,
            floor,
        )
    _sign(space, first, band_edge + DROPPED)
    return True


@inlined
def _sign(space: FlowSpace, first: int, flow: int) -> None:
    for index in range(first, space.reading_count[0]):
        space.readings[index].flow = flow


@kernel
def _read(cases: Cases, values: Floats, space: FlowSpace, tree: Tree, flow: int, floor: float) -> None:
    grid, first = cases.grid, space.reading_count[0]
    high, low = limit_of(cases.limits, HIGH_VOLTAGE, 0), limit_of(cases.limits, LOW_VOLTAGE, 0)
    loading = limit_of(cases.limits, FORWARD_LOADING, 0), limit_of(cases.limits, REVERSE_LOADING, 0)
    for position in range(1, tree.size[0]):
        step = tree.steps[position]
        voltage = PER_VOLT_PU * math.sqrt(step.squared_voltage)
        _note(space, values, high + step.node, -1, position, voltage, floor)
        _note(space, values, low + step.node, -1, position, -voltage, floor)
        for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
            _read_terminal(grid, values, loading, space, tree, terminal, position, floor)
    for stub in tree.stubs:
        if stub < 0:
            break
        _read_terminal(grid, values, loading, space, tree, stub, carrier(grid, tree, stub), floor)
    for index, meter in enumerate(grid.meters):
        source = tree.position[grid.terminals[meter].node]
        if source > 0:
            export = -tree.steps[source].power.real * grid.terminals[meter].per_rating
            _note(space, values, limit_of(cases.limits, EXPORT_CAP, index), meter, source, export, floor)
    _sign(space, first, flow)


@inlined
def _read_terminal(
    grid: Grid,
    values: Floats,
    firsts: tuple[int, int],
    space: FlowSpace,
    tree: Tree,
    terminal: int,
    position: int,
    floor: float,
) -> None:
    end, (power, voltage) = grid.terminals[terminal], terminal_power(grid, tree, terminal, position)
    forward, reverse = firsts[0] + end.branch, firsts[1] + end.branch
    least = max(min(values[forward], values[reverse]) + floor, 0.0)
    if squared(power) * end.per_rating**2 >= least * least * voltage:
        lead_power, _ = terminal_power(grid, tree, end.lead, carrier(grid, tree, end.lead))
        loading = math.sqrt(squared(power) / voltage) * end.per_rating
        _note(space, values, reverse if lead_power.real < 0 else forward, terminal, position, loading, floor)


@inlined
def _note(
    space: FlowSpace, values: Floats, limit: int, terminal: int, position: int, value: float, floor: float
) -> None:
    violation = value - values[limit] - space.allowed[limit]
    if violation > floor:
        reading = space.readings[space.reading_count[0]]
        reading.limit, reading.terminal, reading.position, reading.violation = limit, terminal, position, violation
        space.reading_count[0] += 1
