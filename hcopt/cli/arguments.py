"""Arguments that several commands share."""

import argparse
import time
from pathlib import Path
from typing import Any

import hcopt
from hcopt.api.options import LEAST, is_in_range, range_in_words
from hcopt.errors import refusal
from hcopt.runtime.files import is_same_file, require_writable

_EXIT_S = 1.0  # to start Python, and at the end to check and write the answer
_NUMBERS = {  # by the function's argument: the flag, its placeholder, and its usual help
    "draws": ("--draws", "N", "random deployments"),
    "gap": ("--gap", "GAP", "bound / plan - 1 at which to stop"),
    "max_evaluations": ("--max-evaluations", "N", "topologies to evaluate exactly, beside the one as built"),
    "seed": ("--seed", "N", "for the random choices"),
    "seeds": ("--seeds", "N", "runs of each method"),
    "threads": ("--threads", "N", "default: all cores"),
    "time_limit_s": ("--time-limit", "S", "seconds, not counting a first compile"),
    "workers": ("--workers", "N", "of the local cluster; default: all cores"),
}


def add_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", help="a study (.toml), example:NAME, or a network: a file, pandapower:NAME or simbench:CODE"
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_number(parser: Any, name: str, meaning: str = "", default: float | None = None) -> None:
    """Add the flag for a function's numeric argument to a parser or a group. Its value gets that argument's name."""
    flag, placeholder, usual_meaning = _NUMBERS[name]

    def number(text: str) -> float:
        try:
            value = type(LEAST[name])(text)
        except ValueError:
            value = None
        if value is None or not is_in_range(name, value):
            raise argparse.ArgumentTypeError(f"must be {range_in_words(name)}, not {text}")
        return value

    words = (meaning or usual_meaning) + ("" if default is None else f" (default: {default:g})")
    parser.add_argument(flag, dest=name, type=number, default=default, metavar=placeholder, help=words)


def add_ranker(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ranker", choices=("learned", "heuristic"), help="what orders the topologies")


def add_search_options(parser: argparse.ArgumentParser, time_limit_s: float | None = None) -> None:
    """The flags that `search_options` reads."""
    add_number(parser, "time_limit_s", default=time_limit_s)
    add_number(parser, "max_evaluations")
    add_ranker(parser)
    parser.add_argument("--model", metavar="FILE", help="a model file for the learned ranker")
    add_number(parser, "threads")
    add_number(parser, "seed", default=0)


def study_for(arguments: argparse.Namespace, *outputs: str | Path | None) -> "hcopt.Study | hcopt.FeederStudy":
    """Read the study, and refuse any output that cannot be written, or would take the place of an input."""
    paths = [Path(path) for path in outputs if path]
    for path in paths:
        require_writable(path)

    from hcopt.api.inputs import input_files

    study = hcopt.load_study(arguments.study)
    named = [getattr(arguments, name, None) for name in ("study", "plan", "model")]
    inputs = [path for path in (*named, *input_files(study)) if path]
    for path in paths:
        if any(is_same_file(path, other) for other in inputs):
            raise refusal(str(path), "", "is an input, and would be lost")
    return study


def chosen(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """These arguments, to pass on by name."""
    return {name: getattr(arguments, name) for name in names}


def search_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Call this last, once the libraries are imported: that time counts against the limit."""
    limit_s, spent_s = arguments.time_limit_s, time.monotonic() - arguments.started_s
    # A limit that the imports alone use up is better missed than met with no search at all.
    left_s = None if limit_s is None else max(limit_s - spent_s - _EXIT_S, limit_s / 2)
    return chosen(arguments, "max_evaluations", "ranker", "model", "threads", "seed") | {"time_limit_s": left_s}
