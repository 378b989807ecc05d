"""Gap against time, with a panel for each study."""

import html
from collections.abc import Sequence

import plotly.graph_objects as go
from plotly.colors import qualitative
from plotly.subplots import make_subplots

from hcopt.benching.runs import BENCH_FORMAT, BenchRun, least_bounds_mw
from hcopt.numerics.rounding import rounded_up

_TITLE = (
    "Gap to the proven bound<br><sup>A mark is a verified plan, and its line what the search expected on the way. "
    "A dashed line is a plan that was handed in.</sup>"
)
# Open and unlike one another, as methods often end on the same spot.
_SYMBOLS = "circle-open", "square-open", "diamond-open", "triangle-up-open", "x-thin-open", "cross-thin-open"
_LEAST_GAP_PERCENT, _LEAST_S = 1e-3, 1e-3  # logarithmic axes have no zero
_PANEL_PX, _BETWEEN_PX, _MARGINS_PX = 340, 100, 180


def gap_page(runs: Sequence[BenchRun]) -> str:
    """A page that needs no other file. Both axes are logarithmic, so that 0.1 % can be told from 0.2 % beside 50 %."""
    bounds_mw = least_bounds_mw(runs)
    studies = list(dict.fromkeys(run.study for run in runs))
    methods = list(dict.fromkeys(run.method for run in runs))
    figure = _panels(studies, bounds_mw)
    in_legend: set[str] = set()
    for row, study in enumerate(studies, start=1):
        scored = [run for run in runs if run.study == study and run.gap is not None]
        times_s = [seconds for run in scored for seconds, _ in _course(run)] or [1.0, 10.0]
        for run in scored:
            line = _line(run, bounds_mw[study], methods.index(run.method), (min(times_s), max(times_s)))
            figure.add_trace(line.update(showlegend=run.method not in in_legend), row=row, col=1)
            in_legend.add(run.method)
    marker = f'<head><meta name="hcopt-format" content="{BENCH_FORMAT}">'
    return str(figure.to_html(include_plotlyjs=True)).replace("<head>", marker, 1)


def _panels(studies: list[str], bounds_mw: dict[str, float]) -> go.Figure:
    titles = [
        html.escape(study)
        + (f": the bound is {rounded_up(bounds_mw[study])} MW" if study in bounds_mw else ": no bound")
        for study in studies
    ]
    rows = max(len(studies), 1)
    height_px = rows * _PANEL_PX + (rows - 1) * _BETWEEN_PX
    figure = make_subplots(rows, 1, subplot_titles=titles, vertical_spacing=_BETWEEN_PX / height_px)
    figure.update_layout(title=_TITLE, template="plotly_white", height=height_px + _MARGINS_PX, showlegend=True)
    axis = {"type": "log", "tickformat": "~g", "nticks": 8}
    return figure.update_xaxes(axis, title="seconds", dtick="D2").update_yaxes(axis, title="gap, %")


def _course(run: BenchRun) -> list[tuple[float, float]]:
    """Seconds and MW, up to the plan. An expectation that the plan fell short of is cut down to it."""
    if run.seconds is None or not run.total_mw:
        return []
    points = [*run.trace, (run.seconds, run.total_mw)]
    return [(max(seconds, _LEAST_S), min(mw, run.total_mw)) for seconds, mw in points if mw > 0]


def _line(run: BenchRun, bound_mw: float, style: int, span_s: tuple[float, float]) -> go.Scatter:
    handed_in = run.seconds is None
    points = [(seconds, run.total_mw or 0.0) for seconds in span_s] if handed_in else _course(run)
    colour = qualitative.D3[style % len(qualitative.D3)]
    return go.Scatter(
        x=[seconds for seconds, _ in points],
        y=[max(100 * (bound_mw / mw - 1), _LEAST_GAP_PERCENT) for _, mw in points],
        customdata=[mw for _, mw in points],
        hovertemplate="%{customdata:.4f} MW, a gap of %{y:.3f} %" + ("" if handed_in else " at %{x:.2f} s"),
        mode="lines" if handed_in else "lines+markers",
        line={"shape": "hv", "color": colour, "width": 1.2, "dash": "dash" if handed_in else "solid"},
        marker={"size": 11, "symbol": _SYMBOLS[style % len(_SYMBOLS)], "line": {"width": 2}},
        selectedpoints=[len(points) - 1],
        unselected={"marker": {"opacity": 0}},
        name=html.escape(run.method),
        legendgroup=run.method,
        legendrank=style,
    )
