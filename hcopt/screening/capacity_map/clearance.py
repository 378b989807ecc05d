"""Several plants at once, each alone in one state: which of them are clearly within every limit.

Nearly all are, in nearly all states. This is a sieve ahead of `judge`, which decides whatever is left in doubt.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import Grid
from hcopt.flow.lanes import WIDTH, every_lane, larger, load, magnitude, store
from hcopt.flow.sweep import COLLAPSED, squared
from hcopt.flow.tree import Tree
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.judge import Cases, split_case
from hcopt.states.layout import NO_FAULT
from hcopt.states.limits import PER_VOLT_PU

_SWEEPS, _TOLERANCE = 8, 1e-5  # in squared voltage
_MARGIN = 1e-3  # an excess, some ten times what that tolerance leaves open
_LOWEST_VM_PU = 0.5

_VOLTAGE, _P, _Q, _CURRENT = range(4)
_MOVED, _BEYOND, _HIGH = range(3)

BOUND = np.dtype([("low", "f8"), ("high", "f8"), ("per_high", "f8"), ("current", "f8")], align=True)


@bundle
class Sieve(NamedTuple):
    bounds: (
        np.ndarray
    )  # of BOUND, by position: on squared voltage and current; `per_high` makes an excess of the former
    position: Ints  # (WIDTH,): each lane's plant, and its output
    mw: Floats
    lanes: Floats  # (nodes, 4, WIDTH)
    found: Floats  # (3, WIDTH)


def empty_sieve(nodes: int) -> Sieve:
    lanes = np.zeros((nodes, 4, WIDTH))
    return Sieve(np.zeros(nodes, BOUND), np.zeros(WIDTH, np.int64), np.zeros(WIDTH), lanes, np.zeros((3, WIDTH)))


@kernel
def set_bounds(cases: Cases, tree: Tree, case: int, sieve: Sieve) -> None:
    """Bounds within which the case's limits are kept. A tolerated overload is left to `judge`."""
    grid, bounds, nodes = cases.grid, sieve.bounds, cases.demand.shape[1]
    ceiling = cases.ceiling[int(split_case(cases, case)[1] != NO_FAULT)]
    for position in range(tree.size[0]):
        bound, node = bounds[position], tree.steps[position].node
        bound.high, bound.low, bound.current = ceiling[node], ceiling[nodes + node], np.inf
    for index in range(cases.first_allowance[case], cases.first_allowance[case + 1]):
        limit, excess = cases.allowances[index].limit, cases.allowances[index].excess
        if limit < 2 * nodes and tree.position[limit % nodes] >= 0:
            bound = bounds[tree.position[limit % nodes]]
            bound.high += excess * (limit < nodes)
            bound.low += excess * (limit >= nodes)
    for position in range(1, tree.size[0]):
        step = tree.steps[position]
        for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
            end, room = grid.terminals[terminal], _room(grid, tree, ceiling, bounds, terminal)
            gain = squared(end.share) * (1.0 if end.node == step.node else step.gain)
            bounds[position].current = min(bounds[position].current, room * room / gain if room > 0 else -1.0)
    for stub in tree.stubs:
        if stub < 0:
            break
        if _room(grid, tree, ceiling, bounds, stub) <= 0:
            bounds[1].current = -1.0
    for position in range(1, tree.size[0]):
        bound = bounds[position]
        high_pu, low_pu = (bound.high - _MARGIN) / PER_VOLT_PU, max((_MARGIN - bound.low) / PER_VOLT_PU, _LOWEST_VM_PU)
        if tree.steps[position].parent == 0:  # no plant moves a source's voltage
            high_pu, low_pu = 2 * high_pu, _LOWEST_VM_PU
        bound.high, bound.low, bound.per_high = high_pu**2, low_pu**2, PER_VOLT_PU / (2 * high_pu)


@inlined
def _room(grid: Grid, tree: Tree, ceiling: Floats, bounds: np.ndarray, terminal: int) -> float:
    """The current that a terminal's rating leaves for its series impedance, with its shunt at the highest voltage."""
    end = grid.terminals[terminal]
    through_shunt = math.sqrt(squared(end.shunt)) * bounds[tree.position[end.node]].high / PER_VOLT_PU
    return (ceiling[2 * len(grid.shunt) + end.branch] - _MARGIN) / end.per_rating - through_shunt


@kernel
def sift(tree: Tree, sieve: Sieve) -> None:
    """Solve each lane, from the solution that the tree holds for no plant."""
    steps, size, lanes, found = tree.steps, tree.size[0], sieve.lanes, sieve.found
    for position in range(size):
        _reset(steps, lanes, position, every_lane(steps[position].squared_voltage))
    for _ in range(_SWEEPS):
        for lane in range(WIDTH):
            lanes[sieve.position[lane], _P, lane] -= sieve.mw[lane]
        _gather(steps, size, lanes)
        moved, beyond, high = every_lane(0.0), every_lane(-np.inf), every_lane(-np.inf)
        for position in range(1, size):
            step, bound, current = steps[position], sieve.bounds[position], load(lanes, (position, _CURRENT, 0))
            drop = 2 * step.impedance.real * load(lanes, (position, _P, 0)) + squared(step.impedance) * current
            drop = drop + 2 * step.impedance.imag * load(lanes, (position, _Q, 0))
            voltage = larger(step.gain * load(lanes, (step.parent, _VOLTAGE, 0)) - drop, COLLAPSED)
            moved = larger(moved, magnitude(voltage - load(lanes, (position, _VOLTAGE, 0))))
            beyond = larger(beyond, larger(current - bound.current, bound.low - voltage))
            high = larger(high, (voltage - bound.high) * bound.per_high)  # a tangent lies above the square root
            _reset(steps, lanes, position, voltage)
        store(found, (_MOVED, 0), moved)
        store(found, (_BEYOND, 0), beyond)
        store(found, (_HIGH, 0), high)
        unsettled = False
        for lane in range(WIDTH):
            unsettled |= found[_MOVED, lane] > _TOLERANCE
        if not unsettled:
            return


@inlined
def is_clear(sieve: Sieve, lane: int, headroom: float) -> bool:
    """Whether a lane keeps every limit, with an excess of `headroom` to spare for high voltage."""
    found = sieve.found
    return found[_MOVED, lane] <= _TOLERANCE and found[_BEYOND, lane] < 0 and found[_HIGH, lane] + headroom < 0


@inlined
def _reset(steps: np.ndarray, lanes: Floats, position: int, voltage: Floats) -> None:
    step = steps[position]
    store(lanes, (position, _VOLTAGE, 0), voltage)
    store(lanes, (position, _P, 0), step.demand.real + step.shunt.real * voltage)
    store(lanes, (position, _Q, 0), step.demand.imag + step.shunt.imag * voltage)


@inlined
def _gather(steps: np.ndarray, size: int, lanes: Floats) -> None:
    for position in range(size - 1, 0, -1):
        step, p, q = steps[position], load(lanes, (position, _P, 0)), load(lanes, (position, _Q, 0))
        current = (p * p + q * q) * (1.0 / load(lanes, (position, _VOLTAGE, 0)))
        store(lanes, (position, _CURRENT, 0), current)
        store(lanes, (step.parent, _P, 0), load(lanes, (step.parent, _P, 0)) + p + step.impedance.real * current)
        store(lanes, (step.parent, _Q, 0), load(lanes, (step.parent, _Q, 0)) + q + step.impedance.imag * current)
