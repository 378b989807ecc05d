"""The ranker benchmark's table and plot. Every figure is a mean over the seeds."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

FEW, MANY = 40, 120  # evaluations
_EVALUATIONS, _SECONDS = range(2)
_RANKERS = ("random", "heuristic", "learned")

Result = dict[str, Any]


def reached_mw(result: Result, ranker: str, axis: int, limits: Sequence[float]) -> float:
    """The best MW within each seed's limit on evaluations or seconds. Before its first rise a search has as built.

    A rise is the search's own estimate, so it counts for no more than the plan with which its run ended.
    """
    reached = []
    for run, limit in zip(result["runs"][ranker], limits, strict=True):
        rises = (min(rise[2], run["mw"]) for rise in run["rises"] if rise[axis] <= limit)
        reached.append(max([result["as_built_mw"] or 0.0, *rises]))
    return float(np.mean(reached))


def table(results: dict[str, Result]) -> str:
    rows = [_row(name, result) for name, result in results.items()]
    shares = [key for key in rows[0] if key.endswith("%")]
    rows.append({"study": "mean"} | {key: np.mean([row[key] for row in rows]) for key in shares})
    return tabulate(rows, headers="keys", tablefmt="github", floatfmt=".2f")


def _row(name: str, result: Result) -> dict[str, Any]:
    """Percentages are of the heuristic's plan after MANY evaluations, or, where there is a proof, gaps to the bound."""
    runs = result["runs"]
    plan_mw = {key: np.mean([run["mw"] for run in runs[key]]) for key in ("heuristic", "learned_few")}
    seconds, rankers = np.array([run["s"] for run in runs["heuristic"]]), [each for each in _RANKERS if each in runs]
    reached = {
        f"{ranker} {count}": reached_mw(result, ranker, _EVALUATIONS, [count] * len(seconds))
        for count in (FEW, MANY)
        for ranker in rankers
    }
    reached |= {f"learned {FEW}": plan_mw["learned_few"], f"heuristic {MANY}": plan_mw["heuristic"]}
    if "bound_mw" in result:
        row: dict[str, Any] = {"study": name, "bound, MW": f"{result['bound_mw']:.4f}"}
        gaps = {"certify": result["certified_mw"], **reached}
        return row | {f"{key}, %": 100 * (result["bound_mw"] / mw - 1) for key, mw in gaps.items()}
    whole_mw = max(reached.pop(f"heuristic {MANY}"), 1e-9)
    for label, part in (("T/3", 1 / 3), ("T", 1.0)):
        reached |= {f"{ranker} {label}": reached_mw(result, ranker, _SECONDS, part * seconds) for ranker in rankers}
    del reached["heuristic T"]
    row = {"study": name, "nodes": result["nodes"], "as built, MW": result["as_built_mw"]}
    row |= {f"heuristic {MANY}, MW": whole_mw, "T, s": seconds.mean()}
    return row | {f"{key}, %": 100 * mw / whole_mw for key, mw in reached.items()}


def plot(results: dict[str, Result], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.3 * len(results), 5), layout="constrained")
    for (name, result), column in zip(results.items(), figure.subplots(2, len(results), squeeze=False).T, strict=True):
        seconds = np.array([run["s"] for run in result["runs"]["heuristic"]])
        ends = np.full(len(seconds), MANY), seconds
        for axis, (axes, end) in enumerate(zip(column, ends, strict=True)):
            parts = np.linspace(0, 1, MANY + 1)
            for ranker, colour in zip(_RANKERS, ("0.6", "tab:orange", "tab:blue"), strict=True):
                curve = [reached_mw(result, ranker, axis, part * end) for part in parts]
                axes.plot(parts * end.mean(), curve, color=colour, label=ranker)
            axes.set(xlabel=("evaluations", "CPU seconds")[axis], title="" if axis else name)
    figure.supylabel("best capacity so far, MW")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=80)
