"""Logs in the layouts that are published, with made-up sessions, and the defects that real ones have."""

import json

import pandas as pd
import pytest
from cases import notes, saved
from quick_studies import refused, study

DAY = pd.DataFrame({"time": [f"{hour:02}:00" for hour in range(24)], "load": 0.5, "pv": 0.5})
DAYS = pd.DataFrame({"time": pd.date_range("2019-06-14", periods=48, freq="h"), "load": 0.5, "pv": 0.5})
SOUND = ["2019-06-14 08:00,2019-06-14 10:00,12.5", "2019-06-14 18:00,2019-06-14 19:00,7.5"]


@pytest.fixture(params=["one day", "dated"])
def settings(request, tmp_path):
    """Of a study of 14 June 2019 with that log: as its `day`, or among dated periods."""

    def make(*rows, header="arrival,departure,energy_kwh", timezone=None, **keys):
        ev = {"sessions": saved(tmp_path, "log.csv", "\n".join([header, *rows])), "bus": 2, "max_kw": 10, **keys}
        is_day = request.param == "one day"
        ev["day"] = "2019-06-14" if is_day else None
        return {"timezone": timezone, "profiles": {"file": DAY if is_day else DAYS}, "ev": ev}

    return make


def stays(read):
    return [(stay.periods.tolist(), round(stay.energy_kwh, 6)) for stay in read.fleet.stays]


@pytest.mark.parametrize(
    ("header", "row", "zone"),
    [
        (
            "_id,connectionTime,disconnectTime,doneChargingTime,kWhDelivered,stationID,timezone",
            'a1,"Fri, 14 Jun 2019 15:00:00 GMT","Fri, 14 Jun 2019 17:00:00 GMT",,12.5,2-39,America/Los_Angeles',
            None,
        ),
        (
            "TransactionId,ChargePoint,UTCTransactionStart,UTCTransactionStop,ConnectedTime,TotalEnergy,MaxPower",
            "7,e6,2019-06-14 06:00:00,2019-06-14 08:00:00,2.0,12.5,9.8",
            "Europe/Amsterdam",
        ),
        (
            "Station Name,Start Date,Start Time Zone,End Date,End Time Zone,Total Duration (hh:mm:ss),Energy (kWh)",
            "HALL #1,6/14/2019 8:00,PDT,6/14/2019 10:00,PDT,2:00:00,12.5",
            None,
        ),
        (
            "Station Name,Start Date,Start Time Zone,End Date,End Time Zone,Energy (kWh)",
            "HALL #1,6/14/2019 15:00,UTC,6/14/2019 10:00,PDT,12.5",
            "America/Los_Angeles",
        ),
        (
            "Station_Name,Start_Date___Time,Start_Time_Zone,End_Date___Time,End_Time_Zone,Energy__kWh_",
            "PARK / 1,6/14/2019 8:00,MDT,2019-06-14 10:00:00,MDT,12.5",
            "America/Denver",
        ),
        (
            "_id,CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh,Site",
            "1,509,2,2019-06-14T00:00:00,08:00,2019-06-14T00:00:00,10:00,12.5,Quay",
            None,
        ),
        (
            "sessionId,kwhTotal,dollars,created,ended,startTime,endTime,chargeTimeHrs,stationId",
            "13,12.5,0,0019-06-14 08:00:00,0019-06-14 10:00:00,8,10,2,58",
            None,
        ),
        (
            "session_ID;Garage_ID;Start_plugin;Start_plugin_hour;End_plugout;End_plugout_hour;El_kWh;Duration_hours",
            "1;A3;14.06.2019 08:00;8;14.06.2019 10:00;10;12,5;2",
            None,
        ),
        (
            "location;plugin_time;plugout_time;connection_time;energy_session",
            "OSL;2019-06-14 08:00:00;2019-06-14 10:00:00;2;12,5",
            None,
        ),
        ("Start,Duration (hh:mm:ss),kWh", "2019-06-14 08:00,2:00:00,12.5", None),
        ("Start,Duration (min),kWh", "2019-06-14 08:00,120,12.5", "Europe/Berlin"),
        ("arrival,departure,energy_kwh,,", "2019-06-14 08:00,2019-06-14 10:00,12.5,,van", None),
    ],
)
def test_published_layouts(settings, header, row, zone):
    assert stays(study(**settings(row, header=header, timezone=zone))) == [([8, 9], 12.5)]


def test_a_log_as_json_records(settings):
    record = {"connectionTime": "2019-06-14 08:00", "disconnectTime": "2019-06-14 10:00", "kWhDelivered": 12.125}
    assert stays(study(**settings(header=json.dumps({"_meta": {}, "_items": [record]})))) == [([8, 9], 12.125)]


def test_a_log_with_no_header(settings):
    assert "the file has no header" in refused(**settings(SOUND[1], header=SOUND[0]))
    columns = {"arrival": 1, "departure": 2, "energy_kwh": 3}
    assert stays(study(**settings(SOUND[1], header=SOUND[0], columns=columns))) == [([8, 9], 12.5), ([18], 7.5)]


DEFECTS = [
    ("{} 09:00,,", "1 session with 0.00 kWh (row 4), unfinished"),
    ("{} 09:00,NA,3.1", "1 session with 3.10 kWh (row 4), unfinished"),
    ("{} 09:00,1970-01-01 00:00,3.1", "3.10 kWh (row 4), not ending after the arrival"),
    ("{} 09:00,0001-01-01 00:00,3.1", "3.10 kWh (row 4), unfinished"),
    ("{0} 09:00,{0} 09:00,3.1", "3.10 kWh (row 4), not ending after the arrival"),
    ("{0} 09:00,{0} 10:00,-4", "with an energy that is missing, negative or unreadable"),
    ("{0} 09:00,{0} 10:00,3,1", "with more values than the header"),
    ("?,{} 10:00,3.1", "3.10 kWh (row 4), with no readable arrival"),
]


@pytest.mark.parametrize(("row", "said"), DEFECTS)
def test_a_defective_session_is_left_out_and_counted(settings, row, said):
    rows = [*SOUND, row.format("2019-06-14")]
    read = study(**settings(*rows))
    assert (stays(read), len(read.fleet.session_buses)) == ([([8, 9], 12.5), ([18], 7.5)], 3)
    assert said in notes(read)
    assert "row 4" in refused(**settings(*rows, strict=True))


def test_rows_of_other_dates_never_refuse_the_study(settings):
    rows = [row.format("2019-09-20") for row, _ in DEFECTS] * 3 + ["2019-09-20 09:00,2019-09-20 09:05,70"]
    for strict in (True, False):
        assert stays(study(**settings(*SOUND, *rows, strict=strict))) == [([8, 9], 12.5), ([18], 7.5)]


def test_only_the_stations_that_are_used_need_a_bus(settings):
    rows = [f"A,{SOUND[0]}", "B,2019-09-20 09:00,2019-09-20 10:00,1"]
    keys = {"header": "station,arrival,departure,energy_kwh", "bus": None}
    assert study(**settings(*rows, **keys, stations={"A": 3})).fleet.session_buses == (3, 3)
    assert "have no bus in `stations` under [ev]: 'A'" in refused(**settings(*rows, **keys, stations={"B": 3}))


def test_rounded_times_keep_the_energy_and_the_power(settings):
    read = study(**settings("2019-06-14 12:01,2019-06-14 12:04,0.56", "2019-06-14 13:00,2019-06-14 13:00,0.1"))
    assert stays(read) == [([12], 0.56), ([13], 0.1)]
    assert "2 sessions with 0.66 kWh (rows 2, 3), too short" in notes(read)


def test_more_energy_than_the_charger_gives_is_lowered(settings):
    read = study(**settings(*SOUND, "2019-06-14 12:00,2019-06-14 12:30,8"))
    assert stays(read)[2] == ([12], 5)
    assert "takes away 3.00 kWh" in notes(read)


def test_a_stay_of_days_is_cut_to_the_one_day():
    log = pd.DataFrame({"arrival": "2019-06-14 17:00", "departure": "2019-06-17 19:30", "energy_kwh": [20, 300]})
    read = study(profiles={"file": DAY}, ev={"sessions": log, "bus": 2, "max_kw": 10, "day": "2019-06-14"})
    assert stays(read) == [([*range(17, 24), *range(17)], kwh) for kwh in (20, 240)]
    assert "cut to 24 hours, which takes away 60.00 kWh" in notes(read)


def test_misread_columns_are_refused(settings):
    assert "2 of the 2 sessions" in refused(**settings(*SOUND, header="departure,arrival,energy_kwh"))
    in_wh = [f"2019-06-14 08:00,2019-06-14 10:00,{wh}" for wh in (9000,) * 6 + (5,) * 6]
    assert "6 of the 12 sessions" in refused(**settings(*in_wh))


def test_a_quiet_day_of_a_sound_log_may_have_only_a_defective_session(settings):
    others = [f"2019-{month}-01 08:00,2019-{month}-01 10:00,5" for month in ("05", "07")]
    read = study(**settings(*others, "2019-06-14 09:00,,3"))
    assert stays(read) == []
    assert "1 session with 3.00 kWh (row 4), unfinished" in notes(read)


def test_empty_sessions_are_no_sign_of_misread_columns(settings):
    read = study(**settings(SOUND[0], *["2019-06-14 09:00,,0"] * 9))
    assert stays(read) == [([8, 9], 12.5)]
    assert "9 sessions with 0.00 kWh" in notes(read)


def test_an_ambiguous_number_is_not_left_out_as_a_defect(settings):
    rows = [f"2019-06-14 08:00;2019-06-14 10:00;{kwh}" for kwh in ("5", "6", "1.234")]
    assert "decimal mark or a thousands mark" in refused(**settings(*rows, header="arrival;departure;energy_kwh"))


def test_a_null_date_does_not_stretch_the_years_of_a_log():
    times = [("2021-06-14 08:00", "2021-06-14 10:00"), ("1970-01-01 00:00", "2021-06-15 10:00")]
    log = pd.DataFrame(times, columns=["arrival", "departure"]).assign(energy_kwh=5)
    assert stays(study(profiles={"file": DAYS}, ev={"sessions": log, "bus": 2, "max_kw": 10})) == [([8, 9], 5)]


def test_times_of_day_are_strict_unless_the_study_says_otherwise():
    log = pd.DataFrame({"arrival": "08:00", "departure": ["09:00", ""], "energy_kwh": 5})
    ev = {"sessions": log, "bus": 2, "max_kw": 10}
    assert "strict = false" in refused(profiles={"file": DAY}, ev=ev)
    assert stays(study(profiles={"file": DAY}, ev=ev | {"strict": False})) == [([8], 5)]
