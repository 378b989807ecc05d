"""One state of a plan as a pandapower net."""

import numbers
from dataclasses import replace
from typing import Any, Literal

from hcopt.api.inputs import PlanSource, StudySource, load_balanced
from hcopt.errors import refusal
from hcopt.readers import read_plan
from hcopt.verification import Stage, Topologies
from hcopt.verification.solving import Solver
from hcopt.verification.staging import planned_state

_BAND_EDGES = {"upper": 1, "lower": -1}


def apply_plan(
    study: StudySource,
    plan: PlanSource,
    period: int | str = 0,
    fault: str | None = None,
    *,
    band_edge: Literal["upper", "lower"] = "upper",
) -> Any:
    """A copy of the study's pandapower net in one state of the plan. It has no new results.

    The period's profile goes into each element's `scaling`. New PV is added as `sgen`, batteries as `storage` and
    charging stations as `load`. Tap changers and inverters on a volt-var curve stand where they come to rest.

    Args:
        study: A study, or anything that `load_study` reads.
        plan: A plan, the path of its file, or that file's content.
        period: A position from 0, or a time such as "12:00".
        fault: A branch such as "line 1". It is taken out, and the plan's restoration is closed.
        band_edge: The edge of their bands that the tap changers hold.
    """
    if band_edge not in tuple(_BAND_EDGES):
        raise refusal("", "band_edge", f'must be "upper" or "lower", not {band_edge!r}')
    study = load_balanced(
        study, "It has no pandapower net; open the switches and add the plants of the plan in OpenDSS."
    )
    plan, labels = read_plan(plan, study), study.horizon.labels
    index = labels.index(period) if period in labels else period
    if not isinstance(index, numbers.Integral) or not 0 <= int(index) < len(labels):
        known = f"0 to {len(labels) - 1}, or a time such as {labels[0]!r}"
        raise refusal("", "period", f"must be {known}, not {period!r}")
    chosen = plan.periods[int(index)]
    opened = Topologies(study).of(chosen)
    if fault is not None and (fault not in study.faults.branches or fault in opened):
        cause = "is open in this period" if fault in study.faults.branches else "is not among the study's faults"
        raise refusal("", "fault", f"{fault!r} {cause}")
    stage, state = Stage(study, plan), planned_state(study, plan, int(index), opened, fault)
    if (columns := Solver(stage).settled_columns(replace(state, band_edge=_BAND_EDGES[band_edge]))) is None:
        raise refusal("", "plan", "has no power flow solution in this state, so its taps and inverters cannot be set")
    return stage.net_with(columns)
