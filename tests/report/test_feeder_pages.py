"""A three-phase feeder's pages, in Chromium. Figures are checked against OpenDSS."""

import json
import re

import pytest
from chromium import traces
from hillside import AS_BUILT, BASES, HILLSIDE, NOON, SOURCE, SWITCHABLE, feeder_study, line, opendss_pu, plan_of

import hcopt

STUDY = {"profiles": NOON, "pv": {"sites": {"d": 3, "g.3": 0.2}}, "switching": {"branches": SWITCHABLE}}
NO_CONTROLS = re.sub(r"New (Reg|Cap)Control.*\n", "", HILLSIDE)


def profile(page, figure="profile"):
    """By node: its trace, its distance and its voltage."""
    drawn = [own for own in traces(page, figure) if own["name"].startswith("phase") or not own["name"]]
    points = (
        (own["name"], *point) for own in drawn for point in zip(own["x"], own["y"], own["hovertext"], strict=True)
    )
    return {text.partition(":")[0]: (name, km, vm_pu) for name, km, vm_pu, text in points if text}


def test_the_profile_has_opendsss_voltages_along_the_path_that_feeds_each_bus(show, tmp_path):
    study = feeder_study(tmp_path, NO_CONTROLS, **STUDY, faults={"branches": ["line upper"]})
    plan = plan_of(study, {"g.3": 0.1}, AS_BUILT, {"line upper": "line tie"})
    assert hcopt.write_report(study, plan, tmp_path / "report.html") == ()
    page, plant = show(tmp_path / "report.html"), "new generator.new phases=1 bus1=g.3 kv=5.774 kw=100 pf=1"
    page.select_option("#fault", label="line upper")
    restored = "open line.upper 1", "open line.upper 2", "close line.tie 2"
    for figure, commands, b_km in (("profile-0", (), 5), ("profile", restored, 1.609344 + 3 + 0.5 + 4)):
        expected, drawn = opendss_pu(NO_CONTROLS, plant, *commands), profile(page, figure)
        for node in ("b.1", "b.2", "d.3", "g.3", "h.2"):
            assert drawn[node][2] == pytest.approx(expected[node], abs=6e-5)
        assert (drawn["b.2"][:2], drawn["h.1"][1]) == (("phase 2", pytest.approx(b_km)), pytest.approx(b_km + 1))
        assert "m.1.2" in drawn
    assert page.evaluate("document.getElementById('profile-1').layout.shapes.map((line) => line.y0)") == [0.9, 1.1]

    page.select_option("#phase", label="3")
    hovers = " ".join(text for own in traces(page, "network") for text in own["hovertext"] or ())
    assert "h.1: " in hovers  # the house hangs from phase 3
    page.select_option("#phase", label="1")
    assert "h.1: " not in " ".join(text for own in traces(page, "network") for text in own["hovertext"] or ())


def test_a_plan_that_breaks_a_limit_or_a_rule_says_so_and_names_stay_text(show, tmp_path):
    name = "<i>&amp;"
    text = SOURCE + line("<b>", "head", name, 2 + 1j) + BASES
    study = feeder_study(tmp_path, text, profiles=NOON, pv={"sites": {f"{name}.2": 2}})
    (breach,) = hcopt.write_report(study, plan_of(study, {f"{name}.2": 2}), tmp_path / "report.html")
    page = show(tmp_path / "report.html")
    assert f"high voltage at bus {name}.2" in breach.message and breach.message in page.inner_text("#answer")
    assert "the file's own unit" in page.inner_text("#profile")
    assert name in page.text_content("#network")
    vm_pu = opendss_pu(text, f"new generator.new phases=1 bus1={name}.2 kv=5.774 kw=2000 pf=1 vmaxpu=2")[f"{name}.2"]
    loss_mw = 2 * (2 / vm_pu) ** 2 / (100 / 3)
    assert [own["y"][0] for own in traces(page, "supply")] == pytest.approx([0, loss_mw - 2, 0], abs=2e-4)

    (breach,) = hcopt.write_report(study, plan_of(study, {}, ["line <b>"]), tmp_path / "report.html")
    assert "unfed" in breach.message and "does not hold" in show(tmp_path / "report.html").inner_text("#answer")


def test_the_pages_of_a_regulated_feeder_with_sections(show, tmp_path):
    (tmp_path / "xy.csv").write_text("".join(f"{bus},{at},{at % 3}\n" for at, bus in enumerate("abcdef")))
    study = feeder_study(tmp_path, HILLSIDE + "Buscoords xy.csv\n", **STUDY, faults={"isolation": "switches"})
    scenarios = hcopt.compare(study, max_evaluations=1, threads=1)
    assert hcopt.write_report(study, scenarios["full"].plan, tmp_path / "report.html") == ()
    page, at_regulator = show(tmp_path / "report.html"), []
    page.select_option("#fault", label="none")
    for edge in ("top of band", "bottom of band"):
        page.select_option("#edge", label=edge)
        at_regulator.append(profile(page)["r.1"][2])
    assert at_regulator[0] - at_regulator[1] == pytest.approx(2 / 120, abs=5e-4)
    assert "line sw" in page.inner_text("#orders")

    hcopt.write_comparison(scenarios, tmp_path / "compare.html")
    assert "If faults are ignored" in show(tmp_path / "compare.html").inner_text("main")

    capacities = hcopt.capacity_map(study, threads=1)
    for file in ("map.html", "map.geojson"):
        capacities.save(tmp_path / file)
    drawn = [text for own in traces(show(tmp_path / "map.html"), "network") for text in own["hovertext"] or ()]
    assert any(text.startswith(f"bus d: <b>{capacities.capacity_mw['d']:.3f}") for text in drawn)
    features = {own["properties"]["bus"]: own for own in json.loads((tmp_path / "map.geojson").read_text())["features"]}
    assert (features["d"]["geometry"]["coordinates"], features["h"]["geometry"]) == ([3, 0], None)

    hcopt.sample(study, draws=4, threads=1).save(tmp_path / "sample.html")
    assert "4 draws" in show(tmp_path / "sample.html").inner_text("#answer")
