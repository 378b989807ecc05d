"""The power flow of many topologies in many periods: periods in the lanes of a vector, topologies on threads."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from hcopt.flow.block import Block, empty_block, link_tree, read_block, solve_block
from hcopt.flow.grid import Grid
from hcopt.flow.lanes import WIDTH
from hcopt.flow.newton import follow_load
from hcopt.flow.sweep import start_flat
from hcopt.flow.tree import Tree, empty_tree, grow_whole
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import kernel, thread_count
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints

_NODE_BLOCKS_A_THREAD = 10_000  # with less work, a thread does not earn its start


@bundle
class Flows(NamedTuple):
    """Where `converged` is false there is no solution, and the numbers are NaN."""

    vm_pu: Floats  # (topologies, periods, nodes)
    supply_mw: Floats  # (topologies, periods): drawn from the sources
    converged: Bools  # (topologies, periods)


@bundle
class _Share(NamedTuple):
    """One thread's work and memory. Blocks are numbered through all topologies."""

    first_block: int
    last_block: int  # exclusive
    tree: Tree
    edge_port: Ints
    block: Block


def power_flow(
    grid: Grid, topologies: Bools, demand_mva: Complexes, tolerance_pu: float = 1e-8, threads: int | None = None
) -> Flows:
    """Solve each of `topologies` (topologies, edges) for each row of `demand_mva` (periods, nodes)."""
    nodes, edges = grid.graph.node_count, len(grid.graph.built)
    if topologies.shape[1:] != (edges,) or demand_mva.shape[1:] != (nodes,):
        raise ValueError(f"expected topologies of shape (any, {edges}) and a demand of shape (any, {nodes})")
    periods = len(demand_mva)
    padded = np.pad(demand_mva, ((0, -periods % WIDTH), (0, 0))) if periods % WIDTH else demand_mva
    demand, closed = np.ascontiguousarray(padded, np.complex128), np.ascontiguousarray(topologies, np.bool_)
    shape = len(closed), len(demand)
    flows = Flows(np.empty((*shape, nodes)), np.empty(shape), np.empty(shape, bool))

    blocks = shape[0] * shape[1] // WIDTH
    workers = max(1, min(thread_count(threads), blocks * nodes // _NODE_BLOCKS_A_THREAD))

    def solve_share(worker: int) -> int:
        first, last = blocks * worker // workers, blocks * (worker + 1) // workers
        share = _Share(first, last, empty_tree(grid), np.empty(edges, np.int64), empty_block(nodes))
        return _solve_share(grid, closed, demand, 2 * tolerance_pu, share, flows)

    with ThreadPoolExecutor(workers) as pool:
        others = pool.map(solve_share, range(1, workers))
        if (refused := max([solve_share(0), *others])) >= 0:
            raise ValueError(f"topology {refused} is not a tree that feeds every bus")
    return Flows._make(array[:, :periods] for array in flows)


@kernel
def _solve_share(grid: Grid, closed: Bools, demand: Complexes, tolerance: float, share: _Share, flows: Flows) -> int:
    """Returns a topology that is no spanning tree, or -1."""
    blocks_each = len(demand) // WIDTH
    for number in range(share.first_block, share.last_block):
        topology, period = number // blocks_each, number % blocks_each * WIDTH
        if period == 0 or number == share.first_block:
            if not grow_whole(grid, closed[topology], share.edge_port, share.tree):
                return topology
            start_flat(share.tree)
            link_tree(share.tree, share.block)
        vm_pu = flows.vm_pu[topology]
        solve_block(share.block, demand, period, tolerance, vm_pu)
        read_block(share.block, period, vm_pu, flows.supply_mw[topology], flows.converged[topology])
        for own in range(period, period + WIDTH):
            if not flows.converged[topology, own]:
                _solve_alone(share.tree, demand, topology, own, flows)
    return -1


@kernel
def _solve_alone(tree: Tree, demand: Complexes, topology: int, period: int, flows: Flows) -> None:
    steps = tree.steps
    for position in range(len(steps)):
        step = steps[position]
        step.demand = demand[period, step.node]
    if follow_load(tree):
        flows.converged[topology, period], flows.supply_mw[topology, period] = True, steps[0].power.real
        for position in range(len(steps)):
            flows.vm_pu[topology, period, steps[position].node] = math.sqrt(steps[position].squared_voltage)
