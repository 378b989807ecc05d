"""The most that a site can take, whatever the plan."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hcopt.errors import InputError, InputProblem
from hcopt.numerics.arrays import Floats
from hcopt.states.judge import Cases
from hcopt.states.limits import PER_VOLT_PU
from hcopt.states.system import System


def site_caps_mw(system: System) -> Floats:
    """Each site's `max_mw`, or a bound on what its node could ever use and send away if that is less."""
    study, graph, ports = system.study, system.grid.graph, system.grid.ports
    caps = np.array([site.max_mw for site in study.sites], float)
    sunniest = int(study.horizon.pv.argmax())
    cases = system.cases(np.array([sunniest]))
    impedance = np.abs(ports["impedance"][: len(graph.ends)])
    may_close = graph.built | graph.switchable
    # Nodes that a coupler can join count as one, and a source is joined to the root.
    joined = graph.ends[may_close & (impedance[:, 0] == 0)]
    links = sparse.coo_array((np.ones(len(joined)), joined.T), shape=(graph.node_count,) * 2)
    _, group = connected_components(links, directed=False)
    limited = (group[system.site_nodes] != group[0]) & (study.horizon.pv[sunniest] > 0)
    _refuse_unlimited(system, np.isinf(caps) & ~limited)
    outlet_mw = np.bincount(group, _outlet_mw(system, cases, sunniest, caps))[group[system.site_nodes[limited]]]
    caps[limited] = np.minimum(caps[limited], outlet_mw / study.horizon.pv[sunniest])
    return caps


def _outlet_mw(system: System, cases: Cases, period: int, caps_mw: Floats) -> Floats:
    """By node, a bound on the active power that can leave it or be used at it in the normal state."""
    grid, nodes = system.grid, system.grid.graph.node_count
    ceiling = cases.ceiling[0].copy()
    normal = cases.allowances[: cases.first_allowance[1]]
    ceiling[normal["limit"]] += normal["excess"]
    vm_pu = ceiling[:nodes] / PER_VOLT_PU
    loading = np.inf if cases.unsolved[0] else ceiling[2 * nodes :].max()
    outlet = np.abs(cases.demand[0]) + np.abs(grid.shunt) * vm_pu**2
    for device in system.flexible:
        np.add.at(outlet, device.nodes, device.most_power(period, caps_mw)[0])
    for edge, ends in enumerate(grid.graph.ends):
        port = grid.ports[edge]
        terminals = grid.terminals[port["first_terminal"] : port["last_terminal"]]
        for end, node in enumerate(ends):
            if port["impedance"][end] == 0:
                continue
            drop_pu = vm_pu[node] + np.sqrt(port["gain"][end]) * vm_pu[ends[1 - end]]
            current = drop_pu / abs(port["impedance"][end]) + abs(port["shunt"][end]) * vm_pu[node]
            per_rating = terminals["per_rating"][terminals["node"] == node]
            if per_rating.all():
                current = min(current, loading * (1 / per_rating).sum())
            outlet[node] += current * vm_pu[node]
    stubs = grid.terminals[grid.stub[grid.stub >= 0]]
    np.add.at(outlet, stubs["node"], np.abs(stubs["shunt"]) * vm_pu[stubs["node"]] ** 2)
    return outlet


def _refuse_unlimited(system: System, unlimited: np.ndarray) -> None:
    study = system.study
    cause = "no period has sun" if study.horizon.pv.max() <= 0 else "it can be fed straight from a source"
    if unlimited.any():
        raise InputError(
            InputProblem(study.name, "pv.sites", f"nothing limits bus {site.bus}, as {cause}: give it a max_mw")
            for site, refused in zip(study.sites, unlimited, strict=True)
            if refused
        )
