"""Lines with no rating, lengths from a metre to 20 km, and sites with no cap."""

import dataclasses
import math

import numpy as np
import pandapower as pp
import pytest
from studies import assert_holds, hand_study, lossless_net

import hcopt
from hcopt.allocation.evaluator import Evaluator

UNRATED_KA = 1e5


def unrated_net(seed):
    """Up to 15 buses at 20 kV. Odd seeds may have ties, and every third has a few rated lines."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network(add_stdtypes=False)
    buses = int(rng.integers(3, 16))
    pp.create_buses(net, buses, 20.0)
    pp.create_ext_grid(net, 0)
    ends = [(int(rng.integers(max(0, bus - 3), bus)), bus) for bus in range(1, buses)]
    for _ in range(rng.integers(0, 3) if seed % 2 else 0):
        if (tie := tuple(sorted(rng.choice(buses, 2, replace=False).tolist()))) not in ends:
            ends.append(tie)
    count = len(ends)
    length_km = np.exp(rng.uniform(math.log(0.001), math.log(20), count))
    r_ohm_per_km, x_ohm_per_km = rng.uniform(0.08, 0.6, count), rng.uniform(0.08, 0.4, count)
    max_ka = np.where(rng.random(count) < 0.3 * (seed % 3 == 2), 0.3, UNRATED_KA)
    closed = np.arange(count) < buses - 1
    pp.create_lines_from_parameters(
        net, *np.transpose(ends), length_km, r_ohm_per_km, x_ohm_per_km, 10.0, max_ka, in_service=closed
    )
    pp.create_loads(net, range(1, buses), rng.uniform(0.02, 0.3, buses - 1), q_mvar=0.02)
    return net


def capped(study, max_mw):
    return dataclasses.replace(study, sites=tuple(dataclasses.replace(site, max_mw=max_mw) for site in study.sites))


def screened(study):
    return hcopt.screen(study, max_evaluations=150, threads=1)


@pytest.mark.parametrize("seed", range(8))
def test_a_looser_cap_or_limit_never_costs_more_than_half_a_percent(seed):
    net = unrated_net(seed)
    study = hcopt.load_study(net)
    looser = {"limits": {"vm_min_pu": 0.92, "vm_max_pu": 1.06}, "faults": {"vm_min_pu": 0.87, "vm_max_pu": 1.11}}
    ladder = [*(capped(study, max_mw) for max_mw in (1.0, 30.0, 1e3, 3e4)), study, hcopt.load_study(net, looser)]
    plans = [screened(each) for each in ladder]
    totals_mw = np.array([plan.total_mw for plan in plans])
    assert totals_mw[0] > 0
    assert (totals_mw >= 0.995 * np.maximum.accumulate(totals_mw)).all(), totals_mw
    assert_holds(study, plans[-2])
    grown = {bus: 1.01 * mw for bus, mw in plans[-2].pv_mw.items()}
    assert not hcopt.verify(study, dataclasses.replace(plans[-2], pv_mw=grown)).holds


def line_study(length_km, r_ohm_per_km, x_ohm_per_km, **sections):
    """One unrated line with a site at its end, and two very short ones beyond."""
    net = lossless_net([(0, 1, 1), (1, 2, 1), (1, 3, 1)])
    net.line[["max_i_ka", "r_ohm_per_km", "x_ohm_per_km"]] = 1e6, r_ohm_per_km, x_ohm_per_km
    net.line["length_km"] = length_km, 0.001, 0.001
    return hcopt.load_study(net, {"pv": {"sites": {1: math.inf}}, "faults": {"branches": "none"}} | sections)


def feed_in_mw(vm_pu, r_ohm, x_ohm):
    """Both powers that give this voltage at the end of a line from 20 kV: |z|² P² - 2 r v P + v (v - v0) = 0."""
    v, v0 = (20 * vm_pu) ** 2, 20**2
    return np.sort(np.roots([r_ohm**2 + x_ohm**2, -2 * r_ohm * v, v * (v - v0)]).real)


@pytest.mark.parametrize("length_km", [0.001, 0.1, 20.0])
def test_a_line_of_any_length_takes_the_textbook_power(length_km):
    expected_mw = feed_in_mw(1.05, 0.4 * length_km, 0.1 * length_km)[0]
    assert screened(line_study(length_km, 0.4, 0.1)).total_mw == pytest.approx(expected_mw, rel=3e-4)


@pytest.mark.parametrize("length_km", [0.001, 20.0])
def test_behind_a_reactance_the_lower_voltage_limit_ends_the_feed_in(length_km):
    expected_mw = feed_in_mw(0.95, 0.05 * length_km, 0.4 * length_km)[1]
    assert screened(line_study(length_km, 0.05, 0.4)).total_mw == pytest.approx(expected_mw, rel=5e-4)


def test_caps_that_do_not_bind_leave_the_split_as_it_is():
    study = hcopt.load_study(unrated_net(4))
    free = screened(study)
    assert screened(capped(study, 20 * free.total_mw)).pv_mw == pytest.approx(free.pv_mw, abs=1e-3 * free.total_mw)


def test_a_search_that_fails_says_so(monkeypatch):
    monkeypatch.setattr(Evaluator, "evaluate", lambda *_: None)
    with pytest.raises(hcopt.NoPlanError, match="the search failed"):
        hcopt.screen(hand_study(lossless_net([(0, 1, 5)]), [1.0], [1]))


def test_a_search_that_wrongly_places_nothing_says_so(monkeypatch):
    monkeypatch.setattr("hcopt.allocation.resources.site_scales_mw", lambda *_: np.zeros(1))
    with pytest.raises(hcopt.NoPlanError, match="the search failed"):
        hcopt.screen(hand_study(lossless_net([(0, 1, 5)]), [1.0], [1]))


def test_with_no_time_to_search_a_rough_plan_is_at_its_limit_and_says_what_it_is():
    plan = hcopt.screen(line_study(2.0, 0.4, 0.1), time_limit_s=0)
    assert plan.total_mw == pytest.approx(feed_in_mw(1.05, 0.8, 0.2)[0], rel=2e-3)
    assert "rule of thumb" in plan.details["notes"][0]


def test_with_no_time_for_any_plan_there_is_no_answer(monkeypatch):
    monkeypatch.setattr("hcopt.screening.as_built._OVERTIME_S", -1.0)
    with pytest.raises(hcopt.NoPlanError, match="time ran out"):
        hcopt.screen(line_study(2.0, 0.4, 0.1), time_limit_s=0)
