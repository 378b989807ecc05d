"""Where the tasks of a proof run."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

from hcopt.allocation.resources import Resources
from hcopt.certification.families.prover import Prover, Report, Task
from hcopt.numerics.arrays import Ints
from hcopt.runtime.clock import Clock


class WorkLostError(Exception):
    """A task's worker, or the way to it, was lost. Nothing is known of the task."""


class Submit(Protocol):
    def __call__(self, task: Task) -> Future[Report]: ...

    def raise_cutoff(self, cutoff_mw: float) -> None:
        """Tell the tasks that are under way, if they can be told."""


class Workers(Protocol):
    nodes_a_task: int  # enough to outweigh the cost of handing one over

    @property
    def count(self) -> int:
        """How many tasks run at once."""

    def on(self, resources: Resources, periods: Ints, columns: int, clock: Clock) -> AbstractContextManager[Submit]:
        """Take tasks for these periods. They stop with the clock, and when the context is left."""


class Threads:
    """Workers in this process."""

    nodes_a_task = 200

    def __init__(self, count: int) -> None:
        self.count = count

    @contextmanager
    def on(self, resources: Resources, periods: Ints, columns: int, clock: Clock) -> Iterator[Submit]:
        own = clock.part(None)
        with ThreadPoolExecutor(self.count) as pool, own.running():
            try:
                yield _ToThreads(pool, Prover(resources, periods, columns, own.stop))
            finally:
                own.interrupt()


class _ToThreads:
    def __init__(self, pool: ThreadPoolExecutor, prover: Prover) -> None:
        self._pool, self._prover = pool, prover

    def __call__(self, task: Task) -> Future[Report]:
        return self._pool.submit(self._prover.bound, task)

    def raise_cutoff(self, cutoff_mw: float) -> None:
        self._prover.least_cutoff_mw = cutoff_mw
