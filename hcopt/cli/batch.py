"""`hcopt batch`."""

import argparse
import dataclasses

import hcopt
from hcopt.cli.arguments import add_json, add_number, add_ranker, chosen
from hcopt.cli.output import print_json, status_line
from hcopt.cli.shell import expand_wildcards


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("studies", nargs="+", metavar="study", help="studies or networks")
    parser.add_argument("--out", metavar="DIR", required=True, help="for each study's <name>.json, and summary.csv")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--scheduler", metavar="ADDRESS", help="a running cluster; default: start a local one")
    add_number(where, "workers")
    add_number(parser, "time_limit_s", "seconds for each study")
    add_number(parser, "max_evaluations", "topologies for each study")
    add_ranker(parser)
    add_number(parser, "seed", default=0)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from hcopt.batching.summary import SUMMARY_FORMAT
    from hcopt.report.text import table

    studies, ended = list(dict.fromkeys(expand_wildcards(arguments.studies))), []
    with status_line() as show:

        def progress(result: hcopt.BatchResult) -> None:
            ended.append(result)
            show(f"{len(ended):,} of {len(studies):,} studies; {result.name}: {result.status}")

        options = chosen(arguments, "scheduler", "workers", "time_limit_s", "max_evaluations", "ranker", "seed")
        results = hcopt.batch(studies, arguments.out, progress=progress, **options)
    failed = [result for result in results if not result.has_plan]
    if arguments.json:
        print_json({"studies": [dataclasses.asdict(result) for result in results]}, SUMMARY_FORMAT)
    else:
        rows = [(each.name, each.status, f"{each.total_mw:.4f}" if each.has_plan else "") for each in results]
        print(*table(rows, ("study", "status", "MW"), most=None), sep="\n")
        for result in failed:
            print(f"{result.name}: {result.message}")
        print(f"{len(results) - len(failed):,} of {len(results):,} studies have a plan in {arguments.out}.")
    return int(bool(failed))
