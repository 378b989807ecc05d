"""Whether the model's scores would speed up the proof, as the order of its families or the faults to try first.

    OMP_NUM_THREADS=1 python -m benchmarks.ranker_proof

Each proof starts from the same screened plan, on one thread. It prints the nodes solved, and the CPU seconds.
"""

import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
from tabulate import tabulate

from hcopt import Study, load_study
from hcopt.certification.checkpoint import Checkpoint
from hcopt.certification.families import prover
from hcopt.certification.families.faults import HEAT
from hcopt.certification.families.skeletons import Skeletons
from hcopt.certification.families.workers import Threads
from hcopt.certification.prove import open_bounds
from hcopt.certification.spaces import Spaces
from hcopt.learning.optima import linear_model_of
from hcopt.prediction.decoder import Decoder
from hcopt.prediction.network import score_switches
from hcopt.ranker import load_ranker
from hcopt.ranker.model_file import read_networks
from hcopt.runtime.clock import Clock
from hcopt.screening import MaxEvaluations, Screened, find_plan
from training.studies import make_study

_VALIDATION_NUMBERS = 0, 3, 10, 17, 26  # with few enough ties to be proven
_GAP, _LIMIT_S = 0.01, 60.0


def prove(screened: Screened, changed: AbstractContextManager[Any]) -> str:
    resources, periods, clock, began_s = (
        screened.resources,
        screened.critical_periods,
        Clock(_LIMIT_S),
        time.process_time(),
    )
    with changed, clock.running():
        bounds = open_bounds(resources, screened.operation, periods, _GAP, clock, 1, lambda *_: None)
        spaces = Spaces(resources, periods, Threads(1), Checkpoint())
        covered = spaces.bound(spaces.max_changes, bounds, clock)
    return f"{covered.nodes:,} in {time.process_time() - began_s:.1f} s" if covered and bounds.closed else "not closed"


def measure(study: Study) -> list[str]:
    model, list_families, make_workspace = linear_model_of(study), Skeletons.families, prover.empty_workspace
    scores, grid = np.full(len(model.system.grid.graph.ends), -np.inf), model.system.grid
    scores[model.reduced.full_edge] = own = score_switches(read_networks(None)[1], model)
    (decoder := Decoder(model, own, np.random.default_rng(0))).run_round()
    faults = np.concatenate([each.point.binding["fault"][: each.point.counts[0]] for each in decoder.best(5)])
    has_bound = np.append(False, np.isin(grid.faults["edge"], model.reduced.full_edge[faults[faults >= 0]]))

    def best_first(skeletons: Skeletons, *arguments: Any) -> Any:
        families, by_link = list_families(skeletons, *arguments), scores[skeletons.chains.edge]
        promise = [sum(by_link[first : last + 1].max() for first, last in family) for family in families]
        return families[np.argsort(-np.array(promise), kind="stable")]

    def warmed(*arguments: Any) -> Any:
        work = make_workspace(*arguments)
        work.heat[np.resize(has_bound, len(work.heat))] = HEAT
        return work

    screened = find_plan(model.system, Clock(), load_ranker(), MaxEvaluations(50), threads=1)
    changes = (
        nullcontext(),
        patch.object(Skeletons, "families", best_first),
        patch.object(prover, "empty_workspace", warmed),
    )
    return [study.name, *(prove(screened, changed) for changed in changes)]


def main() -> None:
    measure(load_study("example:ieee33-noon-nofault"))  # loads the kernels
    studies = [load_study("example:ieee33-noon"), *(make_study("validation", each) for each in _VALIDATION_NUMBERS)]
    print(
        tabulate(map(measure, studies), ("study", "as it is", "families by score", "predicted faults first"), "github")
    )


if __name__ == "__main__":
    main()
