"""The ranker benchmark's tables and plot. A share is (plan - as built) / (best known - as built)."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

BEST_KNOWN = "best-known"
COUNTS = 1, 10  # evaluations
MANY_TIES = 20  # studies with so many are timed
LIMIT_S = 20.0

_LEAST_GAIN, _GOAL = 0.03, 0.95
_COLOURS = {"random": "0.6", "heuristic": "tab:orange", "decoder": "tab:green", "learned": "tab:blue"}

Every = dict[str, dict[str, Any]]  # by method, then by study


def share(best: dict[str, Any], mw: Any) -> Any:
    return (np.asarray(mw) - best["as_built_mw"]) / (best["mw"] - best["as_built_mw"])


def tables(every: Every) -> str:
    """Mean shares in percent, and median seconds to 95 %: infinite if most runs did not get there."""
    known, by_count, by_time = _gaining(every), [], []
    methods = {method: own for method, own in every.items() if method != BEST_KNOWN and known.keys() <= own.keys()}
    for name, best in known.items():
        results = {method: own[name] for method, own in methods.items()}
        row = {"study": name, "nodes": best["nodes"], "ties": best["ties"]}
        row |= {"as built, MW": f"{best['as_built_mw']:.2f}", "best known, MW": f"{best['mw']:.2f}"}
        for count in map(str, COUNTS):
            shares = {method: share(best, own[count]).mean() for method, own in results.items() if count in own}
            row |= {f"{method} {count}": f"{100 * part:z.1f}" for method, part in shares.items()}
        by_count.append(row)
        timed = {method: own["rises"] for method, own in results.items() if "rises" in own}
        if timed:
            by_time.append({"study": name} | {method: _timing(best, runs) for method, runs in timed.items()})
    columns = [key for key in by_count[0] if key[-1].isdigit()] if by_count else []
    by_count.append(
        {"study": "mean"} | {key: f"{np.mean([float(row[key]) for row in by_count]):.1f}" for key in columns}
    )
    left_out = f"With a gain of {_LEAST_GAIN:.0%} or less: {', '.join(sorted(every[BEST_KNOWN].keys() - known.keys()))}"
    return "\n\n".join(
        [*(tabulate(rows, "keys", "github", disable_numparse=True) for rows in (by_count, by_time)), left_out]
    )


def _gaining(every: Every) -> dict[str, Any]:
    return {
        name: best for name, best in every[BEST_KNOWN].items() if best["mw"] > (1 + _LEAST_GAIN) * best["as_built_mw"]
    }


def _timing(best: dict[str, Any], runs: list[Any]) -> str:
    """The median seconds, or else the mean share at the end."""
    seconds = np.median(
        [min((s for _, s, mw in rises if share(best, mw) >= _GOAL), default=math.inf) for rises in runs]
    )
    return f"{seconds:.2f} s" if seconds < math.inf else f"{100 * _share_by(best, runs, math.inf):.0f} %"


def _share_by(best: dict[str, Any], runs: list[Any], limit_s: float) -> float:
    reached_mw = [max([best["as_built_mw"], *(mw for _, s, mw in rises if s <= limit_s)]) for rises in runs]
    return float(share(best, reached_mw).mean())


def plot(every: Every, path: Path) -> None:
    from matplotlib.figure import Figure

    timed = {name: best for name, best in _gaining(every).items() if best["ties"] >= MANY_TIES}
    figure, seconds = Figure(figsize=(10, 5.5), layout="constrained"), np.geomspace(0.05, LIMIT_S, 200)
    grid = figure.subplots(2, max(math.ceil(len(timed) / 2), 1), sharex=True, sharey=True, squeeze=False)
    for (name, best), axes in zip(timed.items(), grid.flat, strict=False):
        for method, colour in _COLOURS.items():
            if runs := every[method].get(name, {}).get("rises"):
                axes.plot(seconds, [100 * _share_by(best, runs, s) for s in seconds], color=colour, label=method)
        axes.axhline(100 * _GOAL, color="0.3", linestyle=":", linewidth=0.8)
        axes.set(title=name, xscale="log")
    figure.supxlabel("CPU seconds")
    figure.supylabel("part of the switching gain, %")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=80)
