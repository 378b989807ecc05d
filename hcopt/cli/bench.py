"""`hcopt bench`."""

import argparse
import pkgutil
import runpy
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import hcopt
from hcopt.api.options import BENCH_LIMIT_S, BENCH_SEEDS
from hcopt.cli.arguments import add_json, add_number, chosen
from hcopt.cli.output import status_line
from hcopt.cli.shell import expand_wildcards
from hcopt.errors import refusal
from hcopt.runtime.files import require_writable, write_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
    add_number(parser, "time_limit_s", "seconds for each run", default=BENCH_LIMIT_S)
    add_number(parser, "seeds", default=BENCH_SEEDS)
    add_number(parser, "threads")
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from hcopt.api.inputs import named_studies

    if arguments.out:
        require_writable(arguments.out / "bench.json")
        require_writable(arguments.out / "bench.html")
    studies = named_studies(expand_wildcards(arguments.studies))
    options: dict[str, Any] = chosen(arguments, "time_limit_s", "seeds", "threads") | {
        "heuristics": {name: _load_function(name) for name in arguments.heuristic},
        "plans": {str(folder): _plans_in(folder, list(studies)) for folder in arguments.plans},
    }
    if arguments.methods is not None:
        options["methods"] = arguments.methods
    so_far: hcopt.Bench | None = None

    def progress(result: hcopt.Bench) -> None:
        nonlocal so_far
        so_far, last = result, result.runs[-1]
        show(f"{len(result.runs)} runs done; the last: {last.study}, {last.method}")
        if arguments.out:  # even a killed bench then loses one run at the most
            write_atomically(arguments.out / "bench.json", result.to_json())

    try:
        with status_line() as show:
            hcopt.bench(studies, progress=progress, **options)
    finally:
        if so_far is not None:
            print(so_far.to_json() if arguments.json else so_far.table())
            if arguments.out:
                so_far.save(arguments.out)
    return 0


def _load_function(name: str) -> Any:
    place, _, function = name.rpartition(":")
    if name.endswith(".py"):  # a colon in it is that of a drive
        raise refusal(name, "", f"name the function too, as in {name}:FUNCTION")
    is_file = place.endswith(".py")
    sys.path.append(str(Path(place).resolve().parent if is_file else Path.cwd()))  # for the modules beside it
    try:
        with redirect_stdout(sys.stderr):
            found = runpy.run_path(place).get(function) if is_file else pkgutil.resolve_name(name)
    except (Exception, SystemExit) as error:  # the user's module may fail in any way
        raise refusal(name, "", f"cannot be loaded: {type(error).__name__}: {error}") from error
    if not callable(found):
        raise refusal(place, "", f"has no function {function!r}")
    return found


def _plans_in(folder: Path, studies: list[str]) -> dict[str, Path]:
    paths = {study: folder / f"{study}.json" for study in studies}
    if found := {study: path for study, path in paths.items() if path.is_file()}:
        return found
    raise refusal(str(folder), "", f"holds none of {', '.join(path.name for path in paths.values())}")
