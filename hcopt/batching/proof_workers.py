"""The tasks of a proof on a Dask cluster."""

import functools
import pickle
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from hcopt import __version__
from hcopt.arrays import Ints
from hcopt.batching.cluster import connected, distributed
from hcopt.certification.families.prover import Prover, Report, Task
from hcopt.certification.families.workers import Submit, WorkLostError
from hcopt.clock import Clock
from hcopt.errors import InputError, refusal
from hcopt.screening.controls import Resources
from hcopt.states import System

_ASKING_S = 1.0  # how often a task asks whether it is still wanted
_CLOSED_CLIENT = OSError, RuntimeError, AttributeError  # what it raises depends on when it closed


@contextmanager
def cluster_workers(scheduler: str) -> Iterator["ClusterWorkers"]:
    with connected(scheduler, 1) as client:
        yield ClusterWorkers(client)


class ClusterWorkers:
    """Dask runs a lost worker's tasks again by itself. What it gives up on is reported as lost."""

    nodes_a_task = 1000

    def __init__(self, client: Any) -> None:
        self._client, self._count, self._counted_s = client, 1, -np.inf

    @property
    def count(self) -> int:
        if time.monotonic() > self._counted_s + _ASKING_S:
            with suppress(*_CLOSED_CLIENT):
                self._count, self._counted_s = max(sum(self._client.nthreads().values()), 1), time.monotonic()
        return self._count

    @contextmanager
    def on(self, resources: Resources, periods: Ints, columns: int, clock: Clock) -> Iterator[Submit]:
        submit = _ToCluster(self._client, pickle.dumps((resources.system.study, periods, columns)))
        try:
            yield submit
        finally:
            submit.cancel()


class _ToCluster:
    def __init__(self, client: Any, job: bytes) -> None:
        self._client, self._name, self._job = client, f"hcopt-proof-{uuid.uuid4().hex}", job
        self._held: Any = None  # the job as a task's result, which is sent once and can be made again
        self._sent: set[Any] = set()

    def __call__(self, task: Task) -> Future[Report]:
        outcome: Future[Report] = Future()
        try:
            self._held = self._held or self._client.submit(bytes, self._job, key=self._name)
            key = f"{self._name}-{uuid.uuid4().hex}"
            sent = self._client.submit(_bound, __version__, self._name, self._held, pickle.dumps(task), key=key)
        except Exception as error:  # Dask has no one class for a closed client
            outcome.set_exception(WorkLostError(f"the scheduler cannot be reached ({error})"))
            return outcome
        self._sent.add(sent)
        sent.add_done_callback(functools.partial(self._hand_over, outcome))
        return outcome

    def raise_cutoff(self, cutoff_mw: float) -> None:
        """Tasks on other machines keep the cutoff that they were given."""

    def cancel(self) -> None:
        with suppress(Exception):
            if self._sent:
                distributed.Event(self._name, self._client).set()
                self._client.cancel(list(self._sent))

    def _hand_over(self, outcome: Future[Report], sent: Any) -> None:
        try:
            outcome.set_result(sent.result(timeout=60))
        except InputError as error:
            outcome.set_exception(error)
        except BaseException as error:  # a cancelled task's is no `Exception`
            outcome.set_exception(WorkLostError(f"{type(error).__name__}: {error}"))
        self._sent.discard(sent)
        sent.release()  # else the scheduler would compute it again whenever its worker dies


def _bound(version: str, name: str, job: bytes, task: bytes) -> Report:
    if version != __version__:
        raise refusal(
            "", "scheduler", f"a worker has hcopt {__version__}, and this is {version}; they must be the same"
        )
    asked_s, is_unwanted = time.monotonic(), distributed.Event(name)

    def goes_on() -> bool:
        nonlocal asked_s
        if time.monotonic() < asked_s + _ASKING_S:
            return True
        asked_s = time.monotonic()
        return not is_unwanted.is_set()

    return _prover(job).bound(pickle.loads(task), goes_on)


@functools.lru_cache(maxsize=2)
def _prover(job: bytes) -> Prover:
    study, periods, columns = pickle.loads(job)
    return Prover(Resources(System(study)), periods, columns, np.zeros(1, bool))
