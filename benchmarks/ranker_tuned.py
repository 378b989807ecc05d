"""What `fine-tune`, with its defaults, gains on a held-out study and on variants of it that it did not see.

    OMP_NUM_THREADS=1 python -m benchmarks.ranker_tuned [STUDY]

It prints the mean share of the switching gain. A variant's best known plan is the best of these runs.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from tabulate import tabulate

import hcopt
from benchmarks.ranker_report import BEST_KNOWN, COUNTS, share
from benchmarks.ranker_studies import HELD_OUT, SEED
from hcopt.learning.variants import vary

_SEEDS = 5


def shares(studies: list[hcopt.Study], tuned: Path, known_mw: float) -> list[float]:
    """By count, the shipped model's and the tuned one's. Each study has a seed of its own."""
    rows = []
    for seed, study in enumerate(studies):
        options = ({"max_evaluations": count, "model": model} for count in COUNTS for model in (None, tuned))
        plans = [hcopt.screen(study, threads=1, seed=seed, **each) for each in options]
        totals_mw = [plan.total_mw for plan in plans]
        best = {"as_built_mw": plans[0].details["search"]["as_built_mw"], "mw": max(known_mw, *totals_mw)}
        rows.append(100 * share(best, totals_mw))
    return np.nanmean(rows, axis=0).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", nargs="?", default="case136ma-drawn", choices=HELD_OUT, metavar="STUDY")
    name, rng = parser.parse_args().study, np.random.default_rng(SEED)
    known = json.loads((Path(__file__).with_name("results") / f"ranker-{BEST_KNOWN}.json").read_text())["studies"][name]
    study, began_s = HELD_OUT[name](), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        print(hcopt.fine_tune(study, tuned := Path(folder) / "own.safetensors"))
        print(f"That took {time.process_time() - began_s:.0f} s.\n")
        rows = [
            [name, *shares([study] * _SEEDS, tuned, known["mw"])],
            ["variants", *shares([vary(study, rng) for _ in range(_SEEDS)], tuned, 0.0)],
        ]
    headers = [f"{model} {count}" for count in COUNTS for model in ("shipped", "tuned")]
    print(tabulate(rows, ["study", *headers], "github", ".1f"))


if __name__ == "__main__":
    main()
