"""hcopt's own methods in a bench."""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from hcopt.api.certify import certify
from hcopt.api.inputs import load_study
from hcopt.api.screen import screen, screen_study
from hcopt.benching.runner import Method
from hcopt.ranker import load_ranker
from hcopt.runtime.clock import Clock
from hcopt.screening import Progress
from hcopt.study import Plan, Study


def _as_built(study: Study, **options: Any) -> Plan:
    return screen(replace(study, switching=replace(study.switching, mode="fixed")), **options)


def _search_alone(
    ranker: str | None, study: Study, time_limit_s: float | None, threads: int | None, seed: int, progress: Progress
) -> Plan:
    """Branch exchange, or with no ranker enumeration, without the help that `screen` takes from the proof's search."""
    chosen = None if ranker is None else load_ranker(ranker, None)
    return screen_study(study, Clock(time_limit_s), chosen, None, threads, seed, progress, is_local=True)


PROVING: dict[str, Method] = {
    "cone": functools.partial(certify, method="relaxation"),
    "certify": functools.partial(certify, gap=0.001),
}
"""These get the study as it is, and prove a bound for all of it. No other method's bound counts."""

METHODS: dict[str, Method] = {
    "as-built": _as_built,
    "branch-exchange": functools.partial(_search_alone, "heuristic"),
    "learned": functools.partial(_search_alone, "learned"),
    "enumeration": functools.partial(_search_alone, None),
    **PROVING,
}


def load_kernels(methods: Iterable[str]) -> None:
    """Solve small examples, so that no timed run has to import a library, or to load or compile a kernel."""
    day, noon = load_study("example:ieee33-day"), load_study("example:ieee33-noon")
    few_trees = replace(noon, switching=replace(noon.switching, max_changes=2), tolerate_existing=True)
    screen(day, max_evaluations=10, ranker="heuristic", threads=1)
    screen(few_trees, ranker="learned", threads=1)
    screen(noon, max_evaluations=1, threads=1)  # a prediction
    certify(few_trees, threads=1)  # for any method: a heuristic may call `screen`, which uses the proof's search
    if PROVING.keys() & methods:
        certify("example:ieee33-noon-fixed-nofault", method="misocp", gap=0.05, threads=1)
