"""A plan's switching, in words."""

from feeders import feeder

import hcopt
from hcopt.report.text import describe
from hcopt.study import PlanPeriod


def test_the_schedule_starts_from_as_built_and_runs_round_the_day():
    study = hcopt.load_study(feeder((0, 1, 1j, 9), (1, 2, 1j, 9), (0, 2, 1j, 9, "tie"), loads={2: 0.1}))
    plan = hcopt.Plan({}, (PlanPeriod(("line 1",)), PlanPeriod(("line 0",))))
    words = " ".join(describe(study, plan).split())
    assert "from as built, at 12:00 close: line 2 open: line 1" in words
    assert words.endswith("12:00 line 0 line 1 18:00 line 1 line 0")
