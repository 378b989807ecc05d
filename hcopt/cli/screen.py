"""`hcopt screen`."""

import argparse

import hcopt
from hcopt.cli.arguments import add_json, add_search_options, add_study, search_options, study_for
from hcopt.cli.output import hand_over, search_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument("--out", metavar="PLAN.json", help="where to write the plan")
    add_search_options(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    with search_progress() as progress:
        study = study_for(arguments, arguments.out)
        plan = hcopt.screen(study, progress=progress, **search_options(arguments))
    hand_over(arguments, study, plan)
    return 0
