"""Heuristics against exact answers."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace

from hcopt.api.bench_methods import METHODS, PROVING, load_kernels
from hcopt.api.inputs import PlanSource, StudySource, load_balanced, named_studies
from hcopt.api.options import BENCH_LIMIT_S, BENCH_SEEDS, require_options
from hcopt.api.verify import verify
from hcopt.benching.results import Bench
from hcopt.benching.runner import Attempt, Method, Runner, plan_or_failure
from hcopt.benching.runs import BenchRun, with_gaps
from hcopt.errors import InputError, InputProblem
from hcopt.study import Plan, Study


def bench(
    studies: Iterable[StudySource] | Mapping[str, StudySource],
    *,
    methods: Sequence[str] = tuple(METHODS),
    heuristics: Mapping[str, Method] | None = None,
    plans: Mapping[str, Mapping[str, PlanSource]] | None = None,
    time_limit_s: float = BENCH_LIMIT_S,
    seeds: int = BENCH_SEEDS,
    threads: int | None = None,
    progress: Callable[[Bench], None] | None = None,
) -> Bench:
    """Run each method on each study with each seed, and score the plans that hold in pandapower.

    Args:
        studies: A mapping gives their names; else each has its file's.
        methods: Which of hcopt's own to run. Only a bound that these have proven counts.
        heuristics: Your own by name: `function(study, time_limit_s=, seed=)` gives a plan or its JSON values.
        plans: Finished ones, by method name and then by study name.
        time_limit_s: Seconds for each run. A run is stopped after twice this and 30 s.
        seeds: How many runs each method gets.
        threads: For hcopt's own methods; by default, all cores.
        progress: Is called with the results so far after each run.
    """
    require_options(time_limit_s=time_limit_s, seeds=seeds, threads=threads)
    heuristics, plans, sources = heuristics or {}, plans or {}, named_studies(studies)
    if problems := list(_problems(list(sources), methods, heuristics, plans)):
        raise InputError(problems)
    loaded = {
        name: replace(load_balanced(source, "The methods that bench compares are for balanced networks."), origin=None)
        for name, source in sources.items()
    }

    def attempts(runner: Runner, name: str, study: Study) -> Iterator[tuple[str, int | None, Attempt]]:
        for method, by_study in plans.items():
            if name in by_study:
                yield method, None, Attempt(*plan_or_failure(by_study[name], study))
        for method in (*methods, *heuristics):
            is_ours = method in methods
            function = METHODS[method] if is_ours else heuristics[method]
            for seed in range(seeds):
                options = {"time_limit_s": time_limit_s, "seed": seed, **({"threads": threads} if is_ours else {})}
                yield method, seed, runner.attempt(function, study, options, traced=is_ours)

    result = Bench((), time_limit_s)
    with closing(Runner(functools.partial(load_kernels, tuple(methods)))) as runner:
        for name, study in loaded.items():
            scorer = _Scorer(name, study, proving=PROVING.keys() & methods)
            for method, seed, attempt in attempts(runner, name, study):
                result = Bench(with_gaps([*result.runs, scorer.score(method, seed, attempt)]), time_limit_s)
                if progress is not None:
                    progress(result)
    return result


def _problems(
    studies: list[str],
    methods: Sequence[str],
    heuristics: Mapping[str, Method],
    plans: Mapping[str, Mapping[str, PlanSource]],
) -> Iterator[InputProblem]:
    if not studies:
        yield InputProblem("", "studies", "there are none")
    if not (methods or heuristics or plans):
        yield InputProblem("", "methods", "there are none, nor any heuristics or plans")
    for name in methods:
        if name not in METHODS:
            yield InputProblem("", "methods", f"{name!r} is none of {', '.join(METHODS)}")
    for name, count in Counter([*methods, *heuristics, *plans]).items():
        if count > 1:
            yield InputProblem("", "methods", f"{name!r} is the name of {count}")
    for name, function in heuristics.items():
        if not callable(function):
            yield InputProblem("", "heuristics", f"{name!r} is no function")
    for name in dict.fromkeys(name for by_study in plans.values() for name in by_study):
        if name not in studies:
            yield InputProblem("", "plans", f"{name!r} is none of the studies: {', '.join(studies)}")


class _Scorer:
    """Verifies one study's plans, and the same plan only once. It trusts the bounds of the `proving` methods alone."""

    def __init__(self, name: str, study: Study, proving: set[str]) -> None:
        self._name, self._study, self._proving = name, study, proving
        self._failure_of: dict[str, str] = {}

    def score(self, method: str, seed: int | None, attempt: Attempt) -> BenchRun:
        failure = attempt.failure if attempt.plan is None else self._failure(attempt.plan)
        plan = None if failure else attempt.plan
        return BenchRun(
            study=self._name,
            method=method,
            seed=seed,
            total_mw=plan.total_mw if plan else None,
            upper_bound_mw=plan.upper_bound_mw if plan and method in self._proving else None,
            gap=None,
            seconds=attempt.seconds,
            peak_memory_mb=attempt.peak_memory_mb,
            failure=failure,
            trace=attempt.trace,
        )

    def _failure(self, plan: Plan) -> str:
        plan = replace(plan, upper_bound_mw=None)
        if (key := plan.to_json()) not in self._failure_of:
            broken = verify(self._study, plan).broken
            self._failure_of[key] = f"the plan does not hold: {broken[0]}" if broken else ""
        return self._failure_of[key]
