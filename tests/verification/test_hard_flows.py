"""States that pandapower's own iteration gets wrong, and those that have no solution."""

import json

import numpy as np
import pandapower as pp
import pytest
from feeders import KV, NOON, feeder

import hcopt
from hcopt.cli import main
from hcopt.readers import read_plan
from hcopt.states import CompiledStudy, from_plan, snapshot, space_of
from hcopt.study import PlanPeriod
from hcopt.verification import Stage, Topologies
from hcopt.verification.solving import Solver
from hcopt.verification.staging import State


def study_of(net, faults="none"):
    settings = {"profiles": {"periods": NOON}, "faults": {"branches": faults}, "switching": {"branches": "lines"}}
    return hcopt.load_study(net, settings | {"pv": {"sites": dict.fromkeys(net.bus.index[1:2].tolist(), 1e4)}})


def rules(study, mw, opened=()):
    return [each.rule for each in hcopt.verify(study, {"pv_mw": {1: mw}, "periods": [{"open": opened}]}).broken]


def vm_pu_behind(ohms, load_mva):
    drop = np.conj(ohms) * load_mva / KV**2
    half = 0.5 - drop.real
    return np.sqrt(half + np.sqrt(half**2 - abs(drop) ** 2)) if half >= abs(drop) else None


@pytest.mark.parametrize("short_ohms", [1e-7 + 1e-7j, 1e-12 + 1e-12j, 1e-8, 1e-8j])
def test_a_very_short_line_lifts_no_limit(short_ohms):
    study = study_of(feeder((0, 2, 0.1 + 0.1j, 9), (2, 1, short_ohms, 2), loads={1: 0.5}))
    assert [rules(study, mw) for mw in (2.49, 2.52, 400)] == [[], ["loading"], ["loading"]]


@pytest.mark.parametrize("ohms", [(1, 2), (1 + 1j, 2 + 1j), (0.1 + 1j, 0.1 + 2j), (0.3 + 9j, 0.1 - 8j)])
def test_each_state_has_the_solution_that_no_load_leads_to(ohms):
    rng = np.random.default_rng(0)
    loads_mva = KV**2 / abs(sum(ohms)) * 10 ** rng.uniform(-1.5, 0.7, 48) * np.exp(2j * np.pi * rng.random(48))
    net = feeder((0, 2, ohms[0], 9), (2, 1, ohms[1], 9))
    pp.create_load(net, 1, 1.0)
    pp.create_load(net, 1, 0.0, 1.0)
    periods = [
        {"time": f"{at // 2:02}:{at % 2 * 30:02}", "load": 1, "pv": 0, "load 0": mva.real, "load 1": mva.imag}
        for at, mva in enumerate(loads_mva.tolist())
    ]
    study = hcopt.load_study(net, {"profiles": {"periods": periods}})
    solver = Solver(Stage(study, hcopt.Plan({}, (PlanPeriod(()),) * 48)))
    solutions = solver.solutions([State(period, Topologies(study).built) for period in range(48)])
    expected = [vm_pu_behind(sum(ohms), mva) for mva in loads_mva]
    assert 4 < expected.count(None) < 44
    assert [each and each.vm_pu[1] for each in solutions] == pytest.approx(expected, abs=1e-7)


def test_no_solution_with_no_fault_is_bad_input():
    study = study_of(feeder((0, 1, 1 + 1j, 9), loads={1: 450.0}))
    for mw in (0, 450, 9000):
        with pytest.raises(hcopt.InputError, match="total load then is 450 MW"):
            rules(study, mw)


def test_the_command_counts_what_it_tolerates_and_cannot_judge(tmp_path, capsys):
    net = feeder((0, 1, 0.01 + 0.01j, 4), (0, 1, 20 + 1j, 9, "tie"), loads={1: 5.0})  # too much for either at the peak
    pp.to_json(net, tmp_path / "net.json")
    period = {"open": ["line 1"], "restorations": {"line 0": "line 1"}}
    (tmp_path / "plan.json").write_text(json.dumps({"pv_mw": {"1": 1.5}, "periods": [period] * 2}))
    assert hcopt.verify(tmp_path / "net.json", tmp_path / "plan.json").unjudged == ((1, "line 0"),)
    assert main(["verify", str(tmp_path / "net.json"), str(tmp_path / "plan.json")]) == 0
    first, *others = capsys.readouterr().out.splitlines()
    assert first.endswith("holds, with existing violations tolerated in 1 state, but 1 state could not be judged.")
    assert "after a fault on line 0" in others[-1]


@pytest.mark.parametrize("kind", ["beside a coupler", "to a bus out of service", "between equal sources"])
def test_a_line_that_feeds_nothing_stays_closed(kind):
    net = feeder((0, 1, 1 + 1j, 9), (0 if kind == "between equal sources" else 1, 2, 1 + 1j, 9))
    if kind == "beside a coupler":
        pp.create_switch(net, 1, 2, "b")
    elif kind == "between equal sources":
        pp.create_ext_grid(net, 2)
    else:
        net.bus.loc[2, "in_service"] = False
    assert [rules(study_of(net), 1.0, opened) for opened in ([], ["line 1"])] == [[], ["topology"]]


def test_a_faulted_cable_is_dead_though_the_file_has_it_live_at_one_end():
    net = feeder((0, 1, 1 + 2j, 9), (0, 2, 1 + 1j, 9), (1, 2, 0.1 + 0.1j, 9))
    net.line.loc[2, "c_nf_per_km"] = 1e4
    pp.create_switch(net, 2, 2, "l", closed=False)
    study = study_of(net, ["line 2"])
    plan = {"pv_mw": {}, "periods": [{"open": ["line 1"], "restorations": {"line 2": "line 1"}}]}
    applied = hcopt.apply_plan(study, plan, fault="line 2")
    pp.runpp(applied, numba=False)
    system, periods = CompiledStudy(study), np.zeros(1, np.int64)
    (operation, ties), cases = from_plan(system, read_plan(plan, study)), system.cases(periods)
    ours = snapshot(cases, space_of(system, operation, cases, periods), 0, 0, ties[0, 1])
    assert [*applied.res_bus.vm_pu, *ours.vm_pu[1:]] == pytest.approx([1.0] * 6)  # nothing is left to draw any current


@pytest.mark.parametrize(("beyond_pu", "is_violation"), [(0.0, False), (4e-10, False), (1e-8, True)])
def test_rounding_as_built_is_no_existing_violation(beyond_pu, is_violation):
    net = feeder((0, 2, 1 + 1j, 9), (2, 1, 0.7 + 0.2j, 9))
    net.ext_grid["vm_pu"] = 1.05 + beyond_pu
    assert rules(study_of(net), 0.03) == ([] if is_violation else ["high voltage"])
    found_mw = hcopt.screen(study_of(net), threads=1).total_mw
    assert found_mw == pytest.approx(1.051e-3 * KV**2 / 1.7 * is_violation, abs=1e-3)
