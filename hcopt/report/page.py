"""A template and its figures as one file that needs nothing else."""

import functools
import json
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
import plotly.graph_objects as go
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from hcopt import __version__
from hcopt.numerics.rounding import rounded_up
from hcopt.report import caveats
from hcopt.report.geometry import element_name
from hcopt.report.limit_words import limit_words
from hcopt.study import VISIBLE_MW
from hcopt.study.assumptions import study_notes
from hcopt.study.feeder_study import AnyStudy, FeederStudy

PAGE_FORMAT = 1

_NAMED_KINDS = "bus", "line", "trafo", "trafo3w", "switch"

INK, GREY, RULE = "#1c2733", "#8a96a3", "#e3e8ed"
SUN, BLUE, TEAL, RED, PURPLE = "#f0a81c", "#2468b4", "#1b9382", "#cf2f3b", "#7d55b8"
SERIES = (BLUE, SUN, TEAL, PURPLE, "#e0703a", "#66b2e0", "#b8507f", "#8fae3e", "#8c6a4f", "#b4bdc7")
_PHASE_COLOURS = {"1": BLUE, "2": "#2f9e44", "3": "#9c36b5", "1-2": "#66b2e0", "2-3": "#8fae3e", "3-1": "#b8507f"}


def render(template: str, study: AnyStudy, figures: dict[str, go.Figure], network: Any = None, **values: Any) -> str:
    """Every value is escaped, so that a user's names stay text. `network` is what `network.js` draws."""

    def named(element: str) -> str:
        kind, _, index = element.partition(" ")
        name = element_name(study.network, kind, int(index)) if kind in _NAMED_KINDS and index.isdecimal() else ""
        return f"{element} ({name})" if name else element

    data = {"figures": {name: json.loads(figure.to_json()) for name, figure in figures.items()}, "network": network}
    values["is_feeder"] = isinstance(study, FeederStudy)
    return (
        _environment()
        .get_template(template)
        .render(study=study, notes=study_notes(study), figures=figures, data=data, named=named, **values)
    )


def phase_colours(phases: Sequence[str]) -> dict[str, str]:
    """None is red or yellow, which stand for limits and for new PV."""
    return {phase: _PHASE_COLOURS.get(phase, GREY) for phase in phases}


def new_figure(**layout: Any) -> go.Figure:
    axis = {"gridcolor": RULE, "linecolor": GREY, "zerolinecolor": GREY, "automargin": True, "title_standoff": 10}
    look = go.Layout(
        font={"family": "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif", "size": 12, "color": INK},
        colorway=SERIES,
        margin={"l": 56, "r": 12, "t": 10, "b": 30},
        legend={"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        hoverlabel={"bgcolor": "white", "namelength": -1},
        xaxis=axis | {"showgrid": False},
        yaxis=axis,
    )
    return go.Figure(layout={"template": {"layout": look}, **layout})


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hcopt.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals |= {
        "version": __version__,
        "rounded_up": rounded_up,
        "caveats": caveats,
        "limit_words": limit_words,
        "visible_mw": VISIBLE_MW,
        "page_format": PAGE_FORMAT,
        "plotly_js": Markup(get_plotlyjs()),
        "asset": lambda name: Markup((files("hcopt.report") / "assets" / name).read_text(encoding="utf-8")),
    }
    return environment
