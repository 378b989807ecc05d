"""`hcopt fine-tune`."""

import argparse
from dataclasses import asdict

import hcopt
from hcopt.api.options import FINE_TUNE_EVALUATIONS
from hcopt.cli.arguments import add_json, add_number, add_study, chosen, study_for
from hcopt.cli.output import print_json, status_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument("--out", required=True, metavar="MODEL.safetensors", help="where to write the model")
    parser.add_argument("--model", metavar="FILE", help="the model to start from (default: the shipped one)")
    add_number(parser, "max_evaluations", "labels to make", default=FINE_TUNE_EVALUATIONS)
    add_number(parser, "time_limit_s", "seconds for making labels")
    add_number(parser, "seed", default=0)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    with status_line() as show:
        done = hcopt.fine_tune(
            study_for(arguments, arguments.out),
            arguments.out,
            **chosen(arguments, "model", "max_evaluations", "time_limit_s", "seed"),
            progress=lambda evaluations: show(f"{evaluations:,} exchanges labelled; Ctrl-C trains on them"),
        )
    if arguments.json:
        print_json(asdict(done))
        return 0
    labelled = f"Labelled {done.evaluations:,} exchanges and the switches of {done.solved_studies} studies"
    print(f"{labelled}, and wrote {arguments.out}; use it with --model.")
    if done.loss_before is not None:
        print(f"On held-out studies the loss of the scores is {done.loss_after:.2f}; it was {done.loss_before:.2f}.")
    if done.share_before is None or done.share_after is None:
        print("No held-out exchange gains, so the new model could not be measured against the old.")
    else:
        print(
            f"In {done.held_out_situations} held-out situations the first choice gets {done.share_after:.0%} of the "
            f"best gain; before it got {done.share_before:.0%}."
        )
    return 0
