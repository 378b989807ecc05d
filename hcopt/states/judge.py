"""Whether one state keeps its limits.

A case is a period with one fault or none, numbered `period * (faults + 1) + fault + 1`. A state is a case with the
tie that restores it.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import Grid
from hcopt.flow.newton import solve_tree
from hcopt.flow.sweep import carrier, scaled, squared, start_flat, terminal_power
from hcopt.flow.tree import Tree, empty_tree
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints
from hcopt.states.layout import NO_FAULT, NO_TIE, Layouts, empty_layouts, grow_state, lay_out, list_restorations
from hcopt.states.limits import PER_VOLT_PU, ROUNDING

NO_SOLUTION = 1e3
"""The excess of a state whose power flow has no solution."""

NEAR = -0.02
"""An excess above this is near its limit."""

_ROUGH, _EXACT = 1e-4, 1e-10  # tolerances in squared voltage

ALLOWANCE = np.dtype([("limit", "i8"), ("excess", "f8")], align=True)
READING = np.dtype([("limit", "i8"), ("terminal", "i8"), ("position", "i8"), ("excess", "f8")], align=True)


@bundle
class Cases(NamedTuple):
    """Some periods of a study, with all their faults."""

    grid: Grid
    demand: Complexes  # (periods, nodes): as built, with vehicles at full power from arrival
    ceiling: Floats  # (2, limits): in the normal state, and after a fault
    first_allowance: Ints  # (cases + 1,)
    allowances: np.ndarray  # of ALLOWANCE: the excess tolerated because it exists as built
    unsolved: Bools  # (cases,): has no solution as built, and so keeps only its upper voltage limits


@bundle
class Probe(NamedTuple):
    """One thread's topologies, demand and scratch."""

    layouts: Layouts
    added: Complexes  # (periods, 2, nodes): what the plan adds to the demand, in the normal state and after a fault
    loud: Bools  # (periods, zones): breaks a limit for faults even when the fault is elsewhere
    wanted: Bools  # (zones,)
    tree: Tree
    allowed: Floats  # (limits,): zero between calls
    readings: np.ndarray  # of READING, from the last state that was judged
    reading_count: Ints  # (1,)
    options: Ints  # (ties + 1,)


def make_probe(cases: Cases, topologies: Bools, slot: Ints) -> Probe:
    """A probe of the network in `topologies` (slots, edges), with `slot` (periods,) and nothing added."""
    grid, (periods, nodes) = cases.grid, cases.demand.shape
    probe = Probe(
        layouts=empty_layouts(grid, slot, len(topologies)),
        added=np.zeros((periods, 2, nodes), np.complex128),
        loud=np.ones((periods, nodes), bool),
        wanted=np.ones(nodes, bool),
        tree=empty_tree(grid),
        allowed=np.zeros(cases.ceiling.shape[1]),
        readings=np.zeros(2 * nodes + len(grid.terminals), READING),
        reading_count=np.zeros(1, np.int64),
        options=np.zeros(len(grid.ties) + 1, np.int64),
    )
    if not lay_out(grid, np.ascontiguousarray(topologies), probe.tree, probe.layouts):
        raise ValueError("the closed branches do not form a tree that feeds every bus")
    return probe


@inlined
def split_case(cases: Cases, case: int) -> tuple[int, int]:
    """A case's period and fault."""
    each = len(cases.grid.faults) + 1
    return case // each, case % each - 1


@kernel
def find_loud_zones(cases: Cases, probe: Probe, period: int) -> None:
    """Call this whenever a period's topology or demand has changed: a fault's state leaves the quiet zones out."""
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
    for index in range(probe.reading_count[0]):
        node = probe.tree.steps[probe.readings[index].position].node
        probe.loud[period, probe.layouts.zone[slot, node]] = True


@inlined
def want_zones(cases: Cases, probe: Probe, case: int) -> None:
    """Mark the zones that a case needs wherever its fault is."""
    period, fault = split_case(cases, case)
    slot = probe.layouts.slot[period]
    for zone in range(probe.layouts.zone_count[slot]):
        probe.wanted[zone] = probe.layouts.awake[slot, zone] if fault == NO_FAULT else probe.loud[period, zone]


@kernel
def judge(cases: Cases, probe: Probe, case: int, tie: int, floor: float) -> float:
    """A state's worst excess, or `floor` if that is more. Each excess above `floor` is left in the readings."""
    want_zones(cases, probe, case)
    period, fault = split_case(cases, case)
    grow_state(cases.grid, probe.layouts, probe.layouts.slot[period], fault, tie, probe.wanted, probe.tree)
    return judge_grown(cases, probe, case, 1.0, floor)


@kernel
def judge_grown(cases: Cases, probe: Probe, case: int, part: float, floor: float) -> float:
    """As `judge`, for the tree that the probe holds, with only `part` of what the plan adds."""
    period, fault = split_case(cases, case)
    first, last, nodes = cases.first_allowance[case], cases.first_allowance[case + 1], cases.demand.shape[1]
    for index in range(first, last):
        probe.allowed[cases.allowances[index].limit] = cases.allowances[index].excess
    if cases.unsolved[case]:
        probe.allowed[nodes:] = np.inf
    worst = _solve_and_read(cases, probe, period, int(fault != NO_FAULT), part, floor)
    for index in range(first, last):
        probe.allowed[cases.allowances[index].limit] = 0.0
    if cases.unsolved[case]:
        probe.allowed[nodes:] = 0.0
        if worst == NO_SOLUTION:
            return floor
    return worst


@inlined
def limit_at(probe: Probe, excess: float) -> int:
    """The limit whose reading has this excess, or -1."""
    for index in range(probe.reading_count[0]):
        if probe.readings[index].excess == excess:
            return probe.readings[index].limit
    return -1


@kernel
def best_tie(cases: Cases, probe: Probe, case: int, guess: int, enough: float) -> tuple[float, int, int]:
    """The least excess among a case's restorations, that tie, and its worst limit (-1 if none is near).

    It tries `guess` first, and stops at an excess of `enough`.
    """
    period, fault = split_case(cases, case)
    count = list_restorations(cases.grid, probe.layouts, probe.layouts.slot[period], fault, probe.options)
    for index in range(count):
        if probe.options[index] == guess:
            probe.options[index], probe.options[0] = probe.options[0], guess
    least, chosen, limit = np.inf, NO_TIE, -1
    for index in range(count):
        excess = judge(cases, probe, case, probe.options[index], min(enough, ROUNDING))
        if excess < least:
            least, chosen, limit = excess, probe.options[index], limit_at(probe, excess)
        if least <= enough:
            break
    return least, chosen, limit


@kernel
def _solve_and_read(cases: Cases, probe: Probe, period: int, faulted: int, part: float, floor: float) -> float:
    tree, demand, added = probe.tree, cases.demand[period], probe.added[period, faulted]
    for position in range(tree.size[0]):
        step = tree.steps[position]
        step.demand = demand[step.node] + scaled(added[step.node], part)
    start_flat(tree)
    probe.reading_count[0] = 0
    if not solve_tree(tree, _ROUGH):
        return NO_SOLUTION
    # A rough solution is far closer than NEAR, so it settles the many states that are far from every limit.
    if floor > NEAR and _read(cases.grid, cases.ceiling[faulted], probe, floor + NEAR) == floor + NEAR:
        return floor
    if not solve_tree(tree, _EXACT):
        probe.reading_count[0] = 0
        return NO_SOLUTION
    return _read(cases.grid, cases.ceiling[faulted], probe, floor)


@kernel
def _read(grid: Grid, ceiling: Floats, probe: Probe, floor: float) -> float:
    tree, nodes = probe.tree, len(grid.shunt)
    probe.reading_count[0] = 0
    for position in range(1, tree.size[0]):
        step = tree.steps[position]
        voltage = PER_VOLT_PU * math.sqrt(step.squared_voltage)
        _note(probe, ceiling, step.node, -1, position, voltage, floor)
        _note(probe, ceiling, nodes + step.node, -1, position, -voltage, floor)
        for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
            _read_terminal(grid, ceiling, probe, terminal, position, floor)
    for stub in tree.stubs:
        if stub < 0:
            break
        _read_terminal(grid, ceiling, probe, stub, carrier(grid, tree, stub), floor)
    worst = floor
    for index in range(probe.reading_count[0]):
        worst = max(worst, probe.readings[index].excess)
    return worst


@inlined
def _read_terminal(grid: Grid, ceiling: Floats, probe: Probe, terminal: int, position: int, floor: float) -> None:
    end, nodes = grid.terminals[terminal], len(grid.shunt)
    power, voltage = terminal_power(grid, probe.tree, terminal, position)
    limit = 2 * nodes + end.branch
    least = max(ceiling[limit] + floor, 0.0)
    if squared(power) * end.per_rating**2 >= least * least * voltage:
        lead_power, _ = terminal_power(grid, probe.tree, end.lead, carrier(grid, probe.tree, end.lead))
        if lead_power.real < 0:
            limit += len(ceiling) // 2 - nodes
        _note(probe, ceiling, limit, terminal, position, math.sqrt(squared(power) / voltage) * end.per_rating, floor)


@inlined
def _note(probe: Probe, ceiling: Floats, limit: int, terminal: int, position: int, value: float, floor: float) -> None:
    excess = value - ceiling[limit] - probe.allowed[limit]
    if excess > floor:
        reading = probe.readings[probe.reading_count[0]]
        reading.limit, reading.terminal, reading.position, reading.excess = limit, terminal, position, excess
        probe.reading_count[0] += 1
