"""A plan that holds, a proven upper bound, and the gap between them."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import get_args

from hcopt.api.inputs import StudySource, load_study
from hcopt.api.options import CERTIFY_GAP, CERTIFY_LIMIT_S, require_options
from hcopt.certification.certificate import certificate
from hcopt.certification.prove import Method, prove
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
) -> Plan:
    """Screen a study, then prove that no plan exceeds the result by more than the part `gap`.

    At the time limit (600 s unless given) or on Ctrl-C the plan has the bound proven so far, and its
    `details["certificate"]` says that the gap was not reached. `progress` is told the best MW and the bound.

    Raises `InputError` for bad input, and `NoPlanError`, which says whether that is proven, if there is no plan.
    """
    require_options(time_limit_s=time_limit_s, max_evaluations=max_evaluations, threads=threads, seed=seed, gap=gap)
    _require_method(method, solver)
    clock = Clock(CERTIFY_LIMIT_S if time_limit_s is None else time_limit_s)
    chosen, system, tell = load_ranker(ranker, model), System(load_study(study)), progress or (lambda *_: None)
    with clock.running():
        screening = clock.part(_SCREEN_SHARE * clock.remaining_s)
        try:
            screened = find_plan(
                system, screening, chosen, max_evaluations, threads, seed, (), lambda mw, _: tell(mw, None), True
            )
            best, critical, resources = screened.operation, screened.critical_periods, screened.resources
        except NoPlanError as error:
            screened, failure = None, str(error)
            best, critical, resources = None, first_critical_periods(system, failing=True), Resources(system)
        clock.reserve_s = min(screening.reserve_s + _LAST_WORDS_S, clock.limit_s / 10)
        proof = prove(resources, best, critical, gap, clock, method, solver, thread_count(threads), tell)
        ledger = proof.ledger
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


def _require_method(method: str, solver: str) -> None:
    if method not in get_args(Method):
        raise refusal("", "method", f"must be one of {', '.join(get_args(Method))}, not {method!r}")
    if solver != "highs":  # which is always there, and Pyomo is slow to import
        from hcopt.certification import misocp

        misocp.require_solver(solver)
