"""Arguments and output that several commands share."""

import argparse
import json
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import hcopt

Commands = Any
"""What `ArgumentParser.add_subparsers` returns; argparse gives it no public name."""

_EXIT_S = 1.0  # to start Python, and at the end to check and write the answer


def add_command(
    commands: Commands, name: str, summary: str, run: Callable[[argparse.Namespace], int]
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(name, help=summary, description=summary)
    parser.set_defaults(run=run)
    return parser


def add_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", help="a study (.toml), example:NAME, or a network: a file, pandapower:NAME or simbench:CODE"
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def at_least(least: float, kind: type = float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not least <= (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"must be at least {least:g} and finite, not {text}")
        return value

    number.__name__ = "whole number" if kind is int else "number"  # argparse names the type in its errors
    return number


def add_search_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--time-limit", type=at_least(0), metavar="S", help="seconds, not counting a first compile")
    parser.add_argument("--max-evaluations", type=at_least(1, int), metavar="N", help="topologies to evaluate exactly")
    parser.add_argument("--ranker", choices=("learned", "heuristic"), help="what orders the topologies")
    parser.add_argument("--model", metavar="FILE", help="a model file for the learned ranker")
    parser.add_argument("--threads", type=at_least(1, int), metavar="N", help="default: all cores")
    parser.add_argument("--seed", type=at_least(0, int), default=0, metavar="N")


def search_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Call this last, once the libraries are imported: that time counts against the limit."""
    limit_s, spent_s = arguments.time_limit, time.monotonic() - arguments.started_s
    options = {name: getattr(arguments, name) for name in ("max_evaluations", "ranker", "model", "threads", "seed")}
    # A limit that the imports alone use up is better missed than met with no search at all.
    return options | {"time_limit_s": None if limit_s is None else max(limit_s - spent_s - _EXIT_S, limit_s / 2)}


def hand_over(arguments: argparse.Namespace, study: "hcopt.Study", plan: "hcopt.Plan") -> None:
    """Save a plan and print it. If saving fails after all, it is printed first, so that the work is not lost."""
    try:
        if arguments.out:
            plan.save(arguments.out)
    finally:
        print(plan.to_json() if arguments.json else hcopt.describe(study, plan), end="")


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=1, allow_nan=False))


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """A spinner with a text that can be changed, on standard error if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda _text: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("reading")
        yield lambda text: progress.update(task, description=text)


@contextmanager
def search_progress() -> Iterator[Callable[[float, int], None]]:
    with status_line() as show:
        yield lambda best_mw, evaluations: show(
            f"about {best_mw:.3f} MW after {evaluations:,} topologies; Ctrl-C keeps it"
        )
