import datetime

import openpyxl
import pandas as pd
import pytest
from cases import demand_mw, notes, refused, saved, study

from hcopt.study import Site

SITES = (Site(1, 1.5), Site(3, 0.25))


@pytest.mark.parametrize(
    "content",
    [
        "bus,max_mw\n1,1.5\n3,0.25".encode("utf-8-sig"),
        "BUS\tMax MW\r\n1\t1,5\r\n3\t0,25\r\n".encode("utf-16"),
        'Sites "2024\r\rsep=;\rmax_mw ; bus ;\r1,5;1.0;\r;;\r0,25;3.0;\rTotal;;\r',
        'Bus,Capacity (kW),Owner\n1,"1,500.0",A\n3,250,B\n',
        "bus;max\n;kW\n1;1.500\n3;250,0\n",
        "bus,max_mw\n1,1.5 MW\n3,2.5e-1 MW\n",
        "bus,max_mw\n SU\N{COMBINING DIAERESIS}D ,1.5\n щит,0.25\n",
        "bus;max_mw\nSüd;1,5\n3;0,25\n".encode("cp1252"),
    ],
)
def test_sites_as_people_save_them(tmp_path, content):
    assert study(pv={"sites": saved(tmp_path, "sites.csv", content)}).sites == SITES


@pytest.mark.parametrize(
    ("content", "cause", "settings"),
    [
        ("bus;max_kw\n1;1.500\n3;250\n", "decimal mark or a thousands mark", {"decimal": ","}),
        ("bus,max_mw\nSüd,1.5\n3,0.25".encode("cp850"), "name its encoding", {"encoding": "cp850"}),
        ("bus,capacity\n1,1500\n3,250\n", "states no unit", {"units": {"max_mw": "kW"}}),
        (
            "Knoten,Leistung [kW]\n1,1500\n3,250\n",
            "is missing",
            {"columns": {"bus": "knoten", "max_mw": "Leistung [kW]"}},
        ),
        ("bus,max_mw\n1,\n3,0.25\n", "row 2, max_mw: is empty", {"max_mw": 1.5}),
    ],
)
def test_what_is_ambiguous_is_refused_until_the_study_settles_it(tmp_path, content, cause, settings):
    path = saved(tmp_path, "sites.csv", content)
    assert cause in refused(pv={"sites": path})
    assert study(pv={"sites": path, **settings}).sites == SITES


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("bus,max_mw\n1,1,5\n", "row 2: has more values than the header"),
        ("bus,max_mw\n1,1\n\n1,2\n", "row 4: bus 1 has a site already"),
        ("bus,max_mw\n1,-1\n", "'-1' is negative"),
        ("bus,max_mw\n1,1_0\n", "'1_0' is not a number"),
        ("bus,max_mw\n1,500 kW\n", "states two units"),
        ("bus,max_mw\n0,inf\n", "is at a source"),
        ("bus,max_mw\nNord2,1\n", "did you mean 'nord 2'?"),
        ('bus,max_mw,note\n1,1,"open\n2,1,x\n3,1,y\n', "quotation mark is not closed"),
        ("bus,max_mw,max_kw\n1,1,1\n", "could each be it"),
        ("bus,max_mw\n", "has no rows"),
    ],
)
def test_bad_sites(tmp_path, content, expected):
    assert expected in refused(pv={"sites": saved(tmp_path, "sites.csv", content)})


def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the load"])
    sheet = book.create_sheet("Data")
    for row in (["Profiles"], [], [None, "Time", "Load", "PV"], [None, datetime.time(11, 45), 1.234, 1]):
        sheet.append(row)
    sheet.append([None, datetime.time(12), 0.5, 0.9])
    book.save(tmp_path / "profiles.xlsx")
    read = study(profiles={"file": tmp_path / "profiles.xlsx"})
    assert (read.horizon.labels, read.horizon.step_hours) == (("11:45", "12:00"), 0.25)
    assert demand_mw(read, 1) == [1.234, 0.5]
    book.copy_worksheet(sheet)
    book.save(tmp_path / "profiles.xlsx")
    assert "choose one, as sheet" in refused(profiles={"file": tmp_path / "profiles.xlsx"})
    assert len(study(profiles={"file": tmp_path / "profiles.xlsx", "sheet": "data"}).horizon) == 2


def test_profile_columns_and_their_units():
    table = pd.DataFrame({"time": ["12:00"], "Load (%)": 50, "pv": 0.8, "generation": 0.2, "Load_2 (kW)": 700, "x": 1})
    read = study(profiles={"file": table})
    assert [demand_mw(read, bus)[0] for bus in (1, 2, 3)] == pytest.approx([0.5, 0.9, 0.7])
    assert "not used: 'x'" in notes(read)
    total = study(profiles={"file": pd.DataFrame({"time": ["12:00"], "load (MW)": 3.0, "pv": 0.0})})
    assert demand_mw(total, 1) == pytest.approx([0.75])


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"load 9": 1}, "the network has no load 9"),
        ({"generaton": 1}, "did you mean 'generation'?"),
        ({"pv": 80}, "more than 1.5 times"),
        ({"load": 56}, "too large for a factor"),
        ({"load": float("nan")}, "row 1, load: is empty"),
    ],
)
def test_bad_profiles(columns, expected):
    assert expected in refused(profiles={"file": pd.DataFrame({"time": ["12:00"], "load": 1, "pv": 1} | columns)})


def profiles_at(*times, **keys):
    return {"file": pd.DataFrame({"time": times, "load": 1.0, "pv": 0.5}), **keys}


@pytest.mark.parametrize(
    "time",
    [
        *("2023-06-13T18:00:00", "13.06.2023 18:00", "13/6/23 18:00", "6/13/2023 6:00 PM", "2023/06/13 18:00"),
        *("13 Jun 2023 18:00", "June 13, 2023 6:00 pm", "45090.75", "20230613:1800", "2023-06-13 17:59:59.999"),
    ],
)
def test_date_spellings(time):
    assert study(profiles=profiles_at(time)).horizon.labels == ("2023-06-13 18:00",)


def test_day_and_month_are_never_guessed():
    assert "date_order" in refused(profiles=profiles_at("01/02/2024 12:00"))
    assert study(profiles=profiles_at("01/02/2024 12:00", date_order="mdy")).horizon.labels == ("2024-01-02 12:00",)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (("10:00", "11:00", "12:00", "14:00"), "row 4, time: '14:00' is 120 minutes after"),
        (("10:00", "10:00"), "is not later"),
        (("18:00", "12:00"), "more than a day"),
        (("25:00",), "is not a time"),
        (("2023-02-30 10:00",), "is not a date"),
        (("Jun 2023 10:00",), "is not a date"),
        (("2023-06-01 10:00", "2023-06-01 11:00", "12:00"), "has no date"),
    ],
)
def test_bad_times(times, expected):
    assert expected in refused(profiles=profiles_at(*times))
