"""A good plan, fast."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hcopt.api.inputs import StudySource, load_study
from hcopt.api.options import require_options
from hcopt.api.relief import relief_details, relief_reserve_s
from hcopt.api.screen_feeder import refuse_ranker, screen_feeder
from hcopt.certification.ahead import proof_compiled_ahead
from hcopt.certification.proposals import can_propose, propose
from hcopt.ranker import Ranker, load_ranker
from hcopt.runtime.clock import Clock
from hcopt.screening import MaxEvaluations, Progress, find_plan
from hcopt.screening.answer import answer, search_facts
from hcopt.screening.planner import is_enumerated
from hcopt.states import CompiledStudy, from_plan
from hcopt.study import Plan
from hcopt.study.feeder_study import AnyStudy, FeederStudy

_SPARE_SHARE, _MOST_SPARE_S = 0.05, 3.0  # of a time limit, for starting a command and writing its plan
_ROUGH_NOTE = "The search was stopped before its first plan. This one shares the PV by a rule of thumb: more may fit."


def screen(
    study: StudySource,
    *,
    time_limit_s: float | None = None,
    max_evaluations: int | None = None,
    ranker: str | None = None,
    model: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plan:
    """Find how much new PV fits, where, and with which switching. The plan holds in every period and fault.

    With neither limit the search ends when it has long found nothing better, or after two minutes. Ctrl-C gives the
    best plan so far. Raises `NoPlanError` if no plan that keeps the limits is found.

    Args:
        study: A study, or anything that `load_study` reads.
        time_limit_s: Seconds, not counting a first compile.
        max_evaluations: Topologies to evaluate beside the one as built. With no other limit, a seed repeats its plan.
        ranker: What orders the topologies: "learned" (the default) or "heuristic".
        model: A model file for the learned ranker, in place of the shipped one.
        threads: How many to use; by default, all cores.
        seed: For the search's random choices.
        progress: Is called with the best MW and the evaluations so far.
    """
    require_options(time_limit_s=time_limit_s, max_evaluations=max_evaluations, threads=threads, seed=seed)
    clock = Clock(None if time_limit_s is None else time_limit_s - min(_SPARE_SHARE * time_limit_s, _MOST_SPARE_S))
    chosen = load_ranker(ranker, model)
    if isinstance(study := load_study(study), FeederStudy):
        refuse_ranker(study, ranker, model)
    return screen_study(study, clock, chosen, max_evaluations, threads, seed, progress)


def screen_study(
    study: AnyStudy,
    clock: Clock,
    ranker: Ranker | None,
    max_evaluations: int | None,
    threads: int | None,
    seed: int,
    progress: Progress | None,
    starts: Sequence[Plan] = (),
    is_local: bool = False,
) -> Plan:
    """As `screen`, and no worse than any of `starts`, which must hold in this study.

    If it `is_local`, or counts its evaluations, it leaves out the proof's global search.
    """
    if isinstance(study, FeederStudy):
        return screen_feeder(study, clock, max_evaluations, threads, seed, progress, starts)
    system = CompiledStudy(study)
    known, limit = [from_plan(system, start)[0] for start in starts], MaxEvaluations(max_evaluations)
    is_global = not (is_local or ranker is None or max_evaluations is not None)
    turn = clock.part(clock.remaining_s - relief_reserve_s(clock))
    ahead = proof_compiled_ahead(lambda: is_global and can_propose(system) and not is_enumerated(system), threads)
    with clock.running(), ahead as wait_for_proof:
        proposer = partial(propose, wait_for_proof) if is_global else None
        screened = find_plan(
            system, turn, ranker, limit, threads=threads, seed=seed, starts=known, progress=progress, proposer=proposer
        )
        plan = answer(system, screened.operation, threads)
        relief = relief_details(
            screened.resources, screened.operation, plan, screened.critical_periods, screened.evaluations, clock
        )
    if screened.is_rough:
        logging.getLogger("hcopt").warning(_ROUGH_NOTE)
    search = search_facts(screened, ranker.name if ranker else "none", seed, clock.interrupted)
    notes = [_ROUGH_NOTE] * screened.is_rough + plan.details["notes"]
    return replace(plan, details={"search": search, **relief, **plan.details, "notes": notes})
