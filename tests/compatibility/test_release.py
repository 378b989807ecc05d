"""All that release 4c18288 offered still works, and the files that it wrote open whole.

`saved/` has small inputs, and in `out/` what that release made of them. Its pages and solver models are cut short.
"""

import contextlib
import csv
import inspect
import json
import shutil
import sys
import tomllib
from pathlib import Path

import pandapower
import pytest
from released_program import COMMANDS, STUDIES, run_commands, run_functions
from surface import surface

import hcopt
from hcopt.batching.cluster import local_cluster
from hcopt.readers import read_plan

SAVED = Path(__file__).with_name("saved")
OLD = SAVED / "out"
RELEASED = json.loads((SAVED / "surface.json").read_text())
SCENARIOS = "full", "no-faults", "no-switching", "no-flexibility"
OLD_PLANS = [
    *((f"{name}.toml", f"out/{name}.json") for name in STUDIES),
    *((f"out/compare/{name}.toml", f"out/compare/{name}.json") for name in SCENARIOS),
    *(("inline.toml", f"out/{name}.json") for name in ("certified", "batch/inline")),
]
KEYED_BY_DATA = "pv_mw", "pv_q_mvar", "restorations"


def old_files(*suffixes):
    return sorted(path.relative_to(OLD).as_posix() for path in OLD.rglob("*") if path.suffix in suffixes)


def read(path):
    return (tomllib if path.suffix == ".toml" else json).loads(path.read_text(encoding="utf-8"))


def lost(old, new, where=""):
    """Each place at which nested mappings no longer have what they had. A list may have grown at its end."""
    if isinstance(old, dict):
        return [
            place
            for key, value in old.items()
            for place in (lost(value, new[key], f"{where}/{key}") if key in new else [f"{where}/{key}"])
        ]
    if isinstance(old, list) and not where.endswith("fields") and all(isinstance(each, str) for each in old):
        return [f"{where}: {each}" for each in old if each not in new]
    return [] if (new[: len(old)] if isinstance(old, list) else new) == old else [f"{where}: {old} is now {new}"]


def shape(value, where=""):
    """Each key's path, with the type of its value."""
    if isinstance(value, dict):
        parts = (("*" if where.endswith(KEYED_BY_DATA) else key, each) for key, each in value.items())
        return {where}.union(*(shape(each, f"{where}/{key}") for key, each in parts))
    if isinstance(value, list):
        return {where}.union(*(shape(each, f"{where}[]") for each in value))
    return {where} if value is None else {where, f"{where}: {type(value).__name__.replace('int', 'float')}"}


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    """The folder that the program has filled, and the arguments that it gave each function."""
    folder, given = tmp_path_factory.mktemp("program") / "files", {}
    shutil.copytree(SAVED, folder, ignore=shutil.ignore_patterns("out"))
    shutil.copy(OLD / "own.safetensors", folder / "start.safetensors")

    def watched(name, function):
        def call(*values, **named):
            given.setdefault(name, set()).update(inspect.signature(function).bind(*values, **named).arguments)
            return function(*values, **named)

        return call

    with pytest.MonkeyPatch.context() as patch, contextlib.chdir(folder), local_cluster(1) as cluster:
        pytest.importorskip("torch")
        patch.setattr(sys, "path", [*sys.path])
        for name in RELEASED["functions"].keys() & hcopt.__all__:
            patch.setattr(hcopt, name, watched(name, getattr(hcopt, name)))
        run_commands(cluster.scheduler_address)
        run_functions()
    return folder / "out", given


def test_every_name_argument_flag_and_key_is_as_it_was():
    now = json.loads(json.dumps(surface()))
    assert lost(RELEASED, now) == []
    required = [
        f"{name}({key})"
        for name, old in RELEASED["functions"].items()
        for key, (_, default) in now["functions"][name].items()
        if default == "required" and key not in old
    ]
    assert required == []


def test_the_comparison_notices_a_loss():
    old = {"f": {"a": [0, "required"], "b": ["keyword", "1"]}, "fields": ["x", "y"], "choices": ["p", "q"]}
    new = {"f": {"a": [1, "required"]}, "fields": ["y", "x"], "choices": ["q", "r"]}
    assert len(lost(old, new)) == 4


def test_the_program_uses_every_flag_and_argument(today):
    for command, flags in RELEASED["commands"].items():
        used = {word for line in COMMANDS.values() if line.startswith(f"{command} ") for word in line.split()}
        assert {flag for flag in flags if flag.startswith("--")} <= used, command
    assert lost({name: list(keys) for name, keys in RELEASED["functions"].items() if "." not in name}, today[1]) == []


def test_each_file_is_still_written_with_all_its_keys_and_columns(today):
    new = today[0]
    for name in old_files(".json", ".geojson", ".toml"):
        assert sorted(shape(read(OLD / name)) - shape(read(new / name))) == [], name
    for name in "map.csv", "batch/summary.csv":
        old_head, new_head = (next(csv.reader((out / name).read_text().splitlines())) for out in (OLD, new))
        assert new_head[: len(old_head)] == old_head
    for name in old_files(".html", ".lp", ".mps"):
        assert (new / name).read_text(encoding="utf-8")[:15] == (OLD / name).read_text(encoding="utf-8")[:15], name
    assert read(new / "printed/batch-again.json")["studies"][0]["status"] == "kept"


def test_each_study_means_what_it_meant(today):
    """A search may gain a little. But a key that was read differently would change what these few buses take."""
    for name in (*STUDIES, *(f"compare/{name}" for name in SCENARIOS)):
        old_mw, new_mw = (read(out / f"{name}.json")["total_mw"] for out in (OLD, today[0]))
        assert new_mw == pytest.approx(old_mw, rel=2e-3), name
    old, new = (read(out / "printed/map.json")["buses"][1:] for out in (OLD, today[0]))  # but for the source
    assert [bus["capacity_mw"] for bus in new] == pytest.approx([bus["capacity_mw"] for bus in old], rel=1e-3)


@pytest.mark.parametrize(("study", "plan"), OLD_PLANS)
def test_a_saved_plan_opens_whole_and_holds(study, plan):
    study, saved = hcopt.load_study(SAVED / study), read(SAVED / plan)
    assert json.loads(read_plan(SAVED / plan, study).to_json()) == saved
    assert hcopt.verify(study, SAVED / plan).holds


def test_the_studies_of_init_and_write_study_open(today):
    for name in "init.toml", "written.toml":
        old, new = (hcopt.load_study(out / name) for out in (OLD, today[0]))
        assert hcopt.capacity_map(old).capacity_mw == hcopt.capacity_map(new).capacity_mw


def test_a_saved_model_opens():
    plan = hcopt.screen(SAVED / "inline.toml", model=OLD / "own.safetensors", max_evaluations=30)
    assert plan.total_mw == pytest.approx(read(OLD / "printed/screen.json")["total_mw"], rel=2e-3)


@pytest.mark.skipif(pandapower.__version__ != "3.5.6", reason="a study's hash has the last bits of its conversion")
def test_a_report_still_quotes_a_saved_certificate(tmp_path):
    hcopt.write_report(SAVED / "inline.toml", OLD / "certified.json", tmp_path / "report.html")
    proven = read(OLD / "certified.json")["certificate"]["words"][0]
    assert proven in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_network_cache_can_be_moved_and_turned_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for value, made in ("off", []), (str(tmp_path / "cache"), ["cache"]):
        monkeypatch.setenv("HCOPT_NETWORK_CACHE", value)
        hcopt.load_study(SAVED / "inline.toml")
        assert [path.name for path in tmp_path.iterdir()] == made
