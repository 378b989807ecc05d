"""One state under `WIDTH` demands at once, in the lanes of a vector: which of them are clearly within every limit.

Nearly all are, in nearly all states. This is a sieve ahead of `evaluate`, which decides whatever is left in doubt.
The lanes are the periods of a check, the buses of a map, or the draws of a sample.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.block import Block, empty_block, link_tree, solve_block, squared_voltages
from hcopt.flow.lanes import WIDTH, every_lane, larger, load, store
from hcopt.flow.sweep import squared
from hcopt.flow.tree import Tree
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Complexes, Floats, record
from hcopt.states.cases import Cases
from hcopt.states.evaluation import FlowSpace
from hcopt.states.limits import FORWARD_LOADING, HIGH_VOLTAGE, LOW_VOLTAGE, PER_VOLT_PU, REVERSE_LOADING, limit_of

_TOLERANCE = 1e-5  # in squared voltage
_MARGIN = 1e-3  # a violation, some ten times what that tolerance leaves open
_LOWEST_VM_PU = 0.5

_BEYOND, _HIGH = range(2)

_RANGE = record(low="f8", high="f8", per_high="f8")  # of a squared voltage; `per_high` makes a violation of it


@bundle
class Sieve(NamedTuple):
    block: Block
    ranges: np.ndarray  # of _RANGE, by position
    demand: Complexes  # (WIDTH, nodes): for the caller to fill
    voltages: Floats  # (positions, WIDTH): squared, from the last `sift`
    found: Floats  # (2, WIDTH)


def empty_sieve(nodes: int) -> Sieve:
    by_lane = np.zeros((WIDTH, nodes), complex), np.zeros((nodes, WIDTH)), np.zeros((2, WIDTH))
    return Sieve(empty_block(nodes), np.zeros(nodes, _RANGE), *by_lane)


@inlined
def sieve_follows(cases: Cases, space: FlowSpace, faulted: int) -> bool:
    """It regulates nothing, and reads neither an export nor a voltage change."""
    drops = space.plants.size > 0 and faulted == 0
    return not (drops or cases.grid.regulation.is_active or len(cases.grid.meters) > 0)


@kernel
def set_up(cases: Cases, space: FlowSpace, faulted: int, floor: float, sieve: Sieve) -> None:
    """Take over the workspace's tree, with bounds within which no violation is above `floor`.

    What the workspace has as `allowed` is tolerated.
    """
    grid, tree, most_current, values = cases.grid, space.tree, sieve.block.most_current, cases.limits.value[faulted]
    margin, can_hold = _MARGIN - min(floor, 0.0), True
    link_tree(tree, sieve.block)
    for position in range(1, tree.size[0]):
        step, own, most_current[position] = tree.steps[position], sieve.ranges[position], np.inf
        for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
            end, room = grid.terminals[terminal], _room(cases, space, values, terminal, margin)
            factor = squared(end.share) * (1.0 if end.node == step.node else step.squared_ratio)
            most_current[position] = min(most_current[position], room * room / factor if room > 0 else -1.0)
        high = _in_force(cases, space, values, HIGH_VOLTAGE, step.node)
        low = -_in_force(cases, space, values, LOW_VOLTAGE, step.node)
        high_pu, low_pu = (high - margin) / PER_VOLT_PU, max((low + margin) / PER_VOLT_PU, _LOWEST_VM_PU)
        if step.parent == 0:  # a source's voltage is exact, and may well be at its limit
            can_hold &= low - floor <= PER_VOLT_PU * math.sqrt(step.squared_voltage) <= high + floor
            high_pu, low_pu = 2 * high_pu, _LOWEST_VM_PU
        own.high, own.low, own.per_high = high_pu**2, low_pu**2, PER_VOLT_PU / (2 * high_pu)
    for stub in tree.stubs:
        if stub < 0:
            break
        can_hold &= _room(cases, space, values, stub, margin) > 0
    most_current[0] = np.inf if can_hold else -1.0


@inlined
def _in_force(cases: Cases, space: FlowSpace, values: Floats, kind: int, element: int) -> float:
    return values[limit_of(cases.limits, kind, element)] + space.allowed[limit_of(cases.limits, kind, element)]


@kernel
def _room(cases: Cases, space: FlowSpace, values: Floats, terminal: int, margin: float) -> float:
    """The current that a terminal's rating leaves for its series impedance, with its shunt at the highest voltage."""
    end = cases.grid.terminals[terminal]
    forward = _in_force(cases, space, values, FORWARD_LOADING, end.branch)
    loading = min(forward, _in_force(cases, space, values, REVERSE_LOADING, end.branch))
    high_pu = _in_force(cases, space, values, HIGH_VOLTAGE, end.node) / PER_VOLT_PU
    return (loading - margin) / end.per_rating - math.sqrt(squared(end.shunt)) * high_pu


@kernel
def fill_lanes(tree: Tree, sieve: Sieve) -> None:
    """With the demand for which the tree was solved."""
    for step in tree.steps[: tree.size[0]]:
        for lane in range(WIDTH):
            sieve.demand[lane, step.node] = step.demand


@kernel
def sift(sieve: Sieve, demand: Complexes, first: int) -> None:
    """Solve the rows of `demand` (rows, nodes) from `first` on."""
    beyond, high = solve_block(sieve.block, demand, first, _TOLERANCE), every_lane(-np.inf)
    for position in range(1, sieve.block.size[0]):
        own, voltage = sieve.ranges[position], squared_voltages(sieve.block, position)
        beyond = larger(beyond, own.low - voltage)
        high = larger(high, (voltage - own.high) * own.per_high)  # a tangent lies above the square root
    store(sieve.found, (_BEYOND, 0), beyond)
    store(sieve.found, (_HIGH, 0), high)


@inlined
def is_clear(sieve: Sieve, lane: int, headroom: float) -> bool:
    """Whether a lane keeps every limit, with a violation of `headroom` to spare for high voltage."""
    return sieve.block.converged[lane] and sieve.found[_BEYOND, lane] < 0 and sieve.found[_HIGH, lane] + headroom < 0


@kernel
def sift_for_peaks(sieve: Sieve, times: float) -> None:
    """After a `sift`, solve the sieve's own demand, which is a step further on a line from an earlier one.

    A voltage is concave along that line. So at no point up to `times` such steps back is it above the straight line
    through the two solutions. From now on `is_clear` judges high voltage by that.
    """
    for position in range(1, sieve.block.size[0]):
        store(sieve.voltages, (position, 0), squared_voltages(sieve.block, position))
    solve_block(sieve.block, sieve.demand, 0, _TOLERANCE)
    high = load(sieve.found, (_HIGH, 0))
    for position in range(1, sieve.block.size[0]):
        own, voltage = sieve.ranges[position], load(sieve.voltages, (position, 0))
        peak = voltage + times * (voltage - squared_voltages(sieve.block, position))
        high = larger(high, (peak - own.high) * own.per_high)
    store(sieve.found, (_HIGH, 0), high)
