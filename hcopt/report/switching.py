"""What a plan closes and opens, and when."""

from collections.abc import Sequence
from typing import NamedTuple

from hcopt.study import Plan, Study


class Change(NamedTuple):
    closes: list[str]
    opens: list[str]


def from_as_built(study: Study, plan: Plan) -> Change:
    """To the first period's topology."""
    built = [name for name in study.network.open_as_built if name in study.switching.branches]
    return _change(built, plan.periods[0].open)


def schedule(study: Study, plan: Plan) -> dict[int, Change]:
    """By the period that begins with it. Where the day repeats, the first period follows the last."""
    periods = range(0 if study.horizon.repeats else 1, len(plan.periods))
    changes = {index: _change(plan.periods[index - 1].open, plan.periods[index].open) for index in periods}
    return {index: change for index, change in changes.items() if any(change)}


def _change(before: Sequence[str], after: Sequence[str]) -> Change:
    moved = set(before) ^ set(after)
    return Change([name for name in before if name in moved], [name for name in after if name in moved])
