"""From an operation to the plan that a user gets."""

from dataclasses import replace

from hcopt.screening.planner import Screened
from hcopt.states import CompiledStudy, Operation, check, to_plan
from hcopt.states.findings import find
from hcopt.states.wording import describe_failure
from hcopt.study import Plan
from hcopt.study.assumptions import study_notes
from hcopt.study.lost_energy import lost_energy
from hcopt.study.switching_orders import switch_details


def answer(system: CompiledStudy, operation: Operation, threads: int | None) -> Plan:
    """Check every period and fault once more, choose the restorations, and say what was found."""
    verdict = check(system, operation, threads=threads)
    if not verdict.holds:
        raise RuntimeError(f"hcopt made a plan that does not hold, which is a bug: {describe_failure(system, verdict)}")
    study, plan = system.study, to_plan(system, operation, verdict.tie)
    lost = {"curtailment": lost_energy(study, plan)} if study.max_curtailment else {}
    findings = find(system, operation, verdict.tie, threads)
    return replace(plan, details={**lost, **findings, **switch_details(study, plan), "notes": study_notes(study)})


def search_facts(screened: Screened, ranker_name: str, seed: int, interrupted: bool) -> dict[str, object]:
    return {
        "as_built_mw": screened.as_built_mw,
        "evaluations": screened.evaluations,
        "exhaustive": screened.exhaustive,
        "interrupted": interrupted,
        "predictions": screened.predictions,
        "ranker": ranker_name,
        "seed": seed,
    }
