"""`hcopt screen`."""

import argparse

import hcopt
from hcopt.cli.arguments import (
    Commands,
    add_command,
    add_json,
    add_search_options,
    add_study,
    search_options,
)
from hcopt.cli.output import hand_over, search_progress
from hcopt.files import require_writable


def add_parser(commands: Commands) -> None:
    parser = add_command(commands, "screen", "find a good plan, fast", run)
    add_study(parser)
    parser.add_argument("--out", metavar="PLAN.json", help="where to write the plan")
    add_search_options(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.out:
        require_writable(arguments.out)
    with search_progress() as progress:
        study, screen = hcopt.load_study(arguments.study), hcopt.screen
        plan = screen(study, progress=progress, **search_options(arguments))
    hand_over(arguments, study, plan)
    return 0
