"""The search over a feeder's topologies: branch exchanges, always from the best that has any left."""

import heapq
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hcopt.errors import NoPlanError, refusal
from hcopt.numerics.arrays import Bools, Floats
from hcopt.runtime.clock import Clock
from hcopt.screening.phases.allocate import FeederAllocation, FeederAllocator
from hcopt.screening.phases.lowering import MOST_MW
from hcopt.screening.phases.trees import FeederTrees
from hcopt.screening.stopping import FirstOf, MaxEvaluations, Stalled, TimeLimit
from hcopt.states.phases.check import Checker
from hcopt.states.phases.outages import Opened
from hcopt.trees import exchanged, exchanges

_LEAST_GAIN = 1e-4  # of the total, for which a switch is worth moving
_MOST_DEAD_ENDS = 20_000  # trees in a row that leave a phase unfed


class FeederSearch(NamedTuple):
    best: FeederAllocation
    as_built_mw: float | None
    evaluations: int
    exhaustive: bool


def search_topologies(
    checker: Checker,
    clock: Clock,
    max_evaluations: int | None,
    may_stall: bool,
    seed: int,
    starts: Sequence[tuple[Opened, Floats]] = (),
    progress: Callable[[float, int], None] | None = None,
) -> FeederSearch:
    """The result is no worse than any of `starts` that holds. Raises `NoPlanError` if nothing is found to hold."""
    system, study, allocator = checker.system, checker.system.study, FeederAllocator(checker, clock)
    stop = FirstOf((MaxEvaluations(max_evaluations), TimeLimit(clock, lambda: 0.0))).also(*[Stalled()] * may_stall)
    frontier = _Neighbourhoods(FeederTrees(system), system.study.switching.max_changes, seed)
    nothing = np.zeros(len(study.sites))
    best = as_built = allocator.allocate(system.switching.built, nothing, None)
    frontier.add(frontier.topologies.graph.built, best)
    for opened, plant_mw in starts:
        if best is None or plant_mw.sum() > best.total_mw:
            verdict = checker.check(opened, plant_mw, system.distinct_periods)
            best = FeederAllocation(opened, plant_mw, verdict) if verdict.holds else best
            found = allocator.allocate(opened, plant_mw, best.total_mw) if best else None
            best = found if found and found.verdict else best
            frontier.add(frontier.topologies.closed(opened), best)
    is_exhausted = study.switching.mode == "fixed"
    while not is_exhausted and stop.left(between_rounds=True) > 0:
        if progress:
            progress(best.total_mw if best else 0.0, stop.tally.evaluations)
        if (following := frontier.pop()) is None:
            is_exhausted = frontier.is_empty
            break
        closed, start = following
        least_mw = best.total_mw * (1 + _LEAST_GAIN) if best else None
        found = allocator.allocate(frontier.topologies.opened(closed), start.plant_mw if start else nothing, least_mw)
        stop.tally.evaluations, stop.tally.neighbours = stop.tally.evaluations + 1, frontier.neighbours
        frontier.add(closed, found)
        if found and found.verdict:
            best, stop.tally.gained_at = found, stop.tally.evaluations
    if best is None:
        cause = f": as built, {checker.describe_failure(allocator.failure)}" if allocator.failure else ""
        raise NoPlanError(f"{study.name}: no plan that keeps the limits was found{cause}")
    if best.plant_mw.max(initial=0.0) >= MOST_MW:
        raise refusal(study.name, "pv.sites", "nothing limits the new PV: give a period sun, or each site a cap")
    is_whole = is_exhausted and not clock.expired
    return FeederSearch(best, as_built.total_mw if as_built else None, stop.tally.evaluations, is_whole)


class _Neighbourhoods:
    def __init__(self, topologies: FeederTrees, max_changes: int | None, seed: int) -> None:
        self.topologies, self.max_changes, self.rng = topologies, max_changes, np.random.default_rng(seed)
        self.neighbours = 0
        self._seen: set[bytes] = set()
        self._order = itertools.count()
        self._heap: list[tuple[float, int, Iterator[Bools], FeederAllocation | None]] = []

    @property
    def is_empty(self) -> bool:
        return not self._heap

    def add(self, closed: Bools, found: FeederAllocation | None, rank: float = 1.0) -> None:
        self._seen.add(closed.tobytes())
        heapq.heappush(self._heap, (-found.total_mw if found else rank, next(self._order), self._around(closed), found))

    def pop(self) -> tuple[Bools, FeederAllocation | None] | None:
        """A new topology that feeds every phase, and the allocation of its neighbour."""
        dead_ends = 0
        while self._heap and dead_ends < _MOST_DEAD_ENDS:
            *_, neighbours, found = self._heap[0]
            if (closed := next(neighbours, None)) is None:
                heapq.heappop(self._heap)
            elif self.topologies.switching.feeds_every_phase(self.topologies.opened(closed)):
                return closed, found
            else:  # it may be the only way to one that does
                self.add(closed, None, rank=2.0)
                dead_ends += 1
        return None

    def _around(self, closed: Bools) -> Iterator[Bools]:
        """Those that move an open point least come first, as they are the likeliest to hold."""
        graph = self.topologies.graph
        moves = exchanges(graph, closed)
        self.neighbours = len(moves)
        from_tie = np.arange(len(moves)) - np.searchsorted(moves[:, 0], moves[:, 0])
        for to_close, to_open, _ in moves[np.argsort((1 + from_tie) * self.rng.lognormal(0, 1, len(moves)))]:
            other = exchanged(closed, to_close, to_open)
            if other.tobytes() not in self._seen and (
                self.max_changes is None or graph.changes(other) <= self.max_changes
            ):
                yield other
