"""What a plan closes and opens, and when."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hcopt.study import Plan
from hcopt.study.feeder_study import AnyStudy

_MOST_RUNS = 3


class Change(NamedTuple):
    closes: list[str]
    opens: list[str]


def from_as_built(study: AnyStudy, plan: Plan) -> Change:
    """To the first period's topology."""
    built = [name for name in study.network.open_as_built if name in study.switching.branches]
    return _change(built, plan.periods[0].open)


def schedule(study: AnyStudy, plan: Plan) -> dict[int, Change]:
    """By the period that begins with it. Where the day repeats, the first period follows the last."""
    periods = range(0 if study.horizon.repeats else 1, len(plan.periods))
    changes = {index: _change(plan.periods[index - 1].open, plan.periods[index].open) for index in periods}
    return {index: change for index, change in changes.items() if any(change)}


def at_switches(switches: Mapping[str, Sequence[str]], branch: str, words: str) -> str:
    """The `words` for a branch, with those of the file's `switches` that operate it. A coupler is its own switch."""
    if not (own := " and ".join(switches.get(branch, ()))):
        return words
    return own if branch.startswith("switch") else f"{words} at {own}"


def periods_words(study: AnyStudy, runs: Sequence[Sequence[int]]) -> str:
    """Of runs of periods, each given by its first and its last."""
    labels = study.horizon.labels
    if list(runs[0]) == [0, len(labels) - 1]:
        return "all"
    words = (
        labels[first] if first == last else f"{labels[first]} to {labels[last]}" for first, last in runs[:_MOST_RUNS]
    )
    return ", ".join(words) + (f" and {len(runs) - _MOST_RUNS} more times" if len(runs) > _MOST_RUNS else "")


def _change(before: Sequence[str], after: Sequence[str]) -> Change:
    moved = set(before) ^ set(after)
    return Change([name for name in before if name in moved], [name for name in after if name in moved])
