"""The power flow of one tree under `WIDTH` demands at once, by the equations of `hcopt.flow.sweep`.

In depth-first order most nodes follow their parent, so flows and voltages pass from one to the next in registers.
Only where a feeder forks do they go through memory.
"""

from typing import Any, NamedTuple

import numpy as np

from hcopt.flow.lanes import (
    WIDTH,
    every_lane,
    larger,
    load,
    load_column,
    magnitude,
    smaller,
    store,
)
from hcopt.flow.sweep import COLLAPSED, MAX_SWEEPS
from hcopt.flow.tree import Tree
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints, record

_QUANTITIES = 4
_DEMAND_P, _DEMAND_Q, _DROP, _VOLTAGE = range(_QUANTITIES)
_SUPPLY, _MOVED, _LOWEST = range(3)
_CACHE_LINE_FLOATS = 8
_NO_FORK = -1

_LINK = record(
    node="u4",
    parent="u4",  # its position
    fork="i4",  # where the node collects from the children that do not follow it
    parent_fork="i4",  # _NO_FORK if it follows its parent
    squared_ratio="f8",
    shunt="c16",
    impedance="c16",
    start="f8",  # the squared voltage of the first sweep
)


@bundle
class Block(NamedTuple):
    links: np.ndarray  # of _LINK: the tree's steps
    size: Ints  # (1,): how many of them count
    most_current: Floats  # (links,): squared; see `solve_block`
    lanes: Floats  # flat: for each link its quantities, each WIDTH wide
    forks: Floats  # flat: for each fork P and Q, each WIDTH wide; zero between sweeps
    outcome: Floats  # (3, WIDTH): of the last sweep
    converged: Bools  # (WIDTH,)


def empty_block(nodes: int) -> Block:
    return Block(
        links=np.zeros(nodes, _LINK),
        size=np.zeros(1, np.int64),
        most_current=np.full(nodes, np.inf),
        lanes=_aligned_zeros(nodes * _QUANTITIES * WIDTH),
        forks=_aligned_zeros(nodes * 2 * WIDTH),
        outcome=np.zeros((3, WIDTH)),
        converged=np.zeros(WIDTH, bool),
    )


def _aligned_zeros(count: int) -> Floats:
    memory = np.zeros(count + _CACHE_LINE_FLOATS)
    return memory[-(memory.ctypes.data // memory.itemsize) % _CACHE_LINE_FLOATS :]


@kernel
def link_tree(tree: Tree, block: Block) -> None:
    """Take over a tree. Each lane will start from the voltages that it holds."""
    links, forks, block.size[0] = block.links, 0, tree.size[0]
    for position in range(tree.size[0]):
        step, link = tree.steps[position], links[position]
        link.node, link.parent, link.squared_ratio, link.shunt = step.node, step.parent, step.squared_ratio, step.shunt
        link.impedance, link.start = step.impedance, step.squared_voltage
        link.fork = link.parent_fork = _NO_FORK
        if position > link.parent + 1:
            parent = links[link.parent]
            if parent.fork == _NO_FORK:
                parent.fork, forks = forks, forks + 1
            link.parent_fork = parent.fork


@inlined
def solve_block(block: Block, demand: Complexes, first_row: int, tolerance: float) -> Any:
    """Iterate on the rows of `demand` from `first_row` on, until each has converged or collapsed.

    Returns how far each lane's squared currents go above `most_current`, which costs nothing if it is not used.
    """
    outcome, lowest, above = block.outcome, every_lane(1.0), every_lane(0.0)
    for done in range(MAX_SWEEPS):
        # Written twice, so that each is compiled for its own kind of sweep.
        if done == 0:
            supply, above = _sweep_back(block, demand, first_row, True)
        else:
            supply, above = _sweep_back(block, demand, first_row, False)
        store(outcome, (_SUPPLY, 0), supply)
        moved, lowest = _sweep_forward(block, lowest)
        store(outcome, (_MOVED, 0), moved)
        store(outcome, (_LOWEST, 0), lowest)
        unsettled = False
        for lane in range(WIDTH):
            unsettled |= (outcome[_MOVED, lane] > tolerance) & (outcome[_LOWEST, lane] > COLLAPSED)
        if not unsettled:
            break
    for lane in range(WIDTH):
        # Neither `moved` nor `lowest` sees a NaN, but one anywhere in the tree reaches the supply.
        is_number = abs(outcome[_SUPPLY, lane]) < np.inf
        block.converged[lane] = is_number & (outcome[_MOVED, lane] <= tolerance) & (outcome[_LOWEST, lane] > COLLAPSED)
    return above


@inlined
def squared_voltages(block: Block, position: int) -> Any:
    return load(block.lanes, _at(position, _VOLTAGE))


@inlined
def _sweep_back(block: Block, demand: Complexes, first_row: int, is_first: bool) -> tuple[Any, Any]:
    """Sum the flows towards the sources, and leave each link's drop. Returns the supply, and as `solve_block` does."""
    links, lanes, forks, above = block.links[: block.size[0]], block.lanes, block.forks, every_lane(-np.inf)
    active = reactive = zero = every_lane(0.0)
    for position in range(len(links) - 1, -1, -1):
        link = links[position]
        if is_first:
            voltage, inverse = every_lane(link.start), every_lane(1.0 / link.start)
            demand_p, demand_q = load_column(demand, (first_row, link.node))
            store(lanes, _at(position, _VOLTAGE), voltage)
            store(lanes, _at(position, _DEMAND_P), demand_p)
            store(lanes, _at(position, _DEMAND_Q), demand_q)
        else:
            voltage = load(lanes, _at(position, _VOLTAGE))
            inverse = 1.0 / voltage  # waits for no flow, and so overlaps with the rest
            demand_p, demand_q = load(lanes, _at(position, _DEMAND_P)), load(lanes, _at(position, _DEMAND_Q))
        own_active, own_reactive = demand_p + link.shunt.real * voltage, demand_q + link.shunt.imag * voltage
        if link.fork != _NO_FORK:
            at_p, at_q = _at_fork(link.fork)
            own_active, own_reactive = own_active + load(forks, at_p), own_reactive + load(forks, at_q)
            store(forks, at_p, zero)
            store(forks, at_q, zero)
        active, reactive = active + own_active, reactive + own_reactive
        impedance, apparent = link.impedance, active * active + reactive * reactive
        sent_p, sent_q = active + impedance.real * inverse * apparent, reactive + impedance.imag * inverse * apparent
        above = larger(inverse * apparent - block.most_current[position], above)
        # The flows at both ends hold the losses' term too, which spares the multipliers.
        store(lanes, _at(position, _DROP), impedance.real * (active + sent_p) + impedance.imag * (reactive + sent_q))
        active, reactive = sent_p, sent_q
        if link.parent_fork != _NO_FORK:
            at_p, at_q = _at_fork(link.parent_fork)
            store(forks, at_p, load(forks, at_p) + active)
            store(forks, at_q, load(forks, at_q) + reactive)
            active = reactive = zero
    return active, above


@inlined
def _sweep_forward(block: Block, lowest: Any) -> tuple[Any, Any]:
    """Renew the squared voltages. Returns the most that one has moved, and the lowest so far."""
    links, lanes = block.links[: block.size[0]], block.lanes
    voltage, moved = every_lane(1.0), every_lane(0.0)
    for position in range(1, len(links)):
        link = links[position]
        if link.parent_fork != _NO_FORK:
            voltage = load(lanes, _at(link.parent, _VOLTAGE))
        voltage = link.squared_ratio * voltage - load(lanes, _at(position, _DROP))
        moved = larger(magnitude(voltage - load(lanes, _at(position, _VOLTAGE))), moved)
        lowest = smaller(voltage, lowest)
        store(lanes, _at(position, _VOLTAGE), voltage)
    return moved, lowest


@inlined
def _at(position: int, quantity: int) -> tuple[int]:
    """With constant strides, a node's quantities all hang from one address."""
    return ((np.int64(position) * _QUANTITIES + quantity) * WIDTH,)  # type: ignore[return-value]


@inlined
def _at_fork(fork: int) -> tuple[tuple[int], tuple[int]]:
    return (2 * fork * WIDTH,), ((2 * fork + 1) * WIDTH,)
