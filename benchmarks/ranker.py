"""How much of what switching can gain each method reaches, with few evaluations and in how many seconds.

    OMP_NUM_THREADS=1 python -m benchmarks.ranker [METHOD ...]

Seconds are the process's CPU time on one thread, from the start of the search, with prediction and ranking counted.
Each method's finished studies are kept in its results file, so a run can be resumed; delete it to measure afresh.
Any plan that beats a study's best known one takes its place.
"""

import argparse
import json
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.ranker_report import BEST_KNOWN, COUNTS, LIMIT_S, MANY_TIES, plot, tables
from benchmarks.ranker_studies import HELD_OUT
from hcopt import load_study
from hcopt.certification.proposals import propose
from hcopt.numerics.arrays import Floats, Ints
from hcopt.ranker import LearnedRanker, Ranker, Situation, load_ranker
from hcopt.runtime.clock import Clock
from hcopt.runtime.files import write_atomically
from hcopt.screening import MaxEvaluations, find_plan
from hcopt.states import CompiledStudy, Operation

_MANUALS_PLOT = Path(__file__).parent.parent / "docs" / "pictures" / "rankers.png"
_LEARNED_LIMIT_S = 7.0  # more than a third of the others' limit


class RandomOrder:
    name = "random"

    def score(self, situation: Situation, slot: int, moves: Ints) -> Floats:
        return np.zeros(len(moves))  # the search puts equals in random order


def _without_scores(learned: LearnedRanker) -> LearnedRanker:
    return replace(learned, predictor={name: 0 * values for name, values in (learned.predictor or {}).items()})


RANKERS: dict[str, Callable[[Any], Ranker]] = {
    "random": lambda _: RandomOrder(),
    "heuristic": lambda _: load_ranker("heuristic"),
    "exchanges": lambda learned: replace(learned, predictor=None),
    "decoder": _without_scores,
    "learned": lambda learned: learned,
}
METHODS = (*RANKERS, "families")
_FEWER_COUNTS = {"decoder": COUNTS[:1], "exchanges": COUNTS[1:]}


class Results:
    """One file of the results folder, by study."""

    def __init__(self, folder: Path, name: str) -> None:
        self._path = folder / f"ranker-{name}.json"
        self.studies: dict[str, Any] = json.loads(self._path.read_text())["studies"] if self._path.exists() else {}

    def keep(self, study: str, result: dict[str, Any]) -> None:
        self.studies[study] = result
        write_atomically(self._path, json.dumps({"format": 2, "studies": self.studies}) + "\n")


def search(system: CompiledStudy, ranker: Ranker, seed: int, count: int, limit_s: float) -> tuple[Operation, list[Any]]:
    """The plan, and each rise of the best MW as (evaluations, seconds, MW)."""
    clock, began_s, rises = Clock(), time.process_time(), list[tuple[int, float, float]]()

    def note(best_mw: float, done: int) -> None:
        spent_s = time.process_time() - began_s
        if not rises or best_mw > rises[-1][2] * (1 + 1e-4):
            rises.append((done, round(spent_s, 3), round(best_mw, 4)))
        if spent_s >= limit_s:
            clock.interrupt()

    return find_plan(system, clock, ranker, MaxEvaluations(count), threads=1, seed=seed, progress=note).operation, rises


def measure(system: CompiledStudy, method: str, learned: Ranker, seeds: int, offer: Callable[..., float]) -> Any:
    graph = system.grid.graph
    is_timed = (graph.switchable & ~graph.built).sum() >= MANY_TIES
    built = find_plan(system, Clock(), load_ranker("heuristic"), MaxEvaluations(0), threads=1)
    offer(built.operation, built.as_built_mw)
    if method == "families":  # it draws nothing, and gives no plan along the way
        if not is_timed:
            return {}
        began_s, start = time.process_time(), (built.resources, built.critical_periods, built.operation)
        found, evaluations = propose(lambda: None, *start, Clock(LIMIT_S), 1)
        return {"rises": [[(evaluations, round(time.process_time() - began_s, 3), offer(found))]]}
    ranker = RANKERS[method](learned)
    search(CompiledStudy(load_study("example:ieee33-noon")), ranker, 0, 10, math.inf)  # loads the kernels
    result: dict[str, list[Any]] = {
        str(count): [offer(search(system, ranker, seed, count, math.inf)[0]) for seed in range(seeds)]
        for count in _FEWER_COUNTS.get(method, COUNTS)
    }
    for seed in range(seeds if is_timed and method != "exchanges" else 0):
        limit_s = _LEARNED_LIMIT_S if isinstance(ranker, LearnedRanker) else LIMIT_S
        found, rises = search(system, ranker, seed, 10**9, limit_s)
        offer(found)
        result.setdefault("rises", []).append(rises)
    return result


def offer_as_best(
    folder: Path, name: str, system: CompiledStudy, found: Operation, as_built_mw: float | None = None
) -> float:
    """Keep a plan if it is the best known, and give its MW."""
    known, graph, total_mw = Results(folder, BEST_KNOWN), system.grid.graph, round(found.total_mw, 4)
    sizes = {"nodes": graph.node_count - 1, "ties": int((graph.switchable & ~graph.built).sum())}
    best = known.studies.get(name, {**sizes, "as_built_mw": as_built_mw, "mw": 0.0})
    if total_mw > best["mw"]:
        plan = {"mw": total_mw, "open": system.wiring.open_names(found.topologies[0])}
        known.keep(name, {**sizes, "as_built_mw": best["as_built_mw"], **plan})
    return total_mw


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=f"of {', '.join(METHODS)}; default: all")
    parser.add_argument("--studies", nargs="+", choices=HELD_OUT, default=HELD_OUT, metavar="NAME")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--model", help="in place of the shipped one")
    parser.add_argument("--results", type=Path, default=Path(__file__).with_name("results"), metavar="FOLDER")
    parser.add_argument("--plot", type=Path, default=_MANUALS_PLOT, metavar="FILE")
    options = parser.parse_args()
    if unknown := set(options.methods) - set(METHODS):
        parser.error(f"there is no method {', '.join(sorted(unknown))}")
    learned = load_ranker("learned", options.model)
    for name in options.studies:
        system = None
        for method in options.methods or METHODS:
            if name not in (results := Results(options.results, method)).studies:
                system = system or CompiledStudy(HELD_OUT[name]())
                offer = partial(offer_as_best, options.results, name, system)
                results.keep(name, measure(system, method, learned, options.seeds, offer))
                print(f"{name}, {method}: done after {time.process_time():.0f} s", flush=True)
    every = {name: Results(options.results, name).studies for name in (BEST_KNOWN, *METHODS)}
    print(tables(every))
    plot(every, options.plot)


if __name__ == "__main__":
    main()
