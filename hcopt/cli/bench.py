"""`hcopt bench`."""

import argparse
import pkgutil
import runpy
from pathlib import Path
from typing import Any

import hcopt
from hcopt.cli.shared import Commands, add_command, add_json, at_least, status_line
from hcopt.errors import InputError, InputProblem
from hcopt.files import require_writable


def add_parser(commands: Commands) -> None:
    parser = add_command(commands, "bench", "set methods against one another and against the proven bound", run)
    parser.add_argument("studies", nargs="+", metavar="STUDY")
    parser.add_argument("--out", metavar="DIR", type=Path, help="where to write bench.json and bench.html")
    parser.add_argument(
        "--methods", nargs="*", metavar="NAME", help="of as-built, branch-exchange, learned, enumeration, cone, certify"
    )
    parser.add_argument(
        "--heuristic", action="append", default=[], metavar="FILE.py:FUNCTION", help="your own; also MODULE:FUNCTION"
    )
    parser.add_argument(
        "--plans", action="append", default=[], type=Path, metavar="DIR", help="a folder with your <study>.json plans"
    )
    parser.add_argument("--time-limit", type=at_least(0), default=30.0, metavar="S", help="for each run (default: 30)")
    parser.add_argument(
        "--seeds", type=at_least(1, int), default=3, metavar="N", help="runs of each method (default: 3)"
    )
    parser.add_argument("--threads", type=at_least(1, int), metavar="N", help="default: all cores")
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from hcopt.api.inputs import named_studies

    if arguments.out:
        require_writable(arguments.out / "bench.json")
    studies = named_studies(arguments.studies)
    options: dict[str, Any] = {} if arguments.methods is None else {"methods": arguments.methods}
    with status_line() as show:

        def progress(so_far: "hcopt.Bench") -> None:
            show(f"{len(so_far.runs)} runs done; the last: {so_far.runs[-1].study}, {so_far.runs[-1].method}")
            if arguments.out:  # an interruption then loses one run at the most
                so_far.save(arguments.out)

        result = hcopt.bench(
            studies,
            heuristics={name: _function(name) for name in arguments.heuristic},
            plans={str(folder): _plans_in(folder, list(studies)) for folder in arguments.plans},
            time_limit_s=arguments.time_limit,
            seeds=arguments.seeds,
            threads=arguments.threads,
            progress=progress,
            **options,
        )
    if arguments.out:
        result.save(arguments.out)
    print(result.to_json() if arguments.json else result.table())
    return 0


def _function(name: str) -> Any:
    place, _, function = name.rpartition(":")
    try:
        return runpy.run_path(place)[function] if place.endswith(".py") else pkgutil.resolve_name(name)
    except Exception as error:  # the user's module may fail in any way
        raise InputError([InputProblem(name, "", f"cannot be loaded: {type(error).__name__}: {error}")]) from error


def _plans_in(folder: Path, studies: list[str]) -> dict[str, Path]:
    if plans := {study: path for study in studies if (path := folder / f"{study}.json").is_file()}:
        return plans
    raise InputError(
        [InputProblem(str(folder), "", f"holds none of {', '.join(f'{study}.json' for study in studies)}")]
    )
