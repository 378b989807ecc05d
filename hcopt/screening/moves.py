"""The neighbours of a schedule: one branch exchange, made in a run of neighbouring slots."""

from collections.abc import Callable, Iterator

import numpy as np

from hcopt.allocation.schedule import within_limits
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.study import Switching
from hcopt.trees import Graph, exchanges

Scorer = Callable[[int, Ints], Floats]
"""Scores one slot's exchanges, as log-odds of a gain."""

# What is taken from a score:
_PARTIAL_RUN = 0.2  # an exchange for part of the day costs operations, so the whole day's goes first
_SIBLING = 1.0  # times the logarithm of its place among those of its tie, which tend to fail together
_FAILED = 1.5  # for each earlier failure of the same exchange
_TURNING_BACK = 3.0  # for closing an edge that a jump has just opened

_FORGETTING = 0.85  # what is left of a failure after a step
_MOST_SCORED_NODES = 1_500_000  # exchanges times nodes: scoring cannot be stopped, so it must stay well under a second


class Failures:
    """Exchanges that were tried in vain. One step changes little of a large network, so most would fail again."""

    def __init__(self) -> None:
        self._weight: dict[tuple[int, ...], float] = {}

    def add(self, start: Bools, tried: Bools) -> None:
        edges = (*np.flatnonzero((tried & ~start).any(axis=0)), *np.flatnonzero((start & ~tried).any(axis=0)))
        self._weight[edges] = self._weight.get(edges, 0.0) + 1

    def copy(self) -> "Failures":
        copied = Failures()
        copied._weight = dict(self._weight)
        return copied

    def fade(self) -> None:
        self._weight = {edges: weight * _FORGETTING for edges, weight in self._weight.items() if weight > 0.1}

    def weights(self, exchanged: Ints) -> Floats:
        return np.array([self._weight.get(tuple(edges), 0.0) for edges in exchanged.tolist()])


class Neighbourhood:
    """The schedules one exchange away from `topologies` (slots, edges), most promising first, equals at random."""

    def __init__(
        self,
        graph: Graph,
        switching: Switching,
        topologies: Bools,
        scorer: Scorer,
        rng: np.random.Generator,
        failures: Failures | None = None,
        kept_open: Bools | None = None,
    ) -> None:
        self._graph, self._switching, self._topologies = graph, switching, topologies
        self._runs = list(_runs(len(topologies)))
        self._moves = [exchanges(graph, closed) for closed in topologies]
        self._exchanged, by_slot = self._score(scorer, rng)
        promise = np.array([_promise_of_run(by_slot, run) for run in self._runs])
        if failures is not None:
            promise -= _FAILED * failures.weights(self._exchanged)
        if kept_open is not None:
            promise -= _TURNING_BACK * kept_open[self._exchanged[:, 0]]
        run_of, move_of = np.nonzero(~np.isnan(promise))
        promise, luck = promise[run_of, move_of], rng.random(len(run_of))
        by_tie = np.lexsort((luck, -promise, ties := self._exchanged[move_of, 0]))
        promise[by_tie] -= _SIBLING * np.log1p(np.arange(len(ties)) - np.searchsorted(ties[by_tie], ties[by_tie]))
        order = np.lexsort((luck, -promise))
        self._run_of, self._move_of, self._promise = run_of[order], move_of[order], promise[order]

    def __len__(self) -> int:
        return len(self._promise)

    def __iter__(self) -> Iterator[Bools]:
        for index in range(len(self._promise)):
            if (changed := self._changed(self._topologies, index)) is not None:
                yield changed

    def count_above(self, promise: float) -> int:
        return int((self._promise > promise).sum())

    def proposal(self) -> Iterator[Bools]:
        """All the likely gains at once, if there are several whose loops share no edge."""
        combined, count = self._topologies, 0
        taken = np.zeros(len(self._graph.built), bool)
        for index in np.flatnonzero(self._promise > 0).tolist():
            tie = self._exchanged[self._move_of[index], 0]
            loop = np.concatenate([[tie], *(moves[moves[:, 0] == tie, 1] for moves in self._moves)])
            if not taken[loop].any() and (changed := self._changed(combined, index)) is not None:
                combined, count, taken[loop] = changed, count + 1, True
        if count > 1:
            yield combined

    def _changed(self, topologies: Bools, index: int) -> Bools | None:
        changed, run = topologies.copy(), self._runs[self._run_of[index]]
        to_close, to_open = self._exchanged[self._move_of[index]]
        changed[run, to_close], changed[run, to_open] = True, False
        is_free = len(changed) == 1 and self._switching.max_changes is None and self._switching.mode != "fixed"
        return changed if is_free or within_limits(self._switching, self._graph, changed) else None

    def _score(self, scorer: Scorer, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Each pair of edges to close and to open, and its score in each slot; NaN where it is no exchange there."""
        graph, (count, edges) = self._graph, self._topologies.shape
        keys, scores = [], []
        for slot, (closed, moves) in enumerate(zip(self._topologies, self._moves, strict=True)):
            if (most := self._switching.max_changes) is not None:
                added = np.where(closed == graph.built, graph.branch_count, -graph.branch_count)
                moves = moves[graph.changes(closed) + added[moves[:, :2]].sum(axis=1) <= most]
            keys.append(moves[:, 0] * edges + moves[:, 1])
            scores.append(_score_some(scorer, slot, moves, max(_MOST_SCORED_NODES // graph.node_count, 50), rng))
        known, place = np.unique(np.concatenate(keys), return_inverse=True)
        by_slot = np.full((count, len(known)), np.nan)
        by_slot[np.repeat(np.arange(count), [len(key) for key in keys]), place] = np.concatenate(scores)
        return np.column_stack(np.divmod(known, edges)), by_slot


def _score_some(scorer: Scorer, slot: int, moves: Ints, most: int, rng: np.random.Generator) -> Floats:
    """Of too many exchanges a draw is scored, mostly near the ties, and the rest come after those."""
    if len(moves) <= most:
        return scorer(slot, moves) if len(moves) else np.zeros(0)
    place = 1 + np.arange(len(moves)) - np.searchsorted(moves[:, 0], moves[:, 0])
    drawn = np.sort(np.argsort(place * rng.exponential(size=len(moves)))[:most])
    found = scorer(slot, moves[drawn])
    scores = np.full(len(moves), found.min())
    scores[drawn] = found
    return scores


def _promise_of_run(by_slot: Floats, run: Ints) -> Floats:
    """The run's best score, less what its other slots lack of a usual good one there."""
    if len(by_slot) == 1:
        return by_slot[0]
    lack = np.array([(_usual(scores) - scores).clip(0) for scores in by_slot[run]])
    lead = np.take_along_axis(lack, by_slot[run].argmax(axis=0)[None], axis=0)[0]
    return by_slot[run].max(axis=0) - (lack.sum(axis=0) - lead) - _PARTIAL_RUN * (len(run) < len(by_slot))


def _usual(scores: Floats) -> float:
    known = scores[~np.isnan(scores)]
    return float(np.quantile(known, 0.75)) if len(known) else 0.0


def simplifications(graph: Graph, switching: Switching, topologies: Bools) -> Iterator[Bools]:
    """Schedules with less switching: an exchange undone, or a run of slots in the topology of the slot beside it."""
    count = len(topologies)
    for slot, closed in enumerate(topologies):
        for to_close, to_open, _ in exchanges(graph, closed):
            if graph.built[to_close] and not graph.built[to_open]:
                changed = topologies.copy()
                same = (topologies == topologies[slot]).all(axis=1)
                changed[same, to_close], changed[same, to_open] = True, False
                if within_limits(switching, graph, changed):
                    yield changed
    for run in _runs(count):
        for beside in (run[0] - 1, (run[-1] + 1) % count):
            changed = topologies.copy()
            changed[run] = topologies[beside]
            if (changed != topologies).any():
                yield changed


def _runs(count: int) -> Iterator[Ints]:
    """All slots, and each shorter run of neighbours round the day."""
    yield np.arange(count)
    for length in range(count - 1, 0, -1):
        for first in range(count):
            yield (first + np.arange(length)) % count
