"""The pages, in Chromium. Figures are checked against pandapower."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from chromium import traces
from feeders import feeder
from networks import FEATURES, random_net
from studies import hand_study, lossless_net

import hcopt
from hcopt.certification.certificate import inputs_digest
from hcopt.cli import main

MARKUP = '</script><img src=x onerror="document.title=1"><a href="x">%{x}{{ 1 }}</a>'
DAY = "example:ieee33-day"


@pytest.fixture(scope="module")
def day_plan():
    return hcopt.screen(DAY, max_evaluations=3, threads=1)


def solved(*arguments):
    net = hcopt.apply_plan(*arguments)
    pp.runpp(net, init="dc", numba=False)
    return net


def test_the_report_shows_what_pandapower_finds(day_plan, show, tmp_path):
    study = hcopt.load_study(DAY)
    assert hcopt.write_report(study, day_plan, tmp_path / "report.html") == ()
    page = show(tmp_path / "report.html")
    assert f"{day_plan.total_mw:.3f} MW" in page.inner_text("#answer")
    assert "line 0" in page.inner_text("#dark")

    page.select_option("#period", label="13:00")
    page.select_option("#fault", label="line 2")
    net = solved(study, day_plan, 13, "line 2")
    assert f"{day_plan.periods[13].restorations['line 2']} closes" in page.inner_text("#state")
    assert f"at {net.res_line.loading_percent.max():.1f} %" in page.inner_text("#state")
    np.testing.assert_allclose(traces(page, "profile")[0]["y"], net.res_bus.vm_pu, atol=6e-5)
    assert {"tie closed", "fault", "new PV", "open", "battery"} <= {each["name"] for each in traces(page, "network")}

    net = solved(study, day_plan, 13)
    balance = {each["name"]: each["y"][13] for each in traces(page, "balance")}
    assert balance["upstream grid"] == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-4)
    assert balance["losses"] == pytest.approx(-net.res_line.pl_mw.sum(), abs=1e-4)
    high, low, after_fault, _ = (each["y"][13] for each in traces(page, "voltage"))
    assert (high, low) == pytest.approx((net.res_bus.vm_pu.max(), net.res_bus.vm_pu.min()), abs=6e-5)
    assert high < after_fault <= 1.05
    assert traces(page, "loading")[0]["y"][13] == pytest.approx(net.res_line.loading_percent.max(), abs=0.06)
    assert [each["y"][-1] for each in traces(page, "battery-charge")] == [50, 50]

    page.evaluate("window.dispatchEvent(new Event('beforeprint'))")
    page.wait_for_function("[...document.querySelectorAll('.main-svg')].every(svg => svg.clientWidth <= 680)")


def test_a_plan_that_does_not_hold_says_so_first_and_shows_no_certificate(day_plan, show, tmp_path, capsys):
    details = {"certificate": {"words": ["Proven."]}}
    bigger = {bus: 1.1 * mw for bus, mw in day_plan.pv_mw.items()}
    hcopt.Plan(bigger, day_plan.periods, 99.0, details).save(tmp_path / "plan.json")
    assert main(["report", DAY, str(tmp_path / "plan.json"), "--out", str(tmp_path / "report.html")]) == 1
    assert "does not hold" in capsys.readouterr().out
    page = show(tmp_path / "report.html")
    assert page.inner_text("#answer").startswith("This plan does not hold.")
    assert "high voltage" in page.inner_text("#answer") and "Proven." not in page.inner_text("main")
    assert "This state does not hold." in page.inner_text("#state")
    assert main(["report", DAY, str(tmp_path / "plan.json"), "--out", str(tmp_path / "plan.json")]) == 2


@pytest.mark.parametrize(
    ("tie", "expected"), [((0, 2), "is not radial"), ((0, 1), "The plan holds")], ids=["a loop", "in parallel"]
)
def test_a_plan_that_is_no_tree_still_gets_its_verdict(show, tmp_path, tie, expected):
    net = feeder((0, 1, 1 + 1j, 9), (1, 2, 1 + 1j, 9), (*tie, 1 + 1j, 9, "tie"), loads={2: 0.1})
    plan = {"pv_mw": {2: 1.0}, "periods": [{"open": []}] * 2, "search": "by hand", "certificate": 7}
    hcopt.write_report(net, plan, tmp_path / "report.html")
    assert expected in show(tmp_path / "report.html").inner_text("#answer")


def test_names_stay_text_on_a_network_with_every_kind_of_element(show, tmp_path):
    net = random_net(1, features=FEATURES)
    net.name = net.bus["name"] = net.line["name"] = MARKUP
    study = hcopt.load_study(net, {"faults": {"branches": "all"}})
    plan = hcopt.screen(study, max_evaluations=2, threads=1)
    certified = hcopt.Plan(plan.pv_mw, plan.periods, 1.02 * plan.total_mw, {"certificate": {"words": [MARKUP]}})
    hcopt.write_report(study, certified, tmp_path / "report.html")
    hcopt.capacity_map(study, threads=1).save(tmp_path / "map.html")
    for name, table in ("map.html", "#buses"), ("report.html", "#sites"):
        page = show(tmp_path / name)
        assert page.inner_text("h1") == MARKUP and MARKUP in page.inner_text(table)
        curve = max(at for at, each in enumerate(traces(page, "network")) if each["hovertext"])
        page.evaluate("curveNumber => Plotly.Fx.hover('network', [{curveNumber, pointNumber: 2}])", curve)
        assert MARKUP in page.text_content("#network .hovertext")
        assert page.locator("img, #network .hovertext a").count() == 0
    assert page.inner_text("#certificate") == MARKUP and "2.00 %" in page.inner_text("#answer")


def test_a_certificate_for_another_study_is_not_shown(tmp_path):
    net = feeder((0, 1, 2 + 1j, 99), loads={1: 0.1})
    study, wider = (hcopt.load_study(net, {"limits": {"vm_max_pu": vm_pu}}) for vm_pu in (1.05, 1.08))
    plan = hcopt.screen(study, threads=1)
    certificate = {"inputs_sha256": inputs_digest(study), "words": ["Nothing more fits."]}
    certified = hcopt.Plan(plan.pv_mw, plan.periods, plan.total_mw, {"certificate": certificate})
    for each, is_own in (study, True), (wider, False):
        hcopt.write_report(each, certified, tmp_path / "report.html")
        text = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert ("Nothing more fits." in text, "is for another study" in text) == (is_own, not is_own)


def test_a_year_gives_a_small_page_about_its_tightest_day(show, tmp_path):
    times = pd.date_range("2023-01-01", periods=8760, freq="h")
    profile = pd.DataFrame({"time": times, "load": 1.0, "pv": 0.5 * (times.hour == 12)})
    profile.loc[times == "2023-07-04 12:00", "pv"] = 1.0
    study = hcopt.load_study(feeder((0, 1, 2 + 1e-6j, 99), loads={1: 0.0}), {"profiles": {"file": profile}})
    hcopt.write_report(study, {"pv_mw": {1: 2.625}, "periods": [{"open": []}] * 8760}, tmp_path / "report.html")
    page = show(tmp_path / "report.html")
    assert "2023-07-04" in page.inner_text("#day h2")
    highest = traces(page, "daily-voltage")[0]
    assert (len(highest["y"]), max(highest["y"]), highest["x"][np.argmax(highest["y"])]) == (365, 1.05, "2023-07-04")
    assert len(page.text_content("#data")) < 100_000


def test_the_comparison_has_both_of_the_papers_figures(show, tmp_path):
    command = ["compare", "example:ieee33-noon", "--out", str(tmp_path), "--max-evaluations", "3", "--threads", "1"]
    assert main(command) == 0
    page = show(tmp_path / "compare.html")
    names = "full", "no-faults", "no-switching", "no-flexibility"
    totals = [pd.read_json(tmp_path / f"{name}.json", typ="series")["total_mw"] for name in names]
    np.testing.assert_allclose(np.sum([each["y"] for each in traces(page, "scenarios")], axis=0), totals, atol=1e-3)
    assert "whichever tie is closed" in page.inner_text("#exposure")
    assert "This state does not hold." in page.inner_text("#state")


def test_a_samples_page_has_its_spread_beside_the_optimum(show, tmp_path):
    found = hcopt.sample("example:ieee33-noon-fixed", draws=40)
    found.save(tmp_path / "sample.html")
    page = show(tmp_path / "sample.html")
    assert sum(traces(page, "spread")[0]["y"]) == pytest.approx(100)
    assert all(f"{mw:.3f}" in page.inner_text("#answer") for mw in (found.percentiles_mw[50], 3.8583))
    assert found.causes[0][0] in page.inner_text("#causes")


@pytest.fixture(scope="module")
def ladder_plan():
    """Sites 1 and 2 export 1 MW each as built, and 3 MW and 2 MW through their ties."""
    net = lossless_net([(0, 1, 1), (0, 2, 1), (0, 3, 99)], ties=[(1, 3, 3), (2, 3, 2)])
    study = hand_study(net, [1.0], {1: 9.0, 2: 9.0}, switching={"mode": "static", "branches": "lines"})
    return study, hcopt.certify(study, gap=0.001, ladder=True, threads=1)


def with_certificate(plan, **facts):
    return replace(plan, details=plan.details | {"certificate": plan.details["certificate"] | facts})


def test_the_ladder_is_drawn_with_its_switches(ladder_plan, show, tmp_path):
    hcopt.write_report(*ladder_plan, tmp_path / "report.html")
    page = show(tmp_path / "report.html")
    plans, bounds = traces(page, "ladder-chart")
    assert plans["x"] == bounds["x"] == [0, 2, 4]
    assert plans["y"] == pytest.approx([2, 4, 5], rel=1e-3)
    assert all(mw < bound_mw < 1.002 * mw for mw, bound_mw in zip(plans["y"], bounds["y"], strict=True))
    cells = page.locator("#ladder tbody tr").nth(1).locator("td").all_inner_texts()
    assert (cells[0], *cells[3:]) == ("2", "line 3", "line 0")


def test_a_ladder_shows_steps_without_a_plan_and_markup_as_text(ladder_plan, show, tmp_path):
    study, plan = ladder_plan
    steps = [
        {"max_changes": 0, "total_mw": None, "bound_mw": None},
        {"max_changes": 2, "total_mw": None, "bound_mw": 4},
        {"max_changes": 4, "total_mw": 5, "bound_mw": 5, "close": [MARKUP, "line 99", "what 1", "line ²"]},
    ]
    hcopt.write_report(study, with_certificate(plan, ladder=steps), tmp_path / "report.html")
    rows = show(tmp_path / "report.html").locator("#ladder tbody tr").all_inner_texts()
    assert [text in row for text, row in zip(("none exists", "none found", MARKUP), rows, strict=True)] == [True] * 3


STEP = {"max_changes": 0, "total_mw": 1.0, "bound_mw": 2.0}
ODD_STEPS = [{"max_changes": "2"}, {"total_mw": 3.0}, {"bound_mw": 10**400}, {"bound_mw": None}, {"open": "line 1"}]


@pytest.mark.parametrize(
    "facts",
    [{"inputs_sha256": digest} for digest in ("another study's", None)]
    + [{"ladder": ladder} for ladder in ("steps", [1], [{}], [STEP, STEP], *([STEP | odd] for odd in ODD_STEPS))],
)
def test_a_ladder_that_is_odd_or_for_another_study_is_left_out(facts, ladder_plan, tmp_path):
    study, plan = ladder_plan
    hcopt.write_report(study, with_certificate(plan, **facts), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The plan holds" in page
    assert 'id="ladder' not in page
