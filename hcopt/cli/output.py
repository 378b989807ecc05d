"""Results on standard output, and progress on standard error."""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import hcopt


def hand_over(arguments: argparse.Namespace, study: "hcopt.Study | hcopt.FeederStudy", plan: "hcopt.Plan") -> None:
    """Save a plan and print it. If saving fails after all, it is printed first, so that the work is not lost."""
    try:
        if arguments.out:
            plan.save(arguments.out)
    finally:
        print(plan.to_json() if arguments.json else hcopt.describe(study, plan), end="")


def print_json(document: dict[str, Any], version: int = 1) -> None:
    print(json.dumps({"format": version, **document}, indent=1, allow_nan=False))


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """A spinner with a text that can be changed, on standard error if that is a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():  # pythonw has no streams
        yield lambda _text: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task, texts = progress.add_task("reading"), ["reading"]

        def show(text: str) -> None:
            texts[0] = text
            progress.update(task, description=text)

        def show_compiled(count: int | None) -> None:
            progress.update(task, description=texts[0] if count is None else f"compiling: {count} kernels done")

        from hcopt.runtime.clock import telling_of_compiles  # Numba takes a moment to import, so the spinner is first

        with telling_of_compiles(show_compiled):
            yield show


@contextmanager
def search_progress() -> Iterator[Callable[[float, int], None]]:
    """A status line, as the `progress` of a screen."""
    with status_line() as show:
        yield lambda best_mw, evaluations: show(
            f"about {best_mw:.3f} MW after {evaluations:,} topologies; Ctrl-C keeps it"
        )
