"""The page of the four scenarios, with the paper's figures 2A and 2B."""

from collections.abc import Mapping
from typing import Any

import plotly.graph_objects as go

from hcopt.report.assessment import Assessed, assess
from hcopt.report.feeder_assessment import assess_feeder
from hcopt.report.feeder_view import feeder_states
from hcopt.report.network_view import network_view, state_view
from hcopt.report.page import SERIES, new_figure, render
from hcopt.study import Plan
from hcopt.study.feeder_study import AnyStudy, FeederStudy

TITLES = {
    "full": "Everything",
    "no-faults": "Faults ignored",
    "no-switching": "No switching",
    "no-flexibility": "No flexibility",
}


def comparison_page(study: AnyStudy, plans: Mapping[str, Plan | None], failures: Mapping[str, str]) -> str:
    """`study` is that of the full scenario."""
    view, exposure = None, None
    if (careless := plans["no-faults"]) is not None and study.faults.branches:
        assessment: Assessed
        states: dict[str, Any]
        if isinstance(study, FeederStudy):
            assessment = assess_feeder(study, careless, choose_ties=True)
            states = feeder_states(assessment, ()) | {"profiles": []}
        else:
            assessment = assess(study, careless, choose_ties=True)
            states = state_view(assessment, ())
        view, faults = network_view(study, careless.pv_mw) | states, assessment.faults_in_column[1:]
        exposure = {
            "faults": int(faults @ (assessment.violation[:, 1:] > -float("inf")).any(axis=0)),
            "failing": int(faults @ assessment.broken[:, 1:].any(axis=0)),
            "breaches": assessment.breaches(1),
        }
    totals = {name: plan.total_mw if plan else None for name, plan in plans.items()}
    figures = {"scenarios": _stacked_by_site(plans)}
    return render(
        "comparison.html", study, figures, view, titles=TITLES, totals=totals, failures=failures, exposure=exposure
    )


def _stacked_by_site(plans: Mapping[str, Plan | None]) -> go.Figure:
    columns = {TITLES[name]: plan.pv_mw if plan else {} for name, plan in plans.items()}
    largest_mw = {bus: max(pv.get(bus, 0.0) for pv in columns.values()) for each in columns.values() for bus in each}
    used = sorted((bus for bus, mw in largest_mw.items() if mw > 5e-5), key=lambda bus: -largest_mw[bus])
    alone = len(used) if len(used) <= len(SERIES) else len(SERIES) - 1
    groups = {f"bus {bus}": [bus] for bus in sorted(used[:alone])}
    if others := used[alone:]:
        groups[f"{len(others)} other sites"] = others
    figure = new_figure(barmode="stack", bargap=0.45, yaxis_title="new PV, MW", showlegend=True)
    for name, buses in groups.items():
        mw = [round(sum(pv.get(bus, 0.0) for bus in buses), 4) for pv in columns.values()]
        figure.add_bar(x=list(columns), y=mw, name=name, marker_line={"color": "white", "width": 1})
    for position, pv in enumerate(columns.values()):
        total_mw = sum(pv.values())
        text = f"<b>{total_mw:.3f} MW</b>" if pv else "no plan"
        figure.add_annotation(x=position, y=total_mw, text=text, showarrow=False, yanchor="bottom")
    return figure
