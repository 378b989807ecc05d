"""A damaged file gives a sound study or an `InputError`, and nothing else."""

import contextlib
import io
import json
import os
import re
import zipfile

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import MATPOWER_CASE, feeder, pvgis, pvwatts, saved
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import FEATURES, random_net

from hcopt.errors import InputError
from hcopt.readers import read_plan, read_study

EXAMPLES = int(os.environ.get("HCOPT_DAMAGED_FILES", "10"))  # raise it for a deeper search
DEBRIS = [
    *("", " ", "\n", ",", ";", '"', "'", "[", "]", "{", "}", "(", "%", "=", "\0", "é", "²", "٣", ":", "."),
    *("0", "-1", "1", "2", "0.5", "24", "99", "1e308", "1e-320", "9" * 30, "9" * 5000, "nan", "NaN", "inf", "-inf"),
    *("null", "true", "[]", "{}", '""', '"x"', "[[1]]", "2023-10-29", "Z", "+14:00"),
]
EDITS = st.lists(
    st.tuples(st.integers(0, 10**6), st.sampled_from(["replace", "insert", "cut", "repeat"]), st.sampled_from(DEBRIS)),
    min_size=1,
    max_size=3,
)
TIMES = pd.date_range("2023-10-28", periods=49, freq="h", tz="Europe/Berlin")
STUDY = """format = 1
network = "net.json"
timezone = "Europe/Berlin"
open_branches = ["line 3"]
limits = { vm_min_pu = 0.95, existing_violations = "refuse" }
switching = { mode = "dynamic", branches = ["line 1", "line 3"], max_changes = 2 }
faults = { branches = "all", pv_share = 0.5 }
storage = [{ bus = 2, power_mw = 0.5, energy_mwh = 1.0 }]
pv = { sites = "sites.csv", power_factor = 0.95, units = { max_mw = "MW" } }
profiles = { file = "profiles.csv", start = 2023-10-28, pv = { file = "pvgis.csv" } }
ev = { sessions = "log.csv", columns = { station = "Point" }, stations = { A = 1, B = "Süd" } }
"""
SOLAR = [(time, 100.0) for time in pd.date_range("2021-10-27", periods=96, freq="h")]
FILES = {
    "study.toml": STUDY,
    "sites.csv": "Sites\nbus;max_mw\n1;1,5\nNord 2;2\n",
    "profiles.csv": pd.DataFrame({"time": TIMES.tz_localize(None), "load": 0.5, "load 1 (kW)": 7}).to_csv(index=False),
    "pvgis.csv": pvgis(SOLAR),
    "log.csv": "Point,Arrival,Departure,Energy (Wh),max_kw\nA,28.10.2023 22:00,29.10.2023 06:00,9000,11\n"
    "B,28.10.2022 08:00,28.10.2022 09:00,500,3.7\n",
    "daily.csv": "Point,arrival,departure,energy_kwh,max_energy_kwh,max_kw\nA,22:00,06:00,9,12,11\n",
    "day.csv": "time,load,pv\n00:00,0.5,0\n08:00,0.6,1\n16:00,1,0.2\n",
    "pvwatts.csv": pvwatts(SOLAR),
    "case.m": MATPOWER_CASE,
}
READ_AS = {
    "daily.csv": {"ev": {"sessions": "daily.csv"}},
    "day.csv": {"profiles": {"file": "day.csv", "start": None, "pv": None}, "ev": {"sessions": "daily.csv"}},
    "pvwatts.csv": {"profiles": {"pv": "pvwatts.csv"}},
}


def damaged(text, edits):
    pieces = re.findall(r"[\w.]+|\W", text)
    for position, action, debris in edits:
        at = position % len(pieces)
        if action == "cut":
            del pieces[at + 1 : at + 2 + position % 40]
        else:
            pieces[at] = {"replace": debris, "insert": debris + pieces[at], "repeat": "".join(pieces[at : at + 30])}[
                action
            ]
    return "".join(pieces)


def assert_sound_or_refused(source, overrides=None):
    with contextlib.suppress(InputError):
        read = read_study(source, overrides)
        assert np.isfinite(read.horizon.demand_mva(read.network, np.arange(len(read.horizon)))).all()
        assert ((read.horizon.pv >= 0) & (read.horizon.pv <= 1.5)).all()
        assert all(site.max_mw >= 0 and site.bus in read.network.node_of_bus for site in read.sites)
        assert all(np.isfinite(part.impedance_pu) for branch in read.network.branches for part in branch.sections)
        for stay in read.fleet.stays:
            assert 0 <= stay.energy_kwh <= min(stay.most_kwh.sum(), stay.max_energy_kwh)
            assert len(set(stay.periods)) == len(stay.periods) and stay.bus in read.network.node_of_bus


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damaged")
    pp.to_json(feeder(), str(folder / "net.json"))
    with contextlib.chdir(folder):
        yield folder


@pytest.mark.parametrize("name", FILES)
def test_damaged_text_files(folder, name):
    for other, content in FILES.items():
        saved(folder, other, content)
    source = "case.m" if name == "case.m" else "study.toml"
    overrides = {} if name == source else {"network": feeder(), **READ_AS.get(name, {})}
    assert read_study(source, overrides).sites

    @settings(derandomize=True, deadline=None, max_examples=EXAMPLES)
    @given(EDITS)
    def check(edits):
        saved(folder, name, damaged(FILES[name], edits))
        assert_sound_or_refused(source, overrides)

    check()


def test_damaged_network_tables(folder):
    whole = pp.to_json(random_net(0, buses=4, features=FEATURES))
    tables = [name for name, table in json.loads(whole)["_object"].items() if '"data\\":[[' in json.dumps(table)]
    values = [None, -1, 0, 1, 0.5, 1e300, 10**30, "x", "", True, [], {}, {"_class": "float64", "_object": "x"}]

    @settings(derandomize=True, deadline=None, max_examples=EXAMPLES)
    @given(
        st.sampled_from(tables),
        st.sampled_from(["data", "data", "index", "columns"]),
        st.integers(0, 999),
        st.sampled_from(values),
    )
    def check(name, part, position, value):
        document = json.loads(whole)
        table = json.loads(document["_object"][name]["_object"])
        cells = table["data"][position % len(table["data"])] if part == "data" else table[part]
        cells[position // 7 % len(cells)] = value
        document["_object"][name]["_object"] = json.dumps(table)
        assert_sound_or_refused(saved(folder, "spoilt.json", json.dumps(document)))

    assert len(tables) > 10
    check()


def test_damaged_network_json(folder):
    whole = pp.to_json(feeder())

    @settings(derandomize=True, deadline=None, max_examples=EXAMPLES)
    @given(EDITS)
    def check(edits):
        assert_sound_or_refused(saved(folder, "spoilt.json", damaged(whole, edits)))

    check()


def test_damaged_workbooks(folder):
    pd.DataFrame({"time": TIMES[:3].tz_localize(None), "load": 0.5, "pv": 1}).to_excel(whole := io.BytesIO())

    @settings(derandomize=True, deadline=None, max_examples=EXAMPLES)
    @given(EDITS, st.sampled_from(["xl/worksheets/sheet1.xml", "xl/workbook.xml"]))
    def check(edits, member):
        with zipfile.ZipFile(whole) as source, zipfile.ZipFile(folder / "spoilt.xlsx", "w") as target:
            for name in source.namelist():
                target.writestr(
                    name, damaged(source.read(name).decode(), edits) if name == member else source.read(name)
                )
        assert_sound_or_refused(feeder(), {"profiles": {"file": "spoilt.xlsx"}})

    check()


def test_damaged_plans(folder):
    saved(folder, "daily.csv", FILES["daily.csv"])
    storage = [{"bus": 1, "power_mw": 1, "energy_mwh": 1}]
    study = read_study(
        feeder(),
        {
            "storage": storage,
            "profiles": {"periods": [{"time": "0:00", "load": 1, "pv": 1}]},
            "ev": {"sessions": "daily.csv", "bus": 2},
        },
    )
    period = {"open": ["line 3"], "restorations": {"line 0": "line 3"}, "pv_q_mvar": {"1": 0.1}, "ev_kw": [9]}
    period["storage"] = [{"p_mw": 0, "q_mvar": 0}]
    whole = json.dumps({"format": 1, "total_mw": 1, "upper_bound_mw": 2, "pv_mw": {"1": 1}, "periods": [period]})
    assert read_plan(saved(folder, "plan.json", whole), study).total_mw == 1

    @settings(derandomize=True, deadline=None, max_examples=20 * EXAMPLES)
    @given(EDITS)
    def check(edits):
        with contextlib.suppress(InputError):
            assert np.isfinite(read_plan(saved(folder, "plan.json", damaged(whole, edits)), study).total_mw)

    check()
