"""`verify` on three-phase feeders. Expected values are worked out by hand, or come from OpenDSS's own controls."""

import json
import re
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest
from hillside import BASES, HILLSIDE, NOON, SOURCE, SWITCHABLE, feeder_file, feeder_study, line, opendss_pu, plan_of

import hcopt
from hcopt.cli import main

PHASE_MW = 100 / 3  # a phase's voltage squared, over one ohm
NO_FAULTS = {"profiles": NOON, "faults": {"branches": "none"}}
TWO_OHMS = SOURCE + line("one", "head", "end", 2 + 1e-6j, amps=400) + BASES


def rules(found):
    return [breach.rule for breach in found.broken]


def figure(found):
    """The value in the first breach."""
    return float(re.search(r" is ([\d.]+) ", found.broken[0].message)[1])


def fed_mw(vm_pu):
    """What one phase feeds into two ohms, to reach that voltage."""
    return vm_pu * (vm_pu - 1) * PHASE_MW / 2


@pytest.mark.parametrize(
    ("site", "limits", "most_mw", "rule"),
    [
        ("end", {}, 3 * fed_mw(1.05), "high voltage"),
        ("end.2", {"buses": {"end": {"vm_max_pu": 1.03}}}, fed_mw(1.03), "high voltage"),
        ("end.3", {"branches": {"line one": 25}}, fed_mw(1 + 2 * 100 / (10e3 / 3**0.5)), "loading"),
        ("end", {"max_export_mw": 1.0}, 3 * fed_mw(1.02), "export"),
        ("end.1", {"voltage_change_percent": 2.5}, fed_mw(1.025), "voltage change"),
        ("end.1", {"voltage_unbalance_percent": 1}, fed_mw(1 + 0.03 / 0.99), "voltage unbalance"),
    ],
)
def test_each_limit_ends_a_plant_where_it_does_by_hand(site, limits, most_mw, rule, tmp_path):
    study = feeder_study(tmp_path, TWO_OHMS, **NO_FAULTS, limits=limits, pv={"sites": {site: 9}})
    assert hcopt.verify(study, plan_of(study, {site: most_mw})).holds
    assert rules(hcopt.verify(study, plan_of(study, {site: 1.003 * most_mw}))) == [rule]


def test_a_steep_volt_var_curve_settles_where_it_does_by_hand(tmp_path):
    """2 MW at 1.03 p.u. behind 2 + 6j ohms: 1 = (V - (RP + XQ) / V)^2 + ((XP - RQ) / V)^2 gives its Q."""
    vm, r, x, p = 1.03, 0.02, 0.06, 2.0
    squared_z, rest = r * r + x * x, vm**4 - vm**2 - 2 * vm**2 * r * p + (r * r + x * x) * p * p
    q = (vm**2 * x - (vm**4 * x * x - squared_z * rest) ** 0.5) / squared_z
    curve = [[1.029, 0.0], [1.032, 3 * q / p]]
    text, limits = SOURCE + line("one", "head", "end", 2 + 6j) + BASES, {"vm_max_pu": 1.01}
    study = feeder_study(tmp_path, text, **NO_FAULTS, limits=limits, pv={"sites": {"end": 9}, "volt_var": curve})
    assert figure(hcopt.verify(study, plan_of(study, {"end": p}))) == pytest.approx(vm, abs=1e-5)


@pytest.mark.parametrize("more", ["", "bus=d", "vlimit=121"])
def test_a_continuous_tap_is_where_opendss_puts_a_fine_one_at_the_top_of_its_band(more, tmp_path):
    text = HILLSIDE.replace("r=1 x=0.5", f"r=1 x=0.5 {more}").replace("New CapControl", "! ")
    fine = "edit transformer.reg wdg=2 numtaps=20000", "edit regcontrol.reg vreg=123 band=0.004 maxtapchange=9000"
    expected = opendss_pu(text, *fine, "new generator.new bus1=c kv=10 kw=1500 pf=1")
    limits = {"vm_max_pu": 1.2, "buses": {"b": {"vm_max_pu": 0.96}}, "existing_violations": "refuse"}
    study = feeder_study(tmp_path, text, **NO_FAULTS, limits=limits, pv={"sites": {"c": 9}})
    found = hcopt.verify(study, plan_of(study, {"c": 1.5}, study.network.open_as_built))
    assert figure(found) == pytest.approx(max(expected[f"b.{phase}"] for phase in "123"), abs=4e-5)


def test_a_regulator_that_is_fed_from_the_side_it_senses_runs_to_an_end(tmp_path):
    text = SOURCE + line("in", "head", "a", 0.1 + 0.1j) + line("tie", "head", "r", 0.1 + 0.1j, more="enabled=no")
    text += "New Transformer.reg buses=[a r] kvs=[10 10] kvas=[5000 5000] xhl=0.1\n"
    text += "New RegControl.reg transformer=reg winding=2 vreg=121.1 band=2 ptratio=48.1125\n" + BASES
    settings = {"profiles": NOON, "limits": {"existing_violations": "refuse"}, "faults": {"vm_min_pu": 0.95}}
    study = feeder_study(tmp_path, text, **settings)
    found = hcopt.verify(study, plan_of(study, {}, ["line tie"], {"line in": "line tie"}))
    assert (rules(found), found.broken[0].fault) == (["low voltage"], "line in")
    assert figure(found) == pytest.approx(1 / 1.1, abs=2e-5)


def test_an_overload_as_built_is_tolerated_only_in_its_own_direction(tmp_path):
    text = SOURCE + line("one", "head", "end", 0.01 + 0.01j, amps=50) + "New Load.l bus1=end kv=10 kw=1000 pf=1\n"
    study = feeder_study(tmp_path, text + BASES, **NO_FAULTS)
    found = hcopt.verify(study, plan_of(study, {"end": 0.05}))
    assert (found.holds, found.tolerated_states) == (True, 1)
    assert rules(hcopt.verify(study, plan_of(study, {"end": 1.9}))) == ["loading"]


@pytest.mark.parametrize(
    "settings",
    [
        {"controls": "frozen", "profiles": {"from_network": True}, "faults": {"branches": "all"}},
        {"faults": {"isolation": "switches", "pv_share": 0.8}, "pv": {"volt_var": "ieee1547-b"}},
    ],
)
def test_what_screen_plans_holds_and_one_percent_more_does_not(settings, tmp_path):
    pv = {"sites": {"d": 20, "g.3": 20, "h": 20, "m.1.2": 20, "f": 20}} | settings.get("pv", {})
    study = feeder_study(tmp_path, HILLSIDE, **settings | {"pv": pv}, switching={"branches": SWITCHABLE})
    plan = hcopt.screen(study, max_evaluations=2, threads=1)
    assert hcopt.verify(study, plan).broken == ()
    more = replace(plan, pv_mw={site: 1.01 * mw for site, mw in plan.pv_mw.items()})
    assert {"high voltage", "loading"} & set(rules(hcopt.verify(study, more)))


def test_of_a_long_horizon_the_periods_nearest_their_limits_are_replayed(tmp_path):
    periods = pd.DataFrame({"time": pd.date_range("2023-06-01", periods=96, freq="h"), "load": 1.0, "pv": 0.1})
    periods.loc[61, "pv"] = 1.0
    study = feeder_study(tmp_path, TWO_OHMS, profiles={"file": periods}, faults={"branches": "none"})
    plan = plan_of(study, {"end": 3.1 * fed_mw(1.05)})
    found = hcopt.verify(study, plan)
    assert (found.states, [breach.period for breach in found.broken]) == (48, [61])
    assert hcopt.verify(study, plan, all_periods=True).states == 96


def test_the_command_names_opendss(tmp_path, capsys):
    (plan := tmp_path / "plan.json").write_text(json.dumps({"pv_mw": {"end": 1}, "periods": [{"open": []}] * 2}))
    assert main(["verify", str(feeder_file(tmp_path, TWO_OHMS)), str(plan)]) == 0
    assert "States replayed through OpenDSS: 4." in capsys.readouterr().out


def test_the_engines_process_imports_nothing_heavy():
    code = "import sys, hcopt.verification.phases.stage; print({'pandapower', 'numba', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
