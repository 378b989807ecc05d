"""What batteries, stations and sites can do at the most, whatever the schedule."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hcopt.errors import InputError, InputProblem
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.judge import Cases
from hcopt.states.limits import PER_VOLT_PU
from hcopt.states.system import System
from hcopt.study import Battery, Horizon


def battery_envelope_mw(battery: Battery, horizon: Horizon) -> tuple[Floats, Floats]:
    """The most that it can charge, and discharge, in each period of a day that ends where it began (10-17)."""
    period = np.arange(len(horizon))
    since_midnight = period - np.searchsorted(horizon.day, horizon.day)
    to_midnight = np.searchsorted(horizon.day, horizon.day, side="right") - period
    power_mw = min(battery.power_mw, battery.rating_mva)
    gain_mwh = battery.charge_efficiency * horizon.step_hours
    cost_mwh = horizon.step_hours / battery.discharge_efficiency

    def reach_mwh(elapsed: Ints, left: Ints) -> tuple[Floats, Floats]:
        """How far below and above its start the stored energy can be."""
        below = power_mw * np.minimum(cost_mwh * elapsed, gain_mwh * left)
        above = power_mw * np.minimum(gain_mwh * elapsed, cost_mwh * left)
        return (
            np.minimum(below, (battery.soc_start - battery.soc_min) * battery.energy_mwh),
            np.minimum(above, (battery.soc_max - battery.soc_start) * battery.energy_mwh),
        )

    below_before, above_before = reach_mwh(since_midnight, to_midnight)
    below_after, above_after = reach_mwh(since_midnight + 1, to_midnight - 1)
    return (
        np.minimum((below_before + above_after) / gain_mwh, power_mw),
        np.minimum((above_before + below_after) / cost_mwh, power_mw),
    )


def station_envelope_mw(system: System) -> tuple[Floats, Floats]:
    """The least and the most that each station draws in each period (24-25, 28-29); shapes (periods, stations)."""
    horizon = system.study.horizon
    least, most = np.zeros((2, len(horizon), len(system.station_nodes)))
    for stay in system.study.fleet.stays:
        station = system.session_station[stay.session]
        least[stay.periods, station] += np.maximum(stay.energy_kwh - (stay.most_kwh.sum() - stay.most_kwh), 0)
        most[stay.periods, station] += np.minimum(stay.most_kwh, stay.max_energy_kwh)
    return least / (1000 * horizon.step_hours), most / (1000 * horizon.step_hours)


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
    outlet_mw = np.bincount(group, _outlet_mw(system, cases, sunniest))[group[system.site_nodes[limited]]]
    caps[limited] = np.minimum(caps[limited], outlet_mw / study.horizon.pv[sunniest])
    return caps


def _outlet_mw(system: System, cases: Cases, period: int) -> Floats:
    """By node, a bound on the active power that can leave it or be used at it in the normal state."""
    grid, nodes = system.grid, system.grid.graph.node_count
    ceiling = cases.ceiling[0].copy()
    normal = cases.allowances[: cases.first_allowance[1]]
    ceiling[normal["limit"]] += normal["excess"]
    vm_pu = ceiling[:nodes] / PER_VOLT_PU
    loading = np.inf if cases.unsolved[0] else ceiling[2 * nodes :].max()
    outlet = np.abs(cases.demand[0]) + np.abs(grid.shunt) * vm_pu**2
    np.add.at(outlet, system.battery_nodes, [battery.power_mw for battery in system.study.batteries])
    np.add.at(outlet, system.station_nodes, station_envelope_mw(system)[1][period])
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
