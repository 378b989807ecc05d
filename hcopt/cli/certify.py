"""`hcopt certify`."""

import argparse
from pathlib import Path

import hcopt
from hcopt.api.options import CERTIFY_GAP, CERTIFY_LIMIT_S
from hcopt.cli.arguments import add_json, add_number, add_search_options, add_study, chosen, search_options, study_for
from hcopt.cli.output import hand_over, status_line
from hcopt.errors import refusal
from hcopt.numerics.rounding import rounded_up

_METHOD_HELP = "how the bound is proven; relaxation is the paper's plain cone (default: auto)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument("--out", metavar="PLAN.json", help="where to write the plan with its certificate")
    add_number(parser, "gap", default=CERTIFY_GAP)
    parser.add_argument("--method", choices=("auto", "misocp", "relaxation"), default="auto", help=_METHOD_HELP)
    parser.add_argument("--solver", choices=("highs", "scip"), default="highs", help="of the MISOCP (default: highs)")
    parser.add_argument("--write-model", type=_model_path, metavar="FILE", help="also write the MISOCP, as .lp or .mps")
    parser.add_argument("--ladder", action="store_true", help="also certify at most 0, 2, 4, ... switching changes")
    parser.add_argument("--checkpoint", metavar="FILE", help="keep the proof here, and go on from it if it exists")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask cluster that is to do the proof")
    add_search_options(parser, time_limit_s=CERTIFY_LIMIT_S)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    _require_own_checkpoint(arguments)
    with status_line() as show:

        def progress(best_mw: float, bound_mw: float | None) -> None:
            show(_progress_words(best_mw, bound_mw))

        study = study_for(arguments, arguments.out, arguments.write_model, arguments.checkpoint)
        choices = chosen(arguments, "gap", "method", "solver", "ladder", "checkpoint", "scheduler")
        plan = hcopt.certify(study, progress=progress, **choices, **search_options(arguments))
    hand_over(arguments, study, plan)
    if arguments.write_model:
        hcopt.write_model(study, arguments.write_model, plan)
    return 0


def _require_own_checkpoint(arguments: argparse.Namespace) -> None:
    others = [Path(path).resolve() for path in (arguments.out, arguments.write_model) if path]
    if arguments.checkpoint and Path(arguments.checkpoint).resolve() in others:
        raise refusal(arguments.checkpoint, "", "is the checkpoint and another output too; name a file for each")


def _progress_words(best_mw: float, bound_mw: float | None) -> str:
    if bound_mw is None:
        return f"plan {best_mw:.4f} MW; screening"
    gap = f", gap {100 * max(bound_mw / best_mw - 1, 0):.2f} %" if best_mw > 0 else ""
    return f"plan {best_mw:.4f} MW, bound {rounded_up(max(bound_mw, best_mw))} MW{gap}; Ctrl-C keeps them"


def _model_path(text: str) -> str:
    if Path(text).suffix.lower() not in (".lp", ".mps"):
        raise argparse.ArgumentTypeError(f"must end in .lp or .mps, not {text}")
    return text
