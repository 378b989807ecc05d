"""Several plants at once, each alone in one state: which of them are clearly within every limit.

Nearly all are, in nearly all states. This is a sieve ahead of `evaluate`, which decides whatever is left in doubt.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.block import Block, empty_block, link_tree, solve_block, squared_voltages
from hcopt.flow.grid import NO_FAULT
from hcopt.flow.lanes import WIDTH, every_lane, larger, store
from hcopt.flow.sweep import squared
from hcopt.flow.tree import Tree
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Complexes, Floats, Ints, record
from hcopt.states.cases import Cases, add_allowances, split_case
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
    demand: Complexes  # (WIDTH, nodes)
    position: Ints  # (WIDTH,): each lane's plant, and its output
    mw: Floats
    found: Floats  # (2, WIDTH)


def empty_sieve(nodes: int) -> Sieve:
    by_lane = np.zeros((WIDTH, nodes), complex), np.zeros(WIDTH, np.int64), np.zeros(WIDTH), np.zeros((2, WIDTH))
    return Sieve(empty_block(nodes), np.zeros(nodes, _RANGE), *by_lane)


@kernel
def set_up(cases: Cases, space: FlowSpace, case: int, sieve: Sieve) -> None:
    """Take over the workspace's tree and its demand, with bounds within which the case's limits are kept."""
    grid, tree, most_current = cases.grid, space.tree, sieve.block.most_current
    values = cases.limits.value[int(split_case(cases, case)[1] != NO_FAULT)]
    link_tree(tree, sieve.block)
    add_allowances(cases, case, 1.0, space.allowed)
    for position in range(1, tree.size[0]):
        step, own = tree.steps[position], sieve.ranges[position]
        sieve.demand[:, step.node], most_current[position] = step.demand, np.inf
        for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
            end, room = grid.terminals[terminal], _room(cases, space, values, terminal)
            factor = squared(end.share) * (1.0 if end.node == step.node else step.squared_ratio)
            most_current[position] = min(most_current[position], room * room / factor if room > 0 else -1.0)
        high_pu = (_in_force(cases, space, values, HIGH_VOLTAGE, step.node) - _MARGIN) / PER_VOLT_PU
        low_pu = max((_MARGIN - _in_force(cases, space, values, LOW_VOLTAGE, step.node)) / PER_VOLT_PU, _LOWEST_VM_PU)
        if step.parent == 0:  # no plant moves a source's voltage
            high_pu, low_pu = 2 * high_pu, _LOWEST_VM_PU
        own.high, own.low, own.per_high = high_pu**2, low_pu**2, PER_VOLT_PU / (2 * high_pu)
    for stub in tree.stubs:
        if stub < 0:
            break
        if _room(cases, space, values, stub) <= 0:
            most_current[1] = -1.0
    add_allowances(cases, case, -1.0, space.allowed)


@inlined
def _in_force(cases: Cases, space: FlowSpace, values: Floats, kind: int, element: int) -> float:
    return values[limit_of(cases.limits, kind, element)] + space.allowed[limit_of(cases.limits, kind, element)]


@inlined
def _room(cases: Cases, space: FlowSpace, values: Floats, terminal: int) -> float:
    """The current that a terminal's rating leaves for its series impedance, with its shunt at the highest voltage."""
    end = cases.grid.terminals[terminal]
    forward = _in_force(cases, space, values, FORWARD_LOADING, end.branch)
    loading = min(forward, _in_force(cases, space, values, REVERSE_LOADING, end.branch))
    high_pu = _in_force(cases, space, values, HIGH_VOLTAGE, end.node) / PER_VOLT_PU
    return (loading - _MARGIN) / end.per_rating - math.sqrt(squared(end.shunt)) * high_pu


@kernel
def sift(tree: Tree, sieve: Sieve) -> None:
    """Solve each lane with its plant."""
    for lane, position in enumerate(sieve.position):
        sieve.demand[lane, tree.steps[position].node] -= sieve.mw[lane]
    beyond, high = solve_block(sieve.block, sieve.demand, 0, _TOLERANCE, sieve.found), every_lane(-np.inf)
    for lane, position in enumerate(sieve.position):
        sieve.demand[lane, tree.steps[position].node] = tree.steps[position].demand
    for position in range(1, tree.size[0]):
        own, voltage = sieve.ranges[position], squared_voltages(sieve.block, position)
        beyond = larger(beyond, own.low - voltage)
        high = larger(high, (voltage - own.high) * own.per_high)  # a tangent lies above the square root
    store(sieve.found, (_BEYOND, 0), beyond)
    store(sieve.found, (_HIGH, 0), high)


@inlined
def is_clear(sieve: Sieve, lane: int, headroom: float) -> bool:
    """Whether a lane keeps every limit, with a violation of `headroom` to spare for high voltage."""
    return sieve.block.converged[lane] and sieve.found[_BEYOND, lane] < 0 and sieve.found[_HIGH, lane] + headroom < 0
