import copy
from dataclasses import replace

import pandapower as pp
import pandas as pd
import pytest
from feeders import feeder

import hcopt
from hcopt.readers import read_plan
from hcopt.verification import Topologies, broken_rules

SHORT = 0.01 + 0.01j
BATTERY = {
    **{"bus": 1, "power_mw": 0.2, "rating_mva": 0.25, "energy_mwh": 2.0},
    **{"charge_efficiency": 0.8, "discharge_efficiency": 0.5, "soc_min": 0.2, "soc_max": 0.9, "soc_start": 0.5},
}
AS_BUILT = {"open": ["line 3"], "restorations": dict.fromkeys(("line 0", "line 1", "line 2"), "line 3")}
SWAPPED = {"open": ["line 2"], "restorations": dict.fromkeys(("line 0", "line 1", "line 3"), "line 2")}


def ring_study(days, arrival="18:00", departure="06:00"):
    """A ring of four lines with a spur, in periods of six hours."""
    net = feeder((0, 1, SHORT, 9), (1, 2, SHORT, 9), (2, 3, SHORT, 9), (3, 0, SHORT, 9, "tie"), (3, 4, SHORT, 9))
    times = pd.date_range("2023-06-01", periods=4 * days, freq="6h")
    session = {"bus": 2, "arrival": arrival, "departure": departure, "energy_kwh": 30, "max_kw": 10}
    settings = {
        "profiles": {
            "file": pd.DataFrame({"time": times.strftime("%H:%M") if days == 1 else times, "load": 1, "pv": 0.5})
        },
        "pv": {"sites": {1: 2.0}, "power_factor": 0.8},
        "switching": {"mode": "dynamic", "branches": [f"line {i}" for i in range(4)]},
        "storage": [BATTERY],
        "ev": {"sessions": pd.DataFrame([session])},
    }
    return hcopt.load_study(net, settings)


@pytest.fixture(scope="module")
def day():
    return ring_study(1)


@pytest.fixture(scope="module")
def days():
    return ring_study(3)


def sound_plan(study):
    periods = [
        {**copy.deepcopy(AS_BUILT), "storage": [{"p_mw": 0.0, "q_mvar": 0.0}], "ev_kw": [0.0]}
        for _ in study.horizon.labels
    ]
    for period, kwh in study.fleet.cells[["period", "uncontrolled_kwh"]].tolist():
        periods[period]["ev_kw"][0] += kwh / 6
    return {"total_mw": 2.0, "pv_mw": {"1": 2.0}, "periods": periods}


def messages(study, plan, **switching):
    study = replace(study, switching=replace(study.switching, **switching))
    return " | ".join(map(str, broken_rules(study, read_plan(plan, study), Topologies(study))))


def with_battery(study, *power_mva):
    plan = sound_plan(study)
    for period, power in zip(plan["periods"], power_mva, strict=False):
        period["storage"] = [{"p_mw": power.real, "q_mvar": power.imag}]
    return plan


def swapped_in(study, *periods):
    plan = sound_plan(study)
    for period in periods:
        plan["periods"][period] |= SWAPPED
    return plan


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"pv_mw": {"1": 2.1}, "total_mw": 2.1}, "may have 0 to 2 MW"),
        ({"pv_mw": {"1": -0.1}, "total_mw": -0.1}, "may have 0 to 2 MW"),
        ({"pv_mw": {"2": 2.0}}, "is no site"),
        ({"total_mw": 2.001}, "pv_mw sums to 2.0000"),
        ({"upper_bound_mw": 1.99}, "is below total_mw"),
    ],
)
def test_capacities(day, change, expected):
    assert messages(day, sound_plan(day)) == ""
    assert expected in messages(day, sound_plan(day) | change)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"pv_q_mvar": {"1": -0.76}}, "power factor allows 0.75"),
        ({"open": []}, "is not radial"),
        ({"open": ["line 1", "line 3"]}, "leaves bus 2 and 2 more unfed"),
        ({"open": ["line 3", "line 4"]}, "line 4, which cannot switch"),
        ({"restorations": {}}, "fault on line 0: closes nothing, but must close one of line 3"),
        ({"restorations": {"line 4": "line 3"}}, "fault on line 4: closes line 3, but no branch is to be closed"),
        ({"ev_kw": [1.0]}, "charges while away"),
    ],
)
def test_one_period(day, change, expected):
    plan = sound_plan(day)
    plan["periods"][2] |= change
    assert expected in messages(day, plan)


def test_two_sources_form_a_loop_and_parallel_branches_switch_as_one():
    net = feeder((0, 1, SHORT, 9), (0, 1, SHORT, 9), (1, 2, SHORT, 9, "tie"), (1, 3, SHORT, 9, "tie"), loads={1: 1})
    pp.create_ext_grid(net, 2)
    study = hcopt.load_study(net, {"faults": {"branches": "none"}})

    def opening(*lines):
        return messages(study, {"pv_mw": {}, "periods": [{"open": [f"line {line}" for line in lines]}] * 2})

    assert opening(2, 3) == opening(0, 1, 3) == ""
    assert "join two sources" in opening(3)
    assert "must switch as one" in opening(0, 2, 3)
    assert "not fed as built" in opening(2)


def test_switching_limits_of_a_day_that_repeats(day):
    plan = swapped_in(day, 3)  # two switches, there and back
    assert messages(day, plan, max_operations=4, max_operations_per_switch=2, max_changes=2) == ""
    assert "4 switch operations" in messages(day, plan, max_operations=3)
    assert "line 2 is operated 2 times" in messages(day, plan, max_operations_per_switch=1)
    assert "2 branches differ" in messages(day, plan, max_changes=1)
    assert "and 0 may be" in messages(day, plan, mode="static")
    assert messages(day, swapped_in(day, 0, 1, 2, 3), mode="static") == ""
    assert "2 branches differ" in messages(day, swapped_in(day, 0, 1, 2, 3), mode="fixed")


def test_a_change_at_midnight_counts_for_the_day_that_begins(days):
    assert messages(days, swapped_in(days, 3, 11), max_operations=2) == ""
    assert messages(days, swapped_in(days, 4), max_operations=2).startswith("period 4: 4 switch operations")


@pytest.mark.parametrize(
    ("power_mva", "expected"),
    [
        ((0.1, -0.04), ""),  # 0.48 MWh in, and out
        ((0.1, -0.1), "period 1: storage 0, at bus 1, leaves its state-of-charge range"),
        ((0.1, -0.039), "period 3: storage 0, at bus 1, does not end the day at soc_start"),
        ((0.21,), "period 0: storage 0, at bus 1, is beyond its power"),
        ((0.26j,), "period 0: storage 0, at bus 1, is beyond its converter's rating"),
    ],
)
def test_storage(day, power_mva, expected):
    assert messages(day, with_battery(day, *power_mva)).split(" | ")[0] == expected


def test_a_battery_carries_nothing_over_midnight(days):
    assert messages(days, with_battery(days, 0, 0, 0, 0, 0.1, -0.04)) == ""
    assert "period 3: storage 0" in messages(days, with_battery(days, 0, 0, 0, 0.1, -0.04))


def test_a_vehicle_needs_its_energy_on_each_stay(days):
    plan = sound_plan(days)
    plan["periods"][3]["ev_kw"], plan["periods"][4]["ev_kw"] = [1.0], [4.0]
    assert messages(days, plan) == ""
    plan["periods"][4]["ev_kw"], plan["periods"][8]["ev_kw"] = [0.0], [4.0]
    assert "gets 6.00 kWh" in messages(days, plan) and "gets 54.00 kWh" in messages(days, plan)


def test_a_period_in_which_a_vehicle_leaves_and_returns_serves_both_stays():
    study = ring_study(3, arrival="10:00", departure="08:00")
    plan = sound_plan(study)
    assert messages(study, plan) == ""
    plan["periods"][5]["ev_kw"][0] += 1.0  # 6 kWh for the stay that ends
    assert "on each of its stays" in messages(study, plan)
    plan["periods"][2]["ev_kw"][0] -= 1.0
    assert messages(study, plan) == ""


def test_without_flexibility_nothing_may_move(day):
    rigid, plan = replace(day, flexible=False), with_battery(day, 0.01j)
    plan["periods"][3]["ev_kw"], plan["periods"][0]["ev_kw"] = [1.0], [4.0]
    assert messages(rigid, sound_plan(day)) == messages(day, plan) == ""
    assert messages(rigid, plan).count("in a study without flexibility") == 2
