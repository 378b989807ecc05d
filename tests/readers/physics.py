"""Checks a `Network` against pandapower with a plain nodal power flow, which shares nothing with the product's."""

import copy

import numpy as np
import pandapower as pp
from scipy import sparse
from scipy.sparse.linalg import splu

from hcopt.study import NO_NODE


def live_sections(network):
    """Each section that carries current as built, as (branch, from node, to node, section), and the node count."""
    count, found = network.node_count, []
    for branch in network.branches:
        for section in branch.sections:
            if branch.closed and branch.in_fed_network:
                found.append((branch.name, section.from_node, section.to_node, section))
            elif branch.hangs_from != NO_NODE:
                ends = (branch.hangs_from, count)
                found.append((branch.name, *(ends if section.from_node == ends[0] else ends[::-1]), section))
                count += 1
    return found, count


def two_port(section):
    series, ratio = 1 / section.impedance_pu, section.ratio
    return np.array(
        [
            [(series + section.from_shunt_pu) / ratio**2, -series / ratio],
            [-series / ratio, series + section.to_shunt_pu],
        ]
    )


def solve(network):
    """Voltage by bus, loading in percent by branch, and the branches' losses in kW."""
    sections, count = live_sections(network)
    admittance = sparse.lil_array((count, count), dtype=complex)
    admittance.setdiag(np.pad(network.shunt_pu, (0, count - network.node_count)))
    for _, start, end, section in sections:
        for (row, column), value in np.ndenumerate(two_port(section)):
            admittance[(start, end)[row], (start, end)[column]] += value
    demand, voltage = np.zeros(count, complex), np.ones(count, complex)
    np.add.at(demand, network.injections.node, network.injections.demand_mva)
    fixed = [source.node for source in network.sources]
    voltage[fixed] = [source.vm_pu for source in network.sources]
    free = np.setdiff1d(np.arange(1, count), fixed)
    rows = admittance.tocsr()[free]
    factors, fed_in = splu(rows[:, free].tocsc()), rows[:, fixed] @ voltage[fixed]
    for _ in range(200):
        voltage[free] = factors.solve(-np.conj(demand[free] / voltage[free]) - fed_in)
    loading, losses_kw = {}, 0.0
    for name, start, end, section in sections:
        current = two_port(section) @ voltage[[start, end]]
        percent = 100 * max(abs(current) / [section.from_rating_pu, section.to_rating_pu])
        loading[name] = max(percent, loading.get(name, 0.0))
        losses_kw += 1000 * (voltage[[start, end]] @ current.conj()).real
    return {bus: abs(voltage[node]) for bus, node in network.node_of_bus.items()}, loading, losses_kw


def replayed(net):
    net = copy.deepcopy(net)
    pp.runpp(net, init="dc", max_iteration=50, tolerance_mva=1e-9, numba=False)
    return net


def assert_matches_pandapower(network, net):
    net = replayed(net)
    voltages, loadings, _ = solve(network)
    expected = net.res_bus.vm_pu.dropna()
    assert set(voltages) == set(expected.index)
    np.testing.assert_allclose([voltages[bus] for bus in expected.index], expected, atol=1e-7, rtol=0)
    for kind in ("line", "trafo", "trafo3w"):
        expected = net[f"res_{kind}"].loading_percent.dropna()
        found = [loadings.get(f"{kind} {index}", 0.0) for index in expected.index]
        np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)
