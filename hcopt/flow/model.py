"""The power flow of one state, as the rest of hcopt knows it: `solve`, `read_gauge` and `sensitivities`.

A gauge is a record with a `node`, a `terminal` and a `direction`. With the terminal -1 it measures the node's voltage
in per unit times the direction, which is then real. Else it measures the component of the terminal's loading in that
direction of the power.
"""

import math

import numpy as np

from hcopt.flow.grid import Grid
from hcopt.flow.newton import follow_load
from hcopt.flow.regulation import NO_TAP, UPPER
from hcopt.flow.regulators import by_tap, regulate, regulate_by_newton, regulated_adjoint, start_regulators
from hcopt.flow.sweep import (
    carrier,
    clear_between,
    dot,
    scaled,
    seed_terminal,
    series_power,
    share_and_shunt,
    squared,
    start_flat,
    sweep,
    sweep_adjoint,
    tapped_terminal,
    terminal_power,
)
from hcopt.flow.tree import Tree, empty_tree, grow_whole, parent_of
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Complexes, Floats, Ints

_USUAL_DROP_PU = 0.2  # up to this one pass gives the sensitivities closely enough


@kernel
def solve(
    grid: Grid, tree: Tree, demand: Complexes, added: Complexes, inverter_mw: Floats, part: float, tolerance: float
) -> bool:
    """Solve for `demand`, and a `part` of `added` and of the plants on the volt-var curve. False for no solution.

    The arrays are by node, and `tolerance` is in squared voltage. The taps hold the upper edge of their bands.
    """
    for position in range(tree.size[0]):
        step = tree.steps[position]
        step.demand = demand[step.node] + scaled(added[step.node], part)
    if grid.regulation.is_active:
        for position in range(tree.size[0] if len(inverter_mw) else 0):
            tree.regulators[position].inverter_mw = part * inverter_mw[tree.steps[position].node]
        start_regulators(grid, tree)
    else:
        start_flat(tree)
    return converge(grid, tree, UPPER, tolerance)


@kernel
def converge(grid: Grid, tree: Tree, band_edge: int, tolerance: float) -> bool:
    """Go on from the voltages that the tree holds. Whatever answers to a voltage, such as a tap, settles in here."""
    if grid.regulation.is_active:
        return regulate(grid, tree, band_edge, tolerance) or regulate_by_newton(grid, tree, band_edge, tolerance)
    return sweep(tree, tolerance) or follow_load(tree)


@kernel
def copy_solution(target: Tree, source: Tree) -> None:
    """Between trees that share all but their steps and regulators."""
    for position in range(source.size[0]):
        target.steps[position] = source.steps[position]
    for position in range(source.size[0] if len(source.regulators) else 0):
        target.regulators[position] = source.regulators[position]


@kernel
def drop_plants(tree: Tree, plants: Complexes, part: float, tolerance: float) -> bool:
    """Take a `part` of `plants`, by node, and the curve's Q out of a solved tree, and solve. No tap moves."""
    for position in range(tree.size[0]):
        step = tree.steps[position]
        step.demand -= scaled(plants[step.node], part)
        if len(tree.regulators):
            step.demand += complex(0.0, tree.regulators[position].mvar)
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
    _seed(grid, tree, gauge, 1.0, first, last, adjoints)
    _spread(grid, tree, first, last, passes, adjoints)


@kernel
def change_sensitivities(
    grid: Grid,
    tree: Tree,
    dropped: Tree,
    gauge: np.record,
    first: int,
    last: int,
    passes: int,
    adjoints: np.ndarray,
    after: np.ndarray,
) -> None:
    """As `sensitivities`, of a voltage less that after `drop_plants`: by the demand before the drop, and `after` it."""
    _seed(grid, dropped, gauge, -1.0, first, last, after)
    for _ in range(passes):
        sweep_adjoint(dropped, after, first, last)
    _seed(grid, tree, gauge, 1.0, first, last, adjoints)
    for position in range(first, last if grid.regulation.is_active else first):
        if tree.regulators[position].tap != NO_TAP:  # where it stood before the drop, it stands after it
            own, above = after[position], after[parent_of(tree, position)]
            tree.regulators[position].tap_seed = by_tap(dropped, position, own.voltage, own.power, above.power)
    _spread(grid, tree, first, last, passes, adjoints)


@kernel
def _seed(grid: Grid, tree: Tree, gauge: np.record, sign: float, first: int, last: int, adjoints: np.ndarray) -> None:
    for position in range(first, last if grid.regulation.is_active else first):
        tree.regulators[position].tap_seed = 0.0
    source = parent_of(tree, first)
    clear_between(adjoints, source, source + 1)
    clear_between(adjoints, first, last)
    if gauge.terminal < 0:
        position = tree.position[gauge.node]
        vm_pu = math.sqrt(tree.steps[position].squared_voltage)
        adjoints[position].voltage_seed = sign * gauge.direction.real / (2 * vm_pu)
    else:
        end, position = grid.terminals[gauge.terminal], carrier(grid, tree, gauge.terminal)
        power, voltage = terminal_power(grid, tree, gauge.terminal, position)
        direction = scaled(gauge.direction, sign * end.per_rating / math.sqrt(voltage))
        seed_terminal(grid, tree, gauge.terminal, position, direction, -dot(direction, power) / (2 * voltage), adjoints)
        step = tree.steps[position]
        if grid.regulation.tap_of_port[step.port] != NO_TAP and end.edge == step.edge:
            tree.regulators[position].tap_seed = dot(direction, _terminal_by_tap(grid, tree, gauge.terminal, position))


@kernel
def _terminal_by_tap(grid: Grid, tree: Tree, terminal: int, position: int) -> complex:
    """The slope of the power into a terminal, where the step's power, current and voltages stay."""
    step, node = tree.steps[position], grid.terminals[terminal].node
    series, voltage = series_power(tree, position, node)
    slope = tapped_terminal(grid, step, terminal, 0)[1] * series + tapped_terminal(grid, step, terminal, 1)[1] * voltage
    losses = scaled(tree.regulators[position].impedance_slope, step.squared_current)
    return slope if node == step.node else slope + share_and_shunt(grid, step, terminal)[0] * losses


@kernel
def _spread(grid: Grid, tree: Tree, first: int, last: int, passes: int, adjoints: np.ndarray) -> None:
    for _ in range(passes):
        if grid.regulation.is_active:
            regulated_adjoint(tree, adjoints, first, last)
        else:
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


def solve_as_built(grid: Grid, demand: Complexes) -> Tree | None:
    """The whole network under a demand by node, or None if it has no solution."""
    tree = empty_tree(grid)
    return tree if _solve_as_built(grid, np.zeros(len(grid.stub), np.int64), tree, demand, np.zeros(0)) else None


@kernel
def _solve_as_built(grid: Grid, edge_port: Ints, tree: Tree, demand: Complexes, no_inverters: Floats) -> bool:
    grow_whole(grid, grid.graph.built, edge_port, tree)
    return solve(grid, tree, demand, demand, no_inverters, 0.0, 2e-11)


def losses_by_node(tree: Tree) -> Complexes:
    """What the shunts, the series impedances and the volt-var curve draw in a solved tree."""
    losses, steps = np.zeros(len(tree.position), np.complex128), tree.steps[1 : tree.size[0]]
    losses[steps["node"]] = steps["shunt"] * steps["squared_voltage"]
    np.add.at(losses, tree.steps["node"][steps["parent"]], steps["impedance"] * steps["squared_current"])
    if len(tree.regulators):
        losses[steps["node"]] -= 1j * tree.regulators["mvar"][1 : tree.size[0]]
    return losses
