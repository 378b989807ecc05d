"""Limits by bus, branch and level, and the cap on export, in the screen, the map, the proofs and the report."""

import json
import re
from collections import Counter
from dataclasses import replace

import pandapower as pp
import pytest
from certification.soundness import Audit, chained_study
from feeders import feeder
from studies import assert_holds, hand_study, lossless_net

import hcopt

TWO_FEEDERS = [(0, 1, 9.0), (0, 2, 9.0), (2, 3, 9.0)]


def capped(cap_mw, sites, faults=None, net=None, existing="refuse"):
    net = net or lossless_net(TWO_FEEDERS, loads={1: 0.5, 3: 1.0})
    limits = {"existing_violations": existing, "max_export_mw": cap_mw}
    return hand_study(net, [1.0], sites, limits=limits, faults=faults or {"branches": "none"})


def draw_limits(net, settings, rng):
    lines = net.line.index[net.line.in_service]
    settings["limits"] |= {
        "buses": {int(bus): {"vm_max_pu": float(rng.choice([1.04, 1.08]))} for bus in settings["pv"]["sites"]},
        "branches": {f"line {line}": float(rng.choice([20, 120])) for line in rng.choice(lines, 2)},
        "max_export_mw": float(rng.choice([0, 0.5, 2, 4])),
    }
    if rng.random() < 0.5:
        settings["faults"] |= {"max_export_mw": float(rng.choice([1, 3])), "buses": {}}


@pytest.mark.parametrize(
    ("faults", "total_mw"),
    [
        (None, 3.5),  # the cap, and the load of both feeders
        ({"branches": ["line 2"]}, 2.5),  # 1 MW of that goes dark
        ({"branches": ["line 2"], "max_export_mw": 2.25}, 2.75),
        ({"branches": ["line 2"], "pv_share": 0.5}, 3.5),
    ],
)
def test_the_export_is_of_all_feeders_together(faults, total_mw):
    study = capped(2.0, {1: 2.0, 2: 2.0}, faults)
    for method in ("auto", "misocp"):
        plan = hcopt.certify(study, gap=0.002, method=method, threads=1)
        assert plan.total_mw == pytest.approx(total_mw, rel=2e-4)
        assert total_mw <= plan.upper_bound_mw <= 1.002 * plan.total_mw
    assert [(each["limit"], each["element"]) for each in plan.details["binding"]] == [("export", "the source at bus 0")]
    assert re.search(r"export +the source at bus 0 +2\.\d{4} MW +2\.\d{4} MW", hcopt.describe(study, plan))
    assert_holds(study, plan)


def test_the_map_has_the_cap_at_the_sources_own_bus_too():
    found = hcopt.capacity_map(capped(2.0, {1: 1.0}, {"branches": ["line 2"]})).buses
    assert [bus.capacity_mw for bus in found] == pytest.approx([2.5, 2.5, 2.5, 3.5], rel=1e-4)
    assert {bus.limit for bus in found} == {"export at the source at bus 0"}


def test_each_source_has_the_cap_and_an_export_that_exists_may_grow_by_a_hundredth_of_it():
    net = lossless_net([(0, 1, 9.0), (2, 3, 9.0)])
    pp.create_ext_grid(net, 2)
    pp.create_sgen(net, 3, 3.0)
    study = capped(2.0, {1: 5.0, 3: 5.0}, net=net, existing="tolerate")
    plan = hcopt.screen(study)
    assert plan.pv_mw == pytest.approx({1: 2.0, 3: 0.02}, rel=2e-4)
    assert "export reaches 3.0000 MW" in hcopt.describe(study, plan)
    with pytest.raises(hcopt.NoPlanError, match=r"export at the source at bus 2 is 1\.0000 MW beyond"):
        hcopt.screen(capped(2.0, {1: 5.0}, net=net))


def test_a_bus_and_a_line_have_their_own_limits_in_the_plan_the_map_and_the_report(tmp_path):
    net = feeder((0, 1, 10 + 0j, 9), (0, 2, 1e-3 + 0j, 2.0))  # bus 1 takes 10 v (v - 1) MW at the voltage v
    limits = {"buses": {1: {"vm_max_pu": 1.08}}, "branches": {"line 1": 60}}
    study = hand_study(net, [1.0], {1: 50.0, 2: 50.0}, limits=limits)
    plan, expected_mw = hcopt.certify(study, gap=0.002, threads=1), {1: 0.864, 2: 1.2}
    assert plan.pv_mw == pytest.approx(expected_mw, rel=2e-4)
    assert 2.064 <= plan.upper_bound_mw <= 1.002 * plan.total_mw
    assert [bus.capacity_mw for bus in hcopt.capacity_map(study).buses[1:]] == pytest.approx([0.864, 1.2], rel=1e-4)

    assert hcopt.write_report(study, plan, tmp_path / "page.html") == ()
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "0.95 to 1.05 p.u. at bus 0, bus 2; 0.95 to 1.08 p.u. at bus 1; 100 % loading on line 0; 60 %" in page
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    drawn = data["network"]["limits"][0]
    assert (drawn["vm_max_pu"], drawn["loading_percent"]) == ([1.05, 1.08, 1.05], [100, 60])
    lines = [data["figures"][name]["layout"].get("shapes", []) for name in ("voltage", "loading")]
    assert [[line["y0"] for line in each] for each in lines] == [[0.95], []]


def test_plans_of_random_networks_hold_at_their_limit_and_the_proof_removes_none():
    compared, kinds = Counter(), set()
    for seed in range(6):
        study = chained_study(seed, add_rules=draw_limits)
        plan = hcopt.screen(study, max_evaluations=10, threads=1)
        assert_holds(study, plan)
        kinds |= {each["limit"] for each in plan.details["binding"]}
        more = replace(plan, pv_mw={bus: 1.02 * mw + 0.01 for bus, mw in plan.pv_mw.items()})
        assert not hcopt.verify(study, more).holds, seed
        audit = Audit(study, seed)
        for family in audit.some_families(2):
            audit.check_states(family)
            audit.check_bound(family)
        compared += audit.compared
    assert "export" in kinds
    assert compared["rows"] > 20 and compared["fault states"] > 20 and compared["families bounded"] > 5
