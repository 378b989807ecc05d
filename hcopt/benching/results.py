"""A bench's runs as a table and as files."""

import dataclasses
import json
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from tabulate import tabulate

from hcopt.benching.plot import gap_page
from hcopt.benching.runs import BENCH_FORMAT, BenchRun, gap_of, least_bounds_mw
from hcopt.numerics.rounding import rounded_up
from hcopt.runtime.files import write_atomically

_HEADERS = "study", "method", "hold", "mean MW", "least", "most", "bound", "gap, %", "own bound", "s", "peak MB"
_LATE_SHARE, _LATE_S = 0.1, 1.0  # beyond the time limit, before the table says so


@dataclass(frozen=True)
class Bench:
    """Every run of a bench, and the time that each was given."""

    runs: tuple[BenchRun, ...]
    time_limit_s: float

    @property
    def bounds_mw(self) -> dict[str, float]:
        """What the gaps refer to: for each study, the least bound that hcopt has proven in any run."""
        return least_bounds_mw(self.runs)

    def table(self) -> str:
        """Markdown, with a row for each study and method. Failures and late runs are listed below it."""
        groups: dict[tuple[str, str], list[BenchRun]] = {}
        for run in self.runs:
            groups.setdefault((run.study, run.method), []).append(run)
        bounds_mw = self.bounds_mw
        rows = [(study, method, *_figures(runs, bounds_mw.get(study))) for (study, method), runs in groups.items()]
        notes = [
            f"- {study}, {method}: {note}" for (study, method), runs in groups.items() for note in self._notes(runs)
        ]
        unproven = dict.fromkeys(run.study for run in self.runs if run.study not in bounds_mw)
        notes += [f"- {study}: no run has proven a bound, so there are no gaps" for study in unproven]
        return "\n\n".join(filter(None, [tabulate(rows, _HEADERS, "github", disable_numparse=True), "\n".join(notes)]))

    def to_json(self) -> str:
        """The text of `bench.json`."""
        document = {"format": BENCH_FORMAT, "bounds_mw": self.bounds_mw, **dataclasses.asdict(self)}
        return json.dumps(document, indent=1, allow_nan=False) + "\n"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `bench.json`, and `bench.html` with each study's gap against time.

        Args:
            folder: Where to write them.
        """
        write_atomically(Path(folder) / "bench.json", self.to_json())
        write_atomically(Path(folder) / "bench.html", gap_page(self.runs))

    def _notes(self, runs: list[BenchRun]) -> Iterator[str]:
        yield from dict.fromkeys(run.failure for run in runs if run.failure)
        longest_s = max((run.seconds or 0.0 for run in runs if not run.failure), default=0.0)
        if longest_s > self.time_limit_s * (1 + _LATE_SHARE) + _LATE_S:
            yield f"a plan took {longest_s:.1f} s, and the limit is {self.time_limit_s:g} s"
        if any(run.gap is not None and run.gap < 0 for run in runs):
            yield "a plan exceeds the bound: it uses the rounding that `verify` allows, or hcopt has a bug"


def _figures(runs: list[BenchRun], bound_mw: float | None) -> tuple[str, ...]:
    totals_mw = [run.total_mw for run in runs if run.total_mw is not None]
    gap = gap_of(fmean(totals_mw), bound_mw) if totals_mw else None
    return (
        f"{len(totals_mw)}/{len(runs)}",
        *(_cell(summary, totals_mw, 4) for summary in (fmean, min, max)),
        _bound_cell([bound_mw]),
        "" if gap is None else f"{100 * gap:.3f}",
        _bound_cell(run.upper_bound_mw for run in runs),
        _cell(fmean, (run.seconds for run in runs), 2),
        _cell(max, (run.peak_memory_mb for run in runs), 0),
    )


def _bound_cell(bounds_mw: Iterable[float | None]) -> str:
    known_mw = [bound_mw for bound_mw in bounds_mw if bound_mw is not None]
    return rounded_up(min(known_mw)) if known_mw else ""


def _cell(summary: Callable[[list[float]], float], values: Iterable[float | None], decimals: int) -> str:
    known = [value for value in values if value is not None]
    return f"{summary(known):.{decimals}f}" if known else ""
