"""Plans for feeders. `verify` replays them through OpenDSS, and shares nothing with the search."""

import itertools
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from bare_engine import BareEngine
from scipy.optimize import minimize
from unbalanced import TWO_LATERALS, random_feeder

import hcopt
from hcopt.api.batch import _prepare, _solve
from hcopt.cli import main
from hcopt.readers.feeders import settling

SITES = {"a4": 5.0, "114.2": 0.6, "b3": 5.0}
RULES = {
    "frozen": {"controls": "frozen"},
    "regulating": {},
    "volt-var": {"pv": {"volt_var": "ieee1547-b"}, "faults": {"pv_share": 0.7}},
    "sections": {"faults": {"isolation": "switches"}, "switching": {"branches": "switched"}},
    "change and unbalance": {"limits": {"voltage_change_percent": 1.5, "voltage_unbalance_percent": 1.0}},
    "a lost phase": {"controls": "frozen", "faults": {"branches": "all"}},
}


def larger(plan, factor):
    return replace(plan, pv_mw={site: factor * mw for site, mw in plan.pv_mw.items()})


@pytest.mark.parametrize(("rule", "seed"), [(rule, 400 + 2 * at + n) for at, rule in enumerate(RULES) for n in (0, 1)])
def test_a_plan_holds_in_opendss_and_is_at_its_limit(master, rule, seed):
    keys = RULES[rule] | {"pv": {"sites": ["n4", "n5.1", "n12", "n13"], **RULES[rule].get("pv", {})}}
    study = hcopt.load_study(master(random_feeder(seed, is_smooth=True)), keys)
    plan = hcopt.screen(study, max_evaluations=6)
    assert plan.total_mw >= plan.details["search"]["as_built_mw"] > 0 and plan.details["binding"]
    assert hcopt.verify(study, plan).broken == ()
    assert not hcopt.verify(study, larger(plan, 1.03)).holds  # 1 % of a tolerated 0.001 p.u. is only rounding


def best_in_opendss(path, opened):
    """By SLSQP, with no faults."""
    engine = BareEngine(path).settle(0.3)
    for name in ("line sa", "line sb", "line tie"):
        engine.switch(name, closed=name != opened)
    for site in SITES:
        engine.add_plant(site)

    def room(mw):
        engine.feed(*mw).solve()
        return np.append(
            10 * (1.05 - abs(np.array([*engine.voltages_pu().values()]))), 1 - np.array([*engine.loadings().values()])
        )

    bounds, constraint = [(0, cap) for cap in SITES.values()], {"type": "ineq", "fun": room}
    return -minimize(
        lambda mw: -mw.sum(), np.full(3, 0.3), bounds=bounds, constraints=constraint, options={"eps": 1e-4}
    ).fun


def test_the_plan_is_the_best_of_every_topology(master):
    study = hcopt.load_study(path := master(TWO_LATERALS), {"pv": {"sites": SITES}, "faults": {"branches": "none"}})
    plan, best_mw = (
        hcopt.screen(study),
        {name: best_in_opendss(path, name) for name in ("line sa", "line sb", "line tie")},
    )
    assert plan.details["search"]["exhaustive"] and hcopt.inspect(study).topologies == 3
    assert plan.details["search"]["as_built_mw"] == pytest.approx(best_mw["line tie"], rel=5e-4)
    assert plan.total_mw == pytest.approx(max(best_mw.values()), rel=5e-4)
    assert best_mw[plan.periods[0].open[0]] == pytest.approx(plan.total_mw, rel=5e-4)


def test_a_single_phase_tie_restores_only_a_single_phase(master):
    path = master(TWO_LATERALS + "New Line.thin bus1=114.2 bus2=b3.2 phases=1 linecode=one enabled=no")
    study = hcopt.load_study(path, {"pv": {"sites": SITES}, "switching": {"mode": "fixed", "branches": ["line thin"]}})
    plan = hcopt.screen(study)
    assert plan.periods[0].restorations == {"line spur": "line thin"}
    # The loop of the thin tie has six lines, and only the spur and the tie itself may be the open one.
    lines = ["line a1", "line a2", "line spur", "line b1", "line sb", "line b3", "line thin"]
    assert hcopt.inspect(hcopt.load_study(path, {"switching": {"branches": lines}})).topologies == 2


def test_a_section_may_need_two_ties(master):
    more = """
        New Line.sc bus1=a2 bus2=c1 switch=yes
        New Load.c1 bus1=c1 kv=12.47 kw=100
        New Line.other bus1=c1 bus2=b1 switch=yes enabled=no
        New Fuse.head MonitoredObj=Line.a1
        CalcVoltageBases
    """
    keys = {"pv": {"sites": SITES}, "switching": {"mode": "fixed"}, "faults": {"isolation": "switches"}}
    plan = hcopt.screen(study := hcopt.load_study(master(TWO_LATERALS + more), keys))
    assert set(plan.periods[0].restorations["line a2"]) == {"line tie", "line other"}
    order = next(order for order in plan.details["switching_orders"] if "line a2" in order["faults"])
    assert (order["faults"], order["open"]) == (["line a2", "line spur"], ["line a1", "line sa", "line sc"])
    assert plan.to_dict()["format"] == 2 and hcopt.verify(study, plan).holds


def test_max_changes_and_a_seed_are_kept(master):
    keys = {"pv": {"sites": ["n10", "n13"]}, "switching": {"branches": "lines", "max_changes": 2}}
    study = hcopt.load_study(master(random_feeder(4)), keys)
    plan, again = (hcopt.screen(study, max_evaluations=8, seed=3, threads=threads) for threads in (1, 2))
    assert plan.to_json() == again.to_json() and plan.details["search"]["evaluations"] == 8
    assert len(set(plan.periods[0].open) ^ set(study.network.open_as_built)) <= 2


def test_with_no_time_at_all_a_plan_still_holds(master):
    study = hcopt.load_study(master(random_feeder(6, is_smooth=True)))
    plan = hcopt.screen(study, time_limit_s=1e-6)
    assert plan.total_mw > 0 and hcopt.verify(study, plan).holds


def test_a_plan_holds_in_every_period_of_a_day(master):
    periods = [
        {"time": f"{hour:02}:00", "load": 0.3 + 0.05 * (hour % 7), "pv": max(0, 1 - abs(hour - 13) / 6)}
        for hour in range(0, 24, 2)
    ]
    study = hcopt.load_study(
        master(random_feeder(9, is_smooth=True)), {"profiles": {"periods": periods}, "controls": "frozen"}
    )
    plan = hcopt.screen(study, max_evaluations=2)
    assert hcopt.verify(study, plan).holds and not hcopt.verify(study, larger(plan, 1.01)).holds


def test_compare_writes_studies_that_read_back(master, tmp_path):
    master(TWO_LATERALS)
    sites = ", ".join(f'"{site}" = {mw}' for site, mw in SITES.items())
    text, out = f'network = "master.dss"\ncontrols = "frozen"\n[pv]\nsites = {{ {sites} }}\n', tmp_path / "out"
    text += "[limits]\nvoltage_unbalance_percent = 2"
    (tmp_path / "study.toml").write_text(text)
    assert main(["compare", str(tmp_path / "study.toml"), "--out", str(out)]) == 0
    order = ("no-switching", "full", "no-faults")
    totals_mw = [json.loads((out / f"{name}.json").read_text())["total_mw"] for name in order]
    assert all(less <= more for less, more in itertools.pairwise(totals_mw)) and totals_mw[0] < totals_mw[-1]
    for name in order:
        study = hcopt.load_study(out / f"{name}.toml")
        assert (study.controls, study.unbalance_percent, [site.bus for site in study.sites]) == (
            "frozen",
            (2, 2),
            [*SITES],
        )
        assert hcopt.verify(study, out / f"{name}.json").holds


def test_a_worker_of_a_batch_needs_neither_the_files_nor_opendss(master, tmp_path, monkeypatch):
    periods = [{"time": f"{hour}:00", "load": hour / 30, "pv": 1} for hour in range(10, 16)]
    study = hcopt.load_study(path := master(TWO_LATERALS), {"profiles": {"periods": periods}})
    job = _prepare("one", pickle.loads(pickle.dumps(study)), tmp_path, {"max_evaluations": 1})
    expected_mw = hcopt.screen(study, max_evaluations=1).total_mw
    path.unlink()
    monkeypatch.setattr(settling, "Engine", None)
    assert _solve(job)[0] == pytest.approx(expected_mw)


def test_what_is_for_balanced_networks_refuses_a_feeder(master, tmp_path, capsys):
    path = str(master(TWO_LATERALS))
    assert main(["certify", path, "--out", str(tmp_path / "plan.json")]) == 2
    assert "need not hold phase by phase" in capsys.readouterr().err and not (tmp_path / "plan.json").exists()
    for call in (
        lambda: hcopt.write_model(path, tmp_path / "model.lp"),
        lambda: hcopt.apply_plan(path, {"pv_mw": {}}),
        lambda: hcopt.bench([path]),
        lambda: hcopt.screen(path, ranker="learned"),
    ):
        with pytest.raises(hcopt.InputError, match=r"three-phase"):
            call()


def test_with_no_sun_only_the_caps_limit_a_plan(master):
    night = {"profiles": {"periods": [{"time": "22:00", "load": 0.5, "pv": 0}]}}
    assert hcopt.screen(hcopt.load_study(master(TWO_LATERALS), night | {"pv": {"sites": SITES}})).pv_mw == SITES
    for command in (hcopt.screen, hcopt.sample):
        with pytest.raises(hcopt.InputError, match="nothing limits the new PV"):
            command(hcopt.load_study(master(TWO_LATERALS), night))


def test_a_sample_can_take_the_switching_of_a_plan(master):
    study = hcopt.load_study(master(TWO_LATERALS), {"pv": {"sites": SITES}, "faults": {"branches": "none"}})
    periods = [{"open": ["line sa"]}] * 2
    draw = hcopt.sample(study, draws=1, plan={"pv_mw": {}, "periods": periods}).pv_mw[0]
    assert hcopt.verify(study, {"pv_mw": draw, "periods": periods}).holds
    assert draw != pytest.approx(hcopt.sample(study, draws=1).pv_mw[0], rel=0.01)
    with pytest.raises(hcopt.InputError, match="do not feed every phase with no loop"):
        hcopt.sample(study, plan={"pv_mw": {}, "periods": [{"open": []}] * 2})
