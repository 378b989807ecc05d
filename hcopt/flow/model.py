"""The power flow of one state, as the rest of hcopt knows it: `solve`, `read_gauge` and `sensitivities`.

A gauge is a record with a `node`, a `terminal` and a `direction`. With the terminal -1 it measures the node's voltage
in per unit times the direction, which is then real. Else it measures the component of the terminal's loading in that
direction of the power.
"""

import math

import numpy as np

from hcopt.flow.grid import Grid
from hcopt.flow.newton import follow_load
from hcopt.flow.sweep import (
    carrier,
    clear_between,
    dot,
    scaled,
    seed_terminal,
    squared,
    start_flat,
    sweep,
    sweep_adjoint,
    terminal_power,
)
from hcopt.flow.tree import Tree, parent_of
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Complexes

_USUAL_DROP_PU = 0.2  # up to this one pass gives the sensitivities closely enough


@kernel
def solve(tree: Tree, demand: Complexes, added: Complexes, part: float, tolerance: float) -> bool:
    """Solve for `demand` and a `part` of `added`, by node, to `tolerance` in squared voltage. False for no solution."""
    for position in range(tree.size[0]):
        step = tree.steps[position]
        step.demand = demand[step.node] + scaled(added[step.node], part)
    start_flat(tree)
    return converge(tree, tolerance)


@kernel
def converge(tree: Tree, tolerance: float) -> bool:
    """Go on from the voltages that the tree holds. Whatever answers to a voltage, such as a tap, settles in here."""
    return sweep(tree, tolerance) or follow_load(tree)


@inlined
def read_gauge(grid: Grid, tree: Tree, gauge: np.record) -> float:
    """What a gauge reads in a solved tree."""
    if gauge.terminal < 0:
        return gauge.direction.real * math.sqrt(tree.steps[tree.position[gauge.node]].squared_voltage)
    power, voltage = terminal_power(grid, tree, gauge.terminal, carrier(grid, tree, gauge.terminal))
    return dot(gauge.direction, power) * grid.terminals[gauge.terminal].per_rating / math.sqrt(voltage)


@kernel
def sensitivities(
    grid: Grid, tree: Tree, gauge: np.record, first: int, last: int, passes: int, adjoints: np.ndarray
) -> None:
    """Leave in `adjoints` a gauge's derivatives by the demand, over whole zones: the positions `first` to `last`."""
    source = parent_of(tree, first)
    clear_between(adjoints, source, source + 1)
    clear_between(adjoints, first, last)
    if gauge.terminal < 0:
        position = tree.position[gauge.node]
        adjoints[position].voltage_seed = gauge.direction.real / (2 * math.sqrt(tree.steps[position].squared_voltage))
    else:
        end, position = grid.terminals[gauge.terminal], carrier(grid, tree, gauge.terminal)
        power, voltage = terminal_power(grid, tree, gauge.terminal, position)
        direction = scaled(gauge.direction, end.per_rating / math.sqrt(voltage))
        seed_terminal(end, tree, position, direction, -dot(direction, power) / (2 * voltage), adjoints)
    for _ in range(passes):
        sweep_adjoint(tree, adjoints, first, last)


@kernel
def passes_needed(tree: Tree) -> int:
    """Sensitivities converge as the power flow does: the slower, the larger the drop along a path."""
    largest = tree.pending[0].drop_pu = 0.0
    for position in range(1, tree.size[0]):
        step, own = tree.steps[position], tree.pending[position]
        own.drop_pu = tree.pending[step.parent].drop_pu + math.sqrt(squared(step.impedance) * step.squared_current)
        largest = max(largest, own.drop_pu)
    return 1 + int(min(largest / _USUAL_DROP_PU, 5.0) ** 2)


def losses_by_node(tree: Tree) -> Complexes:
    """What the shunts and the series impedances of a solved tree draw."""
    losses, steps = np.zeros(len(tree.position), np.complex128), tree.steps[1 : tree.size[0]]
    losses[steps["node"]] = steps["shunt"] * steps["squared_voltage"]
    np.add.at(losses, tree.steps["node"][steps["parent"]], steps["impedance"] * steps["squared_current"])
    return losses
