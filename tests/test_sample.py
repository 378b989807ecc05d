"""Random deployments: each holds in pandapower, and a little more does not."""

import json
import signal
from dataclasses import replace

import numpy as np
import pytest
from feeders import feeder
from networks import random_net
from regulated import RULES, features_with_transformers
from scipy.optimize import brentq
from studies import hand_study, lossless_net, random_settings
from switchgear import sectioned_study
from test_own_limits import draw_limits
from test_regulation import sending_pu, study_of

import hcopt
from hcopt.cli import main
from hcopt.screening.as_built import operation_as_built
from hcopt.states import CompiledStudy, check, to_plan

NOON = "example:ieee33-noon"


def as_plan(study, pv_mw):
    """As built, with the best ties."""
    system = CompiledStudy(study)
    operation = operation_as_built(system, np.array(list(pv_mw.values())))
    return to_plan(system, operation, check(system, operation).tie)


def test_each_draw_fills_the_first_line_that_its_shares_overload():
    net = lossless_net([(0, 1, 4.0), (1, 2, 3.0), (1, 3, 2.5)])
    found = hcopt.sample(hand_study(net, [0.5, 0.0], [2, 3]), draws=60)
    shares = np.array([list(each.values()) for each in found.pv_mw]) / np.array(found.totals_mw)[:, None]
    room_mw = 2 * np.column_stack([np.full(60, 4.0), [3.0, 2.5] / shares])
    assert found.totals_mw == pytest.approx(room_mw.min(axis=1), rel=1e-4)
    assert found.limits == tuple(f"loading at line {line}" for line in room_mw.argmin(axis=1))
    assert len(found.causes) == 3 and set(found.periods) == {0} and set(found.faults) == {None}


def test_weights_are_uniform_up_to_the_cap_and_a_site_stops_there():
    net = lossless_net([(0, 1, 0.1), (1, 2, 9.0)])
    sizes = np.array([list(each.values()) for each in hcopt.sample(hand_study(net, [1.0], {1: 1, 2: 3})).pv_mw])
    assert np.mean(sizes[:, 0] > sizes[:, 1]) == pytest.approx(1 / 6, abs=0.03)
    net.line["max_i_ka"] *= 35
    found = hcopt.sample(hand_study(net, [1.0], {1: 1, 2: 3}), draws=40)
    assert found.totals_mw == pytest.approx([3.5] * 40, rel=1e-4)
    assert {tuple(np.isclose(list(each.values()), [1, 3])) for each in found.pv_mw} >= {(True, False), (False, True)}
    roomy = hcopt.sample(hand_study(net, [1.0], {1: 1, 2: 2}), draws=5)
    assert (roomy.totals_mw, roomy.causes) == ((3.0,) * 5, [("none: every site is at its cap", None, 5)])


@pytest.mark.parametrize("cap_mw", [5.0, 100.0])
def test_it_stops_where_a_voltage_first_breaks_its_limit_though_more_would_hold_again(cap_mw):
    study = study_of(feeder((0, 1, 3 + 10j, 99)), {"vm_max_pu": 1.04}, {"sites": {1: cap_mw}})
    first_mw = brentq(lambda mw: sending_pu(1.04, 3 + 10j, mw) - 1, 0, 3)
    assert hcopt.verify(study, as_plan(study, {1: 5.0})).holds
    assert hcopt.sample(study, draws=20).totals_mw == pytest.approx([first_mw] * 20, rel=1e-4)


def drawn_study(rule, seed):
    if rule == "sections":
        return sectioned_study(seed, 2)
    net = random_net(seed, 8, 2, features_with_transformers(seed) if rule in RULES else None)
    settings = random_settings(net, seed, periods=3)
    (RULES | {"own limits": draw_limits}).get(rule, lambda *_: None)(net, settings, np.random.default_rng(seed))
    return hcopt.load_study(net, settings)


@pytest.mark.parametrize(
    ("rule", "seed"),
    [*(("plain", seed) for seed in range(4)), *((rule, 1) for rule in (*RULES, "sections", "own limits"))],
)
def test_draws_hold_in_pandapower_and_not_with_half_a_percent_more(rule, seed):
    study = drawn_study(rule, seed)
    found = hcopt.sample(study, draws=24, seed=seed, threads=1)
    caps_mw = {site.bus: site.max_mw for site in study.sites}
    for pv_mw in found.pv_mw[:1] + found.pv_mw[-1:]:
        assert hcopt.verify(study, as_plan(study, pv_mw)).holds
        more_mw = {bus: min(1.005 * mw + 1e-3 * (mw < 0.2), caps_mw[bus]) for bus, mw in pv_mw.items()}
        assert pv_mw == caps_mw or not hcopt.verify(study, as_plan(study, more_mw)).holds
    system = CompiledStudy(study)
    for pv_mw in found.pv_mw:
        sizes_mw = np.array(list(pv_mw.values()))
        assert all(check(system, operation_as_built(system, part * sizes_mw)).holds for part in (0.5, 1.0))


def test_a_seed_repeats_on_any_threads_and_in_a_larger_sample():
    one, two = hcopt.sample(NOON, draws=600, seed=3, threads=1), hcopt.sample(NOON, draws=300, seed=3, threads=2)
    assert one.pv_mw[:300] == two.pv_mw and one.limits[:300] == two.limits
    assert hcopt.sample(NOON, draws=1, seed=4).pv_mw[0] != one.pv_mw[0]


def test_a_plans_switching_is_used():
    net = lossless_net([(0, 1, 1.0), (1, 2, 9.0)], ties=[(0, 2, 3.0)])
    study = hand_study(net, [1.0], [2])
    plan = {"pv_mw": {}, "periods": [{"open": ["line 1"]}]}
    assert hcopt.sample(study, draws=2).totals_mw == pytest.approx([1, 1], rel=1e-4)
    assert hcopt.sample(study, draws=2, plan=plan).totals_mw == pytest.approx([3, 3], rel=1e-4)
    with pytest.raises(hcopt.InputError, match="loop"):
        hcopt.sample(study, plan={"pv_mw": {}, "periods": [{"open": []}]})


def test_what_has_no_answer_is_said():
    net = lossless_net([(0, 1, 1.0)], {1: 2.0})
    with pytest.raises(hcopt.NoPlanError, match=r"fails with no new PV: .*loading at line 0"):
        hcopt.sample(hand_study(net, [1.0], [1]))
    with pytest.raises(hcopt.InputError, match="nothing limits the new PV"):
        hcopt.sample(replace(hand_study(net, [0.0], [1]), tolerate_existing=True))
    with pytest.raises(hcopt.InputError, match="draws"):
        hcopt.sample(NOON, draws=0)


def test_ctrl_c_keeps_the_first_draws():
    presses = [signal.SIGINT]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        found = hcopt.sample(NOON, draws=200_000, progress=lambda *_: presses and signal.raise_signal(presses.pop()))
    finally:
        signal.signal(signal.SIGINT, before)
    assert found.interrupted and 0 < len(found.pv_mw) < 200_000
    assert found.pv_mw[:20] == hcopt.sample(NOON, draws=20).pv_mw


def test_the_command_writes_each_draw(tmp_path, capsys):
    assert main(["sample", NOON, "--draws", "50", "--out", str(tmp_path / "sample.json")]) == 0
    written = json.loads((tmp_path / "sample.json").read_text())
    assert written["format"] == 1 and len(written["totals_mw"]) == len(written["pv_mw"]) == 50
    assert written["totals_mw"] == pytest.approx([sum(each.values()) for each in written["pv_mw"]])
    assert written["percentiles_mw"]["50"] == pytest.approx(np.median(written["totals_mw"]))
    assert max(written["totals_mw"]) < 3.8622  # the proven bound as built
    assert f"take {written['percentiles_mw']['50']:.4f} MW or more" in capsys.readouterr().out
    assert main(["sample", NOON, "--out", str(tmp_path / "sample.csv")]) == 2
