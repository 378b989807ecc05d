"""A plan that holds, a proven upper bound, and the gap between them."""

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import get_args

from hcopt.api.inputs import StudySource, load_study
from hcopt.api.options import CERTIFY_GAP, CERTIFY_LIMIT_S, require_options
from hcopt.certification.certificate import certificate, inputs_digest
from hcopt.certification.checkpoint import WHOLE, Checkpoint
from hcopt.certification.families.workers import Threads, Workers
from hcopt.certification.prove import Means, Method, open_ledger, prove
from hcopt.clock import Clock
from hcopt.errors import NoPlanError, refusal
from hcopt.jit import thread_count
from hcopt.ranker import load_ranker
from hcopt.screening import find_plan, first_critical_periods
from hcopt.screening.answer import answer, search_facts, standby_branches
from hcopt.screening.controls import Resources
from hcopt.states import System, from_plan
from hcopt.study import Plan

_SCREEN_SHARE = 0.25  # of the time limit, at the most
_LAST_WORDS_S = 1.0  # to stop a solver and write up
_ROUNDING = 1e-6


def certify(
    study: StudySource,
    *,
    gap: float = CERTIFY_GAP,
    time_limit_s: float | None = None,
    method: Method = "auto",
    solver: str = "highs",
    max_evaluations: int | None = None,
    ranker: str | None = None,
    model: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    seed: int = 0,
    progress: Callable[[float, float | None], None] | None = None,
    ladder: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
) -> Plan:
    """Screen a study, then prove that no plan exceeds the result by more than the part `gap`.

    At the time limit (600 s unless given) or on Ctrl-C the plan has the bound proven so far, and its
    `details["certificate"]` says that the gap was not reached. `progress` is told the best MW and the bound.

    Where the topologies are too many, or with `ladder`, the certificate also has the best plan and its bound for at
    most 0, 2, 4, ... changes. A `checkpoint` file keeps the proof so far, and a later call goes on from it.
    `scheduler` is the address of a Dask cluster that is to do the proof.

    Raises `InputError` for bad input, and `NoPlanError`, which says whether that is proven, if there is no plan.
    """
    require_options(time_limit_s=time_limit_s, max_evaluations=max_evaluations, threads=threads, seed=seed, gap=gap)
    _require_method(method, solver)
    clock = Clock(CERTIFY_LIMIT_S if time_limit_s is None else time_limit_s)
    chosen, system, tell = load_ranker(ranker, model), System(load_study(study)), progress or (lambda *_: None)
    saved = Checkpoint(checkpoint, inputs_digest(system.study) if checkpoint else "")
    starts = [] if (resumed := saved.plan(WHOLE)) is None else [resumed]
    with clock.running(), _workers(scheduler, thread_count(threads)) as workers:
        screening, evaluations = clock.part(_SCREEN_SHARE * clock.remaining_s), 1 if starts else max_evaluations
        try:
            screened = find_plan(
                system, screening, chosen, evaluations, threads, seed, starts, lambda mw, _: tell(mw, None), True
            )
            best, critical, resources = screened.operation, screened.critical_periods, screened.resources
        except NoPlanError as error:
            screened, failure = None, str(error)
            best, critical, resources = None, first_critical_periods(system, failing=True), Resources(system)
        clock.reserve_s = min(screening.reserve_s + _LAST_WORDS_S, clock.limit_s / 10)
        ledger = open_ledger(resources, best, critical, gap, clock, thread_count(threads), tell)
        proof = prove(resources, critical, ledger, Means(method, solver, thread_count(threads), workers, saved, ladder))
        if ledger.best is None:
            is_proven = ledger.closed and not standby_branches(system.study)
            proven = "It is proven that no plan exists" if is_proven else "That no plan exists could not be proven"
            raise NoPlanError(f"{proven}: {failure}")
        plan = answer(system, ledger.best, threads)
    if ledger.bound_mw < plan.total_mw - _ROUNDING * (1 + plan.total_mw) or math.isnan(ledger.bound_mw):
        raise RuntimeError(
            f"a plan of {plan.total_mw} MW refutes the bound of {ledger.bound_mw} MW, which is a bug in hcopt"
        )
    facts = certificate(system, proof, method, plan.total_mw)
    details = {"certificate": facts, **plan.details}
    if screened is not None:
        details["search"] = search_facts(screened, chosen.name, seed, screening.interrupted)
    return replace(plan, upper_bound_mw=facts["upper_bound_mw"], details=details)


def write_model(study: StudySource, path: str | os.PathLike[str], plan: Plan | None = None) -> None:
    """Write the MISOCP as an LP or MPS file, by the path's suffix. A plan adds the states that bind in it."""
    from hcopt.certification import misocp

    system = System(load_study(study))
    misocp.write_model(system, None if plan is None else from_plan(system, plan)[0], path)


def _workers(scheduler: str | None, threads: int) -> AbstractContextManager[Workers]:
    if scheduler is None:
        return nullcontext(Threads(threads))
    from hcopt.batching.proof_workers import cluster_workers  # Dask is an extra

    return cluster_workers(scheduler)


def _require_method(method: str, solver: str) -> None:
    if method not in get_args(Method):
        raise refusal("", "method", f"must be one of {', '.join(get_args(Method))}, not {method!r}")
    if solver != "highs":  # which is always there, and Pyomo is slow to import
        from hcopt.certification import misocp

        misocp.require_solver(solver)
