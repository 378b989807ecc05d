"""The power flow of many topologies in many periods: periods in the lanes of a vector, topologies on threads.

The equations are those of `hcopt.flow.sweep`.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from hcopt.arrays import Bools, Complexes, Floats, Ints
from hcopt.bundles import bundle
from hcopt.flow.grid import OPEN, Grid
from hcopt.flow.lanes import (
    WIDTH,
    every_lane,
    larger,
    load,
    load_complex,
    magnitude,
    prefetch,
    smaller,
    square_root,
    store,
)
from hcopt.flow.sweep import COLLAPSED, MAX_SWEEPS, squared
from hcopt.flow.tree import Tree, empty_tree, grow, spans
from hcopt.jit import inlined, kernel, thread_count

_QUANTITIES = 6
_DEMAND_P, _DEMAND_Q, _P, _Q, _DROP, _VOLTAGE = range(_QUANTITIES)
_MOVED, _LOWEST = range(2)
_CACHE_LINE_FLOATS = 8
_LINK = np.dtype(
    [
        ("parent", "i8"),
        ("node", "i8"),
        ("gain", "f8"),
        ("shunt", "c16"),
        ("impedance", "c16"),
        ("twice", "c16"),
        ("squared", "f8"),
    ],
    align=True,
)


@bundle
class Flows(NamedTuple):
    """Where `converged` is false there is no solution, and the numbers are NaN."""

    vm_pu: Floats  # (topologies, nodes, periods)
    supply_mw: Floats  # (topologies, periods): drawn from the sources
    converged: Bools  # (topologies, periods)


@bundle
class _Scratch(NamedTuple):
    tree: Tree
    edge_port: Ints
    zone: Ints
    wanted: Bools
    place: Ints  # (2, nodes)
    links: np.ndarray  # of _LINK: the tree's steps, by depth
    lanes: Floats  # flat: for each link its quantities, each WIDTH wide
    progress: Floats  # (2, WIDTH)


def power_flow(
    grid: Grid, topologies: Bools, demand_mva: Complexes, tolerance_pu: float = 1e-8, threads: int | None = None
) -> Flows:
    """Solve each of `topologies` (topologies, edges) for each column of `demand_mva` (nodes, periods)."""
    nodes, edges = grid.graph.node_count, len(grid.graph.built)
    if topologies.shape[1:] != (edges,) or demand_mva.ndim != 2 or len(demand_mva) != nodes:
        raise ValueError(f"expected topologies of shape (any, {edges}) and a demand of shape ({nodes}, any)")
    periods = demand_mva.shape[1]
    padded = np.pad(demand_mva, ((0, 0), (0, -periods % WIDTH))) if periods % WIDTH else demand_mva
    demand, closed = np.ascontiguousarray(padded, np.complex128), np.ascontiguousarray(topologies, np.bool_)
    shape = len(closed), demand.shape[1]
    flows = Flows(np.empty((shape[0], nodes, shape[1])), np.empty(shape), np.empty(shape, bool))

    blocks = shape[0] * shape[1] // WIDTH
    workers = max(1, min(thread_count(threads), blocks * nodes // 10_000))  # a thread must earn its start

    def solve_share(worker: int) -> int:
        first, last = blocks * worker // workers, blocks * (worker + 1) // workers
        return _solve_blocks(grid, closed, demand, 2 * tolerance_pu, first, last, _scratch(grid), flows)

    with ThreadPoolExecutor(workers) as pool:
        others = pool.map(solve_share, range(1, workers))
        if (refused := max([solve_share(0), *others])) >= 0:
            raise ValueError(f"topology {refused} is not a tree that feeds every bus")
    return Flows._make(array[..., :periods] for array in flows)


def _scratch(grid: Grid) -> _Scratch:
    nodes = grid.graph.node_count
    memory = np.zeros(nodes * _QUANTITIES * WIDTH + _CACHE_LINE_FLOATS)
    return _Scratch(
        tree=empty_tree(grid),
        edge_port=np.empty(len(grid.graph.built), np.int64),
        zone=np.zeros(nodes, np.int64),
        wanted=np.ones(1, bool),
        place=np.zeros((2, nodes), np.int64),
        links=np.zeros(nodes, _LINK),
        lanes=memory[-(memory.ctypes.data // memory.itemsize) % _CACHE_LINE_FLOATS :],
        progress=np.zeros((2, WIDTH)),
    )


@kernel
def _solve_blocks(
    grid: Grid,
    closed: Bools,
    demand: Complexes,
    tolerance: float,
    first: int,
    last: int,
    scratch: _Scratch,
    flows: Flows,
) -> int:
    """A block is `WIDTH` periods of one topology. Returns a topology that is no spanning tree, or -1."""
    blocks_each = demand.shape[1] // WIDTH
    for block in range(first, last):
        topology, period = block // blocks_each, block % blocks_each * WIDTH
        if period == 0 or block == first:
            for edge in range(closed.shape[1]):
                scratch.edge_port[edge] = edge if closed[topology, edge] else OPEN
            grow(grid, scratch.edge_port, scratch.zone, scratch.wanted, scratch.tree)
            if not spans(scratch.tree):
                return topology
            _sort_by_depth(scratch.tree.steps, scratch.place, scratch.links)
        _start(scratch.links, demand, period, scratch.lanes)
        _sweep(scratch.links, tolerance, scratch.lanes, scratch.progress, demand, flows.vm_pu[topology], period)
        _read(scratch, tolerance, topology, period, flows)
    return -1


@kernel
def _sort_by_depth(steps: np.ndarray, place: Ints, links: np.ndarray) -> None:
    """Each node waits for its neighbour along a feeder. Taking the feeders in turns fills that wait with work."""
    depth, first = place[0], place[1]
    depth[0] = first[:] = 0
    for position in range(1, len(steps)):
        depth[position] = depth[steps[position].parent] + 1
        first[depth[position]] += 1
    start = 1
    for level in range(1, len(steps)):
        first[level], start = start, start + first[level]
    for position in range(1, len(steps)):
        step, at = steps[position], first[depth[position]]
        first[depth[position]] += 1
        depth[position] = at  # from here on it says where the step has gone
        link = links[at]
        link.parent, link.node, link.gain, link.shunt = depth[step.parent], step.node, step.gain, step.shunt
        link.impedance, link.twice, link.squared = step.impedance, 2 * step.impedance, squared(step.impedance)


@kernel
def _start(links: np.ndarray, demand: Complexes, period: int, lanes: Floats) -> None:
    store(lanes, _at(0, _VOLTAGE), every_lane(1.0))
    for position in range(1, len(links)):
        link = links[position]
        voltage = link.gain * load(lanes, _at(link.parent, _VOLTAGE))
        active, reactive = load_complex(demand, (link.node, period))
        store(lanes, _at(position, _VOLTAGE), voltage)
        store(lanes, _at(position, _DEMAND_P), active)
        store(lanes, _at(position, _DEMAND_Q), reactive)
        store(lanes, _at(position, _P), active + link.shunt.real * voltage)
        store(lanes, _at(position, _Q), reactive + link.shunt.imag * voltage)


@kernel
def _sweep(
    links: np.ndarray, tolerance: float, lanes: Floats, progress: Floats, demand: Complexes, vm_pu: Floats, period: int
) -> None:
    """Iterate until each lane has converged or collapsed.

    A node's periods lie far from the next node's, in more streams than a processor follows by itself. So the first
    sweeps ask for the memory of this block's result, and of the next block's demand.
    """
    lowest = every_lane(1.0)
    for done in range(MAX_SWEEPS):
        store(lanes, _at(0, _P), every_lane(0.0))
        for position in range(len(links) - 1, 0, -1):
            link = links[position]
            if done == 0:
                prefetch(vm_pu, (link.node, period))
            elif done == 1:
                prefetch(demand, (link.node, period + WIDTH))
            parent, impedance = link.parent, link.impedance
            active, reactive = load(lanes, _at(position, _P)), load(lanes, _at(position, _Q))
            current = (active * active + reactive * reactive) / load(lanes, _at(position, _VOLTAGE))
            drop = link.twice.real * active + link.twice.imag * reactive + link.squared * current
            store(lanes, _at(position, _DROP), drop)
            store(lanes, _at(parent, _P), load(lanes, _at(parent, _P)) + active + impedance.real * current)
            store(lanes, _at(parent, _Q), load(lanes, _at(parent, _Q)) + reactive + impedance.imag * current)
        moved = every_lane(0.0)
        for position in range(1, len(links)):
            parent, gain, shunt = links[position].parent, links[position].gain, links[position].shunt
            # The floor also catches a NaN, so a lane without a solution cannot pass for a converged one.
            voltage = larger(gain * load(lanes, _at(parent, _VOLTAGE)) - load(lanes, _at(position, _DROP)), COLLAPSED)
            moved = larger(moved, magnitude(voltage - load(lanes, _at(position, _VOLTAGE))))
            lowest = smaller(lowest, voltage)
            store(lanes, _at(position, _VOLTAGE), voltage)
            store(lanes, _at(position, _P), load(lanes, _at(position, _DEMAND_P)) + shunt.real * voltage)
            store(lanes, _at(position, _Q), load(lanes, _at(position, _DEMAND_Q)) + shunt.imag * voltage)
        store(progress, (_MOVED, 0), moved)
        store(progress, (_LOWEST, 0), lowest)
        unsettled = False
        for lane in range(WIDTH):
            unsettled |= (progress[_MOVED, lane] > tolerance) & (progress[_LOWEST, lane] > COLLAPSED)
        if not unsettled:
            return


@kernel
def _read(scratch: _Scratch, tolerance: float, topology: int, period: int, flows: Flows) -> None:
    links, lanes, progress, vm_pu = scratch.links, scratch.lanes, scratch.progress, flows.vm_pu[topology]
    for position in range(len(links)):
        store(vm_pu, (links[position].node, period), square_root(load(lanes, _at(position, _VOLTAGE))))
    store(flows.supply_mw, (topology, period), load(lanes, _at(0, _P)))
    for lane in range(WIDTH):
        converged = progress[_MOVED, lane] <= tolerance and progress[_LOWEST, lane] > COLLAPSED
        flows.converged[topology, period + lane] = converged
        if not converged:
            flows.supply_mw[topology, period + lane] = np.nan
            vm_pu[:, period + lane] = np.nan


@inlined
def _at(position: int, quantity: int) -> tuple[int]:
    """With constant strides, a node's quantities all hang from one address."""
    return ((position * _QUANTITIES + quantity) * WIDTH,)
