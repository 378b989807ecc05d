"""A bench's runs as a table, as JSON and as a plot."""

import dataclasses
import html
import json
import os
import statistics
from dataclasses import dataclass
from pathlib import Path

from tabulate import tabulate

from hcopt.files import write_atomically

BENCH_FORMAT = 1


@dataclass(frozen=True)
class BenchRun:
    """One method on one study with one seed. `total_mw` is None unless its plan holds in pandapower."""

    study: str
    method: str
    seed: int | None  # None for a plan that was handed in
    total_mw: float | None
    upper_bound_mw: float | None  # what this run proved
    gap: float | None  # the least bound of any run on the study, over `total_mw`, less one
    seconds: float | None
    peak_memory_mb: float | None
    failure: str
    trace: tuple[tuple[float, float], ...]  # seconds, and the MW that the search then expected; not verified


@dataclass(frozen=True)
class Bench:
    runs: tuple[BenchRun, ...]
    time_limit_s: float

    def table(self) -> str:
        """A row for each study and method, with means over the seeds whose plans hold."""
        groups: dict[tuple[str, str], list[BenchRun]] = {}
        for run in self.runs:
            groups.setdefault((run.study, run.method), []).append(run)
        rows: list[tuple[str, ...]] = []
        failures: list[str] = []
        for (study, method), runs in groups.items():
            holding = [run for run in runs if run.total_mw is not None]
            figures = (
                _mean([run.total_mw for run in holding], ".4f"),
                _mean([run.upper_bound_mw for run in holding], ".4f"),
                _mean([run.gap for run in holding], ".2%"),
                _mean([run.seconds for run in runs], ".1f"),
                _mean([run.peak_memory_mb for run in runs], ".0f"),
            )
            rows.append((study, method, f"{len(holding)}/{len(runs)}", *figures))
            failures += dict.fromkeys(f"{study}, {method}: {run.failure}" for run in runs if run.failure)
        headers = "study", "method", "hold", "MW", "own bound, MW", "gap", "s", "peak MB"
        return "\n".join([tabulate(rows, headers, "github", disable_numparse=True), *failures])

    def to_json(self) -> str:
        return json.dumps({"format": BENCH_FORMAT, **dataclasses.asdict(self)}, indent=1, allow_nan=False) + "\n"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `bench.json`, and `bench.html` with each study's gap against time."""
        write_atomically(Path(folder) / "bench.json", self.to_json())
        write_atomically(Path(folder) / "bench.html", self._plot())

    def _plot(self) -> str:
        from plotly.colors import qualitative
        from plotly.subplots import make_subplots

        studies = list(dict.fromkeys(run.study for run in self.runs))
        methods, shown = list(dict.fromkeys(run.method for run in self.runs)), set()
        figure = make_subplots(len(studies), 1, subplot_titles=[html.escape(study) for study in studies])
        for run in self.runs:
            if run.total_mw is None or run.gap is None or run.seconds is None:
                continue
            bound_mw, colour = run.total_mw * (1 + run.gap), qualitative.D3[methods.index(run.method) % 10]
            trace = [(s, min(mw, run.total_mw)) for s, mw in run.trace if mw > 0] + [(run.seconds, run.total_mw)]
            figure.add_scatter(
                x=[seconds for seconds, _ in trace],
                y=[100 * (bound_mw / mw - 1) for _, mw in trace],
                mode="lines+markers",
                line={"shape": "hv", "color": colour, "width": 1},
                marker={"size": [0] * (len(trace) - 1) + [9]},
                name=html.escape(run.method),
                legendgroup=run.method,
                showlegend=run.method not in shown,
                row=studies.index(run.study) + 1,
                col=1,
            )
            shown.add(run.method)
        title = "Gap to the proven bound. A dot is a verified plan; its line is what the search expected on the way."
        figure.update_layout(title=title, template="plotly_white", height=120 + 360 * len(studies))
        figure.update_xaxes(type="log", title="seconds").update_yaxes(title="gap, %", rangemode="tozero")
        marker = f'<head><meta name="hcopt-format" content="{BENCH_FORMAT}">'
        return str(figure.to_html(include_plotlyjs=True)).replace("<head>", marker, 1)


def _mean(values: list[float | None], style: str) -> str:
    known = [value for value in values if value is not None]
    return format(statistics.fmean(known), style) if known else ""
