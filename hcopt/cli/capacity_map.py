"""`hcopt map`."""

import argparse

import hcopt
from hcopt.cli.arguments import (
    Commands,
    add_command,
    add_json,
    add_number,
    add_study,
)
from hcopt.cli.output import print_json, status_line

_MOST_ROWS_BESIDE_A_FILE = 10


def add_parser(commands: Commands) -> None:
    parser = add_command(commands, "map", "each bus's capacity by itself, and what binds it", run)
    add_study(parser)
    parser.add_argument(
        "--out", metavar="MAP.csv", action="append", default=[], help=".csv, .geojson or .html; may be repeated"
    )
    add_number(parser, "threads")
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from hcopt.api.capacity_map import require_map_path
    from hcopt.report.map_files import MAP_FORMAT, map_records
    from hcopt.report.text import table
    from hcopt.screening.answer import study_notes

    with status_line() as show:
        study = hcopt.load_study(arguments.study)
        for path in arguments.out:
            require_map_path(study, path)
        found = hcopt.capacity_map(
            study, threads=arguments.threads, progress=lambda done, count: show(f"{done:,} of {count:,} cases")
        )
        for path in arguments.out:
            found.save(path)
    records, notes = map_records(study, found.buses), study_notes(study)
    if arguments.json:
        print_json({"format": MAP_FORMAT, "buses": records, "notes": notes})
        return 0
    print(f"{study.name}: each bus's capacity for one new plant alone, with the network as built")
    if limited := [record for record in records if record["capacity_mw"] is not None]:
        if arguments.out and len(limited) > _MOST_ROWS_BESIDE_A_FILE:
            print(f"The weakest of {len(limited):,} buses; the file has them all")
            limited = sorted(limited, key=lambda record: record["capacity_mw"])[:_MOST_ROWS_BESIDE_A_FILE]
        rows = [(r["bus"], f"{r['capacity_mw']:.4f}", r["limit"], r["time"], r["fault"] or "none") for r in limited]
        print(*table(rows, ("bus", "MW", "limit", "period", "fault"), most=None), sep="\n")
    unlimited: dict[str, list[str]] = {}
    for record in records:
        if record["capacity_mw"] is None:
            unlimited.setdefault(record["limit"].removeprefix("none: "), []).append(str(record["bus"]))
    for cause, buses in unlimited.items():
        print(f"Nothing limits {'any bus' if len(buses) == len(records) else 'bus ' + ', '.join(buses)}: {cause}.")
    for note in notes:
        print(f"note: {note}")
    return 0
