"""One topology for all periods."""

import copy
import dataclasses

import pandapower as pp
import pytest
from feeders import KV, NOON, feeder
from hypothesis import given, settings
from networks import random_net, shuffled
from scipy.optimize import brentq
from studies import SEEDS, assert_holds, hand_study, lossless_net, random_settings, random_study

import hcopt


def close_to(mw):
    return pytest.approx(mw, rel=2e-4)


@pytest.mark.parametrize(
    ("name", "best_known_mw"),
    [("noon", 4.2143), ("noon-fixed", 3.8582), ("noon-nofault", 9.1147), ("noon-fixed-nofault", 9.0514)],
)
def test_the_33_bus_studies_reach_their_optima(name, best_known_mw):
    study = hcopt.load_study(f"example:ieee33-{name}")
    plan = hcopt.screen(study, max_evaluations=3000)
    assert best_known_mw * 0.995 <= plan.total_mw <= best_known_mw * 1.0011  # the proven bounds are 0.1 % above
    assert_holds(study, plan)


@settings(max_examples=15)
@given(SEEDS)
def test_every_plan_holds_in_pandapower_and_is_at_its_limit(seed):
    study = random_study(seed)
    plan = hcopt.screen(study)
    assert_holds(study, plan)
    caps = {site.bus: site.max_mw for site in study.sites}
    if room := [bus for bus, mw in plan.pv_mw.items() if mw + 0.02 * plan.total_mw + 0.01 < caps[bus]]:
        grown = {**plan.pv_mw, room[0]: plan.pv_mw[room[0]] + 0.02 * plan.total_mw + 0.01}
        assert not hcopt.verify(study, dataclasses.replace(plan, pv_mw=grown)).holds


@settings(max_examples=12)
@given(SEEDS)
def test_the_result_does_not_depend_on_indices_or_order(seed):
    net = random_net(seed, buses=6, without=("shuffled",))
    other, chosen = shuffled(net, seed), random_settings(net, seed, mode="static")
    bus_named = dict(zip(other.bus.name, other.bus.index, strict=True))
    moved = copy.deepcopy(chosen)
    moved["pv"]["sites"] = {
        int(bus_named[net.bus.name[bus]]): mw for bus, mw in reversed(chosen["pv"]["sites"].items())
    }
    first, second = hcopt.screen(hcopt.load_study(net, chosen)), hcopt.screen(hcopt.load_study(other, moved))
    assert second.total_mw == pytest.approx(first.total_mw, rel=1e-3, abs=1e-4)


def test_a_seed_and_a_budget_repeat_the_result_on_any_number_of_threads():
    plans = [hcopt.screen("example:ieee33-noon", max_evaluations=300, seed=5, threads=threads) for threads in (1, 3)]
    assert plans[0].to_json() == plans[1].to_json()
    assert plans[0].details["search"]["evaluations"] == 300


def test_a_voltage_limit_gives_the_textbook_capacity():
    net = lossless_net([(0, 1, 1000)])
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 4.0, 0.0
    plan = hcopt.screen(hand_study(net, [1.0], [1]))
    assert plan.total_mw == close_to(21 * (21 - 20) / 4)  # P = V (V - V0) / R
    assert [(each["limit"], each["element"]) for each in plan.details["binding"]] == [("high voltage", "bus 1")]


def ring(**sections):
    """The site's own line carries 5 MVA; after a fault on it the ties offer 2 or 3."""
    net = lossless_net([(0, 1, 5), (0, 2, 9), (2, 3, 9)], {1: 0.5, 3: 0.25}, ties=[(1, 0, 2), (1, 2, 3)])
    return hand_study(net, [1.0], [1], **sections)


@pytest.mark.parametrize(("share", "mw"), [(1.0, 3.5), (0.7, 5.0), (0.0, 5.5)])
def test_the_best_tie_and_the_pv_share_set_the_capacity(share, mw):
    plan = hcopt.screen(ring(faults={"branches": ["line 0"], "pv_share": share}))
    assert plan.total_mw == close_to(mw)
    assert share == 0 or plan.periods[0].restorations == {"line 0": "line 4"}


def test_dark_load_is_listed():
    plan = hcopt.screen(ring(faults={"branches": "lines"}))
    assert plan.details["dark_load"] == [{"fault": "line 2", "buses": [3], "load_mw": 0.25}]


@pytest.mark.parametrize(("max_changes", "mw"), [(0, 2.0), (1, 2.0), (2, 6.0), (4, 9.0)])
def test_max_changes_limits_the_exchanges(max_changes, mw):
    net = lossless_net([(0, 1, 1), (0, 2, 1), (0, 3, 50)], ties=[(1, 3, 5), (2, 3, 4)])
    switching = {"mode": "static", "branches": "lines", "max_changes": max_changes}
    plan = hcopt.screen(hand_study(net, [1.0], [1, 2], switching=switching))
    assert plan.total_mw == close_to(mw)
    assert plan.details["search"]["as_built_mw"] == close_to(2.0)


def test_an_overload_is_tolerated_in_its_own_direction_only():
    study = hand_study(lossless_net([(0, 1, 1)], {1: 1.5}), [0.0, 1.0], [1], limits={"existing_violations": "tolerate"})
    plan = hcopt.screen(study)
    assert plan.total_mw == close_to(2.5)
    (existing,) = plan.details["existing_violations"]
    assert (existing["element"], existing["value"], existing["states"]) == ("line 0", close_to(150), 2)


def test_a_reverse_overload_may_grow_by_one_percent():
    net = lossless_net([(0, 1, 10)])
    pp.create_sgen(net, 1, 12.0)
    assert hcopt.screen(hand_study(net, [1.0], [1], limits={})).total_mw == close_to(0.1)


def test_refusing_names_a_period_a_fault_and_a_limit():
    net = lossless_net([(0, 1, 5), (0, 2, 5)], {1: 3.0}, ties=[(1, 2, 2)])
    with pytest.raises(
        hcopt.NoPlanError, match=r"at 00:00, after a fault on line 0, loading at line 2 is 50\.00 % beyond"
    ):
        hcopt.screen(hand_study(net, [0.0, 1.0], [1], faults={"branches": "lines"}))


def test_switching_can_mend_a_network_that_fails_as_built():
    net = lossless_net([(0, 1, 1), (0, 2, 9)], {1: 3.0}, ties=[(1, 2, 4)])
    plan = hcopt.screen(hand_study(net, [0.0, 1.0], [1], switching={"mode": "static", "branches": "lines"}))
    assert (plan.total_mw, plan.details["search"]["as_built_mw"]) == (close_to(7.0), None)


def test_a_site_that_nothing_limits_is_refused():
    with pytest.raises(hcopt.InputError, match="bus 0"):
        hcopt.screen(hand_study(lossless_net([(0, 1, 1)]), [1.0], [0]))


@pytest.mark.parametrize("seed", range(3))
def test_with_many_uncapped_sites_the_plan_is_what_the_search_has_promised(seed):
    net, promised = random_net(seed, buses=45, ties=4, features=()), [0.0]
    study = hcopt.load_study(net, {"faults": {"branches": "none"}})
    plan = hcopt.screen(study, max_evaluations=60, progress=lambda best_mw, _: promised.append(best_mw))
    assert plan.total_mw >= 0.999 * max(promised) > 0
    assert_holds(study, plan)


def test_with_no_time_at_all_there_is_still_a_plan_that_holds():
    study = hcopt.load_study("example:ieee33-noon")
    assert_holds(study, hcopt.screen(study, time_limit_s=0))


def test_a_plant_that_first_raises_a_far_voltage_and_then_lowers_it_stops_before_that_peak():
    """After the fault bus 1 may rise to 1.002 p.u. Its peak is 1.005 at 2 MW, and line 2 ends the plant at 3."""
    net = feeder((0, 1, 0.5 + 5j, 99), (1, 2, 0.01j, 99), (1, 3, 0.01j, 3.0))
    settings = {"profiles": {"periods": NOON}, "pv": {"sites": {3: 9.0}}, "switching": {"mode": "fixed"}}
    study = hcopt.load_study(net, settings | {"faults": {"branches": ["line 1"], "vm_max_pu": 1.002}})
    first_mw = brentq(lambda mw: abs(1.002 - (0.5 + 5j) * mw / KV**2 / 1.002) - 1, 0, 2)
    assert hcopt.screen(study, threads=1).total_mw == pytest.approx(first_mw, rel=1e-3)
