"""Tap changers, volt-var, curtailment, the voltage change and own limits, each against a case worked out by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import KV, NOON, feeder, substation
from pandapower.control import DiscreteTapControl
from scipy.optimize import brentq

import hcopt

LOW_X = 1e-6j
SHORT = 0.01 + 0.01j
REGULATED = {"tap_changer": [{"trafos": ["trafo 0"], "vm_pu": 1.02, "band_pu": 0.01}]}


def study_of(net, limits=None, pv=None, faults=None, periods=NOON, **others):
    settings = {
        "limits": {"existing_violations": "refuse"} | (limits or {}),
        "profiles": {"periods": periods},
        "pv": {"sites": {1: 99.0}} | (pv or {}),
        "faults": faults or {"branches": "none"},
    }
    return hcopt.load_study(net, settings | others)


def plan_of(mw, *periods):
    return {"pv_mw": {1: mw}, "periods": [{"open": []} | period for period in periods or [{}]]}


def broken(study, mw, *periods):
    return [
        (each.rule, each.fault) if each.fault else each.rule
        for each in hcopt.verify(study, plan_of(mw, *periods)).broken
    ]


def solved(study, mw, *periods, **state):
    net = hcopt.apply_plan(study, plan_of(mw, *periods), **state)
    pp.runpp(net, numba=False)
    return net


def mw_for(vm_pu, ohms, sending_pu=1.0):
    """Injected behind a resistance."""
    return vm_pu * (vm_pu - sending_pu) * KV**2 / ohms


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
def test_the_upper_edge_of_the_band_limits_pv(tap_side):
    study = study_of(substation(2 + LOW_X, tap_side=tap_side), **REGULATED)
    assert broken(study, mw_for(1.050009, 2, 1.03)) == []
    assert broken(study, mw_for(1.050011, 2, 1.03)) == ["high voltage"]
    at_edges = [solved(study, 1.0, band_edge=edge).res_bus.vm_pu[0] for edge in ("upper", "lower")]
    assert at_edges == pytest.approx([1.03, 1.01], abs=1e-8)


def test_the_lower_edge_of_the_band_limits_load():
    study = study_of(substation(2 + LOW_X, load_mw=4.0), **REGULATED)
    assert broken(study, 4.0 + mw_for(0.949991, 2, 1.01)) == []
    assert broken(study, 4.0 + mw_for(0.949989, 2, 1.01)) == ["low voltage"]


def test_a_tap_stays_at_the_end_of_its_range():
    net = solved(study_of(substation(SHORT, tap_min=-1), **REGULATED), 0.0)
    assert (net.trafo.tap_pos[0], net.res_bus.vm_pu[0]) == pytest.approx((-1, 1 / 0.985))


def test_taps_regulate_as_built_too():
    net = substation(2 + LOW_X)
    pp.create_sgen(net, 1, existing_mw := mw_for(1.06, 2, 1.03))
    study = study_of(net, {"existing_violations": "tolerate"}, **REGULATED)
    assert broken(study, mw_for(1.06099, 2, 1.03) - existing_mw) == []
    assert broken(study, mw_for(1.06103, 2, 1.03) - existing_mw) == ["high voltage"]


def test_a_state_that_has_a_solution_only_with_its_tap_raised():
    net = substation(10 + LOW_X, load_mw=2.55, tap_pos=4)  # at 1.01 p.u. the line passes 2.55025 MW
    study = study_of(net, {"vm_min_pu": 0.5}, tap_changer=[{"trafos": ["trafo 0"], "vm_pu": 1.02}])
    assert broken(study, 0.0) == []
    assert solved(study, 0.0).res_bus.vm_pu[0] == pytest.approx(1.02)


def test_transformers_move_together_and_one_holds_the_busbar_after_the_others_fault():
    changer = {"trafos": ["trafo 0", "trafo 1"], "vm_pu": 1.03}
    study = study_of(
        substation(2 + LOW_X, trafos=2), faults={"branches": ["trafo 0"], "vm_max_pu": 1.04}, tap_changer=[changer]
    )
    assert np.ptp(solved(study, 1.0).trafo.tap_pos) == 0
    assert broken(study, mw_for(1.040009, 2, 1.03)) == []
    assert broken(study, mw_for(1.040011, 2, 1.03)) == [("high voltage", "trafo 0")]


@pytest.mark.parametrize("start", [-9, 9])
def test_a_plan_at_its_limit_holds_under_a_stepped_controller(start):
    study, mw = study_of(substation(2 + LOW_X), **REGULATED), mw_for(1.05, 2, 1.03)
    assert broken(study, mw) == []
    net = hcopt.apply_plan(study, plan_of(mw))
    net.trafo["tap_pos"] = start
    DiscreteTapControl(net, 0, 1.01, 1.03)
    pp.runpp(net, run_control=True, numba=False)
    assert net.res_bus.vm_pu[0] > 1.01 and net.res_bus.vm_pu.max() <= 1.05


def sending_pu(vm_pu, ohms, injected_mva):
    return abs(vm_pu - ohms * np.conj(injected_mva) / KV**2 / vm_pu)


def test_an_inverter_takes_the_q_of_its_own_voltage():
    study = study_of(feeder((0, 1, 2 + 2j, 99)), pv={"volt_var": "ieee1547-b"})
    mw = brentq(lambda mw: sending_pu(1.05, 2 + 2j, mw * (1 - 0.22j)) - 1, 0, 9)  # half way down the curve
    assert solved(study, mw).sgen.q_mvar[0] == pytest.approx(-0.22 * mw)
    assert (broken(study, mw), broken(study, 1.001 * mw)) == ([], ["high voltage"])
    assert broken(study, 1.0, {"pv_q_mvar": {1: -0.1}}) == ["reactive power"]


@pytest.mark.parametrize("width_pu", [1e-2, 1e-4, 1e-6])
def test_steep_curves_settle_beside_a_tap_changer(width_pu):
    net = substation(1 + 2j)
    for bus in range(3, 7):
        pp.create_bus(net, KV)
        pp.create_line_from_parameters(net, 1 if bus == 3 else bus - 1, bus, 1.0, 0.3, 0.4, 0.0, 9.0)
    curve, plants = [[1.04, 0.6], [1.04 + width_pu, -0.6]], dict.fromkeys((1, 3, 4, 5, 6), 0.5)
    study = study_of(net, pv={"volt_var": curve, "sites": plants}, **REGULATED)
    net = hcopt.apply_plan(study, {"pv_mw": plants, "periods": [{"open": []}]})
    pp.runpp(net, numba=False, tolerance_mva=1e-11)
    vm_pu = net.res_bus.vm_pu[list(plants)].to_numpy()
    most, least = (0.5 * np.interp(vm_pu + error_pu, *np.transpose(curve)) for error_pu in (-1e-8, 1e-8))
    assert (least <= net.sgen.q_mvar).all() and (net.sgen.q_mvar <= most).all()
    assert net.sgen.q_mvar.abs().min() < 0.3 and net.res_bus.vm_pu[0] == pytest.approx(1.03, abs=1e-8)


def test_the_curve_rests_at_night_and_is_shared_after_a_fault():
    net = feeder((0, 1, SHORT, 9), (0, 1, SHORT, 9))
    periods = [{"time": "00:00", "load": 1, "pv": 0}, {"time": "12:00", "load": 1, "pv": 0.1}]
    study = study_of(net, pv={"volt_var": [[0.8, 0], [0.9, -0.3]]}, faults={"pv_share": 0.5}, periods=periods)
    states = [{"period": 0}, {"period": 1}, {"period": 1, "fault": "line 0"}]
    assert [solved(study, 2.0, {}, {}, **state).sgen.q_mvar[0] for state in states] == pytest.approx([0, -0.6, -0.3])


def test_curtailment_lets_a_larger_plant_through_a_line():
    periods = [{"time": "00:00", "load": 1, "pv": 0.5}, {"time": "12:00", "load": 1, "pv": 1}]
    net = feeder((0, 1, 1e-4 + LOW_X, 1.7), (0, 1, 1e-4 + LOW_X, 1.7))
    study = study_of(net, pv={"max_curtailment": 0.1}, faults={"branches": ["line 0"]}, periods=periods)

    def cut(*mw):
        return broken(study, 2.0, *({"curtailed_mw": {1: each}} for each in mw))

    assert cut(0, 0.3) == []  # a tenth of 1 + 2 MW
    assert cut(0, 0.299) == [("loading", "line 0")]
    assert cut(0.001, 0.3) == cut(-0.1, 0.4) == ["curtailment"]
    assert cut(1.1, 0.3) == ["curtailment"] * 2
    assert broken(study_of(net), 1.0, {"curtailed_mw": {1: 0.001}}) == ["curtailment"]


def test_the_power_factor_counts_from_what_is_fed_in():
    study = study_of(feeder((0, 1, SHORT, 9)), pv={"max_curtailment": 0.5, "power_factor": 0.8})
    found = [broken(study, 2.0, {"curtailed_mw": {1: 1.0}, "pv_q_mvar": {1: q}}) for q in (0.75, 0.76)]
    assert found == [[], ["reactive power"]]


def test_the_voltage_change():
    study = study_of(feeder((0, 1, 2 + LOW_X, 99)), {"voltage_change_percent": 2})
    assert (broken(study, mw_for(1.020009, 2)), broken(study, mw_for(1.020011, 2))) == ([], ["voltage change"])


def test_no_tap_has_moved_yet_when_pv_drops_out():
    net = substation(1e-4 + LOW_X, vk_percent=10.0, vkr_percent=10.0, sn_mva=10.0)  # 1 ohm
    study = study_of(net, {"voltage_change_percent": 2}, tap_changer=[{"trafos": ["trafo 0"], "vm_pu": 1.0}])
    assert (broken(study, 1.99), broken(study, 2.01)) == ([], ["voltage change"])


@pytest.mark.parametrize(
    "limits",
    [
        {"buses": {1: {"vm_max_pu": 1.03}}},
        {"levels": {"10": {"vm_max_pu": 1.03}}},
        {"from_network": True},
        {"from_network": True, "levels": {10: {"vm_max_pu": 1.01}}, "buses": {1: {"vm_max_pu": 1.03}}},
    ],
)
def test_a_bus_with_a_limit_of_its_own(limits):
    net = feeder((0, 1, 2 + LOW_X, 99))
    net.bus["max_vm_pu"] = 1.03 if "from_network" in limits else 1.0
    study = study_of(net, limits)
    assert broken(study, mw_for(1.030009, 2)) == []
    (breach,) = hcopt.verify(study, plan_of(mw_for(1.031, 2))).broken
    assert breach.message == "high voltage at bus 1 is 1.03100 p.u., and 1.03000 p.u. is the limit"


def test_a_branch_with_limits_of_its_own():
    net = feeder((0, 1, 1e-4 + LOW_X, 1), (0, 1, 1e-4 + LOW_X, 1))
    study = study_of(net, {"branches": {"line 1": 80}}, faults={"branches": ["line 0"]})
    assert (broken(study, 0.8), broken(study, 0.81)) == ([], [("loading", "line 0")])
    study = study_of(
        net, {"branches": {"line 1": 80}}, faults={"branches": ["line 0"], "branch_limits": {"line 1": 170}}
    )
    assert (broken(study, 1.6), broken(study, 1.61)) == ([], ["loading"])


def test_the_export_is_of_all_feeders_and_rises_when_a_fault_sheds_load():
    net = feeder((0, 1, 1e-4 + LOW_X, 9), (0, 2, 1e-4 + LOW_X, 9), loads={0: 0.5, 2: 1.0})
    assert [broken(study_of(net, {"max_export_mw": 2}), mw) for mw in (3.5, 3.501)] == [[], ["export"]]
    study = study_of(net, {"max_export_mw": 2}, faults={"branches": "lines"})
    assert [broken(study, mw) for mw in (2.5, 2.501)] == [[], [("export", "line 1")]]


def test_each_source_has_its_own_export_and_an_existing_one_is_tolerated():
    net = feeder((0, 1, 1e-4 + LOW_X, 9), (2, 3, 1e-4 + LOW_X, 9))
    pp.create_gen(net, 2, 0.0, slack=True)
    pp.create_sgen(net, 3, 3.0)
    assert broken(study_of(net, {"max_export_mw": 2}), 0.0) == ["export"]
    study = study_of(net, {"max_export_mw": 2, "existing_violations": "tolerate"})
    assert (broken(study, 2.0), broken(study, 2.01)) == ([], ["export"])


def test_of_a_long_horizon_the_period_that_feeds_in_most_is_replayed():
    profile = pd.DataFrame({"time": pd.date_range("2023-06-01", periods=480, freq="h"), "load": 1.0, "pv": 1.0})
    settings = {"profiles": {"file": profile}, "pv": {"max_curtailment": 0.5}, "faults": {"branches": "none"}}
    study = hcopt.load_study(feeder((0, 1, SHORT, 1), loads={1: 0.0}), settings)
    periods = [{"curtailed_mw": {1: 0.5 * (period != 333)}} for period in range(480)]
    found = hcopt.verify(study, plan_of(1.4, *periods))
    assert ([breach.period for breach in found.broken], found.complete) == ([333], False)
