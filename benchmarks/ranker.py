"""Capacity against evaluations and against seconds, for random order, the heuristic and the learned ranker.

    OMP_NUM_THREADS=1 python -m benchmarks.ranker test

Seconds are the process's CPU time on one thread, from the start of the search, with ranking and inference counted.
Each finished study is kept in the results file, so a run can be resumed; delete the file to measure afresh.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

import hcopt
from benchmarks.ranker_report import FEW, MANY, plot, table
from benchmarks.ranker_studies import SUITES, studies
from hcopt.numerics.arrays import Floats, Ints
from hcopt.ranker import Ranker, Situation, load_ranker
from hcopt.runtime.clock import Clock
from hcopt.runtime.files import write_atomically
from hcopt.screening import MaxEvaluations, find_plan
from hcopt.states import CompiledStudy

_MANUALS_PLOT = Path(__file__).parent.parent / "docs" / "pictures" / "rankers.png"
_MOST_EVALUATIONS = 500  # up to here a search tries as few at a time as with a limit of 40


class RandomOrder:
    name = "random"

    def score(self, situation: Situation, slot: int, moves: Ints) -> Floats:
        return np.zeros(len(moves))  # the search puts equals in random order


def search(
    system: CompiledStudy, ranker: Ranker, seed: int, evaluations: int, least_s: float | None = None
) -> dict[str, Any]:
    """The plan's MW, and each rise of the best MW. With `least_s` the search goes on until it has also run so long."""
    clock, began_s, rises = Clock(), time.process_time(), list[tuple[int, float, float]]()

    def note(best_mw: float, done: int) -> None:
        spent_s = time.process_time() - began_s
        if not rises or best_mw > rises[-1][2] + 1e-5:
            rises.append((done, round(spent_s, 4), round(best_mw, 5)))
        if least_s is not None and done >= evaluations and spent_s >= least_s:
            clock.interrupt()

    limit = MaxEvaluations(evaluations if least_s is None else _MOST_EVALUATIONS)
    found = find_plan(system, clock, ranker, limit, threads=1, seed=seed, progress=note)
    return {"mw": round(found.operation.total_mw, 5), "s": round(time.process_time() - began_s, 4), "rises": rises}


def measure(study: hcopt.Study, learned: Ranker, seeds: int, with_random: bool) -> dict[str, Any]:
    system, heuristic = CompiledStudy(study), load_ranker("heuristic")
    as_built_mw = find_plan(
        system, Clock(), learned, MaxEvaluations(2), threads=1
    ).as_built_mw  # which also loads the kernels
    runs: dict[str, list[dict[str, Any]]] = {"heuristic": [], "learned_few": [], "learned": []}
    for seed in range(seeds):
        runs["heuristic"].append(baseline := search(system, heuristic, seed, MANY))
        runs["learned_few"].append(search(system, learned, seed, FEW))
        for ranker in (learned, RandomOrder())[: 1 + with_random]:
            runs.setdefault(ranker.name, []).append(search(system, ranker, seed, MANY, baseline["s"]))
    return {"nodes": study.network.node_count - 1, "as_built_mw": as_built_mw, "runs": runs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--model", help="in place of the shipped one")
    parser.add_argument("--proof-time-limit", type=float, default=600, metavar="S", help="for each proven study")
    parser.add_argument("--results", type=Path, default=Path(__file__).with_name("results"), metavar="FOLDER")
    parser.add_argument("--plot", type=Path, default=_MANUALS_PLOT, metavar="FILE", help="of the suite test")
    options = parser.parse_args()
    path, learned = options.results / f"ranker-{options.suite}.json", load_ranker("learned", options.model)
    results = json.loads(path.read_text())["studies"] if path.exists() else {}
    for name, study in studies(options.suite):
        if name in results:
            continue
        try:
            result = measure(study, learned, options.seeds, with_random=options.suite != "validation")
        except hcopt.NoPlanError as error:
            print(f"{name} is left out: {error}")
            continue
        if options.suite == "proven":
            plan = hcopt.certify(study, gap=0.001, time_limit_s=options.proof_time_limit, threads=1)
            result |= {"certified_mw": plan.total_mw, "bound_mw": plan.upper_bound_mw}
        results[name] = result
        write_atomically(path, json.dumps({"format": 1, "studies": results}) + "\n")
        print(f"{name}: done after {time.process_time():.0f} s", flush=True)
    print(table(results))
    if options.suite == "test":
        plot(results, options.plot)


if __name__ == "__main__":
    main()
