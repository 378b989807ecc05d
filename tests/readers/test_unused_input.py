"""A key, a unit, a zone or a column that has no effect is named in the notes."""

import pandas as pd
import pytest
from cases import notes
from quick_studies import study

NOON = pd.DataFrame({"time": ["12:00"], "load": 1, "pv": 1})
DATED = NOON.assign(time="2021-06-14 12:00")
LOG = pd.DataFrame({"bus": [2], "arrival": "12:00", "departure": "13:00", "energy_kwh": 1, "max_kw": 11})
SITES = pd.DataFrame({"bus": [2], "max_mw": 1})


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"timezone": "Europe/Berlin"}, "`timezone` at the top of the study is not used"),
        ({"switching": {"max_operations": 2}}, "`max_operations` under [switching] is not used"),
        ({"switching": {"mode": "fixed", "max_changes": 2}}, "`max_changes` under [switching] is not used"),
        ({"faults": {"branches": "none", "pv_share": 0}}, "`pv_share` under [faults] is not used"),
        ({"pv": {"units": {"max_mw": "kW"}, "max_mw": 5}}, "`units` under [pv] is not used"),
        ({"pv": {"sites": SITES, "max_mw": 5}}, "`max_mw` under [pv] is not used"),
        ({"pv": {"sites": SITES, "sheet": "A"}}, "`sheet` under [pv] is not used"),
        ({"pv": {"sites": SITES, "encoding": "gbk"}}, "`encoding` under [pv] is not used"),
        ({"pv": {"sites": SITES, "units": {"max_mw": "kW"}}}, "though the file says mw"),
        ({"pv": {"sites": SITES.assign(bus_name="Süd")}}, "not used: 'bus_name'"),
        ({"profiles": {"rated_kw": 5}}, "`rated_kw` under [profiles] is not used"),
        ({"profiles": {"peak_load": 2}}, "`peak_load` under [profiles] is not used"),
        ({"profiles": {"load": 1, "pv": DATED, "timezone": "UTC"}}, "`timezone` under [profiles] is not used"),
        ({"profiles": {"file": NOON, "rated_kw": 5, "units": {"pv": "%"}}}, "`rated_kw` under [profiles] is not used"),
        ({"profiles": {"file": NOON, "units": {"generation": "kW"}}}, "`units.generation` under [profiles] is not"),
        ({"profiles": {"file": DATED, "date_order": "dmy"}}, "`date_order` under [profiles] is not used"),
        ({"profiles": {"file": DATED.assign(date="2021-06-15")}}, "not used: 'date'"),
        ({"profiles": {"file": DATED.rename(columns={"time": "time (EST)"})}}, "in EST are taken as local time"),
        ({"profiles": {"file": NOON.assign(**{"load 3": 1})}}, "nothing that is in service and fed: 'load 3'"),
        ({"ev": {"sessions": LOG, "max_kw": 3}}, "`max_kw` under [ev] is not used"),
        ({"ev": {"sessions": LOG, "timezone": "UTC"}}, "`timezone` under [ev] is not used"),
        ({"ev": {"sessions": LOG, "bus": 1}}, "its bus column is replaced by `bus` under [ev]"),
        ({"ev": {"sessions": LOG.assign(station="A")}}, "not used: 'station'"),
    ],
)
def test_what_has_no_effect_is_noted(settings, said):
    assert said in notes(study(**settings))


def test_a_study_whose_keys_all_count_has_no_such_note():
    assert "not used" not in notes(study(profiles={"file": NOON}, pv={"sites": SITES}, ev={"sessions": LOG}))
