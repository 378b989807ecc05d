"""Tap changers, volt-var and the voltage change in the screen, the map and the proof."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from feeders import KV, NOON, feeder, substation
from networks import random_net
from pandapower.control import DiscreteTapControl
from regulated import RULES, features_with_transformers
from scipy.optimize import brentq
from studies import assert_holds, random_settings

import hcopt
from hcopt.allocation.active_set import OWN, ROWS, activate, empty_active_set
from hcopt.allocation.linearise import renew_rows
from hcopt.allocation.resources import Resources
from hcopt.allocation.successive_lp import move_to
from hcopt.states import CompiledStudy
from hcopt.states.evaluation import make_space
from hcopt.states.gauges import read_state
from hcopt.states.layout import NO_TIE

LOW_X = 1e-6j
REGULATED = {"tap_changer": [{"trafos": ["trafo 0"], "vm_pu": 1.02, "band_pu": 0.01}]}
STIFF = {"vk_percent": 0.001, "vkr_percent": 0.0}


def study_of(net, limits=None, pv=None, faults=None, periods=NOON, **others):
    settings = {
        "limits": {"existing_violations": "refuse"} | (limits or {}),
        "profiles": {"periods": periods},
        "pv": {"sites": {1: 30.0}} | (pv or {}),
        "faults": faults or {"branches": "none"},
    }
    return hcopt.load_study(net, settings | others)


def random_study(rule, seed, **options):
    net = random_net(seed, 6, 2, features_with_transformers(seed))
    settings = random_settings(net, seed, **options)
    RULES[rule](net, settings, np.random.default_rng(seed))
    return hcopt.load_study(net, settings)


def mw_for(vm_pu, ohms, sending_pu=1.0):
    """Injected behind a resistance."""
    return vm_pu * (vm_pu - sending_pu) * KV**2 / ohms


def sending_pu(vm_pu, ohms, injected_mva):
    return abs(vm_pu - ohms * np.conj(injected_mva) / KV**2 / vm_pu)


def assert_capacity(study, mw, limit, is_proven=True):
    """Of the one site, by the screen, the map and the proof."""
    plan = hcopt.certify(study, gap=0.005, threads=1)
    assert plan.total_mw == pytest.approx(mw, rel=3e-4)
    assert limit in {finding["limit"] for finding in plan.details["binding"]}
    assert mw * (1 - 1e-5) <= plan.upper_bound_mw <= (1.006 * mw if is_proven else 30)
    (row,) = (row for row in hcopt.capacity_map(study, threads=1).buses if row.bus == 1)
    assert row.capacity_mw == pytest.approx(mw, rel=2e-5) and row.limit.startswith(limit)
    return plan


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
def test_the_upper_edge_of_the_band_limits_the_voltage(tap_side):
    study = study_of(substation(2 + LOW_X, tap_side=tap_side), **REGULATED)
    plan = assert_capacity(study, mw_for(1.05, 2, 1.03), "high voltage")
    assert "fixed taps" not in plan.details["certificate"]["assumes"][0]


def test_the_lower_edge_of_the_band_limits_the_current():
    net = substation(1e-5 + LOW_X)
    net.line["max_i_ka"] = 3 / KV / 3**0.5
    assert_capacity(study_of(net, **REGULATED), 3 * 1.01, "loading")


@pytest.mark.parametrize(("source_pu", "busbar_pu"), [(1.0, 1 / 0.985), (1.055, 1.055 / 1.015)])
def test_a_tap_stays_at_either_end_of_its_range(source_pu, busbar_pu):
    net = substation(2 + LOW_X, tap_min=-1, tap_max=1, **STIFF)
    net.ext_grid["vm_pu"] = source_pu
    assert_capacity(study_of(net, {"vm_max_pu": 1.06}, **REGULATED), mw_for(1.06, 2, busbar_pu), "high voltage")


def test_a_plant_drives_the_tap_to_its_end():
    net = substation(1e-5 + LOW_X, vk_percent=10.0, vkr_percent=10.0, sn_mva=10.0, tap_max=1)  # 1 ohm
    assert_capacity(study_of(net, **REGULATED), mw_for(1.05, 1, 1 / 1.015), "high voltage")


def test_taps_regulate_as_built():
    net = substation(2 + LOW_X)
    pp.create_sgen(net, 1, existing_mw := mw_for(1.06, 2, 1.03))
    study = study_of(net, {"existing_violations": "tolerate"}, **REGULATED)
    assert_capacity(study, mw_for(1.061, 2, 1.03) - existing_mw, "high voltage")


def test_a_state_near_collapse_has_a_solution_only_with_its_tap_raised():
    net = substation(10 + LOW_X, load_mw=2.6, tap_pos=4)  # at 1.02 p.u. the line passes 2.601 MW
    study = study_of(net, {"existing_violations": "tolerate"}, tap_changer=[{"trafos": ["trafo 0"], "vm_pu": 1.02}])
    (low,) = hcopt.screen(study, threads=1).details["existing_violations"]
    assert low["value"] == pytest.approx(0.51 + (0.51**2 - 0.26) ** 0.5, abs=1e-5)


def test_one_of_two_transformers_holds_the_busbar_after_the_others_fault():
    changer, faults = {"trafos": ["trafo 0", "trafo 1"], "vm_pu": 1.03}, {"branches": ["trafo 0"], "vm_max_pu": 1.04}
    study = study_of(substation(2 + LOW_X, trafos=2), faults=faults, tap_changer=[changer])
    assert_capacity(study, mw_for(1.04, 2, 1.03), "high voltage")


def test_an_inverter_takes_the_q_of_its_own_voltage():
    study = study_of(feeder((0, 1, 2 + 2j, 9)), pv={"volt_var": "ieee1547-b"})
    mw = brentq(lambda mw: sending_pu(1.05, 2 + 2j, mw * (1 - 0.22j)) - 1, 0, 9)  # half way down the curve
    assert not assert_capacity(study, mw, "high voltage").periods[0].pv_q_mvar


@pytest.mark.parametrize("width_pu", [1e-2, 1e-6])
def test_a_steep_curve_holds_its_voltage_until_the_line_is_full(width_pu):
    study = study_of(feeder((0, 1, 2 + 4j, 3)), pv={"volt_var": [[1.02, 0.0], [1.02 + width_pu, -0.6]]})

    def at_full_current(mvar_per_mw):
        vm_pu = 1.02 - width_pu * mvar_per_mw / 0.6
        return vm_pu, 3 * vm_pu * (1 + 1j * mvar_per_mw) / np.hypot(1, mvar_per_mw)

    ratio = brentq(lambda ratio: sending_pu(at_full_current(ratio)[0], 2 + 4j, at_full_current(ratio)[1]) - 1, -0.6, 0)
    assert_capacity(study, at_full_current(ratio)[1].real, "loading")


def test_the_curve_acts_in_full_in_the_least_sun_and_not_at_night():
    periods = [{"time": f"{8 * t:02}:00", "load": 1, "pv": pv} for t, pv in enumerate((0, 1e-7, 0.5))]
    study = study_of(feeder((0, 1, 2 + 2j, 9)), pv={"volt_var": [[0.8, 0], [0.9, -0.5]]}, periods=periods)
    mw = brentq(lambda mw: sending_pu(0.95, 2 + 2j, -0.5j * mw) - 1, 0, 9)
    assert assert_capacity(study, mw, "low voltage").details["binding"][0]["period"] == 1


def test_the_map_stops_where_a_voltage_peaks_at_a_corner_of_the_curve():
    net = feeder((0, 2, 1 + 6j, 9), (2, 1, 3 + LOW_X, 9))  # bus 2 falls again once the plant absorbs
    pv = {"volt_var": [[1.04, 0.0], [1.05, -0.6]]}
    study = study_of(net, {"buses": {2: {"vm_max_pu": 1.006}}}, pv)
    (row,) = (row for row in hcopt.capacity_map(study, threads=1).buses if row.bus == 1)
    sent_mw = brentq(lambda mw: sending_pu(1.006, 1 + 6j, mw) - 1, 0, 1)
    assert row.capacity_mw == pytest.approx(sent_mw + 0.03 * (sent_mw / 1.006) ** 2, rel=1e-4)
    assert hcopt.verify(study, {"pv_mw": {1: 1.4}, "periods": [{"open": []}]}).holds


def test_the_voltage_change():
    study = study_of(feeder((0, 1, 2 + LOW_X, 9)), {"voltage_change_percent": 2})
    plan = assert_capacity(study, mw_for(1.02, 2), "voltage change", is_proven=False)
    assert plan.details["binding"][0]["value"] == pytest.approx(2, abs=1e-3)


def test_no_tap_has_moved_yet_when_the_pv_drops_out():
    net = substation(1e-5 + LOW_X, vk_percent=10.0, vkr_percent=10.0, sn_mva=10.0)  # 1 ohm
    study = study_of(net, {"voltage_change_percent": 2}, **REGULATED)
    assert_capacity(study, 2 * 1.01, "voltage change", is_proven=False)


def scaled(plan, factor):
    return replace(plan, pv_mw={bus: factor * mw for bus, mw in plan.pv_mw.items()})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rule", RULES)
def test_plans_of_random_networks_hold_and_are_at_their_limit(rule, seed):
    study = random_study(rule, seed, flexible=seed == 2)
    plan = hcopt.screen(study, max_evaluations=4, threads=1)
    assert_holds(study, plan)
    if any(plan.pv_mw[site.bus] < site.max_mw - 1e-6 for site in study.sites):
        roomy = replace(study, sites=tuple(replace(site, max_mw=99.0) for site in study.sites))
        assert not hcopt.verify(roomy, scaled(plan, 1.02)).holds


@pytest.mark.parametrize("seed", range(8))
def test_the_rows_slopes_are_those_of_the_power_flow(seed):
    system, periods = CompiledStudy(random_study("all", seed, flexible=True)), np.array([1])
    cases, controls = system.cases(periods), Resources(system).controls(periods)
    cases = cases.strict(np.where(np.isfinite(cases.limits.value), cases.limits.value - 0.45, np.inf))  # for many rows
    space, active = (
        make_space(cases, system.grid.graph.built[None], 0 * periods),
        empty_active_set(cases, controls, 600, 0.0),
    )
    point = np.minimum(controls.upper, 0.4) * np.random.default_rng(seed).uniform(0.2, 0.8, len(controls.upper))
    activate(active, 0, NO_TIE, 0)

    def values_at(point):
        move_to(cases, controls, point, active, space)
        renew_rows(cases, controls, space, active)
        return np.array([read_state(cases, space, active.rows[row]) for row in active.own[: active.counts[OWN]]])

    values_at(point)
    slopes = active.gradient[: active.counts[ROWS], :-1].copy()
    moves = 1e-5 * (controls.column[0, :-1, None] == np.arange(len(point)))
    changes = [values_at(point + move)[: len(slopes)] - values_at(point - move)[: len(slopes)] for move in moves]
    can_move = controls.column[0, :-1] >= 0
    expected = np.transpose(changes)[:, can_move] / 2e-5
    assert len(slopes) >= 2 and slopes[:, can_move] == pytest.approx(expected, abs=0.01 * abs(expected).max())


@pytest.mark.parametrize("start", ["tap_min", "tap_max"])
def test_a_plan_holds_under_pandapowers_stepping_controller(start):
    net = random_net(1, 6, 2, ("transformer", "taps", "magnetising", "charging"), binds="voltage")
    settings = {"profiles": {"periods": NOON}, "limits": {"existing_violations": "refuse"}}
    faults = {"branches": ["line 0", "line 2"], "vm_min_pu": 0.9, "vm_max_pu": 1.06}
    study = hcopt.load_study(net, settings | REGULATED | {"faults": faults})
    plan = hcopt.screen(study, max_evaluations=4, threads=1)
    assert {finding["limit"] for finding in plan.details["binding"]} >= {"high voltage"}
    for fault in (None, *(name for name in faults["branches"] if name not in plan.periods[0].open)):
        net, limits = hcopt.apply_plan(study, plan, fault=fault), study.faults.limits if fault else study.limits
        net.trafo["tap_pos"] = net.trafo[start]
        DiscreteTapControl(net, 0, 1.01, 1.03)
        pp.runpp(net, run_control=True, numba=False)
        assert 1.01 <= net.res_bus.vm_pu[net.trafo.lv_bus[0]] <= 1.03
        assert limits.vm_min_pu <= net.res_bus.vm_pu.min() and net.res_bus.vm_pu.max() <= limits.vm_max_pu
        assert np.nanmax([*net.res_line.loading_percent, *net.res_trafo.loading_percent]) <= 100


@pytest.mark.parametrize(
    ("rule", "name"), [("taps", "tap changers"), ("volt-var", "volt-var"), ("voltage change", "voltage change")]
)
def test_the_misocp_refuses_what_it_does_not_model(rule, name, tmp_path):
    study = random_study(rule, 0)
    for method in ("misocp", "relaxation"):
        with pytest.raises(hcopt.InputError, match=name):
            hcopt.certify(study, method=method)
    with pytest.raises(hcopt.InputError, match=name):
        hcopt.write_model(study, tmp_path / "model.lp")


def test_compare_and_the_report_follow_all_three(tmp_path):
    study = random_study("all", 1)
    full = hcopt.compare(study, max_evaluations=2, threads=1)["full"]
    assert_holds(study, full.plan)
    hcopt.write_report(study, full.plan, tmp_path / "report.html")
    assert "voltage change" in (tmp_path / "report.html").read_text(encoding="utf-8")
