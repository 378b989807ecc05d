"""What an answer says beside its figure."""

import pandapower as pp
import pytest
from feeders import NOON, feeder

import hcopt
from hcopt.cli import main
from hcopt.states import findings

SHORT = 0.01 + 0.01j


def answer(net, sites, faults="lines", **settings):
    fixed = {"switching": {"mode": "fixed", "branches": "lines"}, "profiles": {"periods": NOON}}
    study = hcopt.load_study(net, fixed | {"pv": {"sites": sites}, "faults": {"branches": faults}} | settings)
    plan = hcopt.screen(study, threads=1)
    return study, plan, hcopt.describe(study, plan).splitlines()


def weak_tie_net():
    """After a fault on line 0, 1.6 MW through 10 ohm leave 0.8 p.u. at buses 1 to 3."""
    return feeder((0, 1, SHORT, 9), (1, 2, 1e-4j, 9), (2, 3, 1e-4j, 9), (0, 1, 10 + 1e-6j, 9, "tie"), loads={3: 1.6})


def test_the_first_line_says_what_is_tolerated_and_the_table_groups_it_by_fault(tmp_path):
    study, plan, lines = answer(weak_tie_net(), {3: 1.0})
    assert lines[0].endswith("with existing violations tolerated (as built, voltage falls to 0.8000 p.u.).")
    assert [line.split()[:5] for line in lines if "low voltage" in line] == [["line", "0", "low", "voltage", "3"]]
    assert {each["element"] for each in plan.details["existing_violations"]} == {"bus 1", "bus 2", "bus 3"}
    hcopt.write_report(study, plan, tmp_path / "page.html")
    assert "voltage falls to 0.8000 p.u." in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "voltage falls to 0.8000 p.u." in hcopt.capacity_map(study).cautions[0]
    for each in plan.details["existing_violations"]:  # as older files have them
        del each["elements"]
    assert hcopt.describe(study, plan).splitlines() == lines


def test_a_long_list_of_violations_keeps_each_faults_worst_and_all_counts(monkeypatch):
    monkeypatch.setattr(findings, "MOST_EXISTING", 0)
    details = answer(weak_tie_net(), {3: 1.0})[1].details
    assert [(each["fault"], each["elements"]) for each in details["existing_violations"]] == [("line 0", 3)]
    assert details["existing_violation_count"] == 3


def test_a_sound_network_has_no_caveat():
    study, _, lines = answer(feeder((0, 1, SHORT, 9), loads={1: 1.0}), {1: 1.0})
    assert lines[0].endswith("1.0000 MW of new PV holds in every period, and after any one fault.")
    assert "rating" not in lines[1] and hcopt.capacity_map(study).cautions == ()


def test_a_gain_without_switching_is_not_put_down_to_switching():
    study, plan, _ = answer(feeder((0, 1, SHORT, 9)), {1: 1.0}, switching={"mode": "static"})
    plan.details["search"]["as_built_mw"] = 0.2
    assert hcopt.describe(study, plan).splitlines()[1] == "As built it takes 1.0000 MW; the plan changes no switch."


def test_no_room_names_its_limit():
    net = feeder((0, 1, 1 + 1j, 9))
    assert answer(net, {1: 0.0})[2][0].endswith("0.0000 MW of new PV: no site may have any.")
    net.ext_grid["vm_pu"] = 1.05
    first = answer(net, {1: 5.0})[2][0]
    assert first.endswith("high voltage at bus 1 is already at its limit of 1.0500 p.u. at 12:00, with no fault.")


@pytest.mark.parametrize("rating_ka", [0.0, 5.0, 99999.0])
@pytest.mark.parametrize(("faults", "carrying"), [("none", [0]), ("lines", [0, 1, 3])])
def test_unrated_branches_are_named_if_they_carry_new_pv(rating_ka, faults, carrying, tmp_path):
    lines = [(0, 1, 1 + 1j, 9), (0, 2, 1 + 1j, 9), (2, 3, 1 + 1j, 9), (1, 2, 1 + 1j, 9, "tie"), (1, 4, 1 + 1j, 9)]
    net = feeder(*lines)
    net.line.loc[:3, "max_i_ka"] = rating_ka
    study, plan, words = answer(net, {4: 1.0}, faults)
    assert plan.details["unrated"] == [f"line {index}" for index in carrying]
    assert words[1].startswith("This rests on missing ratings: the new PV flows through line 0")
    found = hcopt.capacity_map(study)
    assert ("line 0, line 1, line 2, line 3," if faults == "lines" else "line 2, whose") in found.cautions[0]
    found.save(tmp_path / "map.html")
    hcopt.write_report(study, plan, tmp_path / "plan.html")
    assert all("rests on missing ratings" in page.read_text(encoding="utf-8") for page in tmp_path.iterdir())


def test_the_map_command_says_its_cautions_first(tmp_path, capsys):
    pp.to_json(feeder((0, 1, 1 + 1j, 0), loads={1: 1.0}), tmp_path / "net.json")
    assert main(["map", str(tmp_path / "net.json")]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("This rests on missing ratings")


def test_a_transformer_with_a_placeholder_rating_is_named():
    net = feeder((0, 1, SHORT, 9))
    pp.create_transformer_from_parameters(net, 1, pp.create_bus(net, 0.4), 99999, 10, 0.4, 1e4, 1e5, 0, 0)
    assert answer(net, {2: 1.0})[1].details["unrated"] == ["trafo 0"]


def test_a_model_file_names_the_plans_that_it_does_not_bound(tmp_path):
    for is_standby in (True, False):
        net = feeder((0, 1, 1 + 1j, 9), (1, 2, 1 + 1j, 9), (0, 2 - is_standby, 1 + 1j, 9, "tie"), loads={2: 1.0})
        hcopt.write_model(hcopt.load_study(net, {"pv": {"max_mw": 50}}), tmp_path / "model.lp")
        first = (tmp_path / "model.lp").read_text().partition("\n")[0]
        assert ("standby branch (line 2)" in first, "is an upper bound" in first) == (is_standby, not is_standby)
