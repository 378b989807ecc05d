"""Series in the layouts of meters and data portals, with made-up values."""

import numpy as np
import pandas as pd
import pytest
from cases import demand_mw, notes, saved
from quick_studies import refused, study

BERLIN = "Europe/Berlin"
QUARTER = pd.Timedelta(minutes=15)
SUN = pd.DataFrame({"time": ["00:00", "12:00"], "pv": [0.0, 1.0]})
LOAD_MW = 4.0  # of the test feeder, of which bus 1 has a quarter


def quarters(day):
    """The starts of two local days' quarter hours."""
    return pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(days=2), freq=QUARTER, inclusive="left", tz=BERLIN)


def own_end(start):
    """As the period's own clock would show it."""
    return start.tz_localize(None) + QUARTER


def marked(start):
    is_repeated = start.hour == 2 and (start.month, start.day) == (10, 31)
    return f"{start.hour}{'BA'[bool(start.dst())] * is_repeated}:{start:%M}"


def labelled(time):
    near_change = time.day in (28, 31) and 1 <= time.hour <= 3
    return f"{time:%d/%m/%Y %H:%M:%S}" + f" ({time.tzname()})" * near_change


def with_2400(start):
    return f"{start:%d.%m.%Y};{own_end(start):%H:%M}".replace(";00:00", ";24:00")


LAYOUTS = {
    "ENTSO-E": (
        '"Time (CET/CEST)","Day-ahead Total Load Forecast [MW] - BZN|X","Actual Total Load [MW] - BZN|X"',
        lambda t, kw: f'"{t:%d.%m.%Y %H:%M} - {own_end(t):%d.%m.%Y %H:%M}","9","{kw / 1000:.4f}"',
    ),
    "ENTSO-E with zones": (
        '"MTU (CET/CEST)","Area","Actual Total Load (MW)","Day-ahead Total Load Forecast (MW)"',
        lambda t, kw: f'"{labelled(t)} - {labelled(t + QUARTER)}","BZN|X","{kw / 1000:.4f}","n/e"',
    ),
    "SMARD": (
        "Datum von;Datum bis;Gesamt (Netzlast) [MWh] Originalauflösungen;Residuallast [MWh] Originalauflösungen",
        lambda t, kw: f"{t:%d.%m.%Y %H:%M};{t + QUARTER:%d.%m.%Y %H:%M};{str(f'{kw / 4000:.5f}').replace('.', ',')};-",
    ),
    "von and bis": ("Datum;von;bis;Wert [kW]", lambda t, kw: f"{t:%d.%m.%Y;%H:%M};{t + QUARTER:%H:%M};{kw},0"),
    "bis alone": ("Datum;bis;Bezug (kW)", lambda t, kw: f"{with_2400(t)};{kw}"),
    "2A and 2B": ("Datum;Uhrzeit;Leistung in kW", lambda t, kw: f"{t:%d.%m.%Y};{marked(t)};{kw}"),
    "intervals": ("Datum;Zeitraum;kW", lambda t, kw: f"{t:%d.%m.%Y;%H:%M}-{own_end(t):%H:%M};{kw}"),
    "ends by their own clock": ("date;time;load (kW)", lambda t, kw: f"{own_end(t):%d.%m.%Y;%H:%M};{kw}"),
    "ends as shown": ("Zeitstempel;Verbrauch [Wh]", lambda t, kw: f"{t + QUARTER:%d.%m.%Y %H:%M};{kw * 250}"),
    "ends with offsets": ("time,load_kw", lambda t, kw: f"{(t + QUARTER).isoformat()},{kw}"),
    "midnight on its day": ("Datum;Zeit;Last [kW]", lambda t, kw: f"{t:%d.%m.%Y};{own_end(t):%H:%M};{kw}"),
    "a column of units": ("Zeit;Wert;Einheit", lambda t, kw: f"{t:%d.%m.%Y %H:%M};{kw};kW"),
    "no header": ("Zählpunkt;DE0001\nEinheit;kW", lambda t, kw: f"{with_2400(t)};{kw},0;W"),
}


def export(layout, starts):
    header, row = LAYOUTS[layout]
    return [header, *(row(start, 1000 + number) for number, start in enumerate(starts))]


def profiles(folder, lines, **keys):
    return {"file": saved(folder, "meter.csv", "\n".join(lines)), "pv": SUN, **keys}


def load_kw(read):
    return (np.array(demand_mw(read, 1)) * LOAD_MW * 1000).round(6).tolist()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("day", "zone"), [("2021-03-27", BERLIN), ("2021-10-30", BERLIN), ("2021-10-30", None)])
def test_exports_across_a_clock_change(tmp_path, layout, day, zone):
    starts = quarters(day)
    read = study(timezone=zone, profiles=profiles(tmp_path, export(layout, starts)))
    assert list(read.horizon.labels) == starts.strftime("%Y-%m-%d %H:%M").tolist()
    assert load_kw(read) == list(range(1000, 1000 + len(starts)))


def test_the_skipped_hour_and_the_future_have_rows_but_no_values(tmp_path):
    starts = quarters("2021-03-27")
    lines = export("ENTSO-E", starts)
    skipped = [f'"28.03.2021 02:{minute:02} - 28.03.2021 03:00","",""' for minute in (0, 15, 30, 45)]
    future = ['"29.03.2021 00:00 - 29.03.2021 00:15","9","-"']
    read = study(profiles=profiles(tmp_path, [*lines[:105], *skipped, *lines[105:], *future]))
    assert list(read.horizon.labels) == starts.strftime("%Y-%m-%d %H:%M").tolist()
    assert load_kw(read) == list(range(1000, 1188))


def test_the_clock_change_shows_that_stamps_are_ends(tmp_path):
    read = study(
        timezone=BERLIN, profiles=profiles(tmp_path, export("ends by their own clock", quarters("2021-10-30")[8:-8]))
    )
    assert read.horizon.labels[0] == "2021-10-30 02:00"


def test_the_study_can_say_what_the_stamps_are(tmp_path):
    lines = export("ends by their own clock", quarters("2021-06-14"))
    assert study(profiles=profiles(tmp_path, lines, stamps="start")).horizon.labels[0] == "2021-06-14 00:15"
    day = pd.DataFrame({"hour": range(1, 25), "load": 1, "pv": 1})
    assert study(profiles={"file": day}).horizon.labels[0] == "01:00"
    assert study(profiles={"file": day, "stamps": "end"}).horizon.labels[0] == "00:00"


def hourly(values, **keys):
    times = pd.date_range("2021-06-14", periods=len(values), freq="h")
    return {"file": pd.DataFrame({"time": times, "load (kW)": values, "pv": 0.5}), **keys}


def test_short_gaps_are_filled_and_long_ones_only_on_request():
    read = study(profiles=hourly([10, "n/e", "", 40, 50]))
    assert load_kw(read) == [10, 20, 30, 40, 50]
    assert "no value in 2 periods, the first at 2021-06-14 01:00" in notes(read)
    assert "row 2, load (kW)" in refused(profiles=hourly([10, "n/e", 30], strict=True))
    values = [*range(26), "-", "-", "-", 29]
    assert "max_gap_hours" in refused(profiles=hourly(values))
    assert load_kw(study(profiles=hourly(values, max_gap_hours=3)))[25:] == [25, 2, 3, 4, 29]
    assert "has no value in 10 of 21" in refused(profiles=hourly([1, ""] * 10 + [1]))


def test_missing_rows_are_filled_on_request():
    keys = hourly([10, 20, 30, 40, 50], max_gap_hours=1)
    assert load_kw(study(profiles=keys | {"file": keys["file"].drop(index=2)})) == [10, 20, 30, 40, 50]


def test_rows_outside_the_studied_dates_never_refuse_it():
    table = hourly([*["x"] * 24, *range(24), *[""] * 23, 1])["file"].astype({"time": str})
    table.loc[5, "time"] = "?"
    table = table.iloc[[*range(23), *range(24, 60), 59, *range(65, 72)]]
    assert load_kw(study(profiles={"file": table, "start": "2021-06-15", "end": "2021-06-15"})) == list(range(24))
    assert "'x' is not a number" in refused(profiles={"file": table, "end": "2021-06-15"})
    assert "is not later" in refused(profiles={"file": table, "start": "2021-06-15", "strict": True})


def test_rows_of_a_pv_series_outside_the_periods_never_refuse_it():
    series = pd.DataFrame({"time": pd.date_range("2021-06-14", periods=6, freq="h"), "pv": [-0.001, 0.5, 1, 9, "x", 1]})
    load = hourly([1, 1])["file"]
    assert study(profiles={"file": load, "pv": series}).horizon.pv.tolist() == [0, 0.5]
    assert "more than 1.5 times" in refused(profiles={"file": hourly([1] * 4)["file"], "pv": series})


def test_a_repeated_row_is_left_out_only_if_its_values_agree():
    table = hourly([1, 2, 3, 4])["file"].iloc[[0, 1, 1, 2, 3]]
    assert load_kw(study(profiles={"file": table})) == [1, 2, 3, 4]
    assert "is not later" in refused(profiles={"file": table.assign(pv=[0, 0, 1, 0, 0])})


def test_a_weekday_does_not_settle_the_order_of_day_and_month():
    table = pd.DataFrame({"time": ["Mon, 07/06/2021 12:00"], "load": 1, "pv": 1})
    assert "date_order" in refused(profiles={"file": table})
    assert study(profiles={"file": table, "date_order": "dmy"}).horizon.labels == ("2021-06-07 12:00",)


def test_a_day_of_utc_in_local_time_is_not_taken_for_ends():
    local = pd.date_range("2021-01-14 01:00", periods=24, freq="h", tz=BERLIN)
    series = pd.DataFrame({"time": local.tz_convert(None), "local_time": local.tz_localize(None), "electricity": 1})
    for table in (pd.DataFrame({"time": local, "pv": 1}), series):
        assert study(profiles={"file": table, "load": 1}).horizon.labels[0] == "2021-01-14 01:00"


def test_the_latest_row_may_come_first():
    assert load_kw(study(profiles={"file": hourly([1, 2, 3, 4])["file"][::-1]})) == [1, 2, 3, 4]


@pytest.mark.parametrize(("date", "closing"), [("", "24:00"), ("", "00:00"), ("14.06.2021 ", "24:00")])
def test_a_row_that_closes_the_day_is_left_out(date, closing):
    times = [date + time for time in ("00:00", "08:00", "16:00", closing)]
    read = study(profiles={"file": pd.DataFrame({"time": times, "load (kW)": [1, 2, 3, 1], "pv": 1})})
    assert load_kw(read) == [1, 2, 3]
    assert "only closes the day" in notes(read)


def test_only_the_shape_of_a_load_is_taken():
    assert demand_mw(study(profiles=hourly([30e6, 60e6], peak_load=0.8)), 1) == pytest.approx([0.4, 0.8])


@pytest.mark.parametrize(
    "columns", [{"load": 4}, {"date": 1, "time": 2, "load": 4}, {"date": "14.06.2021", "load": "777,5"}]
)
def test_columns_with_no_header_are_named_by_position_and_lose_no_row(tmp_path, columns):
    lines = ["14.06.2021;10:00;1,5;777,5", "14.06.2021;11:00;2,5;300"]
    assert "the file has no header" in refused(profiles=profiles(tmp_path, lines))
    assert load_kw(study(profiles=profiles(tmp_path, lines, columns=columns, units={"load": "kW"}))) == [777.5, 300]


def test_a_guessed_column_needs_its_unit(tmp_path):
    assert "states no unit" in refused(profiles=profiles(tmp_path, ["Zeit;Wert", "12:00;0,5"]))


def ninja(folder, head=True):
    """A plant of 0.5 kW in Denver, which gives 0.4 kW at noon in summer time."""
    times = pd.date_range("2021-06-13", periods=72, freq="h", tz="UTC")
    lines = [
        "# Renewables.ninja Solar PV (Point API)",
        "# Units: time in UTC, local_time in America/Denver, electricity in kW",
        '# {"units": {"time": "UTC", "electricity": "kW"}, "params": {"lat": "39.7", "capacity": "0.5"}}',
    ] * head
    rows = (f"{t:%Y-%m-%d %H:%M},{t.tz_convert('America/Denver'):%Y-%m-%d %H:%M},{0.4 * (t.hour == 18)}" for t in times)
    return saved(folder, "ninja.csv", "\n".join([*lines, "time,local_time,electricity", *rows]))


def sunny(read):
    return {label: pv for label, pv in zip(read.horizon.labels, read.horizon.pv.tolist(), strict=True) if pv}


@pytest.mark.parametrize("zone", ["America/Denver", None])
def test_renewables_ninja_states_its_zone_its_unit_and_its_size(tmp_path, zone):
    noon = {"2021-06-14 12:00": pytest.approx(0.8)}
    assert sunny(study(timezone=zone, profiles=hourly([1] * 24, pv=ninja(tmp_path)))) == noon
    alone = {"file": ninja(tmp_path), "load": 0.3, "start": "2021-06-14", "end": "2021-06-14"}
    assert sunny(study(timezone=zone, profiles=alone)) == noon


def test_renewables_ninja_without_its_head(tmp_path):
    series = {"file": ninja(tmp_path, head=False)}
    keys = {"timezone": "America/Denver"}
    assert "`rated_kw` is for a power" in refused(**keys, profiles=hourly([1] * 24, pv=series, rated_kw=0.5))
    read = study(**keys, profiles=hourly([1] * 24, pv=series | {"units": {"pv": "kW"}}, rated_kw=0.5))
    assert sunny(read) == {"2021-06-14 12:00": pytest.approx(0.8)}


@pytest.mark.parametrize(
    ("top", "hour"),
    [
        ("utc_timestamp,pv", 12),
        ("Time (UTC+01:00),pv", 11),
        ("Time (EET/EEST),pv", 9),
        ("Time zone: UTC\ntime,pv", 12),
        ("time,pv", 10),
    ],
)
def test_a_stated_zone_is_used(tmp_path, top, hour):
    read = study(timezone=BERLIN, profiles={"file": saved(tmp_path, "p.csv", f"{top}\n2021-06-14 10:00,1"), "load": 1})
    assert read.horizon.labels == (f"2021-06-14 {hour:02}:00",)
