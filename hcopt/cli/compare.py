"""`hcopt compare`."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import hcopt
from hcopt.cli.arguments import add_json, add_search_options, add_study, search_options, study_for
from hcopt.cli.output import print_json, search_progress

_PAGE = "compare.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument("--out", metavar="DIR", type=Path, help="for each scenario's study and plan, and compare.html")
    add_search_options(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from hcopt.api.compare import SCENARIO_FILES

    outputs = [arguments.out / name for name in (*SCENARIO_FILES, _PAGE)] if arguments.out else []
    with search_progress() as progress:
        study = study_for(arguments, *outputs)
        scenarios = hcopt.compare(study, progress=progress, **search_options(arguments))
    if arguments.out:
        for scenario in scenarios.values():
            scenario.save(arguments.out)
        hcopt.write_comparison(scenarios, arguments.out / _PAGE)
    totals_mw = {name: scenario.plan.total_mw if scenario.plan else None for name, scenario in scenarios.items()}
    failures = {name: scenario.failure for name, scenario in scenarios.items() if scenario.failure}
    full_mw = totals_mw["full"]
    if arguments.json:
        gains = {
            name: 100 * (full_mw / mw - 1) if mw and full_mw is not None else None for name, mw in totals_mw.items()
        }
        print_json({"total_mw": totals_mw, "gain_of_full_percent": gains, "failures": failures})
    else:
        print(f"{study.name}: new PV in four scenarios", *_table(totals_mw), sep="\n")
        for note in (*(f"{name}: {failure}" for name, failure in failures.items()), *study.notes):
            print(f"  - {note}")
    return int(full_mw is None)


def _table(totals_mw: dict[str, float | None]) -> Iterator[str]:
    from hcopt.report.text import percent_gain, table

    full_mw, rows = totals_mw["full"], []
    for name, mw in totals_mw.items():
        gain = "" if name == "full" or full_mw is None else percent_gain(full_mw, mw)
        rows.append((name, "no plan" if mw is None else f"{mw:.4f}", gain))
    return table(rows, ("scenario", "MW", "full against it"))
