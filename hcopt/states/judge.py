"""Whether one state keeps its limits."""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import NO_FAULT, Grid
from hcopt.flow.model import converge, solve
from hcopt.flow.sweep import carrier, scaled, squared, terminal_power
from hcopt.flow.tree import Tree, empty_tree
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel, pasted
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints, record
from hcopt.states.cases import Cases, add_allowances, split_case
from hcopt.states.contingencies import empty_options, grow_state, list_restorations
from hcopt.states.layout import NO_TIE, Layouts, lay_out, make_layouts
from hcopt.states.limits import (
    FORWARD_LOADING,
    HIGH_VOLTAGE,
    LOW_VOLTAGE,
    PER_VOLT_PU,
    REVERSE_LOADING,
    ROUNDING,
    limit_of,
)

NO_SOLUTION = 1e3
"""The excess of a state whose power flow has no solution."""

NEAR = -0.02
"""An excess above this is near its limit."""

_ROUGH, _EXACT = 1e-4, 1e-10  # tolerances in squared voltage

READING = record(limit="i8", terminal="i8", position="i8", excess="f8")


@bundle
class Probe(NamedTuple):
    """One thread's topologies, demand and scratch."""

    layouts: Layouts
    added: Complexes  # (periods, 2, nodes): what the plan adds to the demand, in the normal state and after a fault
    loud: Bools  # (periods, zones): may break a limit for faults even when the fault is elsewhere
    wanted: Bools  # (zones,)
    tree: Tree
    allowed: Floats  # (limits,): all zero
    readings: np.ndarray  # of READING, from the last state that was judged
    reading_count: Ints  # (1,)
    options: Ints  # the restorations of one case


def make_probe(cases: Cases, topologies: Bools, slot: Ints) -> Probe:
    """A probe of the network in `topologies` (slots, edges), with `slot` (periods,) and nothing added."""
    grid, (periods, nodes) = cases.grid, cases.demand.shape
    return Probe(
        layouts=make_layouts(grid, topologies, slot),
        added=np.zeros((periods, 2, nodes), np.complex128),
        loud=np.ones((periods, nodes), bool),
        wanted=np.ones(nodes, bool),
        tree=empty_tree(grid),
        allowed=np.zeros(len(cases.limits.kind)),
        readings=np.zeros(len(cases.limits.kind) + len(grid.terminals), READING),
        reading_count=np.zeros(1, np.int64),
        options=empty_options(grid),
    )


def set_topologies(cases: Cases, probe: Probe, topologies: Bools) -> None:
    lay_out(cases.grid, topologies, probe.tree, probe.layouts)
    probe.loud[:] = True


@pasted
def readings_of(probe: Probe) -> np.ndarray:
    return probe.readings[: probe.reading_count[0]]


@pasted
def case_restorations(cases: Cases, probe: Probe, case: int) -> Ints:
    period, fault = split_case(cases, case)
    return probe.options[
        : list_restorations(cases.grid, probe.layouts, probe.layouts.slot[period], fault, probe.options)
    ]


@kernel
def find_loud_zones(cases: Cases, probe: Probe, period: int) -> None:
    """Find the zones that a fault elsewhere can leave out, in this topology and at this demand."""
    if len(cases.grid.faults) == 0:
        return
    slot = probe.layouts.slot[period]
    zones, awake = probe.layouts.zone_count[slot], probe.layouts.awake[slot]
    for zone in range(zones):
        probe.wanted[zone] = awake[zone]
    grow_state(cases.grid, probe.layouts, slot, NO_FAULT, NO_TIE, probe.wanted, probe.tree)
    unsolved = _solve_and_read(cases, probe, period, 1, 1.0, ROUNDING) == NO_SOLUTION
    for zone in range(zones):
        if awake[zone]:
            probe.loud[period, zone] = unsolved
    for reading in readings_of(probe):
        probe.loud[period, probe.layouts.zone[slot, probe.tree.steps[reading.position].node]] = True


@pasted
def needed_zones(cases: Cases, probe: Probe, case: int) -> Bools:
    """Marks the zones that a case needs wherever its fault is."""
    period, fault = split_case(cases, case)
    slot = probe.layouts.slot[period]
    for zone in range(probe.layouts.zone_count[slot]):
        probe.wanted[zone] = probe.layouts.awake[slot, zone] if fault == NO_FAULT else probe.loud[period, zone]
    return probe.wanted


@kernel
def judge(cases: Cases, probe: Probe, case: int, tie: int, floor: float) -> float:
    """A state's worst excess, or `floor` if that is more. Each excess above `floor` is left in the readings."""
    (period, fault), zones = split_case(cases, case), needed_zones(cases, probe, case)
    grow_state(cases.grid, probe.layouts, probe.layouts.slot[period], fault, tie, zones, probe.tree)
    return judge_grown(cases, probe, case, 1.0, floor)


@kernel
def judge_grown(cases: Cases, probe: Probe, case: int, part: float, floor: float) -> float:
    """As `judge`, for the tree that the probe holds, with only `part` of what the plan adds."""
    period, fault = split_case(cases, case)
    add_allowances(cases, case, 1.0, probe.allowed)
    worst = _solve_and_read(cases, probe, period, int(fault != NO_FAULT), part, floor)
    add_allowances(cases, case, -1.0, probe.allowed)
    return floor if cases.unsolved[case] and worst == NO_SOLUTION else worst


@inlined
def limit_at(probe: Probe, excess: float) -> int:
    """The limit whose reading has this excess, or -1."""
    for reading in readings_of(probe):
        if reading.excess == excess:
            return reading.limit
    return -1


@kernel
def best_tie(cases: Cases, probe: Probe, case: int, guess: int, enough: float) -> tuple[float, int, int]:
    """The least excess among a case's restorations, that tie, and its worst limit (-1 if none is near).

    It tries `guess` first, and stops at an excess of `enough`.
    """
    options = case_restorations(cases, probe, case)
    for index in range(len(options)):
        if options[index] == guess:
            options[index], options[0] = options[0], guess
    least, chosen, limit = np.inf, NO_TIE, -1
    for tie in options:
        excess = judge(cases, probe, case, tie, min(enough, ROUNDING))
        if excess < least:
            least, chosen, limit = excess, tie, limit_at(probe, excess)
        if least <= enough:
            break
    return least, chosen, limit


@inlined
def aim_gauge(cases: Cases, probe: Probe, reading: np.record, gauge: np.record) -> None:
    """Make a gauge of `hcopt.flow.model` measure the value behind one of the readings."""
    gauge.node, gauge.terminal = probe.tree.steps[reading.position].node, reading.terminal
    if reading.terminal < 0:
        gauge.direction = PER_VOLT_PU if cases.limits.kind[reading.limit] == HIGH_VOLTAGE else -PER_VOLT_PU
    else:
        power, _ = terminal_power(cases.grid, probe.tree, reading.terminal, reading.position)
        gauge.direction = scaled(power, 1 / max(abs(power), 1e-300))


@kernel
def _solve_and_read(cases: Cases, probe: Probe, period: int, faulted: int, part: float, floor: float) -> float:
    if solve(probe.tree, cases.demand[period], probe.added[period, faulted], part, _ROUGH):
        # A rough solution is far closer than NEAR, so it settles the many states that are far from every limit.
        if floor > NEAR and _read(cases, cases.limits.value[faulted], probe, floor + NEAR) == floor + NEAR:
            return floor
        if converge(probe.tree, _EXACT):
            return _read(cases, cases.limits.value[faulted], probe, floor)
    probe.reading_count[0] = 0
    return NO_SOLUTION


@kernel
def _read(cases: Cases, values: Floats, probe: Probe, floor: float) -> float:
    grid, tree = cases.grid, probe.tree
    high, low = limit_of(cases.limits, HIGH_VOLTAGE, 0), limit_of(cases.limits, LOW_VOLTAGE, 0)
    loading = limit_of(cases.limits, FORWARD_LOADING, 0), limit_of(cases.limits, REVERSE_LOADING, 0)
    probe.reading_count[0] = 0
    for position in range(1, tree.size[0]):
        step = tree.steps[position]
        voltage = PER_VOLT_PU * math.sqrt(step.squared_voltage)
        _note(probe, values, high + step.node, -1, position, voltage, floor)
        _note(probe, values, low + step.node, -1, position, -voltage, floor)
        for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
            _read_terminal(grid, values, loading, probe, terminal, position, floor)
    for stub in tree.stubs:
        if stub < 0:
            break
        _read_terminal(grid, values, loading, probe, stub, carrier(grid, tree, stub), floor)
    worst = floor
    for reading in readings_of(probe):
        worst = max(worst, reading.excess)
    return worst


@inlined
def _read_terminal(
    grid: Grid, values: Floats, firsts: tuple[int, int], probe: Probe, terminal: int, position: int, floor: float
) -> None:
    end, (power, voltage) = grid.terminals[terminal], terminal_power(grid, probe.tree, terminal, position)
    forward, reverse = firsts[0] + end.branch, firsts[1] + end.branch
    least = max(min(values[forward], values[reverse]) + floor, 0.0)
    if squared(power) * end.per_rating**2 >= least * least * voltage:
        lead_power, _ = terminal_power(grid, probe.tree, end.lead, carrier(grid, probe.tree, end.lead))
        loading = math.sqrt(squared(power) / voltage) * end.per_rating
        _note(probe, values, reverse if lead_power.real < 0 else forward, terminal, position, loading, floor)


@inlined
def _note(probe: Probe, values: Floats, limit: int, terminal: int, position: int, value: float, floor: float) -> None:
    excess = value - values[limit] - probe.allowed[limit]
    if excess > floor:
        reading = probe.readings[probe.reading_count[0]]
        reading.limit, reading.terminal, reading.position, reading.excess = limit, terminal, position, excess
        probe.reading_count[0] += 1
