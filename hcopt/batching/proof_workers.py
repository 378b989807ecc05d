"""The tasks of a proof on a Dask cluster."""

import functools
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hcopt import __version__
from hcopt.allocation.resources import Resources
from hcopt.batching.cluster import CLOSED_CLIENT, connected, distributed
from hcopt.certification.families.prover import Prover, Report, Task
from hcopt.certification.families.workers import Submit, WorkLostError
from hcopt.errors import InputError, refusal
from hcopt.numerics.arrays import Ints
from hcopt.runtime.clock import Clock
from hcopt.states import CompiledStudy

_WATCHING_S, _COUNTING_S = 0.1, 1.0
_MOST_FAILURES = 5  # of tasks in a row, for each worker


@contextmanager
def cluster_workers(scheduler: str, give_up: Callable[[str], None]) -> Iterator["ClusterWorkers"]:
    """`give_up` is told why, from any thread, when the cluster can do no more."""
    with connected(scheduler, 1) as client:
        workers, ended = ClusterWorkers(client, give_up), threading.Event()

        def repeat(action: Callable[[], None], every_s: float) -> None:
            while not ended.wait(every_s):
                action()

        # A question to a lost scheduler waits long for its answer, so neither the proof nor the watch may ask one.
        workers.recount()
        for job in ((workers.watch, _WATCHING_S), (workers.recount, _COUNTING_S)):
            threading.Thread(target=repeat, args=job, daemon=True).start()
        try:
            yield workers
        finally:
            ended.set()


class ClusterWorkers:
    """Dask runs a lost worker's tasks again by itself. What it gives up on is reported as lost."""

    nodes_a_task = 1000

    def __init__(self, client: Any, give_up: Callable[[str], None]) -> None:
        self.count = 1
        self._client, self._give_up, self._failures = client, give_up, 0

    def recount(self) -> None:
        with suppress(*CLOSED_CLIENT):
            self.count = max(sum(self._client.nthreads().values()), 1)

    def watch(self) -> None:
        if self._client.status != "running":
            self._give_up("the scheduler was lost")

    @contextmanager
    def on(self, resources: Resources, periods: Ints, columns: int, clock: Clock) -> Iterator[Submit]:
        job = pickle.dumps((replace(resources.system.study, origin=None), periods, columns))
        submit = _ToCluster(self._client, job, self._take_note)
        try:
            yield submit
        finally:
            submit.cancel()

    def _take_note(self, failure: str | None) -> None:
        self._failures = 0 if failure is None else self._failures + 1
        self.watch()
        if self._failures > _MOST_FAILURES * self.count:
            self._give_up(f"the cluster's tasks kept failing ({failure})")


class _ToCluster:
    def __init__(self, client: Any, job: bytes, on_end: Callable[[str | None], None]) -> None:
        self._client, self._job, self._on_end = client, job, on_end
        self._held: Any = None  # the job as a task's result, which is sent once and can be made again
        self._sent: set[Any] = set()
        self._is_cancelled = False

    def __call__(self, task: Task) -> Future[Report]:
        outcome: Future[Report] = Future()
        try:
            self._held = self._held or self._client.submit(bytes, self._job, key=f"hcopt-study-{uuid.uuid4().hex}")
            key = f"hcopt-proof-{uuid.uuid4().hex}"
            sent = self._client.submit(_bound, __version__, self._held, pickle.dumps(task), key=key)
            self._sent.add(sent)
            sent.add_done_callback(functools.partial(self._hand_over, outcome))
        except Exception as error:  # Dask has no one class for a closed client
            self._lose(outcome, error)
        return outcome

    def raise_cutoff(self, cutoff_mw: float) -> None:
        """Tasks on other machines keep the cutoff that they were given."""

    def cancel(self) -> None:
        self._is_cancelled = True
        for sent in filter(None, (*self._sent.copy(), self._held)):
            sent.release()

    def _hand_over(self, outcome: Future[Report], sent: Any) -> None:
        if self._is_cancelled:
            return
        try:
            outcome.set_result(sent.result(timeout=60))
            self._on_end(None)
        except InputError as error:
            outcome.set_exception(error)
        except BaseException as error:  # a cancelled task's is no `Exception`
            self._lose(outcome, error)
        self._sent.discard(sent)
        sent.release()  # else the scheduler would compute it again whenever its worker dies

    def _lose(self, outcome: Future[Report], error: BaseException) -> None:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        if not self._is_cancelled:
            self._on_end(cause)
        outcome.set_exception(WorkLostError(cause))


def _bound(version: str, job: bytes, task: bytes) -> Report:
    if version != __version__:
        cause = f"a worker has hcopt {__version__}, and this is {version}; they must be the same"
        raise refusal("", "scheduler", cause)
    worker = distributed.get_worker()
    own = worker.state.tasks[worker.get_current_task()]

    def goes_on() -> bool:
        """Dask cannot stop a task that runs. It marks one that no client waits for, also if the client was killed."""
        return own.state != "cancelled" and worker.status.name not in ("closing", "closed")

    return _prover(job).bound(pickle.loads(task), goes_on)


@functools.lru_cache(maxsize=2)
def _prover(job: bytes) -> Prover:
    study, periods, columns = pickle.loads(job)
    return Prover(Resources(CompiledStudy(study)), periods, columns, np.zeros(1, bool))
