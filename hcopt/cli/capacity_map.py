"""`hcopt map`."""

import argparse
from typing import Any

import hcopt
from hcopt.cli.arguments import add_json, add_number, add_study, study_for
from hcopt.cli.output import print_json, status_line

_MOST_ROWS_BESIDE_A_FILE = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument(
        "--out", metavar="MAP.csv", action="append", default=[], help=".csv, .geojson or .html; may be repeated"
    )
    add_number(parser, "threads")
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from hcopt.api.capacity_map import require_map_path
    from hcopt.report.map_files import MAP_FORMAT, map_records
    from hcopt.study.assumptions import study_notes

    with status_line() as show:
        study = study_for(arguments, *arguments.out)
        for path in arguments.out:
            require_map_path(study, path)
        found = hcopt.capacity_map(
            study, threads=arguments.threads, progress=lambda done, count: show(f"{done:,} of {count:,} cases")
        )
        for path in arguments.out:
            found.save(path)
    records, notes = map_records(study, found.buses), study_notes(study)
    if arguments.json:
        print_json({"buses": records, "cautions": found.cautions, "notes": notes}, MAP_FORMAT)
        return 0
    print(f"{study.name}: each bus's capacity for one new plant alone, with the network as built")
    for caution in found.cautions:
        print(caution)
    _print_limited([record for record in records if record["capacity_mw"] is not None], in_a_file=bool(arguments.out))
    _print_unlimited(records)
    for note in notes:
        print(f"note: {note}")
    return 0


def _print_limited(records: list[dict[str, Any]], in_a_file: bool) -> None:
    from hcopt.report.text import table

    if in_a_file and len(records) > _MOST_ROWS_BESIDE_A_FILE:
        print(f"The weakest of {len(records):,} buses; the file has them all")
        records = sorted(records, key=lambda record: record["capacity_mw"])[:_MOST_ROWS_BESIDE_A_FILE]
    if rows := [(r["bus"], f"{r['capacity_mw']:.4f}", r["limit"], r["time"], r["fault"] or "none") for r in records]:
        print(*table(rows, ("bus", "MW", "limit", "period", "fault"), most=None), sep="\n")


def _print_unlimited(records: list[dict[str, Any]]) -> None:
    buses_by_cause: dict[str, list[str]] = {}
    for record in records:
        if record["capacity_mw"] is None:
            buses_by_cause.setdefault(record["limit"].removeprefix("none: "), []).append(str(record["bus"]))
    for cause, buses in buses_by_cause.items():
        print(f"Nothing limits {'any bus' if len(buses) == len(records) else 'bus ' + ', '.join(buses)}: {cause}.")
