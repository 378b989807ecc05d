import csv
import json
import math

import numpy as np
import pandapower as pp
import pytest
from feeders import KV, NOON, feeder
from networks import FEATURES, random_net

import hcopt
from hcopt.cli import main
from hcopt.verification import Topologies

LOW_X = 1e-6j
NARROW = {"vm_min_pu": 0.95, "vm_max_pu": 1.05}


def mapped(net, faults="none", periods=NOON, **settings):
    settings = {"profiles": {"periods": periods}, "faults": {"branches": faults, **NARROW}} | settings
    return hcopt.capacity_map(hcopt.load_study(net, settings), threads=1).buses


def test_voltage_and_current_limits_are_those_of_ohms_law():
    source, long, thin = mapped(feeder((0, 1, 2 + LOW_X, 99), (0, 2, 0.01 + LOW_X, 2)))
    assert (source.capacity_mw, source.limit, source.period) == (math.inf, "none: the bus is a source", None)
    assert long.capacity_mw == pytest.approx(1.05 * 0.05 * KV**2 / 2, rel=1e-5)
    assert (long.limit, long.period, long.fault) == ("high voltage at bus 1", 0, None)
    assert thin.capacity_mw == pytest.approx(2 + 0.01 * 2**2 / KV**2, rel=1e-5)
    assert thin.limit == "loading at line 1"


def test_the_period_that_binds_need_not_be_the_sunniest():
    periods = [
        {"time": f"1{hour}:00", "load": load, "pv": pv} for hour, (load, pv) in enumerate([(1, 1), (0, 0.8), (0, 0)])
    ]
    bus = mapped(feeder((0, 1, 2 + LOW_X, 99), loads={1: 2.0}), periods=periods)[1]
    assert (bus.capacity_mw, bus.period) == (pytest.approx(2.625 / 0.8, rel=1e-5), 1)


@pytest.mark.parametrize(
    ("pv_share", "expected_mw", "fault"), [(1, 1.1, "line 0"), (0.5, 2.2, "line 0"), (0, 5.25, None)]
)
def test_a_fault_is_restored_by_the_best_tie(pv_share, expected_mw, fault):
    net = feeder((0, 1, 1 + LOW_X, 99), (0, 1, 20 + LOW_X, 99, "tie"), (0, 1, 10 + LOW_X, 99, "tie"))
    settings = {"profiles": {"periods": NOON}, "faults": {"vm_max_pu": 1.1, "pv_share": pv_share}}
    bus = hcopt.capacity_map(hcopt.load_study(net, settings)).buses[1]
    assert (bus.capacity_mw, bus.fault) == (pytest.approx(expected_mw, rel=1e-5), fault)


@pytest.mark.parametrize(("long_ohms", "expected_mw"), [(2.5, 2 + 5.25 / 2.5), (4.0, 2 + 5.25 / 4.0)])
def test_one_tie_takes_over_from_another(long_ohms, expected_mw):
    """The long tie holds only once the plant relieves it. The short one starts from a high source, and ends early."""
    lines = (0, 1, 0.01 + LOW_X, 99), (0, 1, long_ohms + LOW_X, 99, "tie"), (2, 1, 0.5 + LOW_X, 99, "tie")
    net = feeder(*lines, loads={1: 2.0})
    pp.create_ext_grid(net, 2, vm_pu=1.05)  # so that it holds up to 2 MW
    bus = mapped(net, "lines", limits={"existing_violations": "refuse"})[1]
    assert bus.capacity_mw == pytest.approx(expected_mw, rel=1e-5)


def test_a_gap_between_two_ties_ends_the_range():
    """Through the long tie, 1.21 to 2.88 MW hold; through the short one, up to 0.95 MW."""
    lines = (0, 1, 0.01 + LOW_X, 99), (0, 1, 6 + LOW_X, 99, "tie"), (2, 1, 1 + LOW_X, 99, "tie")
    net = feeder(*lines, loads={1: 2.0})
    pp.create_ext_grid(net, 2, vm_pu=1.06)  # above the limit, which is tolerated
    assert mapped(net, "lines")[1].capacity_mw == pytest.approx(2 - 1.05 * 0.01 * KV**2, rel=1e-5)


def test_a_voltage_peak_ends_the_range_though_larger_plants_hold_again():
    r, x, squared = 0.0325, 0.1, 1.05**2  # the voltage peaks at 1.0515 p.u.
    first_mw, second_mw = sorted(np.roots([r * r + x * x, -2 * r * squared, squared * (squared - 1)]))
    bus = mapped(feeder((0, 1, complex(r, x) * KV**2, 1.3 * second_mw)))[1]
    assert (bus.capacity_mw, bus.limit) == (pytest.approx(first_mw, rel=1e-4), "high voltage at bus 1")


def test_without_any_limit_in_reach_the_voltage_collapses():
    bus = mapped(feeder((0, 1, 1e-6 + 10j, 1e4)), limits={"vm_min_pu": 0.6})[1]
    assert (bus.capacity_mw, bus.limit) == (pytest.approx(KV**2 / (2 * 10), rel=1e-3), "voltage collapse")


def test_without_sun_nothing_limits_a_bus():
    bus = mapped(feeder((0, 1, 1 + 1j, 9), loads={1: 1}), periods=[{"time": "00:00", "load": 1, "pv": 0}])[1]
    assert (bus.capacity_mw, bus.limit) == (math.inf, "none: no period has sun")


def test_a_network_that_fails_at_night_has_no_map_under_strict_limits():
    periods = [{"time": "12:00", "load": 0.1, "pv": 1}, {"time": "22:00", "load": 1, "pv": 0}]
    net = feeder((0, 1, 0.1 + 0.1j, 1), loads={1: 2.0})
    with pytest.raises(hcopt.NoPlanError, match=r"fails with no new PV.*22:00.*loading at line 0"):
        mapped(net, periods=periods, limits={"existing_violations": "refuse"})
    assert mapped(net, periods=periods)[1].capacity_mw == pytest.approx(1.2, rel=0.01)


def holds_by_pandapower(study, bus, mw):
    """Whether each period and fault holds as built with some tie."""
    topologies = Topologies(study)
    options, failing = topologies.restorations(topologies.built), []
    for choice in range(max([1, *map(len, options.values())])):
        period = {
            "open": sorted(topologies.built & study.switching.branches),
            "restorations": {fault: ties[choice % len(ties)] for fault, ties in options.items() if ties},
        }
        broken = hcopt.verify(study, {"pv_mw": {bus: mw}, "periods": [period] * len(study.horizon)}).broken
        failing.append({(breach.period, breach.fault) for breach in broken if breach.rule != "capacity"})
    return not set.intersection(*failing)


@pytest.mark.parametrize("seed", range(4))
def test_pandapower_agrees_on_both_sides_of_a_capacity(seed):
    net = random_net(seed, features=FEATURES if seed % 2 else None)
    study = hcopt.load_study(net, {"faults": {"branches": "all"}})
    found = hcopt.capacity_map(study, threads=1)
    assert hcopt.capacity_map(study, threads=3).buses == found.buses
    limited = [row for row in found.buses if 0.05 < row.capacity_mw < math.inf]
    for row in limited[1], limited[-1]:
        assert holds_by_pandapower(study, row.bus, row.capacity_mw)
        assert not holds_by_pandapower(study, row.bus, 1.005 * row.capacity_mw)


@pytest.mark.parametrize("seed", range(3))
def test_a_period_that_is_barely_worse_is_not_sieved_out(seed):
    """The sunniest period comes first, and sets the capacities that the other must lower."""
    net = random_net(seed, buses=16, features=FEATURES, binds="current" if seed else "voltage")
    first, later = {"time": "12:00", "load": 0.3, "pv": 1.0}, {"time": "13:00", "load": 0.29, "pv": 0.9999}
    both, *alone = (
        [row.capacity_mw for row in mapped(net, "all", periods)] for periods in ([first, later], [first], [later])
    )
    np.testing.assert_allclose(both, np.minimum(*alone), rtol=1e-5, atol=1e-5)
    assert (np.array(alone[1]) < alone[0]).any()


def test_the_command_writes_a_table_and_points(tmp_path, capsys):
    net = feeder((0, 1, 2 + LOW_X, 99), (1, 2, 2 + LOW_X, 99), loads={2: 0.0})
    net.bus["name"] = ["a", "=1+1", "c"]
    net.bus.loc[1, "geo"] = '{"type": "Point", "coordinates": [7.5, 48.25]}'
    pp.to_json(net, tmp_path / "net.json")
    table, points = tmp_path / "map.csv", tmp_path / "map.geojson"
    assert main(["map", str(tmp_path / "net.json"), "--out", str(table), "--out", str(points)]) == 0
    assert "Nothing limits bus 0: the bus is a source." in capsys.readouterr().out
    header, source, first, _ = csv.reader(table.read_text().splitlines())
    assert header == ["bus", "capacity_mw", "limit", "period", "fault"]
    assert source[:2] == ["0", "inf"]
    assert float(first[1]) == pytest.approx(2.625, rel=1e-5)
    features = json.loads(points.read_text())["features"]
    assert [feature["geometry"] for feature in features] == [None, {"type": "Point", "coordinates": [7.5, 48.25]}, None]
    assert (features[0]["properties"]["capacity_mw"], features[1]["properties"]["name"]) == (None, "=1+1")


@pytest.mark.parametrize(("name", "cause"), [("map.geojson", "no coordinates"), ("map.xlsx", ".csv, .geojson or")])
def test_a_file_that_cannot_be_made_is_refused(tmp_path, capsys, name, cause):
    pp.to_json(feeder((0, 1, 1 + 1j, 9), loads={1: 1}), tmp_path / "net.json")
    assert main(["map", str(tmp_path / "net.json"), "--out", str(tmp_path / name)]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / name).exists()


def test_progress_rises_to_every_case_and_can_stop_the_map():
    told = []
    hcopt.capacity_map("example:ieee33-noon", threads=2, progress=lambda *counts: told.append(counts))
    assert told == sorted(told)
    assert told[-1] == (38, 38)  # one period: the normal state and 37 lines

    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hcopt.capacity_map("example:ieee33-noon", threads=2, progress=press_ctrl_c)
