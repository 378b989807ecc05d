"""`hcopt compare`."""

import argparse
from pathlib import Path

import hcopt
from hcopt.cli.arguments import (
    Commands,
    add_command,
    add_json,
    add_search_options,
    add_study,
    search_options,
)
from hcopt.cli.output import print_json, search_progress
from hcopt.files import require_writable


def add_parser(commands: Commands) -> None:
    parser = add_command(commands, "compare", "screen with and without faults, switching and flexibility", run)
    add_study(parser)
    parser.add_argument("--out", metavar="DIR", type=Path, help="for each scenario's study and plan, and compare.html")
    add_search_options(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from hcopt.report.text import percent_gain, table

    if arguments.out:
        require_writable(arguments.out / "full.json")
    with search_progress() as progress:
        study, compare = hcopt.load_study(arguments.study), hcopt.compare
        scenarios = compare(study, progress=progress, **search_options(arguments))
    if arguments.out:
        for scenario in scenarios.values():
            scenario.save(arguments.out)
        hcopt.write_comparison(scenarios, arguments.out / "compare.html")
    totals = {name: scenario.plan.total_mw if scenario.plan else None for name, scenario in scenarios.items()}
    failures = {name: scenario.failure for name, scenario in scenarios.items() if scenario.failure}
    full_mw = totals["full"]
    if arguments.json:
        gains = {name: 100 * (full_mw / mw - 1) if mw and full_mw is not None else None for name, mw in totals.items()}
        print_json({"format": 1, "total_mw": totals, "gain_of_full_percent": gains, "failures": failures})
    else:
        rows = [
            (
                name,
                "no plan" if mw is None else f"{mw:.4f}",
                "" if name == "full" or full_mw is None else percent_gain(full_mw, mw),
            )
            for name, mw in totals.items()
        ]
        print(f"{study.name}: new PV in four scenarios", *table(rows, ("scenario", "MW", "full against it")), sep="\n")
        for note in (*(f"{name}: {failure}" for name, failure in failures.items()), *study.notes):
            print(f"  - {note}")
    return int(full_mw is None)
