"""The page of one plan."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hcopt.certification.certificate import inputs_digest
from hcopt.report.assessment import Assessed, Assessment
from hcopt.report.charts import day_charts, horizon_charts
from hcopt.report.feeder_assessment import FeederAssessment
from hcopt.report.feeder_charts import feeder_charts
from hcopt.report.feeder_view import feeder_states
from hcopt.report.ladder import ladder_chart, rungs
from hcopt.report.network_view import network_view, state_view
from hcopt.report.page import render
from hcopt.report.relief import quoted_relief, untried_words
from hcopt.report.switching import Change, at_switches, from_as_built, periods_words, schedule
from hcopt.screening.phases.answer import feeder_orders
from hcopt.states.findings import PlanFindings, find
from hcopt.states.phases.findings import feeder_findings
from hcopt.study import Plan, Study
from hcopt.study.feeder_study import AnyStudy
from hcopt.study.lost_energy import lost_energy
from hcopt.study.switching_orders import SwitchingOrder, moved_switches, switching_orders
from hcopt.verification import Breach

_MOST_BINDING_PERIODS = 2


def plan_page(
    study: AnyStudy,
    plan: Plan,
    assessment: Assessment | FeederAssessment | None,
    breaches: Sequence[Breach],
    breach_count: int,
) -> str:
    """Without an assessment the plan's states could not be solved, and the page has no figures of them."""
    view, horizon = network_view(study, plan.pv_mw), study.horizon
    figures, findings, day = {}, None, None
    if assessment:
        periods = np.flatnonzero(horizon.day == horizon.day[assessment.tightest()[0]])
        day = None if horizon.repeats else horizon.labels[periods[0]][:10]
        if isinstance(assessment, FeederAssessment):
            findings = feeder_findings(assessment.checker, assessment.plant_mw, assessment.verdict)
            binding = [(finding["period"], finding["fault"]) for finding in findings["binding"]]
            view |= feeder_states(assessment, _needed_periods(study, findings), periods.tolist(), binding)
            figures = feeder_charts(assessment, periods)
        else:
            findings = find(assessment.system, assessment.operation, assessment.verdict.tie)
            view |= state_view(assessment, _needed_periods(study, findings), periods.tolist())
            figures = day_charts(assessment, periods) | (horizon_charts(assessment) if day else {})
    digest, own_digest = _detail(plan, "certificate", "inputs_sha256", str), inputs_digest(study)
    ladder = rungs(_detail(plan, "certificate", "ladder", list) or []) if digest == own_digest and not breaches else []
    if len(ladder) > 1:
        figures["ladder-chart"] = ladder_chart(ladder, plan.upper_bound_mw)
    return render(
        "plan.html",
        study,
        figures,
        view,
        plan=plan,
        breaches=breaches,
        breach_count=breach_count,
        states=int(((assessment.violation > -np.inf) @ assessment.faults_in_column).sum()) if assessment else None,
        certificate=[words for words in _detail(plan, "certificate", "words", list) or () if isinstance(words, str)],
        proven_elsewhere=digest not in (None, own_digest),
        ladder=ladder,
        has_standby=bool(_detail(plan, "certificate", "without_standby", dict)),
        as_built_mw=_detail(plan, "search", "as_built_mw", float),
        caps={site.bus: site.max_mw for site in study.sites if np.isfinite(site.max_mw)},
        lost=lost_energy(study, plan) if isinstance(study, Study) and study.max_curtailment else [],
        relief=None if breaches else quoted_relief(plan, own_digest),
        untried_words=untried_words,
        findings=findings,
        dark_load=_dark_load(study, findings) if findings else [],
        day=day,
        switching=_switching(study, plan),
        at_switches=partial(at_switches, moved_switches(study, plan) if isinstance(study, Study) else {}),
        orders=_switching_orders(study, plan, assessment),
        periods_words=partial(periods_words, study),
    )


def _detail(plan: Plan, section: str, key: str, kind: type) -> Any:
    """A plan from elsewhere may use the same keys for other things."""
    holder = plan.details.get(section)
    value = holder.get(key) if isinstance(holder, dict) else None
    return value if isinstance(value, kind) else None


def _switching_orders(study: AnyStudy, plan: Plan, assessment: Assessed | None) -> list[SwitchingOrder]:
    if isinstance(study, Study):
        return switching_orders(study, plan)
    if isinstance(assessment, FeederAssessment) and study.faults.isolation == "switches":
        return list(feeder_orders(assessment.checker.system, assessment.verdict))
    return []


def _dark_load(study: AnyStudy, findings: PlanFindings) -> list[dict[str, Any]]:
    """A feeder's switch section can have hundreds of lines, which share one row."""
    if isinstance(study, Study) or study.faults.isolation == "branch":
        return [{**row, "others": 0} for row in findings["dark_load"]]
    alike = (list(rows) for _, rows in itertools.groupby(findings["dark_load"], lambda row: row["buses"]))
    return [{**rows[0], "others": len(rows) - 1} for rows in alike]


def _needed_periods(study: AnyStudy, findings: PlanFindings) -> list[int]:
    """The first that bind, and the peak."""
    binding = list(dict.fromkeys(finding["period"] for finding in findings["binding"]))[:_MOST_BINDING_PERIODS]
    horizon, injections = study.horizon, study.network.injections
    by_column_mw = np.bincount(horizon.injection_column, injections.demand_mva.real, horizon.factors.shape[1])
    return [*binding, int((horizon.factors @ by_column_mw).argmax())]


def _switching(study: AnyStudy, plan: Plan) -> list[tuple[str, list[str], list[str]]]:
    """When, what closes and what opens: first from as built, then from each period to the next."""
    labels, steps = study.horizon.labels, schedule(study, plan)
    overnight = steps.pop(0, Change([], []))
    rows = [
        ("once, from as built", from_as_built(study, plan)),
        *((labels[period], change) for period, change in steps.items()),
        (f"{labels[0]}, next day", overnight),
    ]
    return [(when, *change) for when, change in rows if any(change)]
