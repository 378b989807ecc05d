"""The AC power flow of one tree in one period, and its sensitivities.

These are the branch flow equations, which are exact in a tree. For a node with arriving power S, squared
current l and squared voltage v:

    S = demand + shunt * v + sum over its children of (S + impedance * l)
    l = |S|^2 / v
    v = squared_ratio * (the parent's v) - 2 Re(conj(impedance) * S) - |impedance|^2 * l
"""

import numpy as np

from hcopt.flow.grid import Grid
from hcopt.flow.regulation import curve_at, terminal_curves
from hcopt.flow.tree import Tree
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import record

MAX_SWEEPS = 50  # three or four are usual; where it takes more than this, `hcopt.flow.newton` is quicker
COLLAPSED = 1e-3  # a squared voltage below this has no solution behind it

ADJOINT = record(
    # What a quantity gains directly from each of a step's variables:
    power_seed="c16",
    current_seed="f8",
    voltage_seed="f8",
    # and what it gains in all. `power` is also its gain from the node's demand: by P, and j times by Q.
    power="c16",
    current="f8",
    voltage="f8",
    assumed_feedback="f8",  # for a proof: the part of `voltage` that comes back through shunt and losses
)


@inlined
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def dot(one: complex, other: complex) -> float:
    return one.real * other.real + one.imag * other.imag


@inlined
def scaled(value: complex, factor: float) -> complex:
    """Half the work of `value * factor`, which makes the factor complex first."""
    return complex(value.real * factor, value.imag * factor)


@kernel
def start_flat(tree: Tree) -> None:
    steps = tree.steps
    steps[0].squared_voltage = 1.0
    for position in range(1, tree.size[0]):
        step = steps[position]
        step.squared_voltage = step.squared_ratio * steps[step.parent].squared_voltage


@inlined
def sum_flows(tree: Tree) -> None:
    """Powers and currents at the voltages that the tree holds."""
    steps, size = tree.steps, tree.size[0]
    for position in range(size):
        step = steps[position]
        step.power = step.demand + scaled(step.shunt, step.squared_voltage)
    sent = 0j  # by the step that follows, if it is a child: most are, and a register is quicker than memory
    for position in range(size - 1, 0, -1):
        step = steps[position]
        power, inverse = step.power + sent, 1 / step.squared_voltage
        step.power, step.squared_current = power, squared(power) * inverse
        sent = power + scaled(scaled(step.impedance, inverse), squared(power))
        if np.int64(step.parent) != position - 1:
            steps[step.parent].power += sent
            sent = 0j
    steps[0].power += sent


@kernel
def sweep(tree: Tree, tolerance: float) -> bool:
    """Iterate until no squared voltage moves by more than `tolerance`. It may fail though there is a solution."""
    steps, size = tree.steps, tree.size[0]
    for _ in range(MAX_SWEEPS):
        sum_flows(tree)
        moved = 0.0
        for position in range(1, size):
            step = steps[position]
            drop = 2 * dot(step.impedance, step.power) + squared(step.impedance) * step.squared_current
            voltage = step.squared_ratio * steps[step.parent].squared_voltage - drop
            if not voltage > COLLAPSED:
                return False
            moved = max(moved, abs(voltage - step.squared_voltage))
            step.squared_voltage = voltage
        if moved <= tolerance:
            return True
    return False


@inlined
def carrier(grid: Grid, tree: Tree, terminal: int) -> int:
    """The position of the step whose edge has this terminal; for a stub, that of its node."""
    edge, own = grid.terminals[terminal].edge, tree.position[grid.terminals[terminal].node]
    if grid.terminals[terminal].share == 0:
        return own
    return max(tree.position[grid.graph.ends[edge, 0]], tree.position[grid.graph.ends[edge, 1]])


@kernel
def tapped_terminal(grid: Grid, step: np.record, terminal: int, number: int) -> tuple[complex, complex]:
    """The value and the slope of the share (0) or the shunt (1) of a terminal of a tapped step."""
    tap = grid.regulation.taps[grid.regulation.tap_of_port[step.port]]
    first = terminal_curves(tap, terminal - grid.ports[step.port].first_terminal)
    return curve_at(grid.regulation.curves[first + number], step.tap)


@inlined
def share_and_shunt(grid: Grid, step: np.record, terminal: int) -> tuple[complex, complex]:
    end = grid.terminals[terminal]
    if step.tap != 0 and end.edge == step.edge:
        return tapped_terminal(grid, step, terminal, 0)[0], tapped_terminal(grid, step, terminal, 1)[0]
    return end.share, end.shunt


@inlined
def series_power(tree: Tree, position: int, node: int) -> tuple[complex, float]:
    """The power into a step's series impedance at its node or its parent's, and the squared voltage there."""
    step = tree.steps[position]
    if node == step.node:
        return -step.power, step.squared_voltage
    return step.power + scaled(step.impedance, step.squared_current), tree.steps[step.parent].squared_voltage


@inlined
def terminal_power(grid: Grid, tree: Tree, terminal: int, position: int) -> tuple[complex, float]:
    """The power into a terminal of the step at `position`, and the squared voltage there."""
    share, shunt = share_and_shunt(grid, tree.steps[position], terminal)
    series, voltage = series_power(tree, position, grid.terminals[terminal].node)
    return share * series + scaled(shunt, voltage), voltage


@kernel
def clear_between(adjoints: np.ndarray, first: int, last: int) -> None:
    for position in range(first, last):
        adjoint = adjoints[position]
        adjoint.power_seed = adjoint.power = 0j
        adjoint.current_seed = adjoint.voltage_seed = adjoint.current = 0.0


@inlined
def seed_terminal(
    grid: Grid, tree: Tree, terminal: int, position: int, direction: complex, by_voltage: float, adjoints: np.ndarray
) -> None:
    """Add dot(`direction`, the power into a terminal) + `by_voltage` * (the squared voltage there) to the seeds."""
    step, adjoint = tree.steps[position], adjoints[position]
    share, shunt = share_and_shunt(grid, step, terminal)
    by_series = direction * share.conjugate()
    if grid.terminals[terminal].node == step.node:
        adjoint.power_seed -= by_series
    else:
        adjoint.power_seed += by_series
        adjoint.current_seed += dot(by_series, step.impedance)
        adjoint = adjoints[step.parent]
    adjoint.voltage_seed += dot(direction, shunt) + by_voltage


@kernel
def sweep_adjoint(tree: Tree, adjoints: np.ndarray, first: int, last: int) -> None:
    """The adjoint of `sweep`: the derivative of one seeded quantity by the demand at each position of a subtree.

    It converges as fast as the power flow does, so two rounds leave an error that is a small part of the losses.
    """
    steps = tree.steps
    for _ in range(2):
        for position in range(first, last):
            step, adjoint = steps[position], adjoints[position]
            through_losses = adjoint.current * step.squared_current / step.squared_voltage
            adjoint.voltage = adjoint.voltage_seed + dot(step.shunt, adjoint.power) - through_losses
        for position in range(last - 1, first, -1):
            adjoints[steps[position].parent].voltage += steps[position].squared_ratio * adjoints[position].voltage
        for position in range(max(first, 1), last):
            step, adjoint = steps[position], adjoints[position]
            above = adjoints[step.parent].power
            adjoint.current = (
                adjoint.current_seed + dot(step.impedance, above) - squared(step.impedance) * adjoint.voltage
            )
            through_current = scaled(step.power, 2 * adjoint.current / step.squared_voltage)
            adjoint.power = adjoint.power_seed + above - scaled(step.impedance, 2 * adjoint.voltage) + through_current
