"""Reading a study of a feeder: what is understood, what is said, and what is refused."""

import pytest
from unbalanced import BASES, TWO_LATERALS

import hcopt
from hcopt.certification.certificate import inputs_digest
from hcopt.cli import main

DELTA = f"""
New Transformer.d buses=[b3 610] conns=[delta delta] kvs=[12.47 .48] kvas=[300 300] xhl=4
{BASES}"""
REGULATOR = f"""
New Transformer.r buses=[b3 r] kvs=[12.47 12.47] kvas=[3000 3000] xhl=.1
{BASES}New RegControl.r transformer=r winding=2 vreg=122 ptratio=60"""


def test_names_may_be_spelt_as_in_opendss(master):
    keys = {
        "pv": {"sites": {"A4": 1, "114.2.0": 0.2, "b3.1.3": 1}},
        "switching": {"branches": ["Line.TIE", "line sa", "line 007"]},
        "faults": {"branches": ["Transformer.main"]},
        "limits": {
            "buses": {"A4": {"vm_max_pu": 1.03}},
            "branches": {"Line.a1": 80},
            "levels": {"69": {"vm_min_pu": 0.9}},
        },
    }
    study = hcopt.load_study(master(TWO_LATERALS + f"New Line.007 bus1=b3 bus2=end\n{BASES}", "Master.DSS"), keys)
    assert [site.bus for site in study.sites] == ["a4", "114.2", "b3.1.3"]
    assert (study.switching.branches, study.faults.branches) == (
        {"line tie", "line sa", "line 007"},
        {"transformer main"},
    )
    assert study.own_limits.vm_max_pu == (("a4", 1.03),) and study.own_limits.vm_min_pu == (("grid", 0.9),)
    assert study.own_limits.loading_percent == (("line a1", 80),)


@pytest.mark.parametrize("table", ["bus,max_mw\n114.2,0.3\na4,1\n", "bus;max_mw\n114,2;0,3\na4;1\n"])
def test_a_table_of_sites_keeps_the_phase(master, tmp_path, table):
    (tmp_path / "sites.csv").write_text(table)
    study = hcopt.load_study(master(TWO_LATERALS), {"pv": {"sites": tmp_path / "sites.csv"}})
    assert [(site.bus, site.max_mw) for site in study.sites] == [("114.2", 0.3), ("a4", 1)]


@pytest.mark.parametrize(
    ("more", "keys", "words"),
    [
        ("", {"pv": {"sites": ["114.1"]}}, "bus 114 has only the fed phases 2"),
        ("", {"pv": {"sites": ["114", "114.2"]}}, "has a site already"),
        ("", {"pv": {"sites": ["a44"]}}, "no bus 'a44'; did you mean 'a4'"),
        (DELTA, {"pv": {"sites": ["610.1"]}}, 'between phases, as "610.1.2"'),
        ("", {"switching": {"branches": ["transformer main"]}}, "only lines switch"),
        ("", {"faults": {"branches": ["line a11"]}}, "no branch 'line a11'"),
        ("", {"switching": {"mode": "dynamic"}}, "switching.mode: is not built for a three-phase feeder"),
        ("", {"pv": {"power_factor": 0.95}}, "pv.power_factor: is not built"),
        ("", {"pv": {"max_curtailment": 0.03}}, "pv.max_curtailment: is not built"),
        ("", {"storage": [{"bus": "a4", "power_mw": 1, "energy_mwh": 1}]}, "storage: is not built"),
        ("", {"profiles": {"from_network": True}}, "has a shape"),
        (
            "",
            {"profiles": {"periods": [{"time": "12:00", "load": 1, "pv": 1, "load 1": 2}]}},
            "no column for one element",
        ),
        ("\nNew Generator.g bus1=b3 kv=12.47 kw=90 model=3", {}, r"master.dss: line \d+: generator.g: model=3 is not"),
        (REGULATOR + " reversible=yes", {}, 'regcontrol r has reversible=yes.*controls = "frozen"'),
    ],
)
def test_bad_input_names_its_cause(master, more, keys, words):
    with pytest.raises(hcopt.InputError, match=words):
        hcopt.load_study(master(TWO_LATERALS + more), keys)


def test_what_the_model_lacks_is_caught_by_its_voltages(master):
    path = master(TWO_LATERALS + "Set %growth=10\nSet year=5")
    with pytest.raises(hcopt.InputError, match="from OpenDSS's, so the feeder has something that hcopt does not model"):
        hcopt.capacity_map(path)


def test_a_period_with_no_solution_is_bad_input(master):
    path = master(TWO_LATERALS + "New Generator.g bus1=a4 kv=12.47 kw=200000 vminpu=0 vmaxpu=9")
    with pytest.raises(hcopt.InputError, match=r"in period 0, at 12:00, OpenDSS finds no power flow solution"):
        hcopt.screen(path)
    assert hcopt.inspect(path).losses_kw is None


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TWO_LATERALS, "3 of 9 lines are rated at 400 A, which is OpenDSS's default"),
        (TWO_LATERALS.replace(BASES, ""), "no voltage base. They take the nearest rated voltage: 69, 12.47 kV"),
        (TWO_LATERALS + DELTA, "no ground, so voltages and plants lie between phases: 610"),
        (TWO_LATERALS + f"New Line.sw bus1=a1 bus2=b1_OPEN switch=yes\n{BASES}", "spare bus b1_open, so it is no tie"),
        (
            TWO_LATERALS + "New Line.wide bus1=114 bus2=b3 enabled=no",
            "name a phase that is not fed, and so are no ties: line wide",
        ),
        (TWO_LATERALS + "Enable Line.tie", "closed loops, which are solved as such"),
        (TWO_LATERALS + "Set LoadMult=0.8", "takes the place of the file's load multiplier, 0.8"),
        (TWO_LATERALS + DELTA.replace(" 0.48", ""), "so far from their voltage base that it may be wrong: 610"),
    ],
    ids=range(8),
)
def test_what_is_assumed_is_said(master, text, words):
    assert words in " ".join(hcopt.inspect(master(text)).notes)


def test_a_file_with_no_bases_gives_the_same_map(master):
    given, guessed = (hcopt.capacity_map(master(text)) for text in (TWO_LATERALS, TWO_LATERALS.replace(BASES, "")))
    assert guessed.capacity_mw == pytest.approx(given.capacity_mw, rel=1e-3)


def test_a_changed_control_is_another_question(master):
    bank = "New Capacitor.c bus1=b3 kv=12.47 kvar=300\n"
    bank += "New CapControl.c capacitor=c element=Line.b3 type=voltage off=130 on="
    first, again, other = (
        inputs_digest(hcopt.load_study(master(TWO_LATERALS + bank + on))) for on in ("99", "99", "98")
    )
    assert first == again != other


def test_no_output_takes_the_place_of_a_file_of_the_feeder(master, capsys):
    points = master("a4, 1, 2", "points.csv")
    assert main(["map", str(master(TWO_LATERALS + "BusCoords points.csv")), "--out", str(points)]) == 2
    assert "is an input" in capsys.readouterr().err and points.read_text() == "a4, 1, 2"


def test_a_balanced_study_says_that_it_has_no_use_for_these_keys():
    notes = hcopt.load_study(
        "example:ieee33-noon", {"controls": "frozen", "limits": {"voltage_unbalance_percent": 2}}
    ).notes
    assert sum("this is for an OpenDSS feeder" in note for note in notes) == 2
