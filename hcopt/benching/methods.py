"""The methods that a bench runs, each in a process of its own so that its memory is its own."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import loky

from hcopt.errors import NoPlanError
from hcopt.study import Plan, Study


@dataclass(frozen=True)
class Attempted:
    """What a method returned, not yet verified."""

    plan: Any  # a plan, a plan's JSON values, or None
    failure: str = ""
    seconds: float | None = None
    peak_memory_mb: float | None = None
    trace: list[tuple[float, float]] = field(default_factory=list)  # seconds, and the MW that it then expected


Method = Callable[..., Plan | dict[str, Any]]
"""Called as `method(study, time_limit_s=..., seed=...)`."""


def attempt(method: Method, study: Study, warm_up: Callable[[], object] | None, **options: Any) -> Attempted:
    """Run a method in a fresh process. With `warm_up`, which runs first and is not timed, it also gets `progress`."""
    with loky.ProcessPoolExecutor(1) as process:
        try:
            return process.submit(_timed, method, replace(study, origin=None), warm_up, options).result()
        except loky.BrokenProcessPool:
            return Attempted(None, "its process died")


def _timed(method: Method, study: Study, warm_up: Callable[[], object] | None, options: dict[str, Any]) -> Attempted:
    trace: list[tuple[float, float]] = []

    def note(best_mw: float, _: object) -> None:
        if not trace or best_mw > trace[-1][1]:
            trace.append((time.perf_counter() - began_s, float(best_mw)))

    if warm_up is not None:
        warm_up()
        options = options | {"progress": note}
    plan, failure, began_s = None, "", time.perf_counter()
    try:
        plan = method(study, **options)
    except Exception as error:  # a researcher's function may fail in any way, and the other runs still count
        failure = str(error) if isinstance(error, NoPlanError) else f"{type(error).__name__}: {error}"
    return Attempted(plan, failure, time.perf_counter() - began_s, _peak_memory_mb(), trace)


def _peak_memory_mb() -> float | None:
    if sys.platform == "win32":
        return None
    if sys.platform == "linux":  # `ru_maxrss` would start from the parent's
        with open("/proc/self/status", encoding="utf-8") as status:  # noqa: PTH123
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
