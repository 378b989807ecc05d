import re

from hillside import BASES, HILLSIDE, SOURCE, feeder_file, line

import hcopt
from hcopt.cli import main


def started(folder, text):
    path = folder / "studies" / "study.toml"
    assert main(["init", str(feeder_file(folder, text)), "--out", str(path)]) == 0
    return path, hcopt.load_study(path)


def test_a_feeder_with_switches_gets_sections_and_every_optional_key_is_one_that_it_takes(tmp_path):
    path, study = started(tmp_path, HILLSIDE)
    assert (study.controls, study.faults.isolation) == ("regulating", "switches")
    assert study.switching.branches == {"line sw", "line tie", "line back", "line stray"}
    text = re.sub(r"^# (?!controls|file|pv =)(\w+ = )", r"\1", path.read_text(), flags=re.MULTILINE)
    path.write_text(re.sub(r"periods = \[.*?\n\]", "", text, flags=re.DOTALL))
    study = hcopt.load_study(path)
    assert [len(study.network.connection(site.bus)) for site in study.sites] == [3, 1]
    assert (study.unbalance_percent, study.conditions[0].hour) == ((3, 3), 8)


def test_a_reversible_regulator_is_frozen_with_the_reason(tmp_path):
    path, study = started(tmp_path, HILLSIDE.replace("band=2", "band=2 reversible=yes"))
    assert study.controls == "frozen"
    assert "regcontrol reg has reversible=yes" in path.read_text()


def test_a_feeder_with_no_switch_has_faults_on_single_lines(tmp_path):
    _, study = started(tmp_path, SOURCE + line("one", "head", "end", 1 + 1j) + BASES)
    assert (study.faults.isolation, study.switching.branches) == ("branch", {"line one"})
