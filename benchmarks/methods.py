"""The table of docs/bench-results.md: each of hcopt's methods on each study, on one thread.

    python -m benchmarks.methods [STUDY ...] [--time-limit 30] [--seeds 3] [--out build/methods]

Each study's runs are kept under `--out`, and a second call goes on from them. Delete that folder to measure afresh.
"""

import argparse
import json
from pathlib import Path
from statistics import fmean

from tabulate import tabulate

import hcopt
from benchmarks.studies import STUDIES
from hcopt.numerics.rounding import rounded_up

_EXAMPLES = "noon-fixed-nofault", "noon-fixed", "noon-nofault", "noon", "every-bus", "day", "full-load"
_NAMES = (*(f"ieee33-{name}" for name in _EXAMPLES), "oberrhein", "simbench-rural", "kraftringen")
_PLANS, _BOUNDS = ("as-built", "branch-exchange", "learned", "enumeration", "certify"), ("certify", "cone")


def measured(name: str, folder: Path, time_limit_s: float, seeds: int) -> list[hcopt.BenchRun]:
    if not (folder / "bench.json").exists():
        study = STUDIES[name]() if name in STUDIES else f"example:{name}"
        hcopt.bench({name: study}, time_limit_s=time_limit_s, seeds=seeds, threads=1).save(folder)
    return [hcopt.BenchRun(**run) for run in json.loads((folder / "bench.json").read_text())["runs"]]


def row(runs: list[hcopt.BenchRun]) -> list[str]:
    """A method that failed on any seed has no figure."""
    cells = [f"`{runs[0].study}`"]
    for method in _PLANS:
        totals_mw = [run.total_mw for run in runs if run.method == method]
        cells.append("failed" if None in totals_mw else f"{fmean(totals_mw):.4f}")
    for method in _BOUNDS:
        bounds_mw = [run.upper_bound_mw for run in runs if run.method == method]
        cells.append("failed" if None in bounds_mw else rounded_up(min(bounds_mw)))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=_NAMES, metavar="STUDY", help="a bundled or a large study's name")
    parser.add_argument("--time-limit", type=float, default=30, metavar="S")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("build/methods"), metavar="DIR")
    options = parser.parse_args()
    folder = options.out / f"{options.time_limit:g}s-{options.seeds}seeds"
    studies = [measured(name, folder / name, options.time_limit, options.seeds) for name in options.names]
    headers = "study", *_PLANS, *(f"{method}'s bound" for method in _BOUNDS)
    print(tabulate(map(row, studies), headers, "github", disable_numparse=True))
    runs = [run for each in studies for run in each]
    print(f"\nThe most memory was {max(run.peak_memory_mb or 0 for run in runs):.0f} MB.")
    print(*(f"{run.study}, {run.method}: {run.failure}" for run in runs if run.failure), sep="\n")


if __name__ == "__main__":
    main()
