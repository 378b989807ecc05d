"""Many studies at once."""

import json
import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from hcopt import __version__
from hcopt.api.inputs import StudySource, load_study, named_studies
from hcopt.api.options import require_options
from hcopt.api.screen import screen
from hcopt.batching.summary import BatchResult, summary_csv
from hcopt.certification.certificate import inputs_digest
from hcopt.errors import InputError, NoPlanError, refusal
from hcopt.kernels.cores import thread_count
from hcopt.ranker import load_ranker
from hcopt.readers.feeders.settling import settle
from hcopt.runtime.files import require_writable, write_atomically
from hcopt.study.feeder_study import AnyStudy, FeederStudy


def batch(
    studies: Iterable[StudySource] | Mapping[str, StudySource],
    folder: str | os.PathLike[str],
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    time_limit_s: float | None = None,
    max_evaluations: int | None = None,
    ranker: str | None = None,
    seed: int = 0,
    progress: Callable[[BatchResult], None] | None = None,
) -> list[BatchResult]:
    """Screen each study on a Dask cluster. A plan that an earlier run made for the same study and options is kept.

    Args:
        studies: A mapping gives their names; else each has its file's.
        folder: For each study's `<name>.json`, and `summary.csv`. Workers need not share this disk.
        scheduler: The address of a running cluster. Without it, a local one starts.
        workers: The local cluster's processes; by default, one for each core.
        time_limit_s: Seconds for each study.
        max_evaluations: Topologies to evaluate in each study.
        ranker: As for `screen`.
        seed: As for `screen`.
        progress: Is called with each study's result as it ends.
    """
    from hcopt.batching.cluster import run_jobs  # Dask is an extra

    require_options(workers=workers, time_limit_s=time_limit_s, max_evaluations=max_evaluations, seed=seed)
    load_ranker(ranker, None)
    sources, folder = named_studies(studies), Path(folder)
    require_writable(folder / "summary.csv")
    options = {"time_limit_s": time_limit_s, "max_evaluations": max_evaluations, "ranker": ranker, "seed": seed}
    results = {name: BatchResult(name, "not run") for name in sources}

    def record(result: BatchResult) -> None:
        results[result.name] = result
        if progress:
            progress(result)

    def jobs() -> Iterator[tuple[str, bytes]]:
        for name, source in sources.items():
            if isinstance(job := _prepare(name, source, folder, options), BatchResult):
                record(job)
            else:
                yield name, job

    try:
        with closing(run_jobs(_solve, jobs(), scheduler, min(thread_count(workers), len(sources)))) as outcomes:
            for name, outcome in outcomes:
                record(_finish(name, outcome, folder))
    finally:
        write_atomically(folder / "summary.csv", summary_csv(results.values()))
    return list(results.values())


def _prepare(name: str, source: StudySource, folder: Path, options: dict[str, Any]) -> bytes | BatchResult:
    """What to send to a worker, or how the study ends without one."""
    try:
        require_writable(path := folder / f"{name}.json")
        study, earlier = load_study(source), _earlier_plan(path)
        mark = {"inputs_sha256": inputs_digest(study), "hcopt": __version__, **options}
        if earlier.get("batch") == mark:
            return BatchResult(name, "kept", earlier["total_mw"])
        bare = _for_a_worker(study)
    except Exception as error:
        return _finish(name, error, folder)
    return pickle.dumps((__version__, pickle.dumps((bare, options, mark))))


def _for_a_worker(study: AnyStudy) -> AnyStudy:
    """A worker may have neither the study's files nor OpenDSS."""
    if isinstance(study, FeederStudy):
        settle(study, range(len(study.horizon)))
        return replace(study, origin=None)
    return replace(study, origin=None, network=replace(study.network, net=None))


def _earlier_plan(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or not isinstance(document.get("total_mw"), int | float):
        raise refusal(str(path), "", "is no plan, and is not overwritten; move it, or the output")
    return document


def _solve(job: bytes) -> tuple[float, str]:
    """On a worker: the capacity, and the plan file's text."""
    version, question = pickle.loads(job)
    if version != __version__:
        raise RuntimeError(f"the worker has hcopt {__version__}, and the batch was started with {version}")
    study, options, mark = pickle.loads(question)
    plan = screen(study, threads=1, **options)
    return plan.total_mw, replace(plan, details={**plan.details, "batch": mark}).to_json()


def _finish(name: str, outcome: tuple[float, str] | BaseException, folder: Path) -> BatchResult:
    path = folder / f"{name}.json"
    if isinstance(outcome, tuple):
        try:
            write_atomically(path, outcome[1])
        except InputError as error:
            return BatchResult(name, "failed", None, str(error))
        return BatchResult(name, "done", outcome[0])
    stale = f" ({path.name} is not from this run)" if path.is_file() else ""
    if isinstance(outcome, InputError | NoPlanError):
        return BatchResult(
            name, "bad input" if isinstance(outcome, InputError) else "no plan", None, f"{outcome}{stale}"
        )
    return BatchResult(name, "failed", None, f"{type(outcome).__name__}: {outcome}{stale}")
