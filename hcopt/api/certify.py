"""A plan that holds, a proven upper bound, and the gap between them."""

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, get_args

from hcopt.allocation.resources import Resources
from hcopt.api.inputs import StudySource, load_balanced
from hcopt.api.options import CERTIFY_GAP, CERTIFY_LIMIT_S, require_options
from hcopt.api.relief import relief_details, relief_reserve_s
from hcopt.certification.ahead import proof_compiled_ahead
from hcopt.certification.bounds import Bounds
from hcopt.certification.certificate import certificate, inputs_digest
from hcopt.certification.checkpoint import WHOLE, Checkpoint
from hcopt.certification.families.workers import Threads, Workers
from hcopt.certification.ladder import reconcile
from hcopt.certification.methods import Means, Method, methods_for
from hcopt.certification.prove import open_bounds, prove
from hcopt.errors import NoPlanError, refusal
from hcopt.kernels.cores import thread_count
from hcopt.ranker import load_ranker
from hcopt.runtime.clock import Clock
from hcopt.screening import MaxEvaluations, Stalled, find_plan, first_critical_periods
from hcopt.screening.answer import answer, search_facts
from hcopt.states import CompiledStudy, Operation, from_plan
from hcopt.study import Plan
from hcopt.study.assumptions import standby_branches

_SCREEN_SHARE = 0.25  # of the time limit, at the most
_LAST_WORDS_S = 1.0  # to stop a solver and write up
_ROUNDING = 1e-6
_NO_PROOF = (
    "The proofs rest on the balanced power flow, and a bound from that need not hold phase by phase, so none is given. "
    "`hcopt screen` finds a plan that holds, and `hcopt verify` replays it through OpenDSS."
)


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
    """Screen a study, then prove an upper bound on every plan that it allows.

    At the time limit or on Ctrl-C the plan has the bound proven so far, and its `details["certificate"]` says that the
    gap was not reached. Raises `NoPlanError`, which says whether that is proven, if there is no plan.

    Args:
        study: A study, or anything that `load_study` reads.
        gap: Stop when bound / plan - 1 is at most this.
        time_limit_s: Seconds, not counting a first compile; 600 unless given.
        method: "auto", "misocp" for the MISOCP alone, or "relaxation" for the paper's plain cone.
        solver: Of the MISOCP: "highs" or "scip".
        max_evaluations: Topologies that the screen may evaluate.
        ranker: What orders the topologies: "learned" (the default) or "heuristic".
        model: A model file for the learned ranker, in place of the shipped one.
        threads: How many to use; by default, all cores.
        seed: For the search's random choices.
        progress: Is called with the best MW and the bound, which is None during the screen.
        ladder: Always give the best plan and its bound for at most 0, 2, 4, ... changes too.
        checkpoint: A file that keeps the proof so far. A later call goes on from it.
        scheduler: The address of a Dask cluster that is to do the proof.
    """
    require_options(time_limit_s=time_limit_s, max_evaluations=max_evaluations, threads=threads, seed=seed, gap=gap)
    _require_method(method, solver, checkpoint, scheduler)
    clock = Clock(CERTIFY_LIMIT_S if time_limit_s is None else time_limit_s)
    chosen, system, tell = (
        load_ranker(ranker, model),
        CompiledStudy(load_balanced(study, _NO_PROOF)),
        progress or (lambda *_: None),
    )
    methods_for(system, method)  # a study that none supports is refused before the screen
    saved = Checkpoint(checkpoint, "" if checkpoint is None else inputs_digest(system.study))
    starts = [] if (resumed := saved.plan(WHOLE)) is None else [resumed]
    failures: list[str] = []
    best: Operation | None

    def give_up(cause: str) -> None:
        failures.append(cause)
        clock.interrupt()

    def on_change(best_mw: float, bound_mw: float) -> None:
        saved.save_if_due()
        tell(best_mw, bound_mw)

    def on_screened(best_mw: float, _evaluations: int) -> None:
        tell(best_mw, None)

    ahead = proof_compiled_ahead(lambda: method == "auto" and scheduler is None, threads)
    with clock.running(), ahead as wait_for_proof, _workers(scheduler, thread_count(threads), give_up) as workers:
        screening = clock.part(_SCREEN_SHARE * clock.remaining_s)
        budget = _evaluations_left(saved.search, max_evaluations)
        try:
            rules = MaxEvaluations(budget), Stalled()
            screened = find_plan(
                system, screening, chosen, *rules, threads=threads, seed=seed, starts=starts, progress=on_screened
            )
            best, critical, resources = screened.operation, screened.critical_periods, screened.resources
            if budget != 0:
                is_finished = not screening.expired and (budget is None or screened.evaluations < budget)
                saved.keep_search(_joined(saved.search, search_facts(screened, chosen.name, seed, False), is_finished))
        except NoPlanError as error:
            best, critical, resources = resumed, first_critical_periods(system, failing=True), Resources(system)
            failure = str(error)
        clock.reserve_s = min(screening.reserve_s + _LAST_WORDS_S + relief_reserve_s(clock), clock.limit_s / 10)
        bounds = open_bounds(resources, best, critical, gap, clock, thread_count(threads), on_change)
        wait_for_proof()
        proof = prove(resources, critical, bounds, Means(method, solver, thread_count(threads), workers, saved, ladder))
        if bounds.best is None:
            is_proven = bounds.closed and not standby_branches(system.study)
            proven = "It is proven that no plan exists" if is_proven else "That no plan exists could not be proven"
            raise NoPlanError(f"{proven}{f', as {failures[0]}' if failures and not is_proven else ''}: {failure}")
        plan = answer(system, bounds.best, threads)
        evaluations = saved.search["evaluations"] if saved.search else 0
        relief = relief_details(resources, bounds.best, plan, critical, evaluations, clock)
    reconcile(system, proof.ladder, bounds)
    for each in (bounds, *(step.bounds for step in proof.ladder)):
        _require_unrefuted(each)
    facts = certificate(system, proof, plan.total_mw, saved.earlier_s, failures[0] if failures else None)
    details = {"certificate": facts, **relief, **plan.details}
    if saved.search is not None:
        search = {key: value for key, value in saved.search.items() if key != "finished"}
        as_built_mw = _larger(search["as_built_mw"], facts["ladder"][0]["total_mw"] if facts["ladder"] else None)
        details["search"] = search | {"as_built_mw": as_built_mw, "interrupted": clock.interrupted}
    return replace(plan, upper_bound_mw=facts["upper_bound_mw"], details=details)


def write_model(study: StudySource, path: str | os.PathLike[str], plan: Plan | None = None) -> None:
    """Write the MISOCP for another solver.

    Args:
        study: A study, or anything that `load_study` reads.
        path: Ends in .lp or .mps, which sets the format.
        plan: The states that bind in it go into the model first.
    """
    from hcopt.certification import misocp

    system = CompiledStudy(load_balanced(study, _NO_PROOF))
    methods_for(system, "misocp")
    if system.grid.faults["is_wide"].any():  # as a bound it may leave them out, but not as a model of the study
        raise refusal(system.study.name, "faults.isolation", "the MISOCP has no switch sections that take in a bus")
    misocp.write_model(system, None if plan is None else from_plan(system, plan)[0], path)


def _evaluations_left(earlier: dict[str, Any] | None, max_evaluations: int | None) -> int | None:
    """A screen goes on from earlier runs' only if a limit cut it short."""
    if earlier is None:
        return max_evaluations
    if earlier["finished"]:
        return 0
    return None if max_evaluations is None else max(max_evaluations - int(earlier["evaluations"]), 0)


def _joined(earlier: dict[str, Any] | None, latest: dict[str, Any], is_finished: bool) -> dict[str, Any]:
    """The facts of all runs' screens together."""
    if earlier is not None:
        latest = latest | {
            "as_built_mw": _larger(earlier["as_built_mw"], latest["as_built_mw"]),
            "evaluations": earlier["evaluations"] + latest["evaluations"],
            "exhaustive": earlier["exhaustive"] or latest["exhaustive"],
        }
    return latest | {"finished": is_finished}


def _larger(*totals_mw: float | None) -> float | None:
    return max((mw for mw in totals_mw if mw is not None), default=None)


def _require_unrefuted(bounds: Bounds) -> None:
    if bounds.best is not None:
        total_mw, bound_mw = bounds.best.total_mw, bounds.bound_mw
        if bound_mw < total_mw - _ROUNDING * (1 + total_mw) or math.isnan(bound_mw):
            raise RuntimeError(f"a plan of {total_mw} MW refutes the bound of {bound_mw} MW, which is a bug in hcopt")


def _workers(scheduler: str | None, threads: int, give_up: Callable[[str], None]) -> AbstractContextManager[Workers]:
    if not scheduler:
        return nullcontext(Threads(threads))
    from hcopt.batching.proof_workers import cluster_workers  # Dask is an extra

    return cluster_workers(scheduler, give_up)


def _require_method(method: str, solver: str, checkpoint: object, scheduler: str | None) -> None:
    if method not in get_args(Method):
        raise refusal("", "method", f"must be one of {', '.join(get_args(Method))}, not {method!r}")
    if checkpoint is not None and method == "relaxation":
        raise refusal("", "checkpoint", "cannot be used with the method relaxation, which gives the cone's own bound")
    if scheduler and method != "auto":
        raise refusal("", "scheduler", f"needs the method auto, as {method} runs on this machine alone")
    if solver != "highs":  # which is always there, and Pyomo is slow to import
        from hcopt.certification import misocp

        misocp.require_solver(solver)
