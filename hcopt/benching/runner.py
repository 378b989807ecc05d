"""Running a method in a process of its own, so that its memory is its own and it can be stopped."""

import math
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import loky
import psutil

from hcopt.errors import NoPlanError
from hcopt.readers import read_plan
from hcopt.runtime.clock import Clock
from hcopt.study import Plan, Study

Method = Callable[..., Plan | dict[str, Any]]
"""Called as `method(study, time_limit_s=..., seed=...)`."""

Outcome = TypeVar("Outcome")

_FORKS = sys.platform == "linux"  # elsewhere a fork is unsafe or unknown, and each run warms up anew
_GRACE_S = 30.0  # beyond twice the time limit
_POLL_S = 0.2


@dataclass(frozen=True)
class Attempt:
    """A method's plan, not yet verified, or why it has none."""

    plan: Plan | None
    failure: str = ""
    seconds: float | None = None
    peak_memory_mb: float | None = None
    trace: tuple[tuple[float, float], ...] = ()  # seconds, and the MW that it then expected


_DIED = Attempt(None, "its process died")


class Runner:
    """One process imports the libraries and loads the kernels by `warm_up`; each run is a fork of it."""

    def __init__(self, warm_up: Callable[[], object]) -> None:
        self._warm_up = warm_up
        self._process: Any = None

    def attempt(self, method: Method, study: Study, options: dict[str, Any], traced: bool) -> Attempt:
        """With `traced` the method is also given `progress`, and what it tells is kept."""
        try:
            job = cloudpickle.dumps((method, study, options, traced))
        except Exception as error:  # whatever a researcher's function refers to goes with it
            return Attempt(None, f"it cannot be sent to another process: {_cause(error)}")
        if self._process is None:
            self._process = loky.ProcessPoolExecutor(1, initializer=_get_ready, initargs=(self._warm_up,))
        most_s = 2 * options["time_limit_s"] + _GRACE_S
        try:
            _result(self._process.submit(int))  # waits for the warm-up, which may have to compile
            return self._outcome(self._process.submit(_in_a_fork if _FORKS else _measured, job), most_s)
        except BaseException:
            self.close(kill=True)
            raise
        finally:
            if not _FORKS:
                self.close()

    def close(self, kill: bool = False) -> None:
        """End the warm process; with `kill`, at once and with all that it has started."""
        if self._process is not None:
            self._process.shutdown(kill_workers=kill)
            self._process = None

    def _outcome(self, run: Future[Attempt], most_s: float) -> Attempt:
        try:
            return _result(run, most_s)
        except TimeoutError:
            self.close(kill=True)
            return Attempt(None, f"it was stopped after {most_s:g} s", most_s)
        except BrokenExecutor:
            self.close(kill=True)
            return _DIED


def _result(run: Future[Outcome], most_s: float = math.inf) -> Outcome:
    """Waits in short steps, as Windows delivers Ctrl-C only between them."""
    end_s = time.monotonic() + most_s
    while not run.done() and time.monotonic() < end_s:
        wait([run], _POLL_S)
    return run.result(0)


def _get_ready(warm_up: Callable[[], object]) -> None:
    os.dup2(2, 1)  # what a method prints is no part of the results
    # A fork has none of our threads. HiGHS keeps some for each thread that calls it, and ends them with that one.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(warm_up).result()
    for other in threading.enumerate():
        if other is not threading.current_thread() and not other.daemon:
            other.join()


def _in_a_fork(job: bytes) -> Attempt:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as fork:
        try:
            return fork.submit(_measured, job).result()
        except BrokenExecutor:
            return _DIED


def _measured(job: bytes) -> Attempt:
    trace: list[tuple[float, float]] = []

    def note(best_mw: float, _: object) -> None:
        if not trace or best_mw > trace[-1][1]:
            trace.append((clock.elapsed_s, float(best_mw)))

    clock = Clock()
    try:
        method, study, options, traced = cloudpickle.loads(job)
        clock = Clock()  # the imports of a researcher's function are not timed
        returned = method(study, **options, **({"progress": note} if traced else {}))
    except (Exception, SystemExit) as error:  # it may fail in any way, and the other runs still count
        return Attempt(None, _cause(error), clock.elapsed_s, _peak_memory_mb())
    costs = clock.elapsed_s, _peak_memory_mb()
    return Attempt(*plan_or_failure(returned, study), *costs, tuple(trace))


def plan_or_failure(source: Any, study: Study) -> tuple[Plan | None, str]:
    """The plan without its details, which may hold anything; or why that is no plan."""
    if source is None:
        return None, "it gave no plan"
    try:
        plan = read_plan(source, study)
    except Exception as error:  # a `Plan` can be filled with anything
        return None, f"it does not fit the study: {'; '.join(str(error).splitlines()[:3])}"
    stated = {key: value for key, value in plan.details.items() if key == "stated_total_mw"}
    return Plan(plan.pv_mw, plan.periods, plan.upper_bound_mw, stated), ""


def _cause(error: BaseException) -> str:
    return str(error) if isinstance(error, NoPlanError) else f"{type(error).__name__}: {error}"


def _peak_memory_mb() -> float:
    if sys.platform == "linux":  # `ru_maxrss` would start from the parent's peak
        status = Path("/proc/self/status").read_text(encoding="utf-8").splitlines()
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**10
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
