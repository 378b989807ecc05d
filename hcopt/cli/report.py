"""`hcopt report`."""

import argparse
from pathlib import Path

import hcopt
from hcopt.cli.arguments import (
    Commands,
    add_command,
    add_study,
)
from hcopt.cli.output import status_line
from hcopt.errors import InputError, InputProblem


def add_parser(commands: Commands) -> None:
    parser = add_command(commands, "report", "write one self-contained page about a plan", run)
    add_study(parser)
    parser.add_argument("plan", help="a plan (.json)")
    parser.add_argument("--out", metavar="REPORT.html", default="report.html", help="default: report.html")


def run(arguments: argparse.Namespace) -> int:
    if Path(arguments.out).resolve() in (Path(arguments.plan).resolve(), Path(arguments.study).resolve()):
        raise InputError([InputProblem(arguments.out, "", "is an input, and would be lost")])
    with status_line() as show:
        show("checking the plan, and drawing")
        broken = hcopt.write_report(arguments.study, arguments.plan, arguments.out)
    print(f"Wrote {arguments.out}. " + (f"The plan does not hold: {broken[0]}." if broken else "The plan holds."))
    return int(bool(broken))
