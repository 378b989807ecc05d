"""A certificate's ladder: the best plan and its bound against the number of changes."""

from typing import Any, NamedTuple

import plotly.graph_objects as go

from hcopt.numerics.rounding import rounded_up
from hcopt.report.page import BLUE, GREY, SUN, new_figure

_LARGEST = 1e9  # of any figure that is believed


class Rung(NamedTuple):
    max_changes: int
    total_mw: float | None  # None: no plan was found
    bound_mw: float | None  # None: no plan exists
    closes: list[str]
    opens: list[str]


def rungs(ladder: list[Any]) -> list[Rung]:
    """No rung at all unless each is as hcopt writes it, since a plan from elsewhere may hold anything."""
    if not all(isinstance(step, dict) and _is_step(step) for step in ladder):
        return []
    found = [
        Rung(step["max_changes"], step["total_mw"], step["bound_mw"], step.get("close", []), step.get("open", []))
        for step in ladder
    ]
    changes = [rung.max_changes for rung in found]
    return found if changes == sorted(set(changes)) else []


def ladder_chart(ladder: list[Rung], whole_bound_mw: float | None) -> go.Figure:
    changes = [rung.max_changes for rung in ladder]
    figure = new_figure(yaxis_title="new PV, MW", hovermode="x unified", showlegend=True)
    figure.update_xaxes(title="switching changes from as built, at most", tickvals=changes, zeroline=False)
    bounds = [None if rung.bound_mw is None else float(rounded_up(rung.bound_mw)) for rung in ladder]
    totals = [None if rung.total_mw is None else round(rung.total_mw, 4) for rung in ladder]
    look = {"x": changes, "mode": "lines+markers", "marker_size": 9}
    figure.add_scatter(y=totals, name="plan", line_color=SUN, **look)
    figure.add_scatter(
        y=bounds, name="upper bound", line={"color": BLUE, "dash": "dot"}, marker_symbol="triangle-down", **look
    )
    # A bound far above the steps would flatten them.
    if whole_bound_mw is not None and whole_bound_mw <= 1.5 * max(bound or 0.0 for bound in bounds):
        line = {"color": GREY, "dash": "dash", "width": 1}
        figure.add_hline(whole_bound_mw, line=line, name="upper bound of the whole study", showlegend=True)
    return figure


def _is_step(step: dict[str, Any]) -> bool:
    changes, total_mw, bound_mw = (step.get(key, "missing") for key in ("max_changes", "total_mw", "bound_mw"))
    switches = step.get("close", []), step.get("open", [])
    return (
        type(changes) is int
        and all(each is None or _is_amount(each) for each in (changes, total_mw, bound_mw))
        and (total_mw is None or (bound_mw is not None and total_mw <= bound_mw))
        and all(isinstance(names, list) and all(isinstance(name, str) for name in names) for names in switches)
    )


def _is_amount(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < _LARGEST
