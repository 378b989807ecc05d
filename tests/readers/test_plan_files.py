import json

import pandas as pd
import pytest
from cases import saved, study

from hcopt.errors import InputError
from hcopt.readers import read_plan
from hcopt.study import Plan, PlanPeriod

PERIOD = PlanPeriod(("line 3",), {"line 0": "line 3"}, {1: -0.1}, (0.2 + 0.1j,), (7.0,))
PLAN = Plan({1: 2.0, 3: 0.5}, (PERIOD, PERIOD), 2.6, {"seed": 1})


@pytest.fixture(scope="module")
def question():
    log = pd.DataFrame({"bus": [2], "arrival": "12:00", "departure": "20:00", "energy_kwh": 5, "max_kw": 7})
    return study(storage=[{"bus": 2, "power_mw": 1, "energy_mwh": 2}], ev={"sessions": log})


def test_a_saved_plan_reads_back(tmp_path, question):
    PLAN.save(tmp_path / "plan.json")
    assert read_plan(tmp_path / "plan.json", question) == read_plan(PLAN, question) == PLAN


def test_whether_a_plan_holds_is_not_judged(question):
    plan = read_plan(PLAN.to_dict() | {"total_mw": 9.0, "pv_mw": {"0": -4.0}}, question)
    assert (plan.total_mw, plan.details["stated_total_mw"]) == (-4.0, 9.0)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('"format": 1', '"format": 3', "upgrade hcopt"),
        ('"format": 1', '"format": "1"', "must be a number, not '1'"),
        ('"3": 0.5', '"3": NaN', "pv_mw.3: must be a finite number"),
        ('"3": 0.5', '"4": 0.5', "'4' is not the index of a fed bus"),
        ('["line 3"]', '["line 30"]', "periods[1].open: the network has no branch 'line 30'"),
        ("[7.0]", "[7.0, 1.0]", "ev_kw: lists 2, and the study has 1 session"),
        ("[7.0]", '["7"]', "periods[0].ev_kw[0]: must be a finite number"),
        ('"q_mvar": 0.1', '"q": 0.1', "storage[0].q_mvar"),
        ('"restorations"', '"restoration"', "did you mean 'restorations'?"),
        ('"periods": [', '"periods": [{}, ', "lists 3, and the study has 2 periods"),
    ],
)
def test_a_plan_of_the_wrong_shape(tmp_path, question, old, new, expected):
    with pytest.raises(InputError) as caught:
        read_plan(saved(tmp_path, "plan.json", json.dumps(PLAN.to_dict()).replace(old, new)), question)
    assert expected in str(caught.value)
