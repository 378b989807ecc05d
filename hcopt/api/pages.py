"""Pages that work offline, and print."""

import contextlib
import os
from collections.abc import Mapping

from hcopt.api.compare import Scenario
from hcopt.api.inputs import PlanSource, StudySource, load_study
from hcopt.api.verify import verify
from hcopt.opendss.engine import Engine
from hcopt.readers import read_plan
from hcopt.report.assessment import Assessment, assess
from hcopt.report.comparison_page import comparison_page
from hcopt.report.feeder_assessment import FeederAssessment, assess_feeder
from hcopt.report.plan_page import plan_page
from hcopt.runtime.files import require_writable, write_atomically
from hcopt.study import Plan
from hcopt.study.feeder_study import AnyStudy, FeederStudy
from hcopt.verification import Breach, Topologies, broken_rules
from hcopt.verification.phases.replay import staged

_MOST_BROKEN_STATES = 200


def write_report(study: StudySource, plan: PlanSource, path: str | os.PathLike[str]) -> tuple[Breach, ...]:
    """Write one self-contained page about any plan, which is checked anew in every period and fault.

    Returns what the plan breaks, which is nothing if it holds. Of many broken states, only the worst are listed.

    Args:
        study: A study, or anything that `load_study` reads.
        plan: A plan, the path of its file, or that file's content.
        path: The .html file to write.
    """
    require_writable(path)
    study = load_study(study)
    plan = read_plan(plan, study)
    if isinstance(study, FeederStudy):
        with Engine(study.network.script) as engine:
            breaches = broken_rules(study, plan, staged(study, engine))
    else:
        breaches = broken_rules(study, plan, Topologies(study))
    is_solvable = not any(breach.rule in ("topology", "restoration") for breach in breaches)
    assessment = _assessment(study, plan) if is_solvable else None
    if assessment:
        count = len(breaches) + int((assessment.broken @ assessment.faults_in_column).sum())
        breaches += assessment.breaches(_MOST_BROKEN_STATES)
    else:
        breaches = breaches or list(verify(study, plan, all_periods=True).broken)
        count = len(breaches)
    write_atomically(path, plan_page(study, plan, assessment, breaches, count))
    return tuple(breaches)


def _assessment(study: AnyStudy, plan: Plan) -> Assessment | FeederAssessment | None:
    """None for a plan that only `verify` can solve, such as one that closes a tie in parallel with a closed branch."""
    with contextlib.suppress(ValueError):
        return assess_feeder(study, plan) if isinstance(study, FeederStudy) else assess(study, plan)
    return None


def write_comparison(scenarios: Mapping[str, Scenario], path: str | os.PathLike[str]) -> None:
    """Write one self-contained page about the four scenarios.

    Args:
        scenarios: What `compare` returned.
        path: The .html file to write.
    """
    plans = {name: scenario.plan for name, scenario in scenarios.items()}
    failures = {name: scenario.failure for name, scenario in scenarios.items() if scenario.failure}
    write_atomically(path, comparison_page(scenarios["full"].study, plans, failures))
