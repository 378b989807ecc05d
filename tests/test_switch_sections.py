"""Switch sections in the search, the map, the proof and the report."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from feeders import KV, NOON, feeder
from studies import assert_holds
from switchgear import sectioned_study

import hcopt
from hcopt.states import CompiledStudy, at_rest, check, from_plan, snapshot, space_of, to_plan
from hcopt.states.contingencies import restorations_of, ties_of
from hcopt.states.layout import NO_TIE, make_layouts
from hcopt.verification.sections import Sections

SHORT, SLOT = 1e-4 + 1e-4j, np.zeros(1, np.int64)
QUICK = {"max_evaluations": 4, "threads": 1, "ranker": "heuristic"}


def breaker(net, line, bus, name, as_coupler=False, closed=True):
    if as_coupler:
        bay = pp.create_bus(net, KV)
        net.line.loc[line, "from_bus" if net.line.from_bus[line] == bus else "to_bus"] = bay
        pp.create_switch(net, bus, bay, "b", name=name)
    else:
        pp.create_switch(net, bus, line, "l", name=name, closed=closed)


def study_of(net, sites, faults, switchable, mode="fixed"):
    settings = {
        "profiles": {"periods": NOON},
        "pv": {"sites": sites},
        "switching": {"mode": mode, "branches": switchable},
        "faults": {"branches": faults, "isolation": "switches"},
    }
    return hcopt.load_study(net, settings)


@pytest.fixture(scope="module", params=["line switches", "couplers"])
def fork(request):
    """Lines 0 and 1 have no switch at bus 1, which feeds buses 2 and 3. Ties: 0-2 (4 MVA), 0-3 (1) and 2-3 (2)."""
    lines = [(0, 1, SHORT, 9), (1, 2, SHORT, 9), (1, 3, SHORT, 9), (0, 2, SHORT, 4), (0, 3, SHORT, 1), (2, 3, SHORT, 2)]
    net = feeder(*lines, loads={1: 1.0})
    for line, bus in enumerate((0, 2, 1)):
        breaker(net, line, bus, f"Q{line}", request.param == "couplers")
    for line, bus in ((3, 2), (4, 3), (5, 3)):
        breaker(net, line, bus, f"T{line}", closed=False)
    return study_of(net, {3: 9}, ["line 0", "line 1"], ["line 3", "line 4", "line 5"])


def test_the_plan_closes_the_two_ties_that_carry_the_most(fork):
    plan = hcopt.screen(fork, **QUICK)
    assert plan.total_mw == pytest.approx(2.0, rel=1e-3)
    written = plan.to_dict()
    assert written["periods"][0]["restorations"] == {fault: ["line 3", "line 5"] for fault in ("line 0", "line 1")}
    assert written["format"] == 2
    assert [(entry["fault"], entry["load_mw"]) for entry in written["dark_load"]] == [("line 0", 1), ("line 1", 1)]
    assert_holds(fork, plan)


def test_the_faults_of_one_section_are_one_case(fork):
    assert CompiledStudy(fork).cases_per_period == 2


def test_the_switches_are_named_as_the_file_names_them(fork, tmp_path):
    plan = hcopt.screen(fork, **QUICK)
    opens, closes = ["Q0 (switch 0)", "Q1 (switch 1)", "Q2 (switch 2)"], ["T3 (switch 3)", "T5 (switch 5)"]
    (order,) = json.loads(plan.to_json())["switching_orders"]
    assert (order["faults"], order["open"], order["close"]) == (["line 0", "line 1"], opens, closes)
    assert not hcopt.write_report(fork, plan, tmp_path / "plan.html")
    for words in (hcopt.describe(fork, plan), (tmp_path / "plan.html").read_text(encoding="utf-8")):
        assert all(name in words for name in opens + closes)


def test_a_report_checks_each_fault_with_its_own_ties(fork, tmp_path):
    restorations = {"line 0": ["line 3", "line 5"], "line 1": ["line 3", "line 4"]}
    plan = {"pv_mw": {3: 1.5}, "periods": [{"open": ["line 3", "line 4", "line 5"], "restorations": restorations}]}
    broken = hcopt.write_report(fork, plan, tmp_path / "plan.html")
    assert [(breach.rule, breach.fault) for breach in broken] == [("loading", "line 1")]


def test_the_map_lets_the_section_go_dark(fork):
    capacity_mw = hcopt.capacity_map(fork, threads=1).capacity_mw
    assert [capacity_mw[bus] for bus in (1, 2, 3)] == pytest.approx([10.0, 4.0, 2.0], rel=1e-3)


def test_the_bound_knows_of_both_ties(fork, tmp_path):
    assert hcopt.certify(fork, gap=0.001, **QUICK).upper_bound_mw == pytest.approx(2.0, rel=2e-3)
    with pytest.raises(hcopt.InputError, match="relaxation cannot bound a study with faults of a switch section"):
        hcopt.certify(fork, method="relaxation")
    with pytest.raises(hcopt.InputError, match="switch sections"):
        hcopt.write_model(fork, tmp_path / "model.lp")


def test_the_misocp_leaves_the_section_out(fork):
    plan = hcopt.certify(fork, method="misocp", **QUICK)
    assert (plan.total_mw, plan.upper_bound_mw) == pytest.approx((2.0, 9.0), rel=2e-3)


def test_an_open_branch_takes_no_section_out_and_a_moved_one_has_its_switches_named():
    """Line 1 has no switch at bus 1. While it is closed its fault darkens bus 1, and the tie (1 MVA) carries bus 2."""
    net = feeder((0, 1, SHORT, 9), (1, 2, SHORT, 9), (0, 2, SHORT, 1), (0, 2, SHORT, 3))
    breaker(net, 0, 1, "Q0")
    breaker(net, 1, 2, "Q1")
    for line in (2, 3):
        breaker(net, line, 0, f"T{line}", closed=False)
    study = study_of(net, {1: 9, 2: 9}, ["line 1"], ["line 1", "line 2", "line 3"], "static")
    plan = hcopt.screen(study, **QUICK)
    assert plan.total_mw == pytest.approx(12.0, rel=1e-3)
    assert (plan.periods[0].restorations, plan.details["dark_load"], plan.details["switching_orders"]) == ({}, [], [])
    assert "close: line 3 at T3 (switch 3)\n  open:  line 1 at Q1 (switch 1)" in hcopt.describe(study, plan)


def every_state(study, closed):
    """Each fault that can happen, with each of its restorations as the names of its ties."""
    system = CompiledStudy(study)
    layouts = make_layouts(system.grid, closed[None], SLOT)
    for fault in range(len(system.grid.faults)):
        for name in system.wiring.fault_names(fault, closed):
            ties = [ties_of(system.grid, each) for each in restorations_of(system.grid, layouts, 0, fault)]
            yield name, sorted(sorted(map(system.wiring.tie_name, own[own != NO_TIE])) for own in ties)


def assert_flows_are_pandapowers(study, plan, most=None):
    system = CompiledStudy(study)
    (operation, ties), cases = from_plan(system, plan), system.cases(SLOT)
    space, closed = space_of(system, operation, cases, SLOT), operation.topologies[0]
    wide = [
        fault for fault in np.flatnonzero(system.grid.faults["is_wide"]) if system.wiring.fault_names(fault, closed)
    ]
    for fault in wide[:most]:
        state = snapshot(cases, space, 0, int(fault), int(ties[0, fault + 1]))
        if not np.isnan(state.vm_pu).all():
            net = hcopt.apply_plan(study, plan, 0, system.wiring.fault_name(fault, closed))
            pp.runpp(net, init="dc", numba=False, tolerance_mva=1e-7)
            buses = [bus for bus in study.network.node_of_bus if net.bus.in_service[bus]]
            ours = state.vm_pu[[study.network.node_of_bus[bus] for bus in buses]]
            np.testing.assert_allclose(ours, net.res_bus.vm_pu[buses], atol=1e-6)
    return len(wide)


@pytest.mark.parametrize("seed", range(4))
def test_random_plans_hold_are_at_a_limit_and_choose_among_the_sets_that_verify_allows(seed):
    study = sectioned_study(seed)
    plan = hcopt.screen(study, **QUICK)
    assert_holds(study, plan)
    more = {site.bus: min(1.01 * plan.pv_mw[site.bus] + 0.01, site.max_mw) for site in study.sites}
    assert more == pytest.approx(plan.pv_mw) or not hcopt.verify(study, replace(plan, pv_mw=more)).holds
    system = CompiledStudy(study)
    closed = system.wiring.topology(plan.periods[0].open)
    ours = dict(every_state(study, closed))
    opened = frozenset(system.wiring.names(~closed))
    theirs = Sections(study).islands(opened, sorted(study.faults.branches - opened))
    assert ours == {fault: sorted(map(sorted, islands.restorations())) for fault, islands in theirs.items()}
    assert assert_flows_are_pandapowers(study, plan, most=3)


def test_a_line_that_opens_within_a_loop_of_couplers_hangs_beside_its_twin():
    """Busbars 1 and 2 are coupled, and each has a cable to 3 and one to the source. Line 0 takes bus 1 with it."""
    net = feeder(*((*ends, 1 + 1j, 9) for ends in ((0, 1), (0, 2), (1, 3), (2, 3))), loads={3: 1.0})
    net.line["c_nf_per_km"] = 5000.0
    pp.create_switch(net, 1, 2, "b")
    for line, bus in ((0, 0), (2, 1)):
        breaker(net, line, bus, "")
    study = study_of(net, {3: 1}, ["line 0"], [])
    system = CompiledStudy(study)
    operation = at_rest(system, np.ones(1), system.grid.graph.built[None], SLOT)
    assert assert_flows_are_pandapowers(study, to_plan(system, operation, check(system, operation).tie)) == 1


def busbar(feeders, ties):
    """Line 0 has no switch at the busbar 1. Its feeders end at 3, 4, ...; bus 2 has a line of its own."""
    ends = [(0, 1), (0, 2), *((1, bus) for bus in range(3, 3 + feeders)), *ties]
    net = feeder(*((*each, SHORT, 9) for each in ends), loads={3: 0.1})
    for line, (start, end) in enumerate(ends):
        for bus in (start, end)[: 1 + (line > 0)]:
            breaker(net, line, bus, "", closed=line < 2 + feeders)
    return net


def test_every_tree_of_ties_is_listed_once():
    study = study_of(busbar(4, itertools.combinations(range(2, 7), 2)), {3: 1}, ["line 0"], "switched")
    ((_, sets),) = every_state(study, CompiledStudy(study).grid.graph.built)
    assert len(set(map(tuple, sets))) == len(sets) == 5**3  # Cayley


@pytest.mark.parametrize(
    ("net", "cause"),
    [
        (lambda: busbar(6, itertools.combinations(range(2, 9), 2)), "or more sets of ties"),
        (lambda: busbar(14, [(2, bus) for bus in range(3, 17)]), "can need 14 ties at once"),
    ],
)
def test_a_section_with_too_many_restorations_is_refused_and_init_avoids_it(net, cause, tmp_path):
    with pytest.raises(hcopt.InputError, match=f"the section of line 0 .*{cause}"):
        hcopt.screen(study_of(net := net(), {3: 1}, ["line 0"], "switched"))
    hcopt.init(net, tmp_path / "study.toml")
    assert hcopt.load_study(tmp_path / "study.toml").faults.isolation == "branch"


def test_init_chooses_sections_where_there_are_switches_and_a_bare_network_does_not(tmp_path):
    hcopt.init(net := busbar(1, [(2, 3)]), tmp_path / "study.toml")
    assert hcopt.load_study(tmp_path / "study.toml").faults.isolation == "switches"
    assert hcopt.load_study(net).faults.isolation == "branch"


def test_a_section_that_tears_a_loop_of_couplers_is_refused_and_init_avoids_it(tmp_path):
    net = feeder((0, 1, SHORT, 9), (0, 2, SHORT, 9), (2, 3, SHORT, 9), loads={1: 0.5, 3: 0.5})
    pp.create_switch(net, 1, 2, "b")
    breaker(net, 0, 0, "")
    with pytest.raises(hcopt.InputError, match="the section of line 0 takes in part of a loop of closed bus couplers"):
        hcopt.screen(study_of(net, {3: 1}, ["line 0"], []))
    hcopt.init(net, tmp_path / "study.toml")
    assert hcopt.load_study(tmp_path / "study.toml").faults.isolation == "branch"
