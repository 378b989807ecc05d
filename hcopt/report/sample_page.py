"""The page of a sample: the spread of the capacity, beside a plan whose sites are chosen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import plotly.graph_objects as go

from hcopt.report.page import BLUE, GREY, SUN, new_figure, render
from hcopt.study import Plan
from hcopt.study.feeder_study import AnyStudy

_BINS = 40


def sample_page(study: AnyStudy, sample: Mapping[str, Any], optimum: Plan) -> str:
    """`sample` is the content of its JSON file."""
    totals_mw = np.array(sample["totals_mw"])
    figures = {"spread": _spread(totals_mw, sample["percentiles_mw"], optimum), "odds": _odds(totals_mw, optimum)}
    return render("sample.html", study, figures, sample=sample, optimum=optimum)


def _spread(totals_mw: np.ndarray, percentiles_mw: Mapping[str, float], optimum: Plan) -> go.Figure:
    counts, edges = np.histogram(totals_mw, _BINS, (0, 1.001 * max(totals_mw.max(), optimum.total_mw, 1e-3)))
    figure = new_figure(xaxis_title="new PV, MW", yaxis_title="% of draws", bargap=0.05, showlegend=True)
    middles, shares = (edges[1:] + edges[:-1]) / 2, 100 * counts / len(totals_mw)
    figure.add_bar(x=middles.round(4).tolist(), y=shares.round(2).tolist(), name="random sites", marker_color=BLUE)
    for percent, mw in percentiles_mw.items():
        line = {"color": GREY, "dash": "dot", "width": 1}
        figure.add_vline(mw, line=line, name="5, 50 and 95 %", showlegend=percent == "50")
    return _with_optimum(figure, optimum)


def _odds(totals_mw: np.ndarray, optimum: Plan) -> go.Figure:
    percent = np.arange(101)
    figure = new_figure(xaxis_title="new PV, MW", yaxis_title="% of draws that take it", showlegend=True)
    mw = np.percentile(totals_mw, percent).round(4).tolist()
    figure.add_scatter(x=[0, *mw], y=[100, *(100 - percent).tolist()], name="random sites", line_color=BLUE)
    return _with_optimum(figure, optimum)


def _with_optimum(figure: go.Figure, optimum: Plan) -> go.Figure:
    figure.add_vline(optimum.total_mw, line={"color": SUN, "width": 3}, name="chosen sites", showlegend=True)
    return figure.update_xaxes(rangemode="tozero")
