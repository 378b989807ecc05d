import copy
import csv
import json
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import KV, NOON, feeder, substation
from networks import FEATURES, random_net

import hcopt
from hcopt.cli import main
from hcopt.report.map_files import map_csv
from hcopt.screening.capacity_map.hours import CriterionCapacities

LOW_X = 1e-6j
NO_FAULTS = {"faults": {"branches": "none"}}


def hourly(net, periods=NOON, **settings):
    return hcopt.hourly_map(hcopt.load_study(net, {"profiles": {"periods": periods}} | settings), threads=1)


def figures(found, bus, hour=0):
    return dict(zip(found.criteria, found.by_criterion_mw[found.buses.index(bus), hour], strict=True))


def bisected(holds, high):
    low = 0.0
    assert not holds(high)
    while high - low > 2e-4 * high:
        low, high = (middle, high) if holds(middle := (low + high) / 2) else (low, middle)
    return low


def test_each_criterion_is_where_a_bisection_with_pandapower_finds_it():
    lines = (0, 1, 1 + 1j, 6), (1, 2, 1.5 + 1j, 4), (0, 3, 1 + 2j, 5), (3, 2, 2 + 2j, 3, "tie")
    net = feeder(*lines, loads={1: 0.6, 2: 0.5, 3: 0.4})
    net.line["c_nf_per_km"] = 2000.0
    found = hourly(
        net,
        [{"time": "00:00", "load": 0.4, "pv": 0}, {"time": "12:00", "load": 1, "pv": 0.5}],
        limits={"vm_min_pu": 0.95, "vm_max_pu": 1.05, "max_export_mw": 3.3, "voltage_change_percent": 3},
        faults={"branches": ["line 0"], "vm_min_pu": 0.85, "vm_max_pu": 1.08, "loading_percent": 120},
    )
    plant = pp.create_sgen(net := copy.deepcopy(net), 2, 0.0)

    def solve(mw):
        net.sgen.loc[plant, "p_mw"] = mw
        pp.runpp(net, numba=False)
        return net.res_bus.vm_pu.copy()

    rules = {
        "high voltage": lambda mw: solve(mw).max() <= 1.05,
        "loading": lambda mw: solve(mw).any() and net.res_line.loading_percent.max() <= 100,
        "export": lambda mw: solve(mw).any() and net.res_ext_grid.p_mw[0] >= -3.3,
        "voltage change": lambda mw: (solve(mw) - without).abs().max() <= 0.03,
        "high voltage after a fault": lambda mw: solve(mw).max() <= 1.08,
        "loading after a fault": lambda mw: solve(mw).any() and net.res_line.loading_percent.max() <= 120,
    }
    for hour, load in enumerate((0.4, 1)):
        net.load["scaling"] = load
        for criterion, holds in list(rules.items())[hour :: hour + 1]:
            net.line["in_service"] = net.line.index != (0 if "fault" in criterion else 3)
            without = solve(0.0)
            assert figures(found, 2, hour)[criterion] == pytest.approx(bisected(holds, 8), rel=3e-4), criterion
    assert figures(found, 2)["low voltage"] == math.inf
    assert found.by_criterion_mw[0, 0, found.criteria.index("export")] == pytest.approx(3.3 + 0.6, rel=0.01)
    assert found.pv_mw[2] == pytest.approx(2 * min(figures(found, 2, 1).values()))


def test_low_voltage_comes_where_a_plants_reactive_losses_pull_it_down():
    found = hourly(feeder((0, 1, 1e-6 + 10j, 9)), limits={"vm_min_pu": 0.95}, **NO_FAULTS)
    assert figures(found, 1)["low voltage"] == pytest.approx(0.95 * math.sqrt(1 - 0.95**2) * KV**2 / 10, rel=1e-4)
    assert found.criteria == ("high voltage", "low voltage", "loading")


def test_each_criterion_may_take_its_own_tie_but_all_together_may_not():
    ties = (0, 1, 10 + LOW_X, 9, "tie"), (0, 1, 0.01 + LOW_X, 0.8, "tie")
    found = figures(hourly(feeder((0, 1, 1 + LOW_X, 3), *ties), faults={"vm_max_pu": 1.1}), 1)
    assert found["high voltage after a fault"] == found["loading after a fault"] == math.inf
    assert found["all limits after a fault"] == pytest.approx(1.1 * 0.1 * KV**2 / 10, rel=1e-4)


def test_one_tie_takes_over_from_another():
    net = feeder((0, 1, 0.01 + LOW_X, 99), (0, 1, 4 + LOW_X, 99, "tie"), (2, 1, 0.5 + LOW_X, 99, "tie"), loads={1: 2.0})
    pp.create_ext_grid(net, 2, vm_pu=1.05)
    found = figures(hourly(net, faults={"branches": "lines", "vm_min_pu": 0.95, "vm_max_pu": 1.05}), 1)
    assert found["all limits after a fault"] == pytest.approx(2 + 5.25 / 4, rel=1e-4)


def test_a_voltage_peak_ends_the_range_though_larger_plants_hold_again():
    r, x, squared = 0.0325, 0.1, 1.05**2
    first_mw, second_mw = sorted(np.roots([r * r + x * x, -2 * r * squared, squared * (squared - 1)]))
    found = hourly(feeder((0, 1, complex(r, x) * KV**2, 0.5 * second_mw)), **NO_FAULTS)
    assert found.searched_to_mw[1] > second_mw
    assert figures(found, 1)["high voltage"] == pytest.approx(first_mw, rel=1e-4)


def test_an_overload_is_tolerated_only_in_its_own_direction():
    found = hourly(feeder((0, 1, 0.001 + LOW_X, 1), loads={1: 1.2}), **NO_FAULTS)
    assert figures(found, 1)["loading"] == pytest.approx(1.2 + 1, rel=1e-4)


def test_a_tap_changer_holds_the_top_of_its_band():
    taps = [{"trafos": ["trafo 0"], "vm_pu": 1.01, "band_pu": 0.01}]
    found = hourly(substation(2 + LOW_X), tap_changer=taps, **NO_FAULTS)
    assert figures(found, 1)["high voltage"] == pytest.approx(1.05 * 0.03 * KV**2 / 2, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_least_criterion_is_the_plain_map(seed):
    """That map is tested against pandapower, and shares no step of the search in lanes."""
    net = random_net(seed, buses=14, ties=3, features=FEATURES if seed % 2 else None)
    periods = [{"time": "10:00", "load": 1 + seed / 2, "pv": 0.9}, {"time": "11:00", "load": 0.3, "pv": 0.7}]
    faults = {"branches": "all", "pv_share": 0.8, "isolation": "switches" if seed % 3 == 2 else "branch"}
    study = hcopt.load_study(net, {"profiles": {"periods": periods}, "faults": faults})
    found, plain = hcopt.hourly_map(study, threads=1), hcopt.capacity_map(study, threads=1).capacity_mw
    np.testing.assert_allclose(found.pv_mw, [plain[bus] for bus in found.buses], rtol=3e-4, atol=1e-5)
    np.testing.assert_array_equal(hcopt.hourly_map(study, threads=2).by_criterion_mw, found.by_criterion_mw)


def over_time(start, count, step, load):
    """One line, so that a bus takes 2.625 MW more than its load."""
    times = pd.date_range(start, periods=count, freq=step)
    table = pd.DataFrame({"time": times, "load": load(times), "pv": 0.5 * (times.hour == 12)})
    net = feeder((0, 1, 2 + LOW_X, 99), loads={1: 1.0})
    return hcopt.hourly_map(hcopt.load_study(net, {"profiles": {"file": table}, **NO_FAULTS}), threads=1)


def test_a_year_gives_576_hours():
    def load(times):
        return 0.5 + times.hour / 100 + times.month / 1000 + 0.2 * (times.day == 20) - 0.2 * (times.day == times.month)

    found = over_time("2023-01-01", 8760, "h", load)
    days = [(month, day, role) for month in range(1, 13) for day, role in ((month, "least load"), (20, "most load"))]
    times = [f"2023-{month:02}-{day:02} {hour:02}:00" for month, day, _ in days for hour in range(24)]
    assert [hour.time for hour in found.hours] == times
    assert [(hour.month, hour.day) for hour in found.hours[::24]] == [(month, role) for month, _, role in days]
    np.testing.assert_allclose(found.capacity_mw[1], 2.625 + load(pd.DatetimeIndex(times)), rtol=1e-4)
    assert found.pv_mw[1] == pytest.approx((2.625 + 0.421) / 0.5, rel=1e-4)
    assert len(found.notes) == 1 and found.notes[0].startswith("The map has 576 hours")


def test_quarter_hours_give_their_least_and_a_part_of_a_day_is_passed_over():
    found = over_time(
        "2023-05-29 18:00", 24 + 3 * 96, "15min", lambda times: times.day / 40 + 0.1 * (times.minute != 30)
    )
    assert [hour[:3] for hour in found.hours[::24]] == [
        (5, "least load", "2023-05-30 00:00"),
        (5, "most load", "2023-05-31 00:00"),
        (6, "only", "2023-06-01 00:00"),
    ]
    np.testing.assert_allclose(found.capacity_mw[1], 2.625 + np.repeat([30, 31, 1], 24) / 40, rtol=1e-4)
    for said in ("72 hours", "only May, Jun", "one day to choose in Jun", "passed over: 1", "15 minutes"):
        assert said in " ".join(found.notes)


def test_longer_periods_are_not_split():
    found = over_time("2023-05-29", 8, "3h", lambda times: times.hour / 30)
    assert [hour.time[-5:] for hour in found.hours] == [f"{hour:02}:00" for hour in range(0, 24, 3)]
    assert "one day, so the map has its 8 periods" in found.notes[0] and "last 3 hours" in found.notes[1]


def test_under_volt_var_no_pv_size_is_derived():
    curve = [[0.92, 0.44], [0.98, 0], [1.02, 0], [1.08, -0.44]]
    net = feeder((0, 1, 2 + 2j, 9), loads={1: 0.1})
    found = hourly(net, [{"time": "00:00", "load": 1, "pv": 0}], pv={"volt_var": curve}, **NO_FAULTS)
    mw = figures(found, 1)["high voltage"]
    pp.create_sgen(net, 1, mw, -0.22 * mw)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu[1] == pytest.approx(1.05, abs=1e-5)
    assert found.pv_mw is None and "volt-var" in found.notes[-1]


def test_the_command_writes_hours_and_summaries(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    net = feeder((0, 1, 2 + LOW_X, 4), loads={1: 0.0})
    net.bus["name"], net.bus["geo"] = ["a", "=1+1"], [None, '{"type": "Point", "coordinates": [7.5, 48.25]}']
    pp.to_json(net, "net.json")
    words = "map net.json --hourly --out h.csv --out h.geojson --summary s.csv --summary s.geojson"
    assert main(words.split()) == 0
    assert "The study has one day" in capsys.readouterr().out
    hours, summary = (list(csv.DictReader((tmp_path / name).read_text().splitlines())) for name in ("h.csv", "s.csv"))
    for source, *_, row in (hours, summary):
        assert (source["capacity_mw"], source["limit"], source["format"]) == ("inf", "none", "1")
        assert (row["bus"], row["limit"], row["low_voltage_mw"]) == ("1", "high voltage", "inf")
        assert float(row["capacity_mw"]) == float(row["high_voltage_mw"]) == pytest.approx(2.625, rel=1e-4)
        assert float(row["loading_mw"]) == pytest.approx(4 + 2 * 4**2 / KV**2, rel=1e-4)
    assert summary[1]["name"] == "'=1+1"
    points, brief = (json.loads((tmp_path / name).read_text()) for name in ("h.geojson", "s.geojson"))
    own = points["features"][1]["properties"]
    assert (points["format"], points["features"][1]["geometry"]["coordinates"]) == (1, [7.5, 48.25])
    assert own["hourly_loading_mw"] == [float(row["loading_mw"]) for row in hours if row["bus"] == "1"]
    assert own["hourly_low_voltage_mw"] == [None] * len(points["hours"])
    assert brief["features"][1]["properties"] == {key: own[key] for key in own if not key.startswith("hourly")}
    assert main(["map", "net.json", "--hourly", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["buses"][1] == brief["features"][1]["properties"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--hourly --out a.html", ".csv or .geojson"),
        ("--summary a.geojson", "no coordinates"),
        ("--out a.csv --summary ./a.csv", "both --out and --summary"),
    ],
)
def test_a_file_that_cannot_be_made_is_refused(tmp_path, monkeypatch, capsys, flags, cause):
    monkeypatch.chdir(tmp_path)
    pp.to_json(feeder((0, 1, 1 + 1j, 9), loads={1: 1}), "net.json")
    assert main(["map", "net.json", *flags.split()]) == 2
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["net.json"]


def test_buses_may_have_names_and_no_name_is_a_formula(tmp_path, monkeypatch):
    study = hcopt.load_study(feeder((0, 1, 1 + 1j, 9), loads={1: 1}), {"profiles": {"periods": NOON}})
    given = CriterionCapacities(("=a,b", "114.1"), ("unbalance", "loading"), np.array([[[1.0, 2.0]], [[4.0, 3.0]]]))
    monkeypatch.setattr("hcopt.api.hourly_map.capacities_by_criterion", lambda *_: given)
    hcopt.hourly_map(study).save(tmp_path / "map.csv")
    assert (tmp_path / "map.csv").read_text().splitlines() == [
        "bus,month,day,time,capacity_mw,limit,unbalance_mw,loading_mw,searched_to_mw,format",
        '"\'=a,b",,only,12:00,1.0,unbalance,1.0,2.0,inf,1',
        "114.1,,only,12:00,3.0,loading,4.0,3.0,inf,1",
    ]
    plain = map_csv(study, [hcopt.BusCapacity("@a", 1.5, "loading at line x", 0, None)])
    assert plain.splitlines()[1] == "'@a,1.5,loading at line x,0,"


def test_progress_rises_to_every_period_and_can_stop_the_map():
    told = []
    hcopt.hourly_map("example:ieee33-day", threads=2, progress=lambda *counts: told.append(counts))
    assert told == sorted(told) and told[-1] == (24, 24)

    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hcopt.hourly_map("example:ieee33-day", threads=2, progress=press_ctrl_c)
