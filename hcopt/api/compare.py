"""The paper's four scenarios."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from hcopt.api.inputs import StudySource, load_study
from hcopt.api.options import require_options
from hcopt.api.screen import screen_study
from hcopt.api.screen_feeder import refuse_ranker
from hcopt.errors import NoPlanError
from hcopt.ranker import load_ranker
from hcopt.readers import write_study
from hcopt.runtime.clock import Clock
from hcopt.screening import Progress
from hcopt.study import Plan
from hcopt.study.feeder_study import AnyStudy, FeederStudy

# In the order in which they are solved: the scenarios with less freedom that each starts from, and its share of time.
_SCENARIOS = {
    "no-switching": ((), 1),
    "no-flexibility": ((), 3),
    "full": (("no-switching", "no-flexibility"), 4),
    "no-faults": (("full",), 2),
}
SCENARIO_FILES = tuple(f"{name}{suffix}" for name in _SCENARIOS for suffix in (".toml", ".json"))


@dataclass(frozen=True)
class Scenario:
    """One variant of a study. Where it has no plan, `failure` says why."""

    name: str
    study: AnyStudy
    plan: Plan | None
    failure: str = ""

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `<name>.toml` and `<name>.json`. An earlier run's plan does not stay beside a study that has none.

        Args:
            folder: Where to write them.
        """
        write_study(self.study, Path(folder) / f"{self.name}.toml")
        if self.plan is None:
            (Path(folder) / f"{self.name}.json").unlink(missing_ok=True)
        else:
            self.plan.save(Path(folder) / f"{self.name}.json")


def compare(
    study: StudySource,
    *,
    time_limit_s: float | None = None,
    max_evaluations: int | None = None,
    ranker: str | None = None,
    model: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> dict[str, Scenario]:
    """Screen "full", "no-faults", "no-switching" and "no-flexibility". More freedom never gives less.

    Args:
        study: A study, or anything that `load_study` reads.
        time_limit_s: Seconds for all four together.
        max_evaluations: Topologies to evaluate in each.
        ranker: What orders the topologies: "learned" (the default) or "heuristic".
        model: A model file for the learned ranker, in place of the shipped one.
        threads: How many to use; by default, all cores.
        seed: For the search's random choices.
        progress: Is called with the best MW and the evaluations of the scenario in hand.
    """
    require_options(time_limit_s=time_limit_s, max_evaluations=max_evaluations, threads=threads, seed=seed)
    clock, chosen, studies = Clock(time_limit_s), load_ranker(ranker, model), _variants(load_study(study))
    if isinstance(full := studies["full"], FeederStudy):
        refuse_ranker(full, ranker, model)
    shares_left = sum(share for _, share in _SCENARIOS.values())
    done: dict[str, Scenario] = {}
    with clock.running():
        for name, (narrower, share) in _SCENARIOS.items():
            starts = [plan for other in narrower if (plan := done[other].plan) is not None]
            part = clock.part(clock.remaining_s * share / shares_left)
            shares_left -= share
            try:
                plan = screen_study(studies[name], part, chosen, max_evaluations, threads, seed, progress, starts)
                done[name] = Scenario(name, studies[name], plan)
            except NoPlanError as error:
                done[name] = Scenario(name, studies[name], None, str(error))
    return {name: done[name] for name in studies}


def _variants(full: AnyStudy) -> dict[str, AnyStudy]:
    return {
        "full": full,
        "no-faults": replace(full, faults=replace(full.faults, branches=frozenset())),
        "no-switching": replace(full, switching=replace(full.switching, mode="fixed")),
        "no-flexibility": replace(full, flexible=False),
    }
