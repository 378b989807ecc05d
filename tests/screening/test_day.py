"""Batteries, vehicles, inverters and switching through the day, against answers worked out by hand."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import SEEDS, assert_holds, hand_study, lossless_net, random_study, sessions

import hcopt

ONE_MVA = [(0, 1, 1.0)]


def close_to(mw):
    return pytest.approx(mw, rel=3e-4, abs=1e-6)


def sun(*hours, periods=24):
    return [float(t * 24 // periods in hours) for t in range(periods)]


def battery(**keys):
    return [
        {"bus": 1, "power_mw": 0.5, "energy_mwh": 1.0, "charge_efficiency": 0.8, "discharge_efficiency": 0.5} | keys
    ]


def screened(study):
    plan = hcopt.screen(study)
    assert_holds(study, plan)
    return plan


@pytest.mark.parametrize("periods", [24, 96])
def test_a_battery_takes_what_its_range_can_store(periods):
    # Four sunny hours fill 0.2 to 0.9 MWh at 80 %. Charging and discharging at once would take more.
    study = hand_study(
        lossless_net(ONE_MVA), sun(10, 11, 12, 13, periods=periods), [1], storage=battery(soc_min=0.2, soc_max=0.9)
    )
    plan = screened(study) if periods == 24 else hcopt.screen(study)
    assert plan.total_mw == close_to(1 + 0.7 / 0.8 / 4)
    p_mw = np.array([period.storage_mva[0].real for period in plan.periods])
    assert p_mw.clip(max=0).sum() * 24 / periods == close_to(-0.7 * 0.5)


def test_a_battery_is_held_to_its_power():
    assert screened(
        hand_study(lossless_net(ONE_MVA), sun(12), [1], storage=battery(power_mw=0.25))
    ).total_mw == close_to(1.25)


def test_a_battery_that_gains_nothing_stays_idle():
    plan = screened(hand_study(lossless_net(ONE_MVA), sun(12), {1: 0.9}, storage=battery()))
    assert {period.storage_mva for period in plan.periods} == {(0j,)}


def test_a_converter_and_an_inverter_absorb_reactive_power():
    net = lossless_net([(0, 1, 1000)])
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 4.0, 4.0

    def at_the_limit(absorbed_mvar):
        """With both voltages known, |V1 - z conj(S / V1)| = V0 is a quadratic in P."""
        z, v = 0.01, 1.05
        return min(
            np.roots([2 * z * z / v**2, -2 * z, v**2 - 1 + 2 * z * absorbed_mvar + 2 * (z * absorbed_mvar / v) ** 2])
        )

    with_battery = hcopt.screen(hand_study(net, [1.0], [1], storage=battery(rating_mva=0.6)))
    assert (with_battery.total_mw, with_battery.periods[0].storage_mva) == (
        close_to(at_the_limit(0.6)),
        (close_to(0.6j),),
    )
    with_inverter = screened(
        hcopt.load_study(net, {"pv": {"sites": [1], "power_factor": 0.96}, "faults": {"branches": "none"}})
    )
    assert with_inverter.total_mw == close_to(at_the_limit(with_inverter.total_mw * 0.28 / 0.96))


@pytest.mark.parametrize(
    ("arrival", "departure", "energy_kwh", "most_kwh", "extra_mw"),
    [
        (8, 16, 300, 300, 0.15),  # its energy, over two sunny hours
        (8, 16, 300, 360, 0.18),  # and what it may take beyond its need
        (8, 16, 900, 900, 0.2),  # its charger
        (11.75, 16, 300, 300, 0.05),  # a quarter of the first sunny hour
        (22, 12.5, 300, 300, 0.1),  # overnight, and half of the second
        (14, 20, 300, 300, 0.0),
    ],
)
def test_a_vehicle_helps_within_its_window(arrival, departure, energy_kwh, most_kwh, extra_mw):
    fleet = {"sessions": sessions([1], [arrival], [departure], energy_kwh, 200.0, most_kwh)}
    assert hcopt.screen(hand_study(lossless_net(ONE_MVA), sun(11, 12), [1], ev=fleet)).total_mw == close_to(
        1 + extra_mw
    )


def test_a_fleet_is_held_to_what_its_vehicles_can_follow():
    # The sun shines in the first and the last of three periods. Summed, the two vehicles could take 0.1 MW in each.
    # But the first has to leave 0.1 MW for the middle period, so the second's 0.1 MW must serve both sunny ones.
    fleet = {"sessions": sessions([1, 1], [6, 0], [12, 18], 600.0, [200.0, 100.0])}
    assert screened(hand_study(lossless_net(ONE_MVA), [1.0, 0.0, 1.0, 0.0], [1], ev=fleet)).total_mw == close_to(1.05)


def two_feeders(**limits):
    """Bus 3's PV can go to either feeder, whose loads take turns: feeder 1 in the morning, feeder 2 after noon."""
    net = lossless_net([(0, 1, 4), (0, 2, 4), (1, 3, 50)], {1: 1.0, 2: 1.0}, ties=[(2, 3, 50)])
    columns = {"load 0": [3.0, 0.0, 2.0, 0.5], "load 1": [0.0, 2.5, 1.0, 3.0]}
    switching = {"mode": "dynamic", "branches": ["line 2", "line 3"], **limits}
    return hand_study(net, [1.0] * 4, [3], switching=switching, columns=columns), np.array(list(columns.values()))


@pytest.mark.parametrize(
    "limits", [{}, {"max_operations": 4}, {"max_operations": 3}, {"max_operations_per_switch": 2}, {"max_changes": 0}]
)
def test_switching_limits_bind_as_brute_force_says(limits):
    study, load_mw = two_feeders(**limits)
    options = []
    for feeders in itertools.product((0, 1), repeat=4):
        moves = sum(a != b for a, b in zip(feeders, np.roll(feeders, 1), strict=True))
        counts = {"max_operations": 2 * moves, "max_operations_per_switch": moves, "max_changes": 2 * max(feeders)}
        if all(counts[key] <= most for key, most in limits.items()):
            options.append((4 + load_mw[feeders, range(4)].min(), -2 * moves))
    best_mw, fewest = max(options)
    plan = screened(study)
    opens = [set(period.open) for period in plan.periods]
    assert plan.total_mw == close_to(best_mw)
    assert sum(len(a ^ b) for a, b in zip(opens, opens[1:] + opens[:1], strict=True)) == -fewest


@settings(max_examples=8)
@given(SEEDS, st.sampled_from([4, 6]))
def test_every_schedule_keeps_its_rules_and_holds_in_pandapower(seed, periods):
    study = random_study(seed, buses=5, periods=periods, mode="dynamic", flexible=True)
    assert_holds(study, hcopt.screen(study, max_evaluations=150))


def test_many_days_are_planned_on_the_worst_and_hold_on_all():
    times = pd.date_range("2023-06-01", periods=6 * 5, freq="4h")
    pv = np.zeros((5, 6))
    pv[:, 3], pv[2, 2:4], pv[4, 3] = 0.5, 0.95, 1.0
    profiles = {"file": pd.DataFrame({"time": times, "load": 1.0, "pv": pv.ravel()})}
    study = hand_study(lossless_net(ONE_MVA), [1.0], [1], storage=battery(), profiles=profiles)
    # The sunniest period allows 1 + 1 / 0.8 / 4. The third day's two need the battery for twice as long.
    assert screened(study).total_mw == close_to((1 + 1 / 0.8 / 8) / 0.95)


def test_compare_never_gives_less_for_more_freedom(tmp_path):
    scenarios = hcopt.compare("example:ieee33-day", max_evaluations=200)
    mw = {name: scenario.plan.total_mw for name, scenario in scenarios.items()}
    assert mw["no-faults"] > mw["full"] > 1.01 * max(mw["no-switching"], mw["no-flexibility"])
    assert {period.storage_mva for period in scenarios["no-flexibility"].plan.periods} == {(0j, 0j)}
    scenarios["no-faults"].save(tmp_path)
    assert_holds(tmp_path / "no-faults.toml", tmp_path / "no-faults.json")
