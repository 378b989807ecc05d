"""What `screen` does for a three-phase feeder."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from hcopt.errors import refusal
from hcopt.kernels.cores import thread_count
from hcopt.runtime.clock import Clock
from hcopt.screening.phases.answer import feeder_plan, planned
from hcopt.screening.phases.search import search_topologies
from hcopt.screening.planner import DEFAULT_LIMIT_S
from hcopt.states.phases.check import Checker
from hcopt.states.phases.compiled import CompiledFeeder
from hcopt.study import Plan
from hcopt.study.feeder_study import FeederStudy

_ROUGH_NOTE = "Time ran out before the first plan. This one was scaled down until it held: more may fit."


def refuse_ranker(study: FeederStudy, ranker: str | None, model: object) -> None:
    if ranker is not None or model is not None:
        message = "is for balanced networks. A three-phase search tries the nearest branch exchanges first"
        raise refusal(study.name, "ranker" if ranker else "model", message)


def screen_feeder(
    study: FeederStudy,
    clock: Clock,
    max_evaluations: int | None,
    threads: int | None,
    seed: int,
    progress: Callable[[float, int], None] | None,
    starts: Sequence[Plan] = (),
) -> Plan:
    """As `screen`, and no worse than any of `starts`, which must hold in this study."""
    checker = Checker(CompiledFeeder(study), thread_count(threads))
    has_no_limit = max_evaluations is None and clock.remaining_s == float("inf")
    turn, known = clock.part(DEFAULT_LIMIT_S if has_no_limit else None), [planned(checker.system, p) for p in starts]
    with clock.running():
        found = search_topologies(checker, turn, max_evaluations, has_no_limit, seed, known, progress)
        plan = feeder_plan(checker, found.best)
    if found.best.is_rough:
        logging.getLogger("hcopt").warning(_ROUGH_NOTE)
    search = {
        "as_built_mw": found.as_built_mw,
        "evaluations": found.evaluations,
        "exhaustive": found.exhaustive,
        "interrupted": clock.interrupted,
        "predictions": 0,
        "ranker": "none",
        "seed": seed,
    }
    notes = [_ROUGH_NOTE] * found.best.is_rough + plan.details["notes"]
    return replace(plan, details={"search": search, **plan.details, "notes": notes})
