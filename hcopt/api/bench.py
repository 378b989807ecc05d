"""Heuristics against exact answers."""

import functools
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from hcopt.api.certify import certify
from hcopt.api.inputs import PlanSource, StudySource, load_study, named_studies, require_options
from hcopt.api.screen import screen, screen_study
from hcopt.api.verify import verify
from hcopt.benching.methods import Attempted, Method, attempt
from hcopt.benching.results import Bench, BenchRun
from hcopt.clock import Clock
from hcopt.errors import InputError, InputProblem
from hcopt.readers import read_plan
from hcopt.study import Plan, Study


def _as_built(study: Study, **options: Any) -> Plan:
    return screen(replace(study, switching=replace(study.switching, mode="fixed")), **options)


def _enumeration(study: Study, time_limit_s: float, threads: int | None, seed: int, progress: Any = None) -> Plan:
    return screen_study(study, Clock(time_limit_s), None, None, threads, seed, progress)


METHODS: dict[str, Method] = {
    "as-built": _as_built,
    "branch-exchange": functools.partial(screen, ranker="heuristic"),
    "learned": functools.partial(screen, ranker="learned"),
    "enumeration": _enumeration,
    "cone": functools.partial(certify, method="relaxation"),
    "certify": functools.partial(certify, gap=0.001),
}


def bench(
    studies: Iterable[StudySource] | Mapping[str, StudySource],
    *,
    methods: Sequence[str] = tuple(METHODS),
    heuristics: Mapping[str, Method] | None = None,
    plans: Mapping[str, Mapping[str, PlanSource]] | None = None,
    time_limit_s: float = 30.0,
    seeds: int = 3,
    threads: int | None = None,
    progress: Callable[[Bench], None] | None = None,
) -> Bench:
    """Run each method on each study with each seed, under one time limit, and score the plans that hold in pandapower.

    `heuristics` are your own functions by name, called as `function(study, time_limit_s=..., seed=...)` and returning
    a plan or its JSON values. `plans` are finished ones, by method name and then by study name. Only a bound that
    hcopt has proven counts. `progress` is given the results so far after each run.
    """
    require_options(time_limit_s=(time_limit_s, float, 0), seeds=(seeds, int, 1), threads=(threads, int, 1))
    heuristics, plans = heuristics or {}, plans or {}
    loaded = {name: load_study(source) for name, source in named_studies(studies).items()}
    _require_names(
        methods, [*methods, *heuristics, *plans], [study for each in plans.values() for study in each], loaded
    )
    runs: list[BenchRun] = []
    for name, study in loaded.items():
        score = _Scorer(name, study)
        for method, by_study in plans.items():
            if name in by_study:
                runs.append(score(method, None, Attempted(by_study[name])))
        for method in (*methods, *heuristics):
            for seed in range(seeds):
                options = {"time_limit_s": time_limit_s, "seed": seed}
                if method in heuristics:
                    runs.append(score(method, seed, attempt(heuristics[method], study, None, **options)))
                else:
                    warm_up = functools.partial(_load_kernels, method)
                    tried = attempt(METHODS[method], study, warm_up, threads=threads, **options)
                    runs.append(score(method, seed, tried, proven=True))
                if progress is not None:
                    progress(_with_gaps(runs, time_limit_s))
    return _with_gaps(runs, time_limit_s)


def _load_kernels(method: str) -> None:
    example = "example:ieee33-noon-fixed-nofault" if method in ("cone", "certify") else "example:ieee33-noon"
    METHODS[method](load_study(example), time_limit_s=2.0 if "fixed" in example else 0.3, threads=1, seed=0)


def _require_names(methods: Sequence[str], names: list[str], of_plans: list[str], studies: Mapping[str, Study]) -> None:
    problems = [("methods", f"{name!r} is none of {', '.join(METHODS)}") for name in methods if name not in METHODS]
    problems += [("methods", f"{name!r} is the name of two") for name in set(names) if names.count(name) > 1]
    problems += [
        ("plans", f"{name!r} is none of the studies: {', '.join(studies)}") for name in of_plans if name not in studies
    ]
    problems += [] if studies else [("studies", "there are none")]
    if problems:
        raise InputError(InputProblem("", field, message) for field, message in problems)


class _Scorer:
    """Verifies one study's plans; the same plan only once."""

    def __init__(self, name: str, study: Study) -> None:
        self._name, self._study = name, study
        self._failure_of: dict[str, str] = {}

    def __call__(self, method: str, seed: int | None, tried: Attempted, proven: bool = False) -> BenchRun:
        plan, failure = None, tried.failure
        if not failure:
            try:
                plan = read_plan(tried.plan, self._study)
                failure = self._failure(plan)
            except (InputError, TypeError) as error:
                failure = f"that is no plan for this study: {error}"
        total_mw = plan.total_mw if plan is not None and not failure else None
        bound_mw = plan.upper_bound_mw if plan is not None and proven else None
        costs = tried.seconds, tried.peak_memory_mb
        return BenchRun(self._name, method, seed, total_mw, bound_mw, None, *costs, failure, tuple(tried.trace))

    def _failure(self, plan: Plan) -> str:
        plan = replace(plan, upper_bound_mw=None)
        if (key := json.dumps(replace(plan, details={}).to_dict())) not in self._failure_of:
            broken = verify(self._study, plan).broken
            self._failure_of[key] = f"the plan does not hold: {broken[0]}" if broken else ""
        return self._failure_of[key]


def _with_gaps(runs: list[BenchRun], time_limit_s: float) -> Bench:
    def gap(run: BenchRun) -> float | None:
        bounds = [
            other.upper_bound_mw for other in runs if other.study == run.study and other.upper_bound_mw is not None
        ]
        return min(bounds) / run.total_mw - 1 if bounds and run.total_mw else None

    return Bench(tuple(replace(run, gap=gap(run)) for run in runs), time_limit_s)
