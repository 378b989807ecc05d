"""Curtailment in the screen, the proofs and the report."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from certification.soundness import Audit, chained_study
from networks import random_net
from studies import assert_holds, hand_study, lossless_net, random_settings, sessions

import hcopt

SUN = [0.0, 1.0, 0.9, 0.1]
# The line carries 1 MW. A plant of c MW loses (c - 1) + (0.9 c - 1) of its 2 c, which may be a tenth.
BEST_MW = 2 / 1.7


def one_line(cap_mw=5.0, **sections):
    sites = {1: cap_mw} if cap_mw < math.inf else [1]
    study = hand_study(lossless_net([(0, 1, 1.0)]), SUN, sites, **sections)
    return replace(study, max_curtailment=0.1)


def weeks(net, days, sites, **sections):
    """Made-up weather, and a load that differs from hour to hour."""
    rng, times = np.random.default_rng(0), pd.date_range("2023-06-01", periods=24 * days, freq="h")
    sun = np.cos(2 * np.pi * (times.hour.to_numpy() - 12) / 24).clip(0) * np.repeat(rng.uniform(0.3, 1, days), 24)
    profiles = pd.DataFrame({"time": times, "load": rng.uniform(0.2, 1, len(times)), "pv": sun.round(4)})
    settings = {"profiles": {"file": profiles}, "pv": {"sites": sites, "max_curtailment": 0.05}}
    settings |= {"switching": {"mode": "fixed"}, "faults": {"branches": "none"}}
    return hcopt.load_study(net, settings | sections), profiles


def largest_mw(pv, room_mw, share):
    """By bisection: the plant that loses this share of its energy if each period takes `room_mw`."""
    low, high = 0.0, 100.0
    for _ in range(50):
        mw = (low + high) / 2
        low, high = (mw, high) if (mw * pv - room_mw).clip(lower=0).sum() <= share * mw * pv.sum() else (low, mw)
    return low


@pytest.mark.parametrize("cap_mw", [5.0, math.inf])
def test_the_screen_curtails_what_the_line_cannot_carry(cap_mw, tmp_path):
    study = one_line(cap_mw)
    plan = hcopt.screen(study, threads=1)
    assert plan.total_mw == pytest.approx(BEST_MW, rel=2e-4)
    curtailed_mw = [period.curtailed_mw.get(1, 0.0) for period in plan.periods]
    assert curtailed_mw == pytest.approx((BEST_MW * np.array(SUN) - 1).clip(0), abs=1e-3)
    assert_holds(study, plan)

    [lost] = plan.details["curtailment"]  # periods of six hours
    assert (lost["lost_mwh"], lost["lost_percent"], lost["hours"]) == pytest.approx((1.2 * BEST_MW, 10, 12), rel=2e-4)
    assert "Energy lost to curtailment: 1.412 MWh" in hcopt.describe(study, plan)
    assert hcopt.write_report(study, plan, tmp_path / "page.html") == ()
    assert "1.412 MWh in all" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_battery_takes_its_part_before_the_allowance_is_spent():
    battery = {"bus": 1, "power_mw": 1.0, "energy_mwh": 1.2, "soc_min": 0.0, "soc_max": 1.0, "soc_start": 0.0}
    study = one_line(storage=[battery | {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}])
    plan = hcopt.screen(study, threads=1)
    assert plan.total_mw == pytest.approx(2.2 / 1.7, rel=2e-4)  # 1.2 MWh are 0.2 MW for one period
    assert_holds(study, plan)


@pytest.mark.parametrize("method", ["auto", "misocp"])
def test_the_proof_bounds_the_energy_over_the_day(method):
    plan = hcopt.certify(one_line(math.inf), gap=0.002, method=method, threads=1)
    assert BEST_MW <= plan.upper_bound_mw <= 1.002 * plan.total_mw


def test_the_map_says_that_its_plants_are_never_curtailed():
    found = hcopt.capacity_map(one_line())
    assert found.capacity_mw[1] == pytest.approx(1.0, rel=1e-4)
    assert "never curtailed" in found.cautions[-1]


def test_a_long_horizon_spends_each_sites_allowance_where_its_own_line_needs_it():
    net = lossless_net([(0, 1, 1.0), (0, 2, 2.0)], loads={1: 0.8})
    study, profiles = weeks(net, 40, [1, 2])
    plan = hcopt.screen(study, threads=1)
    expected_mw = {1: largest_mw(profiles.pv, 1 + 0.8 * profiles.load, 0.05), 2: largest_mw(profiles.pv, 2, 0.05)}
    assert plan.pv_mw == pytest.approx(expected_mw, rel=3e-3)
    assert all(4.9 < site["lost_percent"] <= 5 for site in plan.details["curtailment"])
    assert_holds(study, plan)


def test_a_long_horizon_holds_with_a_battery_vehicles_and_a_power_factor():
    net = lossless_net([(0, 1, 1.0), (1, 2, 0.6)], loads={1: 0.5})
    net.load["q_mvar"] = 0.4
    flexible = {
        "storage": [{"bus": 2, "power_mw": 0.1, "energy_mwh": 0.3}],
        "ev": {"sessions": sessions([1, 2], [8, 20], [16, 13], 100.0, 50.0)},
    }
    plain, _ = weeks(net, 12, {1: 5.0, 2: 5.0})
    study = replace(weeks(net, 12, {1: 5.0, 2: 5.0}, **flexible)[0], power_factor=0.9)
    plan = hcopt.screen(study, threads=1)
    assert plan.total_mw > 1.05 * hcopt.screen(plain, threads=1).total_mw
    assert_holds(study, plan)


@pytest.mark.parametrize("seed", range(4))
def test_a_plan_of_a_random_network_holds_at_its_limit_and_gains(seed):
    net = random_net(seed, 6, 2)
    settings = random_settings(net, seed, periods=8, flexible=seed % 2)
    settings["pv"]["sites"] = dict.fromkeys(settings["pv"]["sites"], 100.0)
    firm = hcopt.load_study(net, settings)
    study = replace(firm, max_curtailment=0.05)
    plan = hcopt.screen(study, max_evaluations=10, threads=1)
    assert_holds(study, plan)
    assert plan.total_mw > 1.04 * hcopt.screen(firm, max_evaluations=10, threads=1).total_mw
    assert not hcopt.verify(study, replace(plan, pv_mw={bus: 1.01 * mw for bus, mw in plan.pv_mw.items()})).holds


def test_the_families_remove_no_power_flow_that_curtails():
    compared = Counter()
    for seed in range(4):
        study = chained_study(seed, add_rules=lambda _net, settings, _rng: settings["pv"].update(max_curtailment=0.2))
        audit = Audit(study, seed)
        for family in audit.some_families(2):
            audit.check_states(family)
            audit.check_bound(family)
        compared += audit.compared
    assert compared["rows"] > 20 and compared["families bounded"] > 3
