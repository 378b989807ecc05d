import numpy as np
import pandas as pd
import pytest
from cases import notes, pvgis, pvwatts, refused, saved, study

BERLIN = "Europe/Berlin"


def hours(start, days, freq="h", tz=None):
    return pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq=freq, inclusive="left", tz=tz)


def load_at(times, **columns):
    return pd.DataFrame({"time": times, "load": 1.0, **columns})


def sunny(read):
    return {label: pv for label, pv in zip(read.horizon.labels, read.horizon.pv.tolist(), strict=True) if pv}


@pytest.mark.parametrize(("start", "day_lengths"), [("2023-03-25", [24, 23, 24]), ("2023-10-28", [24, 25, 24])])
@pytest.mark.parametrize("form", ["offsets", "utc", "wall clock", "wall clock and zone"])
def test_daylight_saving(start, day_lengths, form):
    local = hours(start, 3, tz=BERLIN)
    times = {"offsets": local, "utc": local.tz_convert("UTC")}.get(form, local.tz_localize(None))
    zone = BERLIN if form in ("utc", "wall clock and zone") else None
    horizon = study(timezone=zone, profiles={"file": load_at(times, pv=1.0)}).horizon
    assert np.bincount(horizon.day).tolist() == day_lengths
    assert (horizon.step_hours, horizon.clock_hours.tolist()) == (1.0, local.hour.tolist())


def test_an_hour_that_is_simply_missing_is_refused():
    assert "120 minutes after" in refused(profiles={"file": load_at(hours("2023-06-01", 2).delete(26), pv=1.0)})


def test_pvgis_is_in_utc_and_per_kwp(tmp_path):
    rows = [(time, 4000 * (time == pd.Timestamp("2020-06-02 10:00"))) for time in hours("2020-06-01", 3)]
    profiles = {"file": load_at(hours("2023-06-02", 1, "30min")), "pv": saved(tmp_path, "pv.csv", pvgis(rows))}
    read = study(timezone="Europe/Kyiv", profiles=profiles)
    assert sunny(read) == {"2023-06-02 13:00": 0.8, "2023-06-02 13:30": 0.8}
    for expected in ("72 hours of a 5 kWp plant, 4.00 kWh", "output of 2020 is matched", "48 of its 72 rows"):
        assert expected in notes(read)
    unzoned = study(profiles=profiles)
    assert list(sunny(unzoned)) == ["2023-06-02 12:00", "2023-06-02 12:30"]
    assert "UTC+2, from its longitude" in notes(unzoned)
    assert "has no output for 48 periods" in refused(profiles=profiles | {"file": load_at(hours("2023-07-02", 2))})


def test_a_whole_year_of_pvgis_keeps_its_energy(tmp_path):
    rows = [(time, 100 + position % 7) for position, time in enumerate(hours("2023-01-01", 365))]
    horizon = study(timezone=BERLIN, profiles={"file": saved(tmp_path, "pv.csv", pvgis(rows)), "load": 0.3}).horizon
    assert (horizon.labels[0], horizon.labels[-1]) == ("2023-01-01 00:00", "2023-12-31 23:00")
    assert horizon.pv.sum() * 5000 == pytest.approx(sum(watts for _, watts in rows))


def test_pvwatts_is_in_standard_time_and_has_no_leap_day(tmp_path):
    rows = [(time, 2000 * (time.hour == 12) * (time.day == 28)) for time in hours("2023-02-27", 125)]
    series = saved(tmp_path, "pv.csv", pvwatts(rows))
    read = study(profiles={"file": load_at(hours("2024-02-28", 31, tz="America/Denver")), "pv": series})
    assert sunny(read) == {"2024-02-28 12:00": 0.5, "2024-02-29 12:00": 0.5, "2024-03-28 13:00": 0.5}
    assert "28 February stands in" in notes(read)


def test_a_day_of_load_repeats_over_a_series_and_finer_output_is_averaged():
    series = pd.DataFrame({"time": hours("2023-06-01", 3, "6h"), "Power (kW)": [0, 2, 8, 4] * 3})
    day = pd.DataFrame({"time": ["00:00", "12:00"], "load": [0.2, 0.7]})
    horizon = study(profiles={"file": day, "pv": {"file": series, "rated_kw": 10}, "start": "2023-06-02"}).horizon
    assert horizon.pv.tolist() == pytest.approx([0.1, 0.6] * 2)
    assert horizon.factors[:, horizon.injection_column[0]].tolist() == [0.2, 0.7] * 2
    assert "rated_kw" in refused(profiles={"file": day, "pv": series})


def test_too_many_periods(monkeypatch):
    monkeypatch.setattr("hcopt.readers.periods.profiles.MOST_PERIODS", 47)
    assert "48 periods, and the limit is 47" in refused(profiles={"file": load_at(hours("2023-06-01", 2), pv=1.0)})


def log(*rows):
    return pd.DataFrame(
        [(2, *row, 10.0) for row in rows], columns=["bus", "arrival", "departure", "energy_kwh", "max_kw"]
    )


def charging(times, *rows, timezone=None, **keys):
    return {"timezone": timezone, "profiles": {"file": load_at(times, pv=1.0)}, "ev": {"sessions": log(*rows), **keys}}


def stays(read):
    return [(s.session, s.energy_kwh, dict(zip(s.periods.tolist(), s.most_kwh, strict=True))) for s in read.fleet.stays]


DAY = [f"{hour:02}:00" for hour in range(24)]


def test_an_overnight_stay_wraps_round_one_day():
    fleet = study(**charging(DAY, ("22:30", "01:15", 12))).fleet
    (stay,) = fleet.stays
    assert (stay.periods.tolist(), stay.most_kwh.tolist()) == ([22, 23, 0, 1], [5, 10, 10, 2.5])
    assert fleet.cells["uncontrolled_kwh"].tolist() == [5, 7, 0, 0]


def test_a_stay_of_a_whole_day_names_its_first_period_once():
    (stay,) = study(**charging(DAY, ("08:30", "08:30", 240))).fleet.stays
    assert (stay.periods.tolist(), stay.most_kwh.tolist()) == ([*range(8, 24), *range(8)], [10] * 24)


def test_sessions_that_cannot_be_served_are_refused_by_row():
    message = refused(**charging(DAY, ("08:00", "09:00", 10), ("08:00", "09:00", 10.1), ("08:00", "09:00", "x")))
    assert "row 2: the session needs 10.1 kWh" in message
    assert "row 3, energy_kwh" in message
    assert "row 1" not in message
    assert "within the study's periods" in refused(**charging(["12:00"], ("08:00", "12:30", 6)))
    assert "is not after" in refused(**charging(hours("2023-06-01", 2), ("2023-06-01 09:00", "2023-06-01 08:00", 1)))


def test_clock_times_repeat_daily():
    read = study(**charging(hours("2023-06-01", 2), ("23:00", "01:00", 15)))
    assert stays(read) == [(0, 15, {23: 10, 24: 10}), (0, 15, {47: 10, 0: 10})]


def test_dated_sessions_cross_midnight_and_are_cut_at_the_ends():
    rows = ("2023-06-01 23:30", "2023-06-02 01:00", 12), ("2023-06-02 23:00", "2023-06-03 03:00", 20)
    read = study(**charging(hours("2023-06-01", 2), *rows))
    assert stays(read) == [(0, 12, {23: 5, 24: 10}), (1, 5, {47: 10})]
    assert "cuts 1 stay" in notes(read)


def test_each_date_takes_its_sessions_from_one_year():
    rows = [(f"{date} 10:00", f"{date} 11:00", 5) for date in ("2022-06-01", "2022-06-02", "2023-06-01")]
    read = study(**charging(hours("2023-06-01", 2), *rows))
    assert stays(read) == [(1, 5, {34: 10}), (2, 5, {10: 10})]
    assert read.fleet.session_buses == (2, 2, 2)
    assert "3 sessions with 15.00 kWh; 1 with 5.00 kWh are not in the study's periods" in notes(read)


def test_a_log_in_utc_needs_the_zone():
    row = ("2023-06-01T08:00Z", "2023-06-01T09:00Z", 5)
    assert "set `timezone`" in refused(**charging(hours("2023-06-01", 2), row))
    assert stays(study(**charging(hours("2023-06-01", 2), row, timezone=BERLIN))) == [(0, 5, {10: 10})]


@pytest.mark.parametrize("zone", [None, BERLIN])
def test_a_stay_over_the_clock_change_lasts_its_true_time(zone):
    times = hours("2023-03-25", 2, tz=BERLIN).tz_localize(None)
    read = study(**charging(times, ("2023-03-26 01:00", "2023-03-26 04:00", 5), timezone=zone))
    assert stays(read) == [(0, 5, {25: 10, 26: 10})]


def test_one_day_of_a_dated_log():
    rows = ("2023-06-01 23:00", "2023-06-02 01:00", 5), ("2023-06-02 10:00", "2023-06-02 11:00", 5)
    assert "day = 2023-06-01" in refused(**charging(DAY, *rows))
    assert stays(study(**charging(DAY, *rows, day="2023-06-01"))) == [(0, 5, {23: 10, 0: 10})]


def test_a_log_with_stations_and_watt_hours(tmp_path):
    rows = [(1, "CCS1", "09:00", "09:30", 9632, 50_000), (2, "CCS2", "10:00", "10:30", 4000, 22_000)]
    table = pd.DataFrame(rows, columns=["Session", "CCS", "Arrival", "Departure", "Energy (Wh)", "Pmax (W)"])
    table.to_excel(tmp_path / "log.xlsx", index=False)
    ev = {"sessions": tmp_path / "log.xlsx", "columns": {"station": "CCS"}, "stations": {"CCS1": 3, "ccs2": "Süd"}}
    read = study(profiles={"file": load_at(DAY, pv=1.0)}, ev=ev)
    assert read.fleet.session_buses == (3, 1)
    assert stays(read) == [(0, pytest.approx(9.632), {9: 25}), (1, 4, {10: 11})]
    assert "have no bus in `stations` under [ev]: 'CCS2'" in refused(ev=ev | {"stations": {"CCS1": 3}})


def test_dates_in_columns_of_their_own():
    table = log(("23:00", "01:00", 5)).assign(**{"Start Date": "01.06.2023", "End Date": "03.06.2023"})
    profiles = {"file": load_at(hours("2023-06-01", 3), pv=1.0)}
    assert stays(study(profiles=profiles, ev={"sessions": table})) == [(0, 5, dict.fromkeys(range(23, 49), 10))]
    table = log(("23:00", "01:00", 5)).assign(Datum="01.06.2023")
    assert "Datum: holds dates" in refused(profiles=profiles, ev={"sessions": table})
    read = study(profiles=profiles, ev={"sessions": table, "columns": {"date": "Datum"}})
    assert stays(read) == [(0, 5, {23: 10, 24: 10})]


def test_a_log_may_have_quiet_days_but_must_reach_the_periods():
    rows = [(f"{date} 10:00", f"{date} 11:00", 5) for date in ("2023-05-01", "2023-07-01")]
    assert stays(study(**charging(hours("2023-06-01", 2), *rows))) == []
    assert "no session is in the study's periods" in refused(**charging(hours("2023-08-01", 2), *rows))
