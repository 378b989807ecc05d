"""The power flow of many topologies in many periods: periods in the lanes of a vector, topologies on threads.

The equations are those of `hcopt.flow.sweep`.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from hcopt.arrays import Bools, Complexes, Floats, Ints
from hcopt.flow.grid import OPEN, Grid
from hcopt.flow.lanes import WIDTH, every_lane, larger, load, load_complex, magnitude, smaller, square_root, store
from hcopt.flow.sweep import COLLAPSED, MAX_SWEEPS, squared
from hcopt.flow.tree import Tree, empty_tree, grow, spans
from hcopt.jit import kernel, thread_count

_DEMAND_P, _DEMAND_Q, _P, _Q, _DROP, _VOLTAGE = range(6)
_MOVED, _LOWEST = range(2)
_CACHE_LINE_FLOATS = 8


class Flows(NamedTuple):
    """Where `converged` is false there is no solution, and the numbers are NaN."""

    vm_pu: Floats  # (topologies, nodes, periods)
    supply_mw: Floats  # (topologies, periods): drawn from the sources
    converged: Bools  # (topologies, periods)


class _Scratch(NamedTuple):
    tree: Tree
    edge_port: Ints
    zone: Ints
    wanted: Bools
    lanes: Floats  # (positions, the six quantities, WIDTH)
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
    memory = np.zeros(nodes * 6 * WIDTH + _CACHE_LINE_FLOATS)
    start = -(memory.ctypes.data // memory.itemsize) % _CACHE_LINE_FLOATS
    lanes = memory[start : start + nodes * 6 * WIDTH].reshape(nodes, 6, WIDTH)
    edge_port = np.empty(len(grid.graph.built), np.int64)
    return _Scratch(
        empty_tree(grid), edge_port, np.zeros(nodes, np.int64), np.ones(1, bool), lanes, np.zeros((2, WIDTH))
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
        _start(scratch.tree.steps, demand, period, scratch.lanes)
        _sweep(scratch.tree.steps, tolerance, scratch.lanes, scratch.progress)
        _read(scratch, tolerance, topology, period, flows)
    return -1


@kernel
def _start(steps: np.ndarray, demand: Complexes, period: int, lanes: Floats) -> None:
    store(lanes, (0, _VOLTAGE, 0), every_lane(1.0))
    for position in range(1, len(steps)):
        step = steps[position]
        voltage = step.gain * load(lanes, (step.parent, _VOLTAGE, 0))
        active, reactive = load_complex(demand, (step.node, period))
        store(lanes, (position, _VOLTAGE, 0), voltage)
        store(lanes, (position, _DEMAND_P, 0), active)
        store(lanes, (position, _DEMAND_Q, 0), reactive)
        store(lanes, (position, _P, 0), active + step.shunt.real * voltage)
        store(lanes, (position, _Q, 0), reactive + step.shunt.imag * voltage)


@kernel
def _sweep(steps: np.ndarray, tolerance: float, lanes: Floats, progress: Floats) -> None:
    """Iterate until each lane has converged or collapsed."""
    lowest = every_lane(1.0)
    for _ in range(MAX_SWEEPS):
        store(lanes, (0, _P, 0), every_lane(0.0))
        for position in range(len(steps) - 1, 0, -1):
            parent, impedance = steps[position].parent, steps[position].impedance
            active, reactive = load(lanes, (position, _P, 0)), load(lanes, (position, _Q, 0))
            current = (active * active + reactive * reactive) * (1.0 / load(lanes, (position, _VOLTAGE, 0)))
            store(lanes, (parent, _P, 0), load(lanes, (parent, _P, 0)) + active + impedance.real * current)
            store(lanes, (parent, _Q, 0), load(lanes, (parent, _Q, 0)) + reactive + impedance.imag * current)
            drop = 2 * impedance.real * active + 2 * impedance.imag * reactive + squared(impedance) * current
            store(lanes, (position, _DROP, 0), drop)
        moved = every_lane(0.0)
        for position in range(1, len(steps)):
            parent, gain, shunt = steps[position].parent, steps[position].gain, steps[position].shunt
            # The floor also catches a NaN, so a lane without a solution cannot pass for a converged one.
            voltage = larger(gain * load(lanes, (parent, _VOLTAGE, 0)) - load(lanes, (position, _DROP, 0)), COLLAPSED)
            moved = larger(moved, magnitude(voltage - load(lanes, (position, _VOLTAGE, 0))))
            lowest = smaller(lowest, voltage)
            store(lanes, (position, _VOLTAGE, 0), voltage)
            store(lanes, (position, _P, 0), load(lanes, (position, _DEMAND_P, 0)) + shunt.real * voltage)
            store(lanes, (position, _Q, 0), load(lanes, (position, _DEMAND_Q, 0)) + shunt.imag * voltage)
        store(progress, (_MOVED, 0), moved)
        store(progress, (_LOWEST, 0), lowest)
        unsettled = False
        for lane in range(WIDTH):
            unsettled |= (progress[_MOVED, lane] > tolerance) & (progress[_LOWEST, lane] > COLLAPSED)
        if not unsettled:
            return


@kernel
def _read(scratch: _Scratch, tolerance: float, topology: int, period: int, flows: Flows) -> None:
    steps, lanes, progress = scratch.tree.steps, scratch.lanes, scratch.progress
    for position in range(len(steps)):
        store(flows.vm_pu, (topology, steps[position].node, period), square_root(load(lanes, (position, _VOLTAGE, 0))))
    store(flows.supply_mw, (topology, period), load(lanes, (0, _P, 0)))
    for lane in range(WIDTH):
        converged = progress[_MOVED, lane] <= tolerance and progress[_LOWEST, lane] > COLLAPSED
        flows.converged[topology, period + lane] = converged
        if not converged:
            flows.supply_mw[topology, period + lane] = np.nan
            flows.vm_pu[topology, :, period + lane] = np.nan
