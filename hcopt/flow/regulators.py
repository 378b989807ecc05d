"""The power flow in which each tap holds its busbar and each inverter is on its curve, and its sensitivities.

Plain repetition swings ever wider on a steep curve. So each round solves a model of the whole tree, in which reactive
power moves voltages without changing the losses, for the taps and the inverters together. That model is straight
while each inverter keeps its segment and each tap its side, and these are changed until they fit.
"""

import math

import numpy as np

from hcopt.flow.grid import Grid
from hcopt.flow.newton import follow_load
from hcopt.flow.regulation import IMPEDANCE, NO_TAP, SHUNT, SQUARED_RATIO, along, curve_at, end_curves, segment_at
from hcopt.flow.sweep import COLLAPSED, MAX_SWEEPS, dot, scaled, squared, start_flat, sum_flows
from hcopt.flow.tree import Tree, parent_of
from hcopt.kernels.jit import inlined, kernel

LOWEST, HOLDING, HIGHEST, FOLLOWING = range(-1, 3)
"""A tap is at an end of its range, or holds the step's voltage, or is not moved by that: the step is fed from below."""

_MOST_DAMPED_ROUNDS = 80
_AT_CORNER = 1e-14
_ADJOINT_ROUNDS = 3


@kernel
def start_regulators(grid: Grid, tree: Tree) -> None:
    """In place of `start_flat`, with the taps as in the file. The steps' demand must be without the inverters' Q."""
    for position in range(tree.size[0]):
        own = tree.regulators[position]
        own.tap, own.side = grid.regulation.tap_of_port[tree.steps[position].port], FOLLOWING
        own.mvar = own.stiffness = own.gain = own.tap_move = 0.0
        if own.tap != NO_TAP:
            _set_tap(grid, tree, position, 0.0)
            if grid.regulation.taps[own.tap].low_node == tree.steps[position].node:
                own.side = HOLDING
    start_flat(tree)
    for position in range(tree.size[0]):
        if tree.regulators[position].inverter_mw > 0:
            vm_pu = math.sqrt(tree.steps[position].squared_voltage)
            tree.regulators[position].segment = segment_at(grid.regulation, vm_pu)


@kernel
def regulate(grid: Grid, tree: Tree, band_edge: int, tolerance: float) -> bool:
    """As `sweep`."""
    for _ in range(MAX_SWEEPS):
        sum_flows(tree)
        moved = _correct(grid, tree, band_edge, 1.0)
        if moved <= tolerance or moved == np.inf:
            return moved <= tolerance
    return False


@kernel
def regulate_by_newton(grid: Grid, tree: Tree, band_edge: int, tolerance: float) -> bool:
    """Where `regulate` fails: half steps from the highest taps, with Newton's method for each setting on the way."""
    for position in range(tree.size[0]):
        own = tree.regulators[position]
        tree.steps[position].demand += complex(0.0, own.mvar)
        own.mvar = 0.0
        if own.tap != NO_TAP:
            _set_tap(grid, tree, position, 0.0 if own.side == FOLLOWING else grid.regulation.taps[own.tap].highest)
    moved = np.inf
    for _ in range(_MOST_DAMPED_ROUNDS):
        if not follow_load(tree):
            return False
        if moved <= tolerance:
            return True
        moved = _correct(grid, tree, band_edge, 0.5)
        if moved == np.inf:
            return False
    return False


@inlined
def by_tap(tree: Tree, position: int, voltage: float, power: complex, above: complex) -> float:
    """A quantity's derivative by a tap, from those by the step's voltage and by the demand at it and at its parent."""
    step, own = tree.steps[position], tree.regulators[position]
    parent_voltage = tree.steps[step.parent].squared_voltage
    drop = 2 * dot(own.impedance_slope, step.power + scaled(step.impedance, step.squared_current))
    drawn = scaled(own.impedance_slope, step.squared_current) + scaled(own.parent_shunt_slope, parent_voltage)
    at_step = dot(power, own.shunt_slope) * step.squared_voltage
    return voltage * (own.ratio_slope * parent_voltage - drop) + dot(above, drawn) + at_step


@kernel
def regulated_adjoint(tree: Tree, adjoints: np.ndarray, first: int, last: int) -> None:
    """As `sweep_adjoint`, with the regulators' answer. A regulator's `tap_seed` is the direct gain from its tap.

    An adjoint voltage is eliminated as `fixed` + `slope` * (the gain from reactive demand at the parent).
    """
    steps, regulators = tree.steps, tree.regulators
    for _ in range(_ADJOINT_ROUNDS):
        for position in range(first, last):
            step, own, adjoint = steps[position], regulators[position], adjoints[position]
            through_losses = adjoint.current * step.squared_current / step.squared_voltage
            own.fixed, own.slope = adjoint.voltage_seed + dot(step.shunt, adjoint.power) - through_losses, own.stiffness
        for position in range(last - 1, max(first, 1) - 1, -1):
            step, own, adjoint = steps[position], regulators[position], adjoints[position]
            direct = adjoint.power_seed + scaled(step.power, 2 * adjoint.current / step.squared_voltage)
            if own.side == HOLDING:  # the tap is free, so the quantity must gain nothing from it
                above = adjoints[step.parent].power
                own.fixed = -(own.tap_seed + by_tap(tree, position, 0.0, direct + above, above)) / own.gain
                own.slope = 0.0
            elif own.slope != 0:
                relief = 1 / _pivot(step, own)
                own.fixed, own.slope = (own.fixed + own.slope * direct.imag) * relief, own.slope * relief
            if position > first:
                regulators[step.parent].fixed += step.squared_ratio * own.fixed
                regulators[step.parent].slope += step.squared_ratio * own.slope
        for position in range(max(first, 1), last):
            step, own, adjoint = steps[position], regulators[position], adjoints[position]
            above = adjoints[step.parent].power
            adjoint.voltage = own.fixed + own.slope * above.imag
            adjoint.current = (
                adjoint.current_seed + dot(step.impedance, above) - squared(step.impedance) * adjoint.voltage
            )
            through_current = scaled(step.power, 2 * adjoint.current / step.squared_voltage)
            adjoint.power = adjoint.power_seed + above - scaled(step.impedance, 2 * adjoint.voltage) + through_current


@inlined
def child_end(grid: Grid, step: np.record) -> int:
    """Which end of its edge a step's node is."""
    return int(grid.graph.ends[step.edge, 1] == step.node)


@kernel
def _set_tap(grid: Grid, tree: Tree, position: int, tap: float) -> None:
    step, own, curves = tree.steps[position], tree.regulators[position], grid.regulation.curves
    row, end = grid.regulation.taps[own.tap], child_end(grid, step)
    near, far = end_curves(row, end), end_curves(row, 1 - end)
    ratio, ratio_slope = curve_at(curves[near + SQUARED_RATIO], tap)
    step.squared_ratio, own.ratio_slope = ratio.real, ratio_slope.real
    step.impedance, own.impedance_slope = curve_at(curves[near + IMPEDANCE], tap)
    shunt, own.shunt_slope = curve_at(curves[near + SHUNT], tap)
    step.shunt += shunt - curve_at(curves[near + SHUNT], step.tap)[0]
    shunt, own.parent_shunt_slope = curve_at(curves[far + SHUNT], tap)
    tree.steps[step.parent].shunt += shunt - curve_at(curves[far + SHUNT], step.tap)[0]
    step.tap = tap


@kernel
def _correct(grid: Grid, tree: Tree, band_edge: int, part: float) -> float:
    """Go a `part` of the way to the model's solution. Gives how far that is, or infinity if the voltage collapses."""
    steps, regulators, size = tree.steps, tree.regulators, tree.size[0]
    for position in range(1, size):
        step, own = steps[position], regulators[position]
        drop = 2 * dot(step.impedance, step.power) + squared(step.impedance) * step.squared_current
        own.residual = step.squared_ratio * steps[step.parent].squared_voltage - drop - step.squared_voltage
        if not abs(own.residual) < 1 / COLLAPSED:
            return np.inf
        if own.tap != NO_TAP:
            own.gain = by_tap(tree, position, 1.0, scaled(step.impedance, -2.0), 0j)
            if own.side == FOLLOWING:
                own.tap_move = _followed_tap(grid, tree, position, band_edge) - step.tap
    # Changing all that do not fit is quick, but can go round in circles. Changing only the first cannot (Murty).
    at_once = 6 + 2 * len(grid.regulation.segments)
    for attempt in range(at_once * (size + 1)):
        _eliminate(grid, tree, band_edge)
        if _substitute(grid, tree, size if attempt < at_once else 1):
            return _move(grid, tree, part)
    return np.inf


@kernel
def _followed_tap(grid: Grid, tree: Tree, position: int, band_edge: int) -> float:
    """Fed from below, it moves with its changer's transformer above it, or else runs to an end of its range."""
    taps, above = grid.regulation.taps, parent_of(tree, position)
    row = taps[tree.regulators[position].tap]
    end = row.highest if tree.steps[above].squared_voltage < row.held[band_edge] else row.lowest
    while above > 0:
        if tree.regulators[above].tap != NO_TAP and taps[tree.regulators[above].tap].changer == row.changer:
            return tree.steps[above].tap
        above = parent_of(tree, above)
    return end


@inlined
def _pivot(step: np.record, own: np.record) -> float:
    """Behind a series capacitor it could vanish."""
    return max(1 + 2 * step.impedance.imag * own.slope, 0.1)


@kernel
def _eliminate(grid: Grid, tree: Tree, band_edge: int) -> None:
    """Leaves first. The Q that a subtree draws grows by `fixed` + `slope` * (its squared voltage's move)."""
    steps, regulators, regulation = tree.steps, tree.regulators, grid.regulation
    for position in range(tree.size[0]):
        own = regulators[position]
        own.fixed = own.slope = 0.0
        if own.inverter_mw > 0:
            vm_pu, segment = math.sqrt(steps[position].squared_voltage), regulation.segments[own.segment]
            own.surplus = own.fixed = own.mvar - own.inverter_mw * along(segment, vm_pu)
            own.stiffness = own.slope = -own.inverter_mw * segment.slope / (2 * vm_pu)
    for position in range(tree.size[0] - 1, 0, -1):
        step, own = steps[position], regulators[position]
        above = regulators[step.parent]
        if own.side == HOLDING:
            own.move = regulation.taps[own.tap].held[band_edge] - step.squared_voltage
            above.fixed += own.fixed + own.slope * own.move
            continue
        if own.side != FOLLOWING:
            row = regulation.taps[own.tap]
            own.tap_move = (row.lowest if own.side == LOWEST else row.highest) - step.tap
            own.to_held = row.held[band_edge] - step.squared_voltage
        own.relief = 1 / _pivot(step, own) if own.slope != 0 else 1.0
        above.fixed += (own.fixed + own.slope * (own.residual + own.gain * own.tap_move)) * own.relief
        above.slope += own.slope * step.squared_ratio * own.relief


@kernel
def _substitute(grid: Grid, tree: Tree, most_changes: int) -> bool:
    """Find each move. Some of the regulators that do not fit theirs get the next segment or side; True if all fit."""
    steps, regulators, regulation, misfits = tree.steps, tree.regulators, grid.regulation, 0
    regulators[0].move = 0.0
    for position in range(1, tree.size[0]):
        step, own = steps[position], regulators[position]
        free = own.residual + step.squared_ratio * regulators[step.parent].move - 2 * step.impedance.imag * own.fixed
        side = own.side
        if side == HOLDING:
            own.tap_move = (_pivot(step, own) * own.move - free) / own.gain
            tap, row = step.tap + own.tap_move, regulation.taps[own.tap]
            side = LOWEST if tap < row.lowest - _AT_CORNER else HIGHEST if tap > row.highest + _AT_CORNER else side
        else:
            own.move = (free + own.gain * own.tap_move) * own.relief
            if side != FOLLOWING and side * (own.move - own.to_held) > _AT_CORNER:
                side = HOLDING
        if side != own.side:
            own.side, misfits = side if misfits < most_changes else own.side, misfits + 1
        if own.inverter_mw > 0:
            vm_pu, segment = math.sqrt(step.squared_voltage), regulation.segments[own.segment]
            vm_pu += own.move / (2 * vm_pu)
            shift = int(vm_pu > segment.high_pu + _AT_CORNER) - int(vm_pu < segment.low_pu - _AT_CORNER)
            if shift != 0:
                own.segment, misfits = own.segment + (shift if misfits < most_changes else 0), misfits + 1
    return misfits == 0


@kernel
def _move(grid: Grid, tree: Tree, part: float) -> float:
    moved = 0.0
    for position in range(1, tree.size[0]):
        step, own = tree.steps[position], tree.regulators[position]
        if not step.squared_voltage + part * own.move > COLLAPSED:
            return np.inf
        step.squared_voltage += part * own.move
        moved = max(moved, abs(own.move))
        if own.inverter_mw > 0:
            drawn = own.surplus + own.stiffness * own.move
            own.mvar -= part * drawn
            step.demand += complex(0.0, part * drawn)
            moved = max(moved, abs(drawn) / (10 * own.inverter_mw + 1e-3 * own.stiffness))  # which magnifies rounding
        if own.tap_move != 0:
            row = grid.regulation.taps[own.tap]
            _set_tap(grid, tree, position, min(max(step.tap + part * own.tap_move, row.lowest), row.highest))
            moved = max(moved, abs(own.gain * own.tap_move))
    return moved
