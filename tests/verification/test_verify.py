import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import KV, NOON, feeder
from networks import FEATURES, random_net

import hcopt
from hcopt.cli import main
from hcopt.verification import Stage, Topologies
from hcopt.verification.solving import Solver
from hcopt.verification.staging import planned_state

LOW_X = 1e-6j
SHORT = 0.01 + 0.01j


def study_of(net, periods=NOON, faults="none", **settings):
    sites = {"sites": dict.fromkeys(net.bus.index[1:].tolist(), 99.0)}
    return hcopt.load_study(
        net, {"profiles": {"periods": periods}, "faults": {"branches": faults}, "pv": sites} | settings
    )


def broken(study, pv_mw=None, opened=(), restorations=None):
    period = {"open": list(opened), "restorations": restorations or {}}
    found = hcopt.verify(study, {"pv_mw": pv_mw or {}, "periods": [period] * len(study.horizon)})
    assert found.holds == (not found.broken)
    return [(breach.rule, breach.fault) for breach in found.broken]


def mw_for(vm_pu, ohms):
    return vm_pu * (vm_pu - 1) * KV**2 / ohms


def test_a_limit_may_be_missed_by_rounding_and_no_more():
    study = study_of(feeder((0, 1, 2 + LOW_X, 99), (0, 2, 1e-4 + LOW_X, 2)))
    assert broken(study, {1: mw_for(1.050009, 2), 2: 2 * 1.00009}) == []
    assert broken(study, {1: mw_for(1.050011, 2)}) == [("high voltage", None)]
    assert broken(study, {2: 2 * 1.00012}) == [("loading", None)]


def test_an_existing_voltage_may_get_worse_by_a_thousandth():
    net = feeder((0, 1, 2 + LOW_X, 99))
    pp.create_sgen(net, 1, existing_mw := mw_for(1.06, 2))
    assert broken(study_of(net), {1: mw_for(1.06099, 2) - existing_mw}) == []
    assert broken(study_of(net), {1: mw_for(1.06103, 2) - existing_mw}) == [("high voltage", None)]
    assert broken(study_of(net, limits={"existing_violations": "refuse"})) == [("high voltage", None)]


def test_an_overload_is_tolerated_in_its_own_direction_only():
    study = study_of(feeder((0, 1, SHORT, 1), loads={1: 2.0}))
    assert broken(study, {1: 0.5}) == []
    assert broken(study, {1: 3.5}) == [("loading", None)]


def test_only_the_best_restoration_as_built_is_tolerated():
    net = feeder((0, 1, SHORT, 9), (0, 1, SHORT, 1.5, "tie"), (0, 1, SHORT, 1.0, "tie"), loads={1: 2.0})
    study, ties = study_of(net, faults="lines"), ("line 1", "line 2")
    assert broken(study, {}, ties, {"line 0": "line 1"}) == []
    assert broken(study, {}, ties, {"line 0": "line 2"}) == [("loading", "line 0")]


def test_a_state_unsolved_as_built_keeps_only_its_upper_voltage():
    net = feeder((0, 1, SHORT, 9), (0, 1, 10 + LOW_X, 1, "tie"), loads={1: 5.0})  # the tie passes 2.5 MW at the most
    study, switching = study_of(net, faults="lines"), (["line 1"], {"line 0": "line 1"})
    assert broken(study, {}, *switching) == broken(study, {1: 3.0}, *switching) == []
    assert broken(study, {1: 6.2}, *switching) == [("high voltage", "line 0")]
    strict = study_of(net, faults="lines", limits={"existing_violations": "refuse"})
    assert broken(strict, {}, *switching) == [("no solution", "line 0")]


def test_one_state_without_a_solution_hides_no_other():
    lines = [(0, bus, SHORT, 9) for bus in range(1, 8)] + [(0, 1, 100 + 100j, 9, "tie"), (0, 7, SHORT, 1, "tie")]
    study = study_of(feeder(*lines, loads={1: 1.0, 7: 2.0}), faults="lines", limits={"existing_violations": "refuse"})
    found = broken(study, {}, ("line 7", "line 8"), {"line 0": "line 7", "line 6": "line 8"})
    assert found == [("no solution", "line 0"), ("loading", "line 6")]


@pytest.mark.parametrize("as_one_row", [True, False])
def test_parallel_circuits_fault_singly(as_one_row):
    net = feeder(*[(0, 1, SHORT, 1)] * (1 if as_one_row else 2))
    net.line["parallel"] = 2 if as_one_row else 1
    study = study_of(net, faults=["line 0"])
    assert broken(study, {1: 0.9}) == []
    assert broken(study, {1: 1.1}) == [("loading", "line 0")]


def test_tripped_pv_does_not_count_after_a_fault():
    net = feeder((0, 1, SHORT, 9), (0, 1, SHORT, 1, "tie"))
    for pv_share, expected in (0.4, []), (0.6, [("loading", "line 0")]):
        study = hcopt.load_study(net, {"pv": {"sites": {1: 9}}, "faults": {"pv_share": pv_share}})
        assert broken(study, {1: 2.0}, ["line 1"], {"line 0": "line 1"})[:1] == expected


def test_a_three_winding_transformer_is_loaded_and_faults_whole():
    net = pp.create_empty_network()
    high, medium, low = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_gen(net, high, 0.0, slack=True)
    pp.create_transformer3w(net, high, medium, low, "63/25/38 MVA 110/20/10 kV")
    study = study_of(net, faults="all")
    assert broken(study, {medium: 24.0}) == []
    assert broken(study, {medium: 26.0}) == [("loading", None)]
    faulted = hcopt.apply_plan(study, {"pv_mw": {}, "periods": [{"open": []}]}, fault="trafo3w 0")
    assert not faulted.trafo3w.in_service[0]


@pytest.mark.parametrize("seed", range(3))
def test_stacked_states_are_solved_as_each_is_alone(seed):
    study = hcopt.load_study(random_net(seed, features=FEATURES), {"faults": {"branches": "all"}})
    plan = hcopt.screen(study, max_evaluations=3, threads=1)
    assert hcopt.verify(study, plan).holds
    assert not hcopt.verify(study, hcopt.Plan({b: 1.01 * mw for b, mw in plan.pv_mw.items()}, plan.periods)).holds
    assert_solved_as_alone(study, plan, slice(seed, None, 3))


@pytest.mark.parametrize("seed", range(3))
def test_feeders_that_a_fault_leaves_alone_keep_their_power_flow(seed):
    features = ("sources", "charging", "line_switches", "open_couplers", "closed_couplers", "low_voltage", "shuffled")
    net = random_net(seed, buses=14, ties=3, features=features)
    settings = {"faults": {"branches": "all", "pv_share": 0.5}, "switching": {"branches": "all"}, "pv": {"max_mw": 9}}
    study = hcopt.load_study(net, settings)
    assert_solved_as_alone(study, hcopt.screen(study, max_evaluations=3, threads=1), slice(None))


def test_a_fault_does_not_hide_another_feeder_without_a_solution():
    net = feeder((0, 1, 10 + LOW_X, 9), (0, 2, SHORT, 9), loads={1: 5.0})  # 2.5 MW at the most can reach it
    study = study_of(net, faults="lines", limits={"existing_violations": "refuse"})
    assert broken(study) == [("no solution", None), ("no solution", "line 1")]


def assert_solved_as_alone(study, plan, some_faults):
    topologies = Topologies(study)
    opened = topologies.of(plan.periods[0])
    faults = list(topologies.restorations(opened))[some_faults]
    solutions = Solver(Stage(study, plan)).solutions([planned_state(study, plan, 0, opened, each) for each in faults])
    for fault, solution in zip(faults, solutions, strict=True):
        net = hcopt.apply_plan(study, plan, 0, fault)
        pp.runpp(net, init="dc", numba=False)
        loading = np.concatenate([net[f"res_{kind}"].loading_percent for kind in ("line", "trafo", "trafo3w")])
        np.testing.assert_allclose(solution.vm_pu, net.res_bus.vm_pu, atol=1e-6)
        np.testing.assert_allclose(*np.nan_to_num([solution.loading_percent, loading]), atol=1e-3)  # idle: 0 or NaN


def test_a_plan_is_applied_to_a_copy_of_the_net():
    net = feeder((0, 1, SHORT, 9), (0, 1, SHORT, 9, "tie"), loads={1: 2.0})
    periods = [{"time": "06:00", "load": 1, "pv": 0}, {"time": "12:00", "load": 0.25, "pv": 0.5}]
    study = study_of(net, periods, "lines")
    plan = {"pv_mw": {1: 3.0}, "periods": [{"open": ["line 1"], "restorations": {"line 0": "line 1"}}] * 2}
    applied = hcopt.apply_plan(study, plan, "12:00", "line 0")
    pp.runpp(applied, numba=False)
    assert applied.line.in_service.tolist() == [False, True]
    assert applied.res_ext_grid.p_mw[0] == pytest.approx(0.5 - 1.5, abs=1e-3)
    assert study.network.net.sgen.empty and net.line.in_service.tolist() == [True, False]
    for arguments, cause in ((2,), "0 to 1"), ((0, "line 1"), "is open"), ((0, "line 9"), "not among"):
        with pytest.raises(hcopt.InputError, match=cause):
            hcopt.apply_plan(study, plan, *arguments)


def test_of_a_long_horizon_the_nearest_periods_and_a_sample_are_replayed():
    times = pd.date_range("2023-06-01", periods=240, freq="h")
    profile = pd.DataFrame({"time": times, "load": 1.0, "pv": 1.0})
    profile.loc[173, ["load", "pv"]] = 0.0, 0.9
    net = feeder((0, 1, 2 + LOW_X, 99), loads={1: 1.0})
    study = hcopt.load_study(net, {"profiles": {"file": profile}, "faults": {"branches": "none"}})
    plan = {"pv_mw": {1: 3.0}, "periods": [{"open": []}] * 240}
    sampled, other, whole = (hcopt.verify(study, plan, **how) for how in ({}, {"seed": 1}, {"all_periods": True}))
    assert [[breach.period for breach in each.broken] for each in (sampled, other, whole)] == [[173]] * 3
    assert (sampled.states, sampled.complete, whole.states, whole.complete) == (48, False, 240, True)
    assert other.replayed_periods != sampled.replayed_periods == hcopt.verify(study, plan).replayed_periods


def test_the_command_exits_by_the_verdict(tmp_path, capsys):
    pp.to_json(feeder((0, 1, 2 + LOW_X, 99), loads={1: 0.0}), tmp_path / "net.json")

    def run(mw, periods=2, *flags):
        (tmp_path / "plan.json").write_text(json.dumps({"pv_mw": {"1": mw}, "periods": [{"open": []}] * periods}))
        return main(["verify", str(tmp_path / "net.json"), str(tmp_path / "plan.json"), *flags])

    assert (run(2.6), run(mw_for(1.06, 2)), run(2.6, 3)) == (0, 1, 2)
    assert "period 0: high voltage at bus 1 is 1.06000 p.u., and 1.05000 p.u. is the limit" in capsys.readouterr().out
    assert run(3.0, 2, "--json") == 1
    assert json.loads(capsys.readouterr().out)["broken"][0]["rule"] == "high voltage"
