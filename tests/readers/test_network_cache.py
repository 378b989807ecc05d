"""A network from the cache is the one that converting its file gives."""

import os
import pickle
import subprocess
import sys

import pandapower as pp
import pandas as pd
import pytest
from cases import feeder, refused

from hcopt.readers import read_study
from hcopt.readers.networks import cache, reading
from hcopt.study.fingerprint import fingerprint


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HCOPT_NETWORK_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def file(tmp_path):
    pp.to_json(feeder(), tmp_path / "net.json")
    return tmp_path / "net.json"


def load_mw(read):
    return read.network.injections.demand_mva.real.tolist()


def test_a_cached_network_is_the_converted_one(tmp_path, monkeypatch):
    net = pp.networks.example_simple()  # a transformer, couplers, an open switch, a shunt and a generator
    net.line.loc[0, "max_i_ka"] = float("nan")
    net.bus.loc[5, "name"] = "Süd"
    pp.to_json(net, tmp_path / "net.json")
    settings = {"gen_q_mvar": {0: 0.5}, "pv": {"sites": {"süd": 1.0}}, "switching": {"branches": "switched"}}
    converted = read_study(tmp_path / "net.json", settings)
    with monkeypatch.context() as patch:
        patch.delattr(reading, "_converted")
        cached = read_study(tmp_path / "net.json", settings)
    assert fingerprint(cached) == fingerprint(converted)
    assert vars(cached.network.inventory) == vars(converted.network.inventory)
    (tmp_path / "net.json").unlink()
    for network in (pickle.loads(pickle.dumps(cached.network)), cached.network):
        assert network.net is network.net
        for table in ("bus", "line", "trafo", "switch", "gen", "sgen"):
            pd.testing.assert_frame_equal(network.net[table], converted.network.net[table])


def test_another_file_other_edits_or_other_code_get_another_entry(file, folder, monkeypatch):
    assert load_mw(read_study(file)) == [1.0, 2.0, 1.0, -0.5]
    assert load_mw(read_study(file, {"open_branches": ["line 2"]})) == [1.0, 2.0, -0.5]
    net = feeder()
    net.load.loc[0, "p_mw"] = 3.0
    pp.to_json(net, file)
    assert load_mw(read_study(file)) == [3.0, 2.0, 1.0, -0.5]
    monkeypatch.setattr(sys, "version", "another Python")
    monkeypatch.setattr(cache, "_CONVERTER", cache._converter_digest())
    read_study(file)
    assert len(list(folder.iterdir())) == 4


def test_nothing_is_kept_from_a_process_whose_code_was_upgraded_under_it(file, folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pp, "__version__", "2.14.0")  # imported before the upgrade, and hcopt after it
        read_study(file)
    monkeypatch.setattr(cache, "_CONVERTER", "of the files before the upgrade")
    read_study(file)
    assert not folder.exists()


def test_what_is_refused_is_refused_again(file):
    for _ in range(2):
        assert "'line 9'" in refused(file, open_branches=["line 9"])


def test_a_damaged_entry_is_replaced(file, folder):
    read_study(file)
    (entry,) = folder.iterdir()
    sound = entry.read_bytes()
    assert b"[2.0, 0.1]" in sound
    for damaged in (sound.replace(b"[2.0, 0.1]", b"[7.0, 0.1]"), sound[:200], b""):
        entry.write_bytes(damaged)
        assert load_mw(read_study(file)) == [1.0, 2.0, 1.0, -0.5]
        assert entry.read_bytes() == sound


def test_the_cache_may_be_off_or_out_of_reach(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for setting in ("off", "OFF", str(file / "below a file")):
        monkeypatch.setenv("HCOPT_NETWORK_CACHE", setting)
        assert load_mw(read_study(file)) == [1.0, 2.0, 1.0, -0.5]
    assert list(tmp_path.iterdir()) == [file]


def test_a_user_without_a_home_gets_no_cache(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HCOPT_NETWORK_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)  # as it does where it finds no home
    assert load_mw(read_study(file)) == [1.0, 2.0, 1.0, -0.5]
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("limit", ["MOST_ENTRIES", "MOST_BYTES"])
def test_only_old_entries_make_room(file, folder, monkeypatch, limit):
    read_study(file)
    (old,) = folder.iterdir()
    os.utime(old, (0, 0))
    monkeypatch.setattr(cache, limit, 1 if limit == "MOST_ENTRIES" else 1.5 * old.stat().st_size)
    (folder / "mine.network").touch()
    read_study(file, {"open_branches": ["line 2"]})
    assert len(list(folder.iterdir())) == 2 and (folder / "mine.network").exists() and not old.exists()


def test_a_cached_study_does_not_import_pandapower():
    read_study("example:ieee33-day")
    code = "import hcopt, sys; hcopt.load_study('example:ieee33-day'); sys.exit('pandapower' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
