"""How strong a grid is, without solving it: for step sizes, estimates and caps."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from hcopt.flow.grid import Grid
from hcopt.flow.regulation import IMPEDANCE, NO_TAP, SHUNT, SQUARED_RATIO, end_curves
from hcopt.flow.sweep import scaled
from hcopt.flow.tree import Tree
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Complexes, Floats

_NO_IMPEDANCE_PU = 1e-12


@inlined
def voltage_slope(step: np.record) -> complex:
    """But for losses, a step's squared voltage rises by dot(this, the power that is sent back through it)."""
    return scaled(step.impedance, 2.0)


def voltage_slopes(grid: Grid) -> Complexes:
    """`voltage_slope` by edge, for a step at its second end."""
    return 2 * grid.ports["impedance"][: len(grid.graph.ends), 1]


@kernel
def sum_paths_pu(tree: Tree, path_pu: Floats) -> None:
    """By position, the sum of the impedances' magnitudes up to the source."""
    for position in range(1, tree.size[0]):
        path_pu[position] = path_pu[tree.steps[position].parent] + abs(tree.steps[position].impedance)


def strongest_paths_pu(grid: Grid, closed: Bools) -> Floats:
    """By node, the least such sum over the `closed` edges, which may form loops."""
    impedance_pu = np.abs(grid.ports["impedance"][: len(closed)]).max(axis=1) + _NO_IMPEDANCE_PU
    strongest_first = np.flatnonzero(closed)[np.argsort(impedance_pu[closed])]
    ends, first = np.unique(np.sort(grid.graph.ends[strongest_first]), axis=0, return_index=True)
    links = impedance_pu[strongest_first[first]], ends.T.astype(np.int32)
    return dijkstra(sparse.csr_array(links, shape=(grid.graph.node_count,) * 2), directed=False, indices=0)


def most_outflow_mw(grid: Grid, used_mw: Floats, vm_pu: Floats, loading: float) -> Floats:
    """By node, a bound on the active power that can leave it or be used at it, up to these voltages and this loading.

    Nodes that a coupler can join count as one. Where that joins them to a source, there is no bound.
    """
    graph, outflow = grid.graph, used_mw + np.abs(grid.shunt) * vm_pu**2
    for edge, (port, ends) in enumerate(zip(grid.ports, graph.ends, strict=False)):
        terminals = grid.terminals[port["first_terminal"] : port["last_terminal"]]
        for end, node in enumerate(ends):
            if port["impedance"][end] == 0:
                continue
            squared_ratio, impedance_pu, shunt_pu = _strongest(grid, edge, end)
            drop_pu = vm_pu[node] + np.sqrt(squared_ratio) * vm_pu[ends[1 - end]]
            current = drop_pu / impedance_pu + shunt_pu * vm_pu[node]
            per_rating = terminals["per_rating"][terminals["node"] == node]
            if per_rating.all():
                current = min(current, loading * (1 / per_rating).sum())
            outflow[node] += current * vm_pu[node]
    stubs = grid.terminals[grid.stub[grid.stub >= 0]]
    np.add.at(outflow, stubs["node"], np.abs(stubs["shunt"]) * vm_pu[stubs["node"]] ** 2)
    joined = graph.ends[(graph.built | graph.switchable) & (voltage_slopes(grid) == 0)]
    links = sparse.coo_array((np.ones(len(joined)), joined.T), shape=(graph.node_count,) * 2)
    _, group = connected_components(links, directed=False)
    return np.where(group == group[0], np.inf, np.bincount(group, outflow)[group])


def _strongest(grid: Grid, port: int, end: int) -> tuple[float, float, float]:
    """The largest squared ratio, the least impedance and the largest shunt that any tap gives a port at one end."""
    if (tap := grid.regulation.tap_of_port[port]) == NO_TAP:
        own = grid.ports[port]
        return own["squared_ratio"][end], abs(own["impedance"][end]), abs(own["shunt"][end])
    curves = grid.regulation.curves[end_curves(grid.regulation.taps[tap], end) :]
    return curves["most"][SQUARED_RATIO], curves["least"][IMPEDANCE], curves["most"][SHUNT]
