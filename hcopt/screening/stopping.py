"""When a search ends. Each rule says how many more evaluations it allows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Protocol

from hcopt.runtime.clock import Clock


@dataclass
class Tally:
    """What the rules look at. An evaluation is one schedule whose capacity is computed."""

    evaluations: int = 0
    gained_at: int = 0  # the evaluations when the best last grew by enough to matter
    schedules: float = math.inf  # that there are to choose from
    neighbours: int = 0  # of one schedule


class StoppingRule(Protocol):
    is_strict: ClassVar[bool]  # it ends a search at once; the others wait for the end of a round

    def left(self, tally: Tally) -> float: ...


@dataclass(frozen=True)
class MaxEvaluations:
    count: int | None
    is_strict: ClassVar[bool] = True

    def left(self, tally: Tally) -> float:
        return math.inf if self.count is None else max(self.count - tally.evaluations, 0)


@dataclass(frozen=True)
class TimeLimit:
    clock: Clock
    reserve_s: Callable[[], float]  # for work that has to follow
    is_strict: ClassVar[bool] = True

    def left(self, tally: Tally) -> float:
        return 0 if self.clock.expired or self.clock.remaining_s <= self.reserve_s() else math.inf


@dataclass(frozen=True)
class Stalled:
    """No gain for five evaluations a neighbour, within a range, nor for as long as it took to find the best."""

    is_strict: ClassVar[bool] = False

    def left(self, tally: Tally) -> float:
        return tally.gained_at + max(min(max(5 * tally.neighbours, 300), 1500), tally.gained_at) - tally.evaluations


@dataclass(frozen=True)
class Saturated:
    """No gain for ten evaluations a schedule, which ends the search of a small space whatever the limits."""

    is_strict: ClassVar[bool] = False

    def left(self, tally: Tally) -> float:
        return tally.gained_at + 10 * tally.schedules - tally.evaluations


@dataclass(frozen=True)
class FirstOf:
    rules: tuple[StoppingRule, ...]
    tally: Tally = field(default_factory=Tally)

    def left(self, between_rounds: bool = False) -> float:
        return min((rule.left(self.tally) for rule in self.rules if rule.is_strict or between_rounds), default=math.inf)

    @property
    def is_due(self) -> bool:
        return self.left() <= 0

    def also(self, *rules: StoppingRule) -> "FirstOf":
        """With more rules, and the same tally."""
        return replace(self, rules=(*self.rules, *rules))


def descent_limit(tally: Tally, neighbours: int, hopeful: int, is_at_best: bool) -> MaxEvaluations:
    """When a descent gives up. Early on, a jump finds more than the ranker's later choices do."""
    grown = min(tally.evaluations // 25, 48)
    more = grown * max(1, grown // 6) + min(neighbours // 60, 16) if is_at_best else grown
    return MaxEvaluations(tally.evaluations + 1 + min(hopeful, 8) + more)
