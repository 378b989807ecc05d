"""`hcopt verify`."""

import argparse
import dataclasses

import hcopt
from hcopt.cli.arguments import add_json, add_number, add_study
from hcopt.cli.output import print_json, status_line

_MOST_LINES = 30
_MOST_FAULTS = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument("plan", help="a plan (.json)")
    parser.add_argument("--all", action="store_true", help="replay every period of a horizon longer than a day")
    add_number(parser, "seed", "for the sample of periods", default=0)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    with status_line() as show:
        found = hcopt.verify(
            arguments.study,
            arguments.plan,
            all_periods=arguments.all,
            seed=arguments.seed,
            progress=lambda done, count: show(f"replayed {done:,} of {count:,} states"),
        )
    if arguments.json:
        print_json({"holds": found.holds, "complete": found.complete, **dataclasses.asdict(found)})
    else:
        _print_verdict(found, arguments.seed)
    return int(not found.holds)


def _print_verdict(found: "hcopt.Verification", seed: int) -> None:
    verdict = "holds" if found.complete else "holds where it was replayed"
    if found.tolerated_states:
        verdict += f", with existing violations tolerated in {_states(found.tolerated_states)}"
    if found.unjudged:
        verdict += f", but {_states(len(found.unjudged))} could not be judged"
    print(f"The plan of {found.total_mw:.4f} MW {verdict if found.holds else 'does not hold'}.")
    for breach in found.broken[:_MOST_LINES]:
        print(f"  {breach}")
    if len(found.broken) > _MOST_LINES:
        print(f"  ... and {len(found.broken) - _MOST_LINES:,} more; --json lists them all")
    print(f"States replayed through {found.power_flow}: {found.states:,}.")
    if faults := list(dict.fromkeys(str(fault) for _, fault in found.unjudged)):
        more = f" and {len(faults) - _MOST_FAULTS:,} more" if len(faults) > _MOST_FAULTS else ""
        print(
            f"Could not be judged: {_states(len(found.unjudged))}, after a fault on {', '.join(faults[:_MOST_FAULTS])}"
            f"{more}. They have no power flow solution as built, so only high voltage counts in them."
        )
    if not found.complete:
        print(
            f"They are from {len(found.replayed_periods)} of {found.periods:,} periods: those that hcopt finds nearest "
            f"their limits, and a sample with seed {seed}. --all replays every one."
        )


def _states(count: int) -> str:
    return "1 state" if count == 1 else f"{count:,} states"
