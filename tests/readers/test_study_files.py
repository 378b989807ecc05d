import math
import tomllib
from dataclasses import replace

import pandapower as pp
import pandas as pd
import pytest
from cases import contents, demand_mw, feeder, notes, refused, saved, study

from hcopt import examples
from hcopt.errors import InputError
from hcopt.readers import read_study, starter_study, write_study
from hcopt.study import Battery, Limits, Site


@pytest.fixture
def folder(tmp_path):
    pp.to_json(feeder(), str(tmp_path / "net.json"))
    return tmp_path


def test_a_bare_network_gets_the_defaults():
    read = study()
    assert (read.limits, read.faults.limits) == (Limits(0.95, 1.05, 100), Limits(0.9, 1.1, 100))
    assert read.sites == tuple(Site(bus, math.inf) for bus in (1, 2, 3))
    assert (read.tolerate_existing, read.switching.mode, read.horizon.pv.tolist()) == (True, "static", [1, 0])
    assert demand_mw(read, 2) == pytest.approx([0.1, 2.0])
    assert "Defaults are used: 0.95-1.05 p.u." in notes(read)


def test_fault_limits_follow_the_limits_that_are_set():
    read = study(limits={"vm_min_pu": 0.96, "loading_percent": 80}, faults={"loading_percent": 120})
    assert read.faults.limits == Limits(0.96, 1.1, 120)


def test_every_example_reads():
    assert all(len(read_study(f"example:{name}").network.branches) == 37 for name in examples.studies())
    day = read_study("example:ieee33-day")
    assert (len(day.horizon), len(day.fleet.stays), day.switching.max_operations) == (24, 40, 12)
    assert day.batteries[0] == Battery(13, 0.15, 0.1875, 0.6, 0.95, 0.95, 0.1, 0.9, 0.5)
    assert "ieee33-noon" in refused("example:noon")


def test_settings_override_a_file_key_by_key():
    read = read_study("example:ieee33-day", {"limits": {"vm_max_pu": 1.03}, "pv": {"sites": {5: 1.5}}, "ev": None})
    assert (read.limits, read.sites, read.fleet.stays) == (Limits(0.95, 1.03, 100), (Site(5, 1.5),), ())
    assert not read.tolerate_existing


def test_every_problem_is_reported_at_once(folder):
    saved(folder, "sites.csv", "bus,max_mw\n9,1\n4,1\n1,nan\n")
    text = """network = "net.json"
        [limits]
        vm_min_pu = 1.06
        loading_precent = 90
        [profiles]
        file = "missing.csv"
        [pv]
        sites = "sites.csv"
        power_factor = 1.2
        timezone = "UTC+1"
        [switching]
        mode = "dynamc"
        branches = ["line 44"]
        [[storage]]
        bus = 1
        power_mw = nan
        [[storage]]
        bus = 77
        power_mw = 1
        energy_mwh = 1
        soc_max = 0.4
    """
    with pytest.raises(InputError) as caught:
        read_study(saved(folder, "study.toml", text))
    found = {(problem.file.rpartition("/")[2], problem.field) for problem in caught.value.problems}
    keys = "limits.vm_min_pu limits.loading_precent pv.power_factor pv.timezone switching.mode switching.branches"
    keys += " storage[0].power_mw storage[0].energy_mwh storage[1].bus storage[1].soc_start"
    assert found == {
        *(("study.toml", key) for key in keys.split()),
        *(("sites.csv", field) for field in ("row 2, bus", "row 3, bus", "row 4, max_mw")),
        ("missing.csv", ""),
    }
    for expected in ("did you mean 'loading_percent'?", "bus 4 is not fed as built", "it belongs at the top"):
        assert expected in str(caught.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('format = 2\nnetwork = "net.json"', "is newer than this hcopt"),
        ("[limits]", "network: is missing"),
        ('network = "C:\\grids\\net.json"', "write a path with /"),
        ('network = "net.json"\n[storage]\nbus = 1', "[[storage]]"),
        ('network = "net.json"\nlimits = 3', "must be a section"),
        ('network = "net.json"\n[limits]\nvm_max_pu = true', "must be a number"),
        ('network = "net.json"\ntimezone = "Europe/Berln"', "did you mean 'Europe/Berlin'?"),
        ("x = " + "[" * 60 + "]" * 60, "nested more than 50"),
        ('network = "Süd.json"'.encode("cp1252"), "save it as UTF-8"),
    ],
)
def test_bad_study_files(folder, text, expected):
    assert expected in refused(saved(folder, "study.toml", text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_study_files_as_windows_saves_them(folder, encoding):
    text = '# Süd\r\nnetwork = "net.json"\r\n[switching]\r\nmode = "Fixed"\r\n'
    assert read_study(saved(folder, "study.TOML", text.encode(encoding))).switching.mode == "fixed"


def test_a_written_scenario_reads_back(tmp_path):
    day = read_study("example:ieee33-day")
    changed = replace(
        day,
        faults=replace(day.faults, branches=frozenset()),
        switching=replace(day.switching, mode="fixed", branches=frozenset({"line 3", "line 36"})),
        flexible=False,
    )
    write_study(changed, tmp_path / "out" / "scenario.toml")
    assert contents(read_study(tmp_path / "out" / "scenario.toml")) == contents(changed)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["scenario.toml"]
    assert tomllib.loads((tmp_path / "out" / "scenario.toml").read_text())["format"] == 1


def test_a_study_from_memory_is_written_with_side_files(tmp_path):
    net = feeder()
    net.line["in_service"] = True
    pp.create_gen(net, 3, 0.4)
    times = pd.date_range("2023-06-01", periods=4, freq="12h", tz="Europe/Berlin")
    log = pd.DataFrame({"Point": ["A"], "arrival": [times[1]], "departure": [times[3]], "Energy (Wh)": [1.234]})
    settings = {
        "open_branches": ["line 2"],
        "gen_q_mvar": {0: 0.1},
        "profiles": {"file": pd.DataFrame({"load": 1 / 3, "pv": 0.5, "gen 0": [0, 1, 2, 3]}, index=times)},
        "pv": {"sites": {"Süd": 2.0, 3: math.inf}},
        "storage": pd.DataFrame({"bus": [2], "power_mw": [0.5], "energy_mwh": [1.0]}),
        "ev": {"sessions": log, "columns": {"station": "Point"}, "stations": {"A": 2}, "max_kw": 11},
    }
    read = read_study(net, settings)
    net.load["p_mw"] = 9.0
    write_study(read, tmp_path / "study.toml")
    assert contents(read_study(tmp_path / "study.toml")) == contents(read)


def test_a_study_with_another_horizon_is_not_written(tmp_path):
    read = study()
    with pytest.raises(ValueError, match="horizon"):
        write_study(replace(read, horizon=replace(read.horizon, pv=read.horizon.pv / 2)), tmp_path / "study.toml")


def test_the_starter_study_is_the_bare_network(folder):
    (folder / "studies").mkdir()
    for network in (folder / "net.json", feeder()):
        text = starter_study(network, folder / "studies" / "start.toml")
        assert contents(read_study(saved(folder / "studies", "start.toml", text))) == contents(study())
