"""What a bench records of each run, and the gaps that follow."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

BENCH_FORMAT = 1


@dataclass(frozen=True)
class BenchRun:
    """One method on one study with one seed. `total_mw` is None unless its plan holds in pandapower."""

    study: str
    method: str
    seed: int | None  # None for a plan that was handed in
    total_mw: float | None
    upper_bound_mw: float | None  # what this run proved for the whole study
    gap: float | None  # the least bound of any run on the study, over `total_mw`, less one
    seconds: float | None
    peak_memory_mb: float | None
    failure: str
    trace: tuple[tuple[float, float], ...]  # seconds, and the MW that the search then expected; not verified


def least_bounds_mw(runs: Iterable[BenchRun]) -> dict[str, float]:
    """By study, for those that have a bound."""
    bounds_mw: dict[str, float] = {}
    for run in runs:
        if run.upper_bound_mw is not None:
            bounds_mw[run.study] = min(run.upper_bound_mw, bounds_mw.get(run.study, run.upper_bound_mw))
    return bounds_mw


def gap_of(total_mw: float | None, bound_mw: float | None) -> float | None:
    """None without a bound, or without a plan of more than 0 MW."""
    return bound_mw / total_mw - 1 if bound_mw is not None and total_mw else None


def with_gaps(runs: Sequence[BenchRun]) -> tuple[BenchRun, ...]:
    """The same runs, each with its gap to the least bound of its study."""
    bounds_mw = least_bounds_mw(runs)
    return tuple(replace(run, gap=gap_of(run.total_mw, bounds_mw.get(run.study))) for run in runs)
