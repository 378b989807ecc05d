"""Outages of several buses and branches, restored by several ties."""

import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from feeders import feeder
from studies import hand_study

from hcopt.flow.grid import Outage
from hcopt.states import CompiledStudy, at_rest, check, snapshot, space_of
from hcopt.states.contingencies import restorations_of, ties_of
from hcopt.states.layout import NO_TIE, make_layouts

OHMS, SLOT = 0.5 + 0.4j, np.zeros(1, np.int64)


def system_with(outage, net, monkeypatch):
    monkeypatch.setattr("hcopt.states.compiled.outages", lambda study, each_fault: [outage(study.network.node_of_bus)])
    return CompiledStudy(hand_study(net, [1.0], {1: 1.0}))


def lines_of(system, restoration):
    ties = ties_of(system.grid, restoration)
    return tuple(system.grid.ties["branch"][ties[ties != NO_TIE]].tolist())


def restorations(system):
    layouts = make_layouts(system.grid, system.grid.graph.built[None], SLOT)
    return restorations_of(system.grid, layouts, 0, 0)


def test_a_section_is_restored_by_the_pair_of_ties_that_holds_and_has_pandapowers_flow(monkeypatch):
    closed = [(*ends, OHMS, 9) for ends in ((0, 1), (1, 2), (2, 3), (2, 4), (0, 5))]
    ties = (5, 3, OHMS, 9, "tie"), (5, 4, OHMS, 0.5, "tie"), (3, 4, OHMS, 9, "tie"), (5, 2, OHMS, 9, "tie")
    net = feeder(*closed, *ties, loads={1: 0.3, 2: 0.4, 3: 0.6, 4: 0.8})
    net.line["c_nf_per_km"] = 3000.0
    system = system_with(lambda node: Outage(1, nodes=(node[2],), is_section=True), net, monkeypatch)
    assert sorted(lines_of(system, each) for each in restorations(system)) == [(5, 6), (5, 7), (6, 7)]

    operation = at_rest(system, np.zeros(1), system.grid.graph.built[None], SLOT)
    verdict, cases = check(system, operation), system.cases(SLOT)
    assert verdict.holds and lines_of(system, verdict.tie[0, 1]) == (5, 7)  # line 6 is too thin

    net.line.loc[[1, 5, 7], "in_service"] = False, True, True
    pp.create_switches(net, [2, 2], [2, 3], "l", closed=False)  # the sound lines still hang from their far ends
    pp.runpp(net, tolerance_mva=1e-10)
    state = snapshot(cases, space_of(system, operation, cases, SLOT), 0, 0, verdict.tie[0, 1])
    nodes = [system.study.network.node_of_bus[bus] for bus in net.bus.index]
    assert state.vm_pu[nodes] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8, nan_ok=True)
    assert state.loading_percent[2:6] == pytest.approx(net.res_line.loading_percent.to_numpy()[2:6], abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_restorations_are_the_sets_of_ties_that_feed_the_most_with_no_loop(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    tree = [(int(rng.integers(max(bus - 4, 0), bus)), bus) for bus in range(1, 12)]
    ties = [tuple(rng.choice(12, 2, replace=False).tolist()) for _ in range(6)]
    lost, dark = (1, *rng.choice(np.arange(2, 11), 2, replace=False).tolist()), 2
    net = feeder(*[(*ends, OHMS, 9) for ends in tree], *[(*ends, OHMS, 9, "tie") for ends in ties])
    system = system_with(lambda node: Outage(lost[0], lost[1:], (node[dark],), is_section=True), net, monkeypatch)

    def buses_fed(chosen):
        lines = [ends for line, ends in enumerate(tree + ties) if line in chosen or (line < 11 and line not in lost)]
        graph = nx.MultiGraph([(0, "source"), *(ends for ends in lines if dark not in ends)])
        fed = graph.subgraph(nx.node_connected_component(graph, 0))
        return len(fed) if nx.is_tree(fed) and all(set(ties[line - 11]) <= set(fed) for line in chosen) else 0

    fed = {chosen: buses_fed(chosen) for size in range(7) for chosen in itertools.combinations(range(11, 17), size)}
    best = sorted(chosen for chosen, count in fed.items() if count == max(fed.values()))
    assert sorted(lines_of(system, each) for each in restorations(system)) == best
