"""`hcopt sample`."""

import argparse
from collections import Counter

import hcopt
from hcopt.api.options import SAMPLE_DRAWS
from hcopt.cli.arguments import add_json, add_number, add_study, chosen, study_for
from hcopt.cli.output import print_json, status_line

_MOST_CAUSES = 6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument(
        "--out", metavar="SAMPLE.json", action="append", default=[], help=".json or .html; may be repeated"
    )
    parser.add_argument("--plan", metavar="PLAN.json", help="use its switching in place of the network as built")
    add_number(parser, "draws", default=SAMPLE_DRAWS)
    add_number(parser, "seed", default=0)
    add_number(parser, "threads")
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from hcopt.api.sample import SAMPLE_FORMAT, require_sample_path

    with status_line() as show:
        study = study_for(arguments, *arguments.out)
        for path in arguments.out:
            require_sample_path(path)
        found = hcopt.sample(
            study,
            **chosen(arguments, "draws", "seed", "plan", "threads"),
            progress=lambda done, count: show(f"{done:,} of {count:,} draws; Ctrl-C keeps them"),
        )
        # A page needs a search, which may fail, so the figures go first.
        for path in sorted(arguments.out, key=lambda path: path.lower().endswith(".html")):
            show(f"writing {path}")
            found.save(path)
    if arguments.json:
        print_json(found.to_dict(), SAMPLE_FORMAT)
    else:
        _print(found, arguments.draws)
    return 0


def _print(found: "hcopt.Sample", asked: int) -> None:
    from hcopt.report.text import table
    from hcopt.study.assumptions import study_notes

    count, totals_mw, (low, median, high) = len(found.pv_mw), found.totals_mw, found.percentiles_mw.values()
    switching = "the network as built" if found.plan is None else "the plan's switching"
    print(f"{found.study.name}: half of {count:,} random deployments take {median:.4f} MW or more, with {switching}.")
    if found.interrupted:
        print(f"It was interrupted, so these are the first of {asked:,} draws.")
    print(*found.cautions, "", sep="\n")
    figures = [f"{mw:.4f}" for mw in (min(totals_mw), low, median, high, max(totals_mw))]
    print(*table([("MW", *figures)], ("", "least", "5 %", "50 %", "95 %", "most")), sep="\n")
    faults = (fault or "none" for fault, period in zip(found.faults, found.periods, strict=True) if period is not None)
    for title, causes in (("limit", Counter(found.limits)), ("fault", Counter(faults))):
        if rows := [(cause, f"{100 * draws / count:.1f}") for cause, draws in causes.most_common(_MOST_CAUSES)]:
            print(f"\nThe {title}s that end most draws", *table(rows, (title, "% of draws")), sep="\n")
    for note in study_notes(found.study):
        print(f"note: {note}")
