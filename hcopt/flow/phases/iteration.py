"""The fixed-point iteration on injected currents: eight operating points on one factorisation."""

from hcopt.flow.lanes import WIDTH, every_lane, larger, load, square_root, store, where_at_most
from hcopt.flow.phases.currents import draw_legs, draw_plants, follow_curve
from hcopt.flow.phases.gauges import read_changes, read_gauges
from hcopt.flow.phases.phasors import get, minus, plus_times, put, squared_size, zero
from hcopt.flow.phases.tables import (
    COUNTS,
    DAMPING,
    EARLIER_CHANGE,
    LEAN,
    WANTED,
    PhaseCircuit,
    PhaseGauges,
    PhaseGrid,
    PhaseLanes,
)
from hcopt.flow.phases.taps import draw_taps, move_taps, update_tap_currents
from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Floats

STALLED_PU = 1e-6
"""Rounding where there is no ground can keep a solution from its last digits."""

DIVERGED_PU = 100.0
WAITING_PU, _WAITING_ITERATIONS = 0.01, 30  # a lane that still moves by so much after so many is given up
_LEAN_PU = 1e-3
MOST_SWING_PU, _WHOLE_SWINGS, _ALIKE = 2e-3, 12, 1e-5  # a swing of 2, 3, 4 or 6 iterations repeats after 12


@kernel
def solve_groups(
    grid: PhaseGrid, gauges: PhaseGauges, circuit: PhaseCircuit, lanes: PhaseLanes, tolerance_pu: float, most: int
) -> None:
    for group in range(len(lanes.voltage)):
        solve_group(grid, gauges, circuit, lanes, group, tolerance_pu, 0.0, most)


@kernel
def solve_group(
    grid: PhaseGrid,
    gauges: PhaseGauges,
    circuit: PhaseCircuit,
    lanes: PhaseLanes,
    group: int,
    tolerance_pu: float,
    reduction: float,
    most: int,
) -> None:
    """Go on from the voltages that it holds, and read the gauges. `change_pu` tells how well each lane ended.

    A lane is done when it changes by `tolerance_pu`, or by `reduction` times its first change.

    A load that jumps at an end of its band can have a solution on each side, and that end is often the very limit.
    If it `leans`, a lane with new PV first takes the loads near an end to be beyond it, and so finds the worse one.
    """
    if lanes.leans:
        fed_mw = every_lane(0.0)
        for plant in range(lanes.connection.shape[1]):
            fed_mw = fed_mw + load(lanes.plant_mw, (group, plant, 0)) * load(lanes.output, (group, 0))
        store(lanes.spare, (LEAN, 0), where_at_most(fed_mw, 0.0, 0.0, _LEAN_PU))
        _converge(grid, circuit, lanes, group, lanes.voltage[group], True, _LEAN_PU / 3, 0.0, _WAITING_ITERATIONS)
    store(lanes.spare, (LEAN, 0), every_lane(0.0))
    lanes.iterations[group] = 0
    _converge(grid, circuit, lanes, group, lanes.voltage[group], True, tolerance_pu, reduction, most)
    read_gauges(gauges, circuit, lanes.voltage[group], lanes.readings[group])
    if lanes.dropped.shape[1]:
        change_pu = load(lanes.change_pu, (group, 0))
        _converge(grid, circuit, lanes, group, lanes.dropped[group], False, tolerance_pu, reduction, most)
        read_changes(gauges, lanes.dropped[group], lanes.readings[group])
        store(lanes.change_pu, (group, 0), larger(change_pu, load(lanes.change_pu, (group, 0))))


@kernel
def _converge(
    grid: PhaseGrid,
    circuit: PhaseCircuit,
    lanes: PhaseLanes,
    group: int,
    voltage: Floats,
    with_plants: bool,
    tolerance_pu: float,
    reduction: float,
    most: int,
) -> None:
    """Without the plants no tap moves."""
    demand_mva, change_pu = lanes.demand_mva[min(group, len(lanes.demand_mva) - 1)], lanes.change_pu[group]
    follows_curve = with_plants and len(grid.curve_vm_pu) > 0
    for iteration in range(most):
        lanes.iterations[group] = max(lanes.iterations[group], iteration + 1)
        if follows_curve:
            follow_curve(grid, circuit, lanes, group, voltage, iteration == 0)
        if with_plants:
            draw_plants(grid, circuit, lanes, group, voltage)
        if with_plants and lanes.regulates:
            move_taps(grid, circuit, lanes, group, voltage, iteration)
        draw_legs(grid, circuit, lanes, demand_mva, voltage)
        draw_taps(grid, circuit, lanes, group, voltage)
        _substitute(grid, circuit, lanes.injected, voltage, change_pu)
        update_tap_currents(grid, circuit, lanes, group, voltage)
        if follows_curve:  # a damped move hides how far there is to go
            store(change_pu, (0,), load(change_pu, (0,)) / load(lanes.spare, (DAMPING, 0)))
        if not _is_going(lanes.spare, change_pu, iteration, tolerance_pu, reduction):
            return


@kernel
def _is_going(spare: Floats, change_pu: Floats, iteration: int, tolerance_pu: float, reduction: float) -> bool:
    """A load at a jump in its law can leave no solution but a small swing, which repeats. Either side is then taken."""
    hopeless_pu, is_going = DIVERGED_PU if iteration < _WAITING_ITERATIONS else WAITING_PU, False
    for lane in range(WIDTH):
        own_pu = change_pu[lane]
        if iteration == 0:
            spare[WANTED, lane], spare[COUNTS, lane] = max(min(own_pu * reduction, WAITING_PU / 10), tolerance_pu), 1.0
        elif iteration % _WHOLE_SWINGS == 0 and abs(own_pu - spare[EARLIER_CHANGE, lane]) < _ALIKE * own_pu:
            spare[COUNTS, lane] = own_pu > MOST_SWING_PU
        if iteration % _WHOLE_SWINGS == 0:
            spare[EARLIER_CHANGE, lane] = own_pu
        change_pu[lane] = own_pu = own_pu if own_pu > MOST_SWING_PU else own_pu * spare[COUNTS, lane]
        is_going |= spare[WANTED, lane] < own_pu <= hopeless_pu
    return is_going


@kernel
def _substitute(grid: PhaseGrid, circuit: PhaseCircuit, injected: Floats, voltage: Floats, change_pu: Floats) -> None:
    """Solve for the injected currents, which are left at zero. `change_pu` is that of the fed nodes."""
    first_entry, entry_row, factors = grid.pattern.first_entry, grid.pattern.entry_row, circuit.factors
    size, entries = len(first_entry) - 1, len(entry_row)
    one = every_lane(1.0), every_lane(0.0)
    for source in range(len(grid.source_rows)):
        row = grid.source_rows[source]
        put(injected, row, plus_times(get(injected, row), one, grid.source_currents_pu[source]))
    for column in range(size):
        own = get(injected, column)
        for entry in range(first_entry[column], first_entry[column + 1]):
            put(injected, entry_row[entry], plus_times(get(injected, entry_row[entry]), own, factors[size + entry]))
    largest, total = every_lane(0.0), every_lane(0.0)
    for row in range(size - 1, -1, -1):
        own = get(injected, row)
        for entry in range(first_entry[row], first_entry[row + 1]):
            own = plus_times(own, get(voltage, entry_row[entry]), factors[size + entries + entry])
        own = plus_times(zero(), own, factors[row])
        moved = squared_size(minus(own, get(voltage, row))) * circuit.watch[row]
        largest, total = larger(moved, largest), total + moved
        put(voltage, row, own)
        put(injected, row, zero())
    put(injected, size, zero())
    store(change_pu, (0,), where_at_most(total, 1e300, square_root(largest), 2 * DIVERGED_PU))  # NaN too
