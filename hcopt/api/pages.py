"""Pages that work offline, and print."""

import contextlib
import os
from collections.abc import Mapping

from hcopt.api.compare import Scenario
from hcopt.api.inputs import PlanSource, StudySource, load_study
from hcopt.readers import read_plan
from hcopt.report.assessment import assess
from hcopt.report.comparison_page import comparison_page
from hcopt.report.plan_page import plan_page
from hcopt.runtime.files import require_writable, write_atomically
from hcopt.verification import Breach, Topologies, broken_rules
from hcopt.verification.replay import replay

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
    plan, topologies, assessment = read_plan(plan, study), Topologies(study), None
    breaches = broken_rules(study, plan, topologies)
    if not any(breach.rule in ("topology", "restoration") for breach in breaches):
        with contextlib.suppress(ValueError):
            assessment = assess(study, plan)
    if assessment:
        count = len(breaches) + int(assessment.broken.sum())
        breaches += assessment.breaches(_MOST_BROKEN_STATES)
    else:
        # A plan may close a tie in parallel with a closed branch, which only pandapower can solve.
        breaches = breaches or replay(study, plan, topologies, range(len(plan.periods)))[0]
        count = len(breaches)
    write_atomically(path, plan_page(study, plan, assessment, breaches, count))
    return tuple(breaches)


def write_comparison(scenarios: Mapping[str, Scenario], path: str | os.PathLike[str]) -> None:
    """Write one self-contained page about the four scenarios.

    Args:
        scenarios: What `compare` returned.
        path: The .html file to write.
    """
    plans = {name: scenario.plan for name, scenario in scenarios.items()}
    failures = {name: scenario.failure for name, scenario in scenarios.items() if scenario.failure}
    write_atomically(path, comparison_page(scenarios["full"].study, plans, failures))
