"""`hcopt report`."""

import argparse

import hcopt
from hcopt.cli.arguments import add_study, study_for
from hcopt.cli.output import status_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument("plan", help="a plan (.json)")
    parser.add_argument("--out", metavar="REPORT.html", default="report.html", help="default: report.html")


def run(arguments: argparse.Namespace) -> int:
    with status_line() as show:
        study = study_for(arguments, arguments.out)
        show("checking the plan, and drawing")
        broken = hcopt.write_report(study, arguments.plan, arguments.out)
    print(f"Wrote {arguments.out}. " + (f"The plan does not hold: {broken[0]}." if broken else "The plan holds."))
    return int(bool(broken))
