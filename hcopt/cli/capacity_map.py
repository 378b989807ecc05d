"""`hcopt map`."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hcopt
from hcopt.cli.arguments import add_json, add_number, add_study, study_for
from hcopt.cli.output import print_json, status_line
from hcopt.errors import refusal

_MOST_ROWS_BESIDE_A_FILE = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument(
        "--out", metavar="MAP.csv", action="append", default=[], help=".csv, .geojson or .html; may be repeated"
    )
    parser.add_argument(
        "--hourly",
        action="store_true",
        help="for each criterion apart, in each hour of each month's days of least and most load (.csv or .geojson)",
    )
    parser.add_argument(
        "--summary",
        metavar="BUSES.csv",
        action="append",
        default=[],
        help="each bus's least over those hours, by criterion; implies --hourly; may be repeated",
    )
    add_number(parser, "threads")
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.hourly or arguments.summary:
        return _run_hourly(arguments)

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


def _run_hourly(arguments: argparse.Namespace) -> int:
    from hcopt.api.hourly_map import require_hourly_path
    from hcopt.report.hourly_files import HOURLY_FORMAT, hourly_members, summary_records
    from hcopt.study.assumptions import study_notes

    paths = [*arguments.out, *arguments.summary]
    for path in arguments.summary:
        if any(Path(path).resolve() == Path(other).resolve() for other in arguments.out):
            raise refusal(path, "", "is given for both --out and --summary, and one would replace the other")
    with status_line() as show:
        study = study_for(arguments, *paths)
        for path in paths:
            require_hourly_path(study, path)
        found = hcopt.hourly_map(
            study, threads=arguments.threads, progress=lambda done, count: show(f"{done:,} of {count:,} periods")
        )
        for path in arguments.out:
            found.save(path)
        for path in arguments.summary:
            found.save_summary(path)
    records, notes = list(summary_records(found)), study_notes(study)
    if arguments.json:
        print_json(hourly_members(found) | {"buses": records, "notes": [*found.notes, *notes]}, HOURLY_FORMAT)
        return 0
    print(f"{study.name}: the MW that each bus can feed in by itself in every hour, with the network as built")
    print(*found.notes, *found.cautions, sep="\n")
    _print_criteria([record for record in records if record["capacity_mw"] is not None], found.criteria, bool(paths))
    for note in notes:
        print(f"note: {note}")
    return 0


def _print_criteria(records: list[dict[str, Any]], criteria: Sequence[str], in_a_file: bool) -> None:
    """A bus has one row for the normal state and one for faults, so that the table stays narrow."""
    from hcopt.report.hourly_files import column_of
    from hcopt.report.text import table
    from hcopt.screening.capacity_map.hours import AFTER_A_FAULT

    if not records:
        print("Nothing limits any bus.")
        return
    kinds = list(dict.fromkeys(name.removesuffix(AFTER_A_FAULT) for name in criteria))
    states = {"no fault": ""} | ({"faults": AFTER_A_FAULT} if any(AFTER_A_FAULT in name for name in criteria) else {})
    rows = []
    for record in _weakest(records, in_a_file):
        first = (record["bus"], f"{record['capacity_mw']:.4f}", record["time"])
        for state, ending in states.items():
            values = (record.get(column_of(kind + ending)) for kind in kinds)
            rows.append((*first, state, *("-" if mw is None else f"{mw:.4f}" for mw in values)))
            first = ("", "", "")
    print(*table(rows, ("bus", "MW", "hour", "state", *kinds), most=None), sep="\n")
    print("A dash: the limit does not apply, or is not reached.")


def _weakest(records: list[dict[str, Any]], in_a_file: bool) -> list[dict[str, Any]]:
    if not in_a_file or len(records) <= _MOST_ROWS_BESIDE_A_FILE:
        return records
    print(f"The weakest of {len(records):,} buses; the file has them all")
    return sorted(records, key=lambda record: record["capacity_mw"])[:_MOST_ROWS_BESIDE_A_FILE]


def _print_limited(records: list[dict[str, Any]], in_a_file: bool) -> None:
    from hcopt.report.text import table

    records = _weakest(records, in_a_file)
    if rows := [(r["bus"], f"{r['capacity_mw']:.4f}", r["limit"], r["time"], r["fault"] or "none") for r in records]:
        print(*table(rows, ("bus", "MW", "limit", "period", "fault"), most=None), sep="\n")


def _print_unlimited(records: list[dict[str, Any]]) -> None:
    buses_by_cause: dict[str, list[str]] = {}
    for record in records:
        if record["capacity_mw"] is None:
            buses_by_cause.setdefault(record["limit"].removeprefix("none: "), []).append(str(record["bus"]))
    for cause, buses in buses_by_cause.items():
        print(f"Nothing limits {'any bus' if len(buses) == len(records) else 'bus ' + ', '.join(buses)}: {cause}.")
