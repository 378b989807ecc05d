"""The currents that loads and plants draw at given voltages."""

import numpy as np

from hcopt.flow.lanes import every_lane, larger, load, smaller, square_root, store, where_at_most
from hcopt.flow.phases.phasors import (
    Lanes,
    Phasors,
    across,
    draw,
    get,
    plus_times,
    size,
    squared_size,
    stretched,
    times,
)
from hcopt.flow.phases.tables import DAMPING, LEAN, PhaseCircuit, PhaseGrid, PhaseLanes
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Floats
from hcopt.study.feeder import TURN
from hcopt.study.voltage_laws import DROPOUT_STEEPNESS

_TINY = 1e-12
_LEAST_PLANT_V = 0.25  # a plant has no solution so low, and a start from zero has no voltage yet
_LEAST_DAMPING = 0.02


@kernel
def draw_legs(grid: PhaseGrid, circuit: PhaseCircuit, lanes: PhaseLanes, demand_mva: Floats, voltage: Floats) -> None:
    """Less what the matrix draws for them already."""
    injected, lean = lanes.injected, load(lanes.spare, (LEAN, 0))
    for position in range(len(grid.legs)):
        leg = grid.legs[position]
        own = seen = across(voltage, leg.node, leg.other)
        if leg.fellows[0] >= 0:
            following, last = grid.legs[leg.fellows[0]], grid.legs[leg.fellows[1]]
            seen = plus_times(seen, across(voltage, following.node, following.other), TURN)
            seen = stretched(plus_times(seen, across(voltage, last.node, last.other), TURN * TURN), 1 / 3)
        squared = larger(squared_size(seen), _TINY)
        p_part, q_part = _drawn_parts(grid.laws[leg.law], square_root(squared) * (1 / leg.rated_pu), lean)
        p_mw, q_mvar = get(demand_mva, leg.injection)
        per_squared = circuit.leg_share[position] / squared
        current = times(seen, p_mw * p_part * per_squared, 0.0 - q_mvar * q_part * per_squared)
        draw(injected, leg.node, leg.other, plus_times(current, own, -circuit.stamped_pu[position]))


@inlined
def _drawn_parts(law: np.record, v: Lanes, lean: Lanes) -> Phasors:
    """As `voltage_laws.drawn_parts`, with the band narrowed by `lean` at each end."""
    p_power = q_power = every_lane(1.0)
    if law.exponent[0] != 0 or law.exponent[1] != 0:
        logarithm = _logarithm(smaller(larger(v, law.v_min), law.v_max))
        p_power, q_power = _exponential(logarithm * law.exponent[0]), _exponential(logarithm * law.exponent[1])
    fading = every_lane(1.0)
    if law.v_dropout > 0:
        rise = _exponential(smaller(larger((law.v_dropout - v) * (DROPOUT_STEEPNESS / 8), -4.0), 4.0))
        for _ in range(3):
            rise = rise * rise
        fading = 1.0 / (rise + 1.0)
    return _part(law, 0, v, lean, p_power, fading), _part(law, 1, v, lean, q_power, fading)


@inlined
def _part(law: np.record, which: int, v: Lanes, lean: Lanes, power: Lanes, fading: Lanes) -> Lanes:
    within = power * law.constant[which] + (v * law.square[which] + law.linear[which]) * v
    part = where_at_most(v + lean, law.v_max, within, v * v * law.above[which])
    part = where_at_most(v - lean, law.v_min, (v * law.sag_square[which] + law.sag_linear[which]) * v, part)
    return where_at_most(v, law.v_low, v * v * law.below[which], part * fading)


# The library's functions take one lane at a time, which would cost more than all the rest of an iteration.
@inlined
def _logarithm(v: Lanes) -> Lanes:
    """To 1e-10 from 0.5 to 2, by the series of artanh."""
    z = (v - 1.0) / (v + 1.0)
    total, squared = every_lane(0.0), z * z
    for order in range(17, 0, -2):
        total = total * squared + 2 / order
    return total * z


@inlined
def _exponential(x: Lanes) -> Lanes:
    """To 1e-9 from -4 to 4, as the 16th power of a series."""
    total = every_lane(1.0)
    for order in range(8, 0, -1):
        total = total * x * (1 / (16 * order)) + 1.0
    for _ in range(4):
        total = total * total
    return total


@kernel
def draw_plants(grid: PhaseGrid, circuit: PhaseCircuit, lanes: PhaseLanes, group: int, voltage: Floats) -> None:
    """The new plants feed constant power, into the phases that are fed."""
    output = load(lanes.output, (group, 0))
    for plant in range(lanes.connection.shape[1]):
        p_mw, q_mvar = load(lanes.plant_mw, (group, plant, 0)) * output, load(lanes.plant_mvar, (group, plant, 0))
        connection = lanes.connection[group, plant]
        for position in range(grid.first_plant_leg[connection], grid.first_plant_leg[connection + 1]):
            leg = grid.plant_legs[position]
            if circuit.is_fed[leg.row] and circuit.is_fed[leg.other]:
                own = across(voltage, leg.row, leg.other)
                per_squared = leg.share / larger(squared_size(own), (_LEAST_PLANT_V * leg.rated_pu) ** 2)
                draw(lanes.injected, leg.other, leg.row, times(own, p_mw * per_squared, 0.0 - q_mvar * per_squared))


@kernel
def follow_curve(
    grid: PhaseGrid, circuit: PhaseCircuit, lanes: PhaseLanes, group: int, voltage: Floats, is_first: bool
) -> None:
    """Move each plant's Q towards the volt-var curve. A steep curve would swing, so Aitken's rule damps the move."""
    along, squared = every_lane(0.0), every_lane(0.0)
    for plant in range(lanes.connection.shape[1]):
        vm_pu = _plant_voltage(grid, circuit, lanes.connection[group, plant], voltage)
        installed_mw = load(lanes.plant_mw, (group, plant, 0)) * load(lanes.var_share, (group, 0))
        wanted = where_at_most(vm_pu, _LEAST_PLANT_V, 0.0, _on_curve(grid, vm_pu) * installed_mw)
        error, before = wanted - load(lanes.plant_mvar, (group, plant, 0)), load(lanes.mvar_error, (plant, 0))
        along, squared = along + before * (before - error), squared + (before - error) * (before - error)
        store(lanes.mvar_error, (plant, 0), error)
    damping = every_lane(0.5)
    if not is_first:
        damping = smaller(larger(load(lanes.spare, (DAMPING, 0)) * along / squared, _LEAST_DAMPING), 1.0)
        damping = where_at_most(squared, 0.0, 1.0, where_at_most(along, 0.0, 0.5, damping))
    store(lanes.spare, (DAMPING, 0), damping)
    for plant in range(lanes.connection.shape[1]):
        moved = load(lanes.plant_mvar, (group, plant, 0)) + load(lanes.mvar_error, (plant, 0)) * damping
        store(lanes.plant_mvar, (group, plant, 0), moved)


@inlined
def _plant_voltage(grid: PhaseGrid, circuit: PhaseCircuit, connection: int, voltage: Floats) -> Lanes:
    """The mean of its fed phases."""
    total, count = every_lane(0.0), 0
    for position in range(grid.first_plant_leg[connection], grid.first_plant_leg[connection + 1]):
        leg = grid.plant_legs[position]
        if circuit.is_fed[leg.row] and circuit.is_fed[leg.other]:
            total, count = total + size(across(voltage, leg.row, leg.other)) * (1 / leg.rated_pu), count + 1
    return total * (1 / max(count, 1))


@inlined
def _on_curve(grid: PhaseGrid, vm_pu: Lanes) -> Lanes:
    points, values = grid.curve_vm_pu, grid.curve_mvar_per_mw
    total = every_lane(values[0])
    for point in range(1, len(points)):
        width = points[point] - points[point - 1]
        risen = smaller(larger(vm_pu - points[point - 1], 0.0), width)
        total = total + risen * ((values[point] - values[point - 1]) / width)
    return total
