"""Running jobs so that one that fails, or takes its worker down, costs no other."""

import logging
import uuid
from asyncio import CancelledError
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import Any

from hcopt.errors import InputError, NoPlanError, refusal

try:
    import dask
    import distributed
except ImportError as error:
    raise refusal("", "a cluster", 'needs Dask: pip install "hcopt[cluster]"') from error

Job = tuple[str, bytes]
"""A name, and the argument for the worker."""

CLOSED_CLIENT = OSError, RuntimeError, AttributeError
"""What a closed client raises depends on when it closed."""

_LOOPBACK = "127.0.0.1"
_CONNECT_S = 10
_TRIES_ALONE = 2  # a worker can also die of something else
_SPARE_JOBS = 4  # sent ahead, beyond one for each thread


def run_jobs(
    work: Callable[[bytes], Any], jobs: Iterable[Job], scheduler: str | None, workers: int
) -> Generator[tuple[str, Any], None, None]:
    """Each job's name and its result or exception, as they end. Jobs are drawn only as workers become free."""
    jobs = iter(jobs)
    if (first := next(jobs, None)) is None:
        return
    with connected(scheduler, workers) as client:
        jobs, suspects = chain([first], jobs), []
        for job, result in _stream(client, work, jobs):
            if _may_be_the_clusters_fault(result):
                suspects.append(job)
            else:
                yield job[0], result
        for suspect in suspects:  # it may only have shared its workers with the job that killed them
            for _attempt in range(_TRIES_ALONE):
                ((_, result),) = _stream(client, work, iter([suspect]))
                if not _may_be_the_clusters_fault(result):
                    break
            yield suspect[0], result


def _may_be_the_clusters_fault(result: Any) -> bool:
    """A worker that dies just after a job has ended loses its result, which Dask reports in several ways."""
    return isinstance(result, BaseException) and not isinstance(result, InputError | NoPlanError)


def _stream(client: Any, work: Callable[[bytes], Any], jobs: Iterator[Job]) -> Iterator[tuple[Job, Any]]:
    sent: dict[Any, Job] = {}
    ended = distributed.as_completed(loop=client.loop)
    while True:
        try:
            room = sum(client.nthreads().values()) + _SPARE_JOBS - len(sent)
        except CLOSED_CLIENT:
            lost = ConnectionError("the scheduler was lost")
            yield from ((job, lost) for job in chain(sent.values(), jobs))
            return
        for job in islice(jobs, max(room, 0)):
            future = client.submit(work, job[1], key=f"hcopt-{job[0]}-{uuid.uuid4().hex}")
            sent[future] = job
            ended.add(future)
        if not sent:
            return
        future = next(ended)
        try:
            result = future.result()
        except (Exception, CancelledError) as error:
            result = error
        future.release()  # else the scheduler would compute it again whenever its worker dies
        yield sent.pop(future), result


@contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """Processes of one thread each, which are started again however often they die."""
    # Dask would give up for good on a worker that is down 15 s after any of its deaths, even if it has run in between.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "52 weeks"}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},  # it serves health checks all the same
            memory_limit=0,  # one large study may need more than an even share
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@contextmanager
def connected(scheduler: str | None, workers: int) -> Iterator[Any]:
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(local_cluster(workers))
        try:
            client = stack.enter_context(distributed.Client(cluster, timeout=_CONNECT_S, set_as_default=False))
        except (OSError, ValueError) as error:
            raise refusal("", "scheduler", f"cannot connect to {scheduler}: {error}") from error
        if not client.nthreads():
            logging.getLogger(__name__).warning("The scheduler has no workers yet; waiting for one.")
        yield client
