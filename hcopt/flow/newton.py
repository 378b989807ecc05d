"""Newton's method on a tree, for the states on which `hcopt.flow.sweep` does not converge.

A sweep can swing ever wider although there is a solution, as it does behind a series capacitor. So "no solution" is
decided here: demand and shunts grow from nothing, and the solution is followed until they are whole or it is lost.

The unknowns are complex voltages, in which all but the loads is linear, however the impedances cancel. Each subtree
is eliminated in turn, leaves first, so a step costs only a few sweeps.
"""

import math

import numpy as np

from hcopt.flow.sweep import COLLAPSED, scaled, squared, start_flat, sum_flows
from hcopt.flow.tree import Tree
from hcopt.kernels.jit import inlined, kernel

_MOST_STEPS = 40  # at the very point of collapse each only halves the error
_MOST_STAGES = 100
_SHORTEST_STRIDE = 1 / 64  # of the load that is left: a solution that lasts to the end is not lost in so short a one
_ON_THE_WAY, _AT_THE_END = 1e-3, 1e-9  # the last move of a voltage in per unit; what is left is about its square


@kernel
def follow_load(tree: Tree) -> bool:
    """The solution that the one at no load leads to. A state far beyond collapse is given up after four steps."""
    start_flat(tree)
    for position in range(tree.size[0]):
        tree.pending[position].last_solved = math.sqrt(tree.steps[position].squared_voltage)
    solved, stride = 0.0, 1.0
    for _ in range(_MOST_STAGES):
        part = 1 - (1 - stride) * (1 - solved)
        if not _converge(tree, part, _AT_THE_END if stride == 1 else _ON_THE_WAY):
            if stride <= _SHORTEST_STRIDE:
                break
            stride /= 4
        elif stride == 1:
            return _take_solution(tree)
        else:
            solved, stride = part, 4 * stride
            for position in range(tree.size[0]):
                tree.pending[position].last_solved = tree.pending[position].voltage
    return False


@kernel
def _converge(tree: Tree, part: float, tolerance: float) -> bool:
    """Solve for `part` of the load. It gives up as soon as a step is no shorter than the last."""
    steps, pending, before = tree.steps, tree.pending, np.inf
    for position in range(tree.size[0]):
        pending[position].voltage = pending[position].last_solved
    for _ in range(_MOST_STEPS):
        if not _eliminate(tree, part):
            return False
        moved = 0.0
        for position in range(1, tree.size[0]):
            step, own = steps[position], pending[position]
            behind = scaled(pending[step.parent].voltage, math.sqrt(step.squared_ratio)) - step.impedance * own.current
            voltage = _applied(own.slope, own.conjugate_slope, behind)
            moved = max(moved, squared(voltage - own.voltage))
            own.voltage = voltage
        if moved <= tolerance * tolerance:
            return True
        if not moved < before:
            return False
        before = moved
    return False


@kernel
def _eliminate(tree: Tree, part: float) -> bool:
    """Linearise the loads' currents, and fold each subtree into its parent. False beyond the point of collapse.

    A node is left with the slopes of its voltage by that behind its impedance, less the drop of its fixed `current`.
    """
    steps, pending = tree.steps, tree.pending
    for position in range(tree.size[0]):
        step, own = steps[position], pending[position]
        inverse = scaled(own.voltage, 1 / squared(own.voltage))  # of its conjugate
        drawn = scaled(step.demand.conjugate() * inverse, part)
        own.current, own.conjugate_slope = scaled(drawn, 2.0), -drawn * inverse
        own.slope, own.negative_pivots = scaled(step.shunt.conjugate(), part), 0
    for position in range(tree.size[0] - 1, 0, -1):
        step, own = steps[position], pending[position]
        direct, crossed = 1 + step.impedance * own.slope, step.impedance * own.conjugate_slope
        pivot = squared(direct) - squared(crossed)
        # The pivots' product is the Jacobian's determinant, which turns negative at collapse. Each zone has its own.
        own.negative_pivots += not pivot > 0
        if steps[step.parent].parent == 0 and own.negative_pivots % 2:
            return False
        direct, crossed = scaled(direct.conjugate(), 1 / pivot), scaled(crossed, -1 / pivot)
        slope = own.slope * direct + own.conjugate_slope * crossed.conjugate()
        conjugate_slope = own.slope * crossed + own.conjugate_slope * direct.conjugate()
        current = own.current - _applied(slope, conjugate_slope, step.impedance * own.current)
        own.slope, own.conjugate_slope = direct, crossed
        above = pending[step.parent]
        above.current += scaled(current, math.sqrt(step.squared_ratio))
        above.slope += scaled(slope, step.squared_ratio)
        above.conjugate_slope += scaled(conjugate_slope, step.squared_ratio)
        above.negative_pivots += own.negative_pivots
    return True


@inlined
def _applied(slope: complex, conjugate_slope: complex, value: complex) -> complex:
    return slope * value + conjugate_slope * value.conjugate()


@inlined
def _take_solution(tree: Tree) -> bool:
    for position in range(tree.size[0]):
        tree.steps[position].squared_voltage = squared(tree.pending[position].voltage)
        if not tree.steps[position].squared_voltage > COLLAPSED:
            return False
    sum_flows(tree)
    return True
