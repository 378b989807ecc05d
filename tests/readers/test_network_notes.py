"""Whatever a network's file says is used, named in the notes, or refused."""

import json
import re

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from cases import CABLE, MATPOWER_CASE, feeder, notes, refused, saved
from networks import random_net
from pandapower.control import ConstControl, DiscreteTapControl
from physics import assert_matches_pandapower, replayed
from test_network_files import to_excel

from hcopt.readers import read_network, read_study


def tapped(kind, **values):
    """A net whose transformer 0 stands one step above neutral, but for `values`."""
    net = random_net(0, buses=3, features=["taps", *["trafo3w"] * (kind == "trafo3w")])
    for column, value in {"tap_pos": 1.0, "tap_side": "hv", **values}.items():
        net[kind][column] = value
    return net


def with_step_table(net, steps):
    rows = {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + 0.02 * np.array(steps), "angle_deg": 0.0}
    net["trafo_characteristic_table"] = pd.DataFrame(rows | {"vk_percent": 11.0, "vkr_percent": 0.4})
    net.trafo = net.trafo.assign(tap_dependency_table=True, id_characteristic_table=0, tap_changer_type="Tabular")
    return net


@pytest.mark.parametrize(
    ("kind", "values", "cause"),
    [
        ("trafo", {"tap_neutral": np.nan}, "without a tap_neutral"),
        ("trafo", {"tap_side": None}, "without a tap_side"),
        ("trafo", {"tap_side": "HV"}, "without a tap_side"),
        ("trafo", {"tap_step_percent": np.nan}, "without a tap_step_percent"),
        ("trafo", {"tap_changer_type": "ratio"}, "without a tap_changer_type"),
        ("trafo", {"tap_changer_type": "Tabular"}, "or a tap table"),
        ("trafo3w", {"tap_neutral": np.nan}, "without a tap_neutral"),
        ("trafo3w", {"tap_at_star_point": True, "tap_step_degree": np.nan}, "at the star point"),
    ],
)
def test_a_tap_position_that_pandapower_passes_over_is_noted(kind, values, cause):
    net, moved = tapped(kind, **values), tapped(kind, **values, tap_pos=5.0)
    assert replayed(net).res_bus.vm_pu.tolist() == pytest.approx(replayed(moved).res_bus.vm_pu.tolist())
    assert re.search(f"tap_pos is ignored.*{cause}.*: {kind} 0", notes(read_study(net)))


@pytest.mark.parametrize(
    "net",
    [
        lambda: tapped("trafo"),
        lambda: tapped("trafo", tap_pos=0.0, tap_neutral=np.nan),
        lambda: tapped("trafo", tap_changer_type="Ideal"),
        lambda: tapped("trafo3w", tap_at_star_point=True, tap_step_degree=0.0),
        lambda: with_step_table(tapped("trafo"), [0, 1]),
    ],
)
def test_a_tap_that_works_is_not_noted(net):
    read = read_study(net := net())
    assert_matches_pandapower(read.network, net)
    assert "tap" not in notes(read)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"tap_pos": 12.0}, "outside tap_min to tap_max, and is not moved: trafo 0"),
        ({"tap2_pos": 1.0, "tap2_neutral": 0.0}, "tap2_pos is ignored without a tap2_changer_type"),
        ({"autoTap": 1}, "(autoTap) do not regulate, and stay where the file has them: trafo 0"),
        ({"oltc": True}, "(oltc) do not regulate"),
    ],
)
def test_other_tap_settings_are_noted(values, expected):
    assert expected in notes(read_study(tapped("trafo", **values)))


def test_transformers_that_share_a_step_table_at_different_steps_are_noted():
    net = with_step_table(random_net(0, buses=3, features=["taps", "low_voltage"]), [0, 1])
    net.trafo["tap_pos"] = [0.0, 1.0]
    assert "though theirs differ: trafo 0, 1" in notes(read_study(net))


@pytest.mark.parametrize(
    ("kind", "values", "column"),
    [
        ("trafo3w", {"tap_at_star_point": True}, "tap_at_star_point"),
        ("trafo3w", {"tap_at_star_point": True, "tap_step_percent": np.nan, "tap_step_degree": 1.0}, "tap_at_star"),
        ("trafo", {"tap_neutral": np.nan}, "tap_neutral"),
        ("trafo", {"tap_step_degree": 2.0}, "tap_step_degree"),
        ("trafo", {"tap_step_percent": np.nan}, "tap_step_degree"),
        ("trafo3w", {"shift_mv_degree": np.nan}, "shift_mv_degree"),
    ],
)
def test_a_phase_shift_that_pandapower_fails_on_is_refused_by_name(kind, values, column):
    net = tapped(kind, tap_changer_type="Ideal", **values)
    with pytest.raises((FloatingPointError, UserWarning, pp.LoadflowNotConverged)):
        replayed(net)
    assert f"{kind} 0, {column}" in refused(net)


def test_a_step_that_its_table_lacks_is_refused():
    assert "trafo 0, tap_dependency_table" in refused(with_step_table(tapped("trafo"), [0, 2]))
    net = feeder()
    pp.create_shunt(net, 1, 0.1, step_dependency_table=True, id_characteristic_table=0)
    assert "shunt 0, step_dependency_table" in refused(net)


@pytest.mark.parametrize(
    ("kind", "column"), [("ext_grid", "slack_weight"), ("load", "const_i_q_percent"), ("trafo", "tap_neutral")]
)
def test_a_column_that_says_nothing_may_be_missing(kind, column):
    whole, net = tapped("trafo", tap_pos=0.0), tapped("trafo", tap_pos=0.0)
    del net[kind][column]
    assert_matches_pandapower(read_network(whole), read_network(net).net)


def test_text_in_a_tap_column_is_refused_by_name():
    assert "trafo 0, tap_pos: must be a number, or empty, not 'high'" in refused(tapped("trafo", tap_pos="high"))


@pytest.mark.parametrize(
    ("kind", "column", "value", "expected"),
    [
        ("bus", "max_vm_pu", 1.025, "only the study's: max_vm_pu 1.025 at bus 0"),
        ("bus", "min_vm_pu", 0.97, "min_vm_pu 0.97 at bus 0"),
        ("line", "max_loading_percent", 50.0, "max_loading_percent 50 at line 0"),
        ("ext_grid", "min_p_mw", -2.0, "not used: min_p_mw -2 at ext_grid 0"),
        ("ext_grid", "s_sc_max_mva", 80.0, "short-circuit power"),
        ("sgen", "max_p_mw", 0.1, "max_p_mw at sgen 0"),
        ("load", "controllable", True, "controllable at load 0"),
        ("line", "temperature_degree_celsius", 70.0, "temperature_degree_celsius: line 0"),
        ("switch", "in_ka", 0.1, "(in_ka) of a branch's switch is not checked: switch 0"),
        ("switch", "z_ohm", 0.1, "z_ohm of a branch's switch is ignored: switch 0"),
    ],
)
def test_a_limit_or_setting_that_is_not_used_is_noted(kind, column, value, expected):
    net = feeder()
    pp.create_switch(net, 0, 0, "l")
    before = read_study(net).notes
    net[kind].loc[0, column] = value
    (added,) = set(read_study(net).notes) - set(before)
    assert expected in added


def test_pandapowers_stand_ins_for_no_limit_are_not_noted():
    net = feeder()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.ext_grid["max_p_mw"] = 0.0, 2.0, 1e9
    assert read_study(net).notes == read_study(feeder()).notes


@pytest.mark.parametrize(("name", "save"), [("net.json", pp.to_json), ("net.xlsx", to_excel), ("", None)])
def test_controllers_options_and_other_tables_are_named(tmp_path, name, save):
    net = tapped("trafo")
    DiscreteTapControl(net, 0, 0.99, 1.01)
    ConstControl(net, "load", "p_mw", [0, 1])
    ConstControl(net, "load", "q_mvar", [0], in_service=False)
    pp.set_user_pf_options(net, max_iteration=40, delta_q=0.1)
    net["fuses"] = pd.DataFrame({"rated_a": [63]})
    if save:
        save(net, str(tmp_path / name))
    said = notes(read_study(tmp_path / name if save else net))
    assert "stay as in the file: DiscreteTapControl of trafo 0, ConstControl of load 0/1." in said
    assert "user_pf_options are not used: delta_q." in said
    assert "tables of the network are not used: fuses." in said


def test_enforced_q_limits_are_refused_where_they_bind():
    net = feeder()
    net.sgen["q_mvar"], net.sgen["min_q_mvar"] = -0.3, -0.4
    pp.set_user_pf_options(net, enforce_q_lims=True)
    read = read_study(net)
    assert_matches_pandapower(read.network, net)
    assert "enforce_q_lims is not used" in notes(read)
    net.sgen["min_q_mvar"] = -0.1
    assert re.search("enforce_q_lims: .* sgen 0", refused(net))


def test_a_load_model_that_the_net_turns_off_is_no_obstacle():
    net = feeder()
    net.load["const_z_p_percent"] = 100.0
    pp.set_user_pf_options(net, voltage_depend_loads=False)
    read = read_network(net)
    assert_matches_pandapower(read, net)
    assert_matches_pandapower(read, read.net)


def workbook_with(tmp_path, sheet, row, version):
    net, path = feeder(), tmp_path / "net.xlsx"
    pp.create_switch(net, 0, 0, "l")
    net.format_version = version or net.format_version
    to_excel(net, path)
    book = openpyxl.load_workbook(path)
    book[sheet].append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("version", [None, "3.0.0"])
@pytest.mark.parametrize(("sheet", "row"), [("switch", [7]), ("load", [7, " "]), ("line", [7])])
def test_a_blank_row_of_a_sheet_is_skipped(tmp_path, sheet, row, version):
    read = read_study(workbook_with(tmp_path, sheet, row, version))
    assert_matches_pandapower(read.network, feeder())
    assert f"the row is blank: {sheet} 7" in notes(read)


@pytest.mark.parametrize("version", [None, "3.0.0"])
@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ([7, 1, None, "l", None, True], "switch 7, element: must be an index"),
        ([7, 1, 1, "l", None, None], "switch 7, closed: must be true or false"),
        ([7, 1, 1, "l", None, "no"], "switch 7, closed: must be true or false, not 'no'"),
        ([None, 1, 1, "l", None, True], "sheet switch, row 3: the first cell is empty"),
    ],
)
def test_a_row_with_gaps_is_named(tmp_path, row, expected, version):
    assert expected in refused(workbook_with(tmp_path, "switch", row, version))


def test_the_limits_of_a_matpower_case_are_noted(tmp_path):
    more = "mpc.branch(1, 8) = 7; mpc.branch(2, 13) = 30; mpc.dcline = [1 20 0 5]; mpc.bus_name = {'one'};"
    said = notes(read_study(saved(tmp_path, "tiny.m", MATPOWER_CASE + more)))
    assert "not VMIN 0.9, VMAX 1.1, PMIN 0, PMAX 10, QMIN -10, QMAX 10, RATE_C 7, ANGMAX 30." in said
    assert "are not used: dcline" in said
    assert "bus_name is not used" in said
    longer = MATPOWER_CASE.replace("100 1 10 0]", "100 1 10 0 0 4]")
    assert "Column 12 of mpc.gen is not used" in notes(read_study(saved(tmp_path, "longer.m", longer)))
    assert "mpc.dcline, row 1" in refused(saved(tmp_path, "dc.m", f"{MATPOWER_CASE}mpc.dcline = [1 20 1 5];"))


def test_the_branches_that_a_refusal_offers_to_open_make_the_network_radial():
    net = feeder()
    net.line["in_service"] = True
    pp.create_lines_from_parameters(net, [1, 1, 3], [3, 3, 4], **CABLE)
    pp.create_ext_grid(net, 4, vm_pu=1.01)
    pp.create_switch(net, 0, 0, "l")
    offered = json.loads(re.search(r"open_branches = (\[.*\])", refused(net))[1])
    assert "line 0" in offered  # the one that has a switch
    assert read_network(net, {"open_branches": offered}).unfed_buses == ()
