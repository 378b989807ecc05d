import json
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import MATPOWER_CASE, demand_mw, feeder, notes, refused, saved
from networks import FEATURES, random_net
from pandapower.control import ConstControl
from pandapower.io_utils import to_dict_of_dfs
from physics import assert_matches_pandapower, solve

from hcopt.readers import read_network, read_study
from hcopt.readers.findings import Findings
from hcopt.readers.networks.matlab import evaluate


def to_excel(net, path):
    """As pandapower's own, which needs another Excel library."""
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)


@pytest.mark.parametrize(("name", "save"), [("net.json", pp.to_json), ("net.xlsx", to_excel)])
def test_saved_networks_read_back(tmp_path, name, save):
    net = random_net(3, features=FEATURES)
    net.bus["geo"] = '{"coordinates": [7.5, 48.25], "type": "Point"}'
    save(net, str(tmp_path / name))
    network = read_network(tmp_path / name)
    assert_matches_pandapower(network, net)
    assert_matches_pandapower(network, network.net)
    assert json.loads(network.net.bus.geo.iloc[0])["coordinates"] == [7.5, 48.25]


def test_json_of_pandapower_1_is_in_kilowatts(tmp_path):
    line = {"from_bus": 0, "to_bus": 1, "length_km": 1.0, "r_ohm_per_km": 0.4, "x_ohm_per_km": 0.2}
    line |= {"c_nf_per_km": 0.0, "imax_ka": 0.2, "df": 1.0, "parallel": 1, "in_service": True}
    tables = {
        "bus": [{"vn_kv": 20.0, "in_service": True}] * 2,
        "ext_grid": [{"bus": 0, "vm_pu": 1.0, "va_degree": 0.0, "in_service": True}],
        "line": [line],
        "load": [
            {"bus": 1, "p_kw": 1500.0, "type": None, "sn_kva": None, "q_kvar": 0.0, "scaling": 1.0, "in_service": True}
        ],
        "sgen": [
            {"bus": 1, "p_kw": -500.0, "type": "PV", "sn_kva": None, "q_kvar": 0.0, "scaling": 1.0, "in_service": True}
        ],
    }
    document = {name: pd.DataFrame(rows).to_dict() for name, rows in tables.items()} | {"version": 1.4, "f_hz": 50}
    document["gen"] = {column: {} for column in ("bus", "p_kw", "vm_pu", "scaling", "type", "in_service")}
    network = read_network(saved(tmp_path, "old.json", json.dumps(document)))
    assert network.injections.demand_mva.tolist() == [1.5, -0.5]


def test_a_file_imports_nothing(tmp_path, monkeypatch):
    saved(tmp_path, "planted_module.py", "class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    net = feeder()
    ConstControl(net, "load", "p_mw", [0])
    text = pp.to_json(net).replace("pandapower.control.controller.const_control", "planted_module")
    document = json.loads(text)
    document["_object"]["extra"] = {"_module": "planted_module", "_class": "Thing", "_object": "{}"}
    read = read_study(saved(tmp_path, "net.json", json.dumps(document)))
    assert "planted_module" in text
    assert "planted_module" not in sys.modules
    assert "controllers are not run (1)" in notes(read)


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("net.p", b"anything", "a pickle can run code"),
        ("net.json", b"", "the file is empty"),
        ("net.json", b'{"bus": ', "is not valid JSON"),
        ("net.json", b"[" * 100_000, "nested more than 50"),
        ("net.json", b'{"pv_mw": {}}', "it is a plan"),
        ("net.xlsx", b"PK\x03\x04 cut off", "not a readable .xlsx"),
        ("net.csv", b"bus,max_mw", "neither a study"),
    ],
)
def test_files_that_are_no_network(tmp_path, name, content, expected):
    assert expected in refused(saved(tmp_path, name, content))


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(500_000_001)
    assert "the limit is 500,000,000" in refused(tmp_path / "huge.json")
    monkeypatch.setattr("hcopt.readers.networks.values.MOST_BUSES", 4)
    assert "has 5 buses" in refused()


def test_named_networks():
    assert len(read_network("pandapower:simple_mv_open_ring_net").node_of_bus) == 7
    assert "did you mean 'case33bw'" in refused("pandapower:case33")
    assert "no such network" in refused("pandapower:runpp")


def test_matpower_conversions_are_honoured(tmp_path):
    read = read_study(saved(tmp_path, "tiny.m", MATPOWER_CASE))
    net = read.network.net
    assert net.bus.vn_kv.to_dict() == {1: 20, 20: 20, 30: 20}
    assert net.bus.name[20] == "O'Hara; 5%"
    assert net.load.p_mw.tolist() == [1.0, 0.5]
    assert net.line.r_ohm_per_km.tolist() == pytest.approx([0.8, 1.2, 2.0])
    assert read.network.branches[0].sections[0].from_rating_pu == pytest.approx(5.0)
    assert [branch.closed for branch in read.network.branches] == [True, True, False]
    assert "The rating is missing for line 1, 2" in notes(read)


@pytest.mark.parametrize("to_kv", [10, 20, 110])
def test_matpower_transformers_follow_its_branch_model(tmp_path, to_kv):
    case = f"""mpc.baseMVA = 10;
        mpc.bus = [1 3 0 0 0 0 1 1 0 20; 2 1 0 0 2 -1 1 1 0 {to_kv}];
        mpc.gen = [1 0 0 0 0 1.02 10 1];
        mpc.branch = [1 2 0.02 0.1 0.04 0 0 0 0.95 30 1];"""
    expected = abs(1.02 / 0.95 / (1 + (0.02 + 0.1j) * (0.2 - 0.1j + 0.02j)))  # a voltage divider behind the tap
    assert solve(read_network(saved(tmp_path, "case.m", case)))[0][2] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "statement", ["system('ls')", "if true", "mpc = scale_load(2, mpc)", "mpc.bus(9, 1) = 0", "x = mpc.bus * mpc.bus"]
)
def test_any_other_matpower_statement_is_refused_by_its_line(tmp_path, statement):
    line = MATPOWER_CASE.count("\n") + 1
    assert f"line {line}: " in refused(saved(tmp_path, "tiny.m", f"{MATPOWER_CASE}{statement};\n"))


@pytest.mark.parametrize(
    ("source", "expected"),
    [("-2^2", [-4]), ("2^-1", [0.5]), ("2^3^2", [64]), ("[1 -2]", [1, -2]), ("[1 - 2]", [-1]), ("[2 4]./2", [1, 2])],
)
def test_matlab_arithmetic(source, expected):
    assert evaluate(f"mpc.x = {source};", Findings())["x"].ravel().tolist() == expected


def test_simbench_profiles_scale_p_and_q_separately():
    net = feeder()
    net.load["profile"], net.sgen["profile"] = "H0", "PV1"
    times = ["30.10.2016 01:00", "30.10.2016 02:00", "30.10.2016 02:00", "30.10.2016 03:00"]
    net["profiles"] = {
        "load": pd.DataFrame({"time": times, "H0_pload": [0.1, 0.2, 0.3, 0.4], "H0_qload": [1.0, -1.0, 0.0, 2.0]}),
        "renewables": pd.DataFrame({"time": times, "PV1": [0.0, 0.0, 0.2, 0.4]}),
    }
    read = read_study(net, {"profiles": {"from_network": True}})
    assert read.horizon.pv.tolist() == [0.0, 0.0, 0.2, 0.4]
    assert demand_mw(read, 2) == pytest.approx([0.2, 0.4, 0.5, 0.6])
    demand = read.horizon.demand_mva(read.network, np.arange(4))[read.network.node_of_bus[1]]
    assert demand.imag.tolist() == pytest.approx([0.1, -0.1, 0.0, 0.2])
    assert_matches_pandapower(read.network, net)


def test_a_table_needs_an_index_of_its_own():
    net = feeder()
    net.load.index = [0, 1, 1, 2]
    assert "load: more than one row has the index 1" in refused(net)
    net.load.index = [0, 1, {}, 2]
    assert "load: each row needs a whole number" in refused(net)
