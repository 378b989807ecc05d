"""Faults that take out all that lies between switches."""

import itertools

import numpy as np
import pandapower as pp
import pytest
from feeders import KV, NOON, feeder
from networks import FEATURES, random_net

import hcopt
from hcopt.readers import read_plan
from hcopt.study.outages import find_outages
from hcopt.verification import Stage, Topologies
from hcopt.verification.sections import Islands, Sections
from hcopt.verification.solving import Solver
from hcopt.verification.staging import planned_state

SHORT = 1e-4 + 1e-4j
TIES = ["line 3", "line 4", "line 5"]


def fork(breakers):
    """Line 0 feeds bus 1 with no switch between, and that feeds buses 2 and 3. Ties: 0-2, 0-3 (1 MVA) and 2-3."""
    lines = [(0, 1, SHORT, 9), (1, 2, SHORT, 9), (1, 3, SHORT, 9)]
    lines += [(0, 2, SHORT, 9, "tie"), (0, 3, SHORT, 1, "tie"), (2, 3, SHORT, 9, "tie")]
    net = feeder(*lines, loads={1: 1.0})
    for line, bus in enumerate((0, 1, 1)):
        if breakers == "couplers":
            net.line.loc[line, "from_bus"] = bay = pp.create_bus(net, KV)
            pp.create_switch(net, bus, bay, "b", name=f"Q{line}")
        else:
            pp.create_switch(net, bus, line, "l", name=f"Q{line}")
    return net


def study_of(net, faults=("line 0",), switchable=TIES, **others):
    settings = {
        "profiles": {"periods": NOON},
        "pv": {"sites": {1: 9, 3: 9}},
        "switching": {"branches": switchable},
        "faults": {"branches": faults, "isolation": "switches"},
    }
    return hcopt.load_study(net, settings | others)


def plan_of(ties, pv_mw=None):
    return {"pv_mw": pv_mw or {}, "periods": [{"open": TIES, "restorations": {"line 0": ties}}]}


def rules(study, *plan):
    return [breach.rule for breach in hcopt.verify(study, plan_of(*plan)).broken]


@pytest.fixture(scope="module", params=["line switches", "couplers"])
def study(request):
    return study_of(fork(request.param))


def test_two_islands_take_two_ties(study):
    assert [rules(study, list(ties)) for ties in itertools.combinations(TIES, 2)] == [[]] * 3
    for spoiled in (None, "line 3", TIES, ["line 3", "line 3"], ["line 3", "line 1"]):
        assert rules(study, spoiled) == ["restoration"]
    assert "must close 2 of line 3, line 4, line 5" in str(hcopt.verify(study, plan_of("line 3")).broken[0])


def test_the_chosen_ties_carry_the_pv_and_that_of_the_section_is_gone(study):
    assert rules(study, ["line 3", "line 4"], {1: 5.0, 3: 0.99}) == rules(study, ["line 3", "line 5"], {3: 2.0}) == []
    assert rules(study, ["line 3", "line 4"], {3: 1.01}) == ["loading"]


def test_the_section_goes_dark_and_sound_lines_open_at_its_end_only(study):
    net = hcopt.apply_plan(study, plan_of(["line 3", "line 4"]), fault="line 0")
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu[:4].isna().tolist() == [False, True, False, False]
    assert net.line.in_service.tolist() == [False, True, True, True, True, False]
    assert not net.switch.closed[1:].any() and net.res_ext_grid.p_mw[0] == pytest.approx(0, abs=1e-6)


def test_the_outage_as_data(study):
    outage, network = find_outages(study)["line 0"], study.network
    has_bays = len(network.node_of_bus) > 4
    assert (outage.branches, outage.buses, outage.torn_nodes) == (("line 0",), (1, 4) if has_bays else (1,), ())
    assert [network.node_buses[node] for node in outage.nodes] == [(bus,) for bus in outage.buses]
    assert list(map(str, outage.switches)) == ["Q0 (switch 0)", "Q1 (switch 1)", "Q2 (switch 2)"]
    opening = {"switch 0", "switch 1", "switch 2"} if has_bays else {"line 1", "line 2"}
    assert {end.branch for end in outage.open_ends} == opening


def test_only_the_best_set_of_ties_as_built_is_tolerated():
    net = fork("couplers")
    pp.create_load(net, 3, 2.0)
    net.line.loc[5, "max_i_ka"] = 1.5 * net.line.max_i_ka[4]
    study = study_of(net)
    assert (rules(study, ["line 3", "line 5"]), rules(study, ["line 3", "line 4"])) == ([], ["loading"])


def test_a_section_that_takes_in_the_only_source_is_noted():
    study = study_of(feeder((0, 1, SHORT, 9), (1, 2, SHORT, 9), (2, 3, SHORT, 9)), "lines", [])
    assert any("No switch parts line 0, line 1, line 2 from the only source" in note for note in study.notes)
    assert hcopt.verify(study, {"pv_mw": {3: 1.0}, "periods": [{"open": []}]}).holds


def test_a_busbar_in_a_loop_of_couplers_goes_out_alone():
    net = feeder((0, 1, SHORT, 1), (0, 3, SHORT, 1), (2, 3, SHORT, 9), loads={1: 0.5})
    pp.create_switch(net, 1, 3, "b")
    for line in (0, 1):
        pp.create_switch(net, 0, line, "l")
    study = study_of(net, switchable=[])
    assert [study.network.node_buses[node] for node in find_outages(study)["line 0"].torn_nodes] == [(1, 3)]
    found = [hcopt.verify(study, {"pv_mw": {3: mw}, "periods": [{"open": []}]}).holds for mw in (0.99, 1.01)]
    assert found == [True, False]  # bus 1's load is gone
    with pytest.raises(hcopt.InputError, match="part of a loop of closed bus couplers"):
        hcopt.screen(study)


def test_every_tree_of_ties_is_a_restoration():
    ties = tuple((f"{a}-{b}", a, b) for a, b in itertools.combinations(range(5), 2))
    found = list(Islands(4, ties).restorations())
    assert len(set(map(frozenset, found))) == len(found) == 5**3  # Cayley
    every_four = itertools.combinations([name for name, _, _ in ties], 4)
    assert sum(map(Islands(4, ties).is_restored_by, every_four)) == 5**3


@pytest.mark.parametrize("seed", range(3))
def test_with_all_rules_together_stacked_states_are_solved_as_each_is_alone(seed):
    net = random_net(seed, ties=3, features=set(FEATURES) - {"shuffled" * (seed == 0), "taps", "trafo3w"})
    net.trafo = net.trafo.assign(tap_side="hv", tap_neutral=0, tap_min=-9, tap_max=9, tap_step_percent=1.5, tap_pos=0)
    trafos = [f"trafo {index}" for index in net.trafo.index[net.trafo.vn_hv_kv > 100]]
    settings = {
        "profiles": {"periods": NOON},
        "pv": {"volt_var": "ieee1547-a", "max_mw": 9},
        "switching": {"branches": "switched" if seed else "all"},
        "faults": {"branches": "all", "isolation": "switches", "pv_share": 0.5},
        "tap_changer": [{"trafos": trafos, "vm_pu": 1.02}],
    }
    study = hcopt.load_study(net, settings)
    topologies, sections, outages = Topologies(study), Sections(study), find_outages(study)
    islands = topologies.islands(topologies.built)
    period = {
        "open": sorted(topologies.built & study.switching.branches),
        "restorations": {fault: list(next(each.restorations())) for fault, each in islands.items()},
    }
    plan = read_plan({"pv_mw": {site.bus: 0.2 for site in study.sites}, "periods": [period]}, study)
    assert not list(topologies.breaches(0, plan.periods[0]))
    assert all(outages[fault].buses == sections.of(fault).buses for fault in islands)
    faults = [fault for fault in islands if not study.network.switchgear.source_buses <= set(outages[fault].buses)]
    faults = list({sections.of(fault): fault for fault in faults}.values())[:4]
    states = [planned_state(study, plan, 0, topologies.built, fault) for fault in faults]
    assert states
    for fault, solution in zip(faults, Solver(Stage(study, plan)).solutions(states), strict=True):
        alone = hcopt.apply_plan(study, plan, 0, fault)
        pp.runpp(alone, init="dc", numba=False)
        np.testing.assert_allclose(solution.vm_pu, alone.res_bus.vm_pu, atol=1e-6)
