"""What would buy more: each gain against a figure worked out by hand, or against a screen of the changed study."""

from dataclasses import replace

import pandapower as pp
import pytest
from feeders import feeder
from studies import hand_study, lossless_net

import hcopt
from hcopt.screening import relief


def gains(study, **options):
    plan = hcopt.screen(study, threads=1, **options)
    return {(gain["limit"], gain["element"]): gain["gain_mw"] for gain in plan.details["relief"]["gains"]}


def test_a_gain_ends_at_the_next_limit_where_a_dual_would_not():
    study = hand_study(lossless_net([(0, 1, 2.2), (1, 2, 2.0)]), [1.0], [2])
    assert gains(study) == pytest.approx({("loading", "line 1"): 0.2}, abs=1e-3)


def test_two_lines_in_a_row_gain_only_together():
    study = hand_study(lossless_net([(0, 1, 2.0), (1, 2, 2.0)]), [1.0], [2])
    expected = {("loading", "line 0"): 0, ("loading", "line 1"): 0, ("all that bind", ""): 0.5}
    assert gains(study) == pytest.approx(expected, abs=1e-3)


def test_a_wider_band_and_a_higher_cap():
    net = feeder((0, 1, 10 + 0j, 99), (0, 2, 0.01 + 0j, 99))  # bus 1 takes 10 v (v - 1) MW at the voltage v
    expected = {("high voltage", "every bus"): 0.636 - 0.525, ("max_mw", "1 site"): 0.5, ("all that bind", ""): 0.611}
    assert gains(hand_study(net, [1.0], {1: 9.0, 2: 2.0})) == pytest.approx(expected, abs=1e-3)


def test_more_export_and_more_curtailment():
    study = hand_study(lossless_net([(0, 1, 9.0)]), [0.0, 1.0], [1], limits={"max_export_mw": 2.0})
    found = gains(replace(study, max_curtailment=0.2))
    assert found["export", "every source"] == pytest.approx(0.2 / 0.8, abs=1e-3)
    assert found["curtailment", "every site"] == pytest.approx(2 / 0.79 - 2 / 0.8, abs=1e-3)


@pytest.mark.parametrize(("existing_mw", "gain_mw"), [(1.1, 1.25 - 1.11), (1.4, 0.0)])
def test_a_larger_rating_first_takes_up_an_overload_that_is_tolerated(existing_mw, gain_mw):
    net = lossless_net([(0, 1, 1.0)])
    pp.create_sgen(net, 1, existing_mw)
    study = hand_study(net, [1.0], {1: 5.0}, limits={"existing_violations": "tolerate"})
    assert gains(study) == pytest.approx({("loading", "line 0"): gain_mw}, abs=1e-3)


def test_the_gain_is_that_of_the_changed_study_and_the_plan_stays(monkeypatch):
    study = hcopt.load_study("example:ieee33-noon-fixed")
    plan = hcopt.screen(study, threads=1)
    wider = hcopt.load_study(
        "example:ieee33-noon-fixed", {"limits": {"vm_max_pu": 1.06}, "faults": {"vm_max_pu": 1.06}}
    )
    expected_mw = hcopt.screen(wider, threads=1).total_mw - plan.total_mw
    assert gains(study)["high voltage", "every bus"] == pytest.approx(expected_mw, abs=2e-3)

    monkeypatch.setattr(relief, "_LEAST_S", 0.0)
    monkeypatch.setattr(relief, "_SHARE", 0.0)
    hurried = hcopt.screen(study, threads=1)
    assert (hurried.pv_mw, hurried.periods) == (plan.pv_mw, plan.periods)
    assert hurried.details["relief"]["gains"] == []
    assert "not tried alone" in hcopt.describe(study, hurried)


def test_the_text_and_the_report_give_it_but_not_for_another_study(tmp_path):
    study, page = hand_study(lossless_net([(0, 1, 2.0)]), [1.0], [1]), tmp_path / "page.html"
    plan = hcopt.certify(study, threads=1)
    plan.save(tmp_path / "plan.json")
    assert "a rating 25 % higher" in hcopt.describe(study, plan)
    for own, is_shown in (study, True), (hand_study(lossless_net([(0, 1, 3.0)]), [1.0], [1]), False):
        hcopt.write_report(own, tmp_path / "plan.json", page)
        assert ("switching and the impedances held fixed" in page.read_text(encoding="utf-8")) == is_shown
