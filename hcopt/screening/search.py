"""Iterated local search by branch exchange, and enumeration, over an evaluator's schedules."""

import copy
import itertools
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from hcopt.allocation.controls import VIOLATION_PENALTY_MW
from hcopt.allocation.evaluator import CANDIDATE_NODES, Allocation, Evaluator
from hcopt.allocation.multistart import RESTARTS, multistart
from hcopt.allocation.schedule import operations
from hcopt.numerics.arrays import Bools
from hcopt.ranker import Ranker
from hcopt.screening.moves import Failures, Neighbourhood, simplifications
from hcopt.screening.stopping import FirstOf, MaxEvaluations, StoppingRule, descent_limit
from hcopt.trees import enumerate_trees

# As parts of the capacity: what a switch must earn, and the least gain that is not the solver's noise.
_CHANGE_COST, _OPERATION_COST, _LEAST_GAIN = 2e-5, 4e-5, 2e-5
_TELLING_GAIN = 1e-4  # as a part of the capacity
_SIMPLER_AFTER = 48  # ranked exchanges
_HOPEFUL = -0.5  # the log-odds of a gain above which an exchange is tried even early in a search
_FEW_EVALUATIONS = 500  # with no more than these, a batch that wastes one costs more than an idle thread
_LARGEST_BATCH = 64
_DESCENTS, _EVALUATIONS_A_DESCENT = 8, 12  # the most that go side by side, and what each should have to spend
_SIDESTEPS = 0.5  # the part of the jumps that the ranker guides
_SIDESTEP_PLACE, _SIDESTEP_LOSS = 10, 0.1  # its mean place in the ranker's order, and the most that it may lose
_WORST_JUMP = -0.2 * VIOLATION_PENALTY_MW  # a score; one that breaks its limits by more is slow to evaluate and to mend
_WANDER = 0.01  # the search goes on from a local optimum that is about this much worse than the best

Progress = Callable[[float, int], None]
"""Is told the best capacity so far, in MW, and the evaluations so far."""


class ExchangeSearch:
    """How many descents and evaluations go side by side does not depend on the threads, so neither does the result."""

    def __init__(
        self,
        evaluator: Evaluator,
        start: Allocation,
        ranker: Ranker,
        stop: FirstOf,
        rng: np.random.Generator,
        pool: Executor,
        threads: int,
        progress: Progress,
    ) -> None:
        self.evaluator, self.best = evaluator, start
        self._home, self._failures = start, Failures()
        self.gained_at = stop.tally.evaluations  # when the best last grew by enough to matter
        self._return_at = 0  # evaluations
        self._least_batch = 1 if stop.tally.evaluations + stop.left() <= _FEW_EVALUATIONS else 2
        self._last_ranked: tuple[Allocation, Neighbourhood] | None = None
        self._ranker, self._stop, self._tally, self._rng = ranker, stop, stop.tally, rng
        self._map: Callable[..., Iterable[Any]] = pool.map
        self._threads, self._progress = threads, progress
        self._graph, self._switching = evaluator.system.grid.graph, evaluator.system.study.switching
        self._beaten: MutableMapping[bytes, float] = {_key(start.topologies): -np.inf}  # no use for a higher cutoff
        self._newly_beaten: dict[bytes, float] = {}  # by a fork

    def step(self) -> None:
        """A descent from the best, at first and then ever more rarely, or else some from jumps."""
        if self._tally.evaluations >= self._return_at:
            self._move_home(self._descend(self.best))
            self._return_at = 2 * self._tally.evaluations + 10
            return
        spendable = min(self._tally.evaluations, self._stop.left())
        count = int(np.clip(spendable // (2 * _EVALUATIONS_A_DESCENT), 1, _DESCENTS))
        starts = [self._sidestep() if self._rng.random() < _SIDESTEPS else self._jump() for _ in range(count)]
        if count == 1:
            self._move_home(self._descend_from(*starts[0]))
            return
        forks, began_at = [self._fork(count) for _ in starts], self._tally.evaluations
        ends = list(self._map(lambda fork, start: fork._descend_from(*start), forks, starts))
        for fork, end in zip(forks, ends, strict=True):
            self._tally.evaluations += fork._tally.evaluations - began_at
            self._beaten.update(fork._newly_beaten)
            if self.value(fork.best) > self.value(self.best):
                self._note_gain(fork.best)
                self.best = fork.best
            self._move_home(end)
        self._progress(max(self.best.score, 0.0), self._tally.evaluations)

    def enumerate(self) -> bool:
        """Evaluate every topology, each for the whole day; True unless it was stopped."""
        slots = self.evaluator.slot_count
        for batch in enumerate_trees(self._graph, self._switching.max_changes, 8 * _LARGEST_BATCH):
            schedules = self._unbeaten((np.tile(closed, (slots, 1)) for closed in batch), self.best)
            for first in range(0, len(wanted := list(schedules)), 2 * _LARGEST_BATCH):
                if self._stop.is_due:
                    return False
                self._take(self._best_of(wanted[first : first + 2 * _LARGEST_BATCH], self.best, near=False))
        return not self._stop.is_due

    def simplify(self) -> None:
        """Undo whatever switching the best does not need."""
        while found := self._first_better(
            simplifications(self._graph, self._switching, self.best.topologies), self.best
        ):
            self._take(found)

    def polish(self) -> None:
        """Look for other local optima of the best one's split, where that is cheap: its restorations are settled."""
        if self.best.complete:
            self.best = multistart(self.evaluator, self.best, self._rng, RESTARTS)

    def value(self, allocation: Allocation) -> float:
        """Of two equal capacities, the one with less switching is worth more."""
        return allocation.score - self._switching_cost(allocation.topologies) * _scale(allocation)

    def _descend(self, current: Allocation, kept_open: Bools | None = None) -> Allocation:
        while not self._stop.is_due:
            leads = self.value(current) >= self.value(self.best)
            simpler = simplifications(self._graph, self._switching, current.topologies) if leads else ()
            neighbourhood = self._neighbourhood(current, kept_open)
            ranked = itertools.chain(neighbourhood.proposal(), neighbourhood)
            schedules = itertools.chain(itertools.islice(ranked, _SIMPLER_AFTER), simpler, ranked)
            give_up = descent_limit(self._tally, len(neighbourhood), neighbourhood.count_above(_HOPEFUL), leads)
            if (found := self._first_better(schedules, current, give_up)) is None:
                break
            self._failures.fade()
            current, kept_open = self._take(found), None
        return self._take(current)

    def _take(self, found: Allocation | None) -> Allocation:
        if found is None:
            return self.best
        self._beaten[_key(found.topologies)] = -np.inf
        if self.value(found) > self.value(self.best):
            self._note_gain(found)
            found = self.best = multistart(self.evaluator, found, self._rng, restarts=0 if found.complete else 1)
        return found

    def _note_gain(self, found: Allocation) -> None:
        if found.score > self.best.score + _TELLING_GAIN * _scale(self.best):
            self.gained_at = self._tally.evaluations

    def _neighbourhood(self, current: Allocation, kept_open: Bools | None = None) -> Neighbourhood:
        situation = self.evaluator.situation(current, self._threads)
        return Neighbourhood(
            self._graph,
            self._switching,
            current.topologies,
            lambda slot, moves: self._ranker.score(situation, slot, moves),
            self._rng,
            self._failures,
            kept_open,
        )

    def _descend_from(self, topologies: Bools, cutoff: float) -> Allocation | None:
        """From a jump, which may not be undone at once."""
        home = self._home
        self._tally.evaluations += 1
        start = self._evaluate(topologies, cutoff, home)
        return start and self._descend(start, (home.topologies & ~topologies).max(axis=0))

    def _move_home(self, found: Allocation | None) -> None:
        if found is None:
            return
        if self.value(found) > self.value(self.best) - _WANDER * abs(self.best.score) * self._rng.exponential():
            self._home = found
        elif self._rng.random() < 0.2:
            self._home = self.best

    def _fork(self, count: int) -> "ExchangeSearch":
        """For one of `count` descents on threads of their own. It sees nothing that the others find."""
        fork, tally = copy.copy(self), replace(self._tally)
        most = None if self._stop.left() == np.inf else tally.evaluations + int(self._stop.left()) // count
        fork._tally, fork._stop = tally, replace(self._stop, tally=tally).also(MaxEvaluations(most))
        fork._rng, fork._failures, fork._newly_beaten = self._rng.spawn(1)[0], self._failures.copy(), {}
        fork._beaten = ChainMap(fork._newly_beaten, self._beaten)
        fork._map, fork._threads, fork._least_batch, fork._progress = map, 1, 1, lambda *_: None
        return fork

    def _sidestep(self) -> tuple[Bools, float]:
        """One of the exchanges from home that the ranker likes, though it does not gain: it may lead to a gain."""
        if self._last_ranked is None or self._last_ranked[0] is not self._home:
            self._last_ranked = self._home, self._neighbourhood(self._home)
        fresh = (each for each in self._last_ranked[1] if self._beaten.get(_key(each), np.inf) > -np.inf)
        topologies = next(itertools.islice(fresh, self._rng.geometric(1 / _SIDESTEP_PLACE) - 1, None), None)
        if topologies is None:
            return self._jump()
        return self._visit(topologies, self._home.score - _SIDESTEP_LOSS * _scale(self._home))

    def _jump(self) -> tuple[Bools, float]:
        """A few random exchanges from home. Some undo an earlier one, which frees it where changes are limited."""
        rng, topologies = self._rng, self._home.topologies
        for _ in range(rng.geometric(0.5)):
            undone = list(simplifications(self._graph, self._switching, topologies)) if rng.random() < 0.4 else []
            if undone:
                topologies = undone[rng.integers(len(undone))]
            else:
                anywhere = Neighbourhood(
                    self._graph, self._switching, topologies, lambda _, moves: np.zeros(len(moves)), rng
                )
                topologies = next(iter(anywhere), topologies)
        return self._visit(topologies, min(_WORST_JUMP, 2 * self._home.score))

    def _visit(self, topologies: Bools, cutoff: float) -> tuple[Bools, float]:
        self._beaten[_key(topologies)] = -np.inf
        return topologies, cutoff

    def _first_better(self, schedules: Iterable[Bools], current: Allocation, *rules: StoppingRule) -> Allocation | None:
        """Try ever larger batches, and give the best of the first that beats `current`."""
        fresh, tried, stop = self._unbeaten(schedules, current), 0, self._stop.also(*rules)
        while not stop.is_due:
            batch = list(itertools.islice(fresh, min(max(self._least_batch, tried // 8 * 2), _LARGEST_BATCH)))
            if not batch:
                break
            if (found := self._best_of(batch, current)) is not None:
                return found
            tried += len(batch)
            for topologies in batch:
                self._failures.add(current.topologies, topologies)
        return None

    def _unbeaten(self, schedules: Iterable[Bools], current: Allocation) -> Iterator[Bools]:
        value = self.value(current)
        for topologies in schedules:
            if self._beaten.get(key := _key(topologies), np.inf) > value:
                self._beaten[key] = value
                yield topologies

    def _best_of(self, batch: list[Bools], current: Allocation, near: bool = True) -> Allocation | None:
        needed = self.value(current) + _LEAST_GAIN * _scale(current)
        batch = batch[: int(min(len(batch), self._stop.left()))]
        cutoffs = [needed + self._switching_cost(topologies) * _scale(current) for topologies in batch]

        def evaluate(indices: range) -> list[Allocation | None]:
            return [self._evaluate(batch[index], cutoffs[index], current, near) for index in indices]

        share = max(1, len(batch) // 8)
        tasks = [range(first, min(first + share, len(batch))) for first in range(0, len(batch), share)]
        found = [allocation for part in self._map(evaluate, tasks) for allocation in part if allocation]
        self._tally.evaluations += len(batch)
        best = max(found, key=self.value, default=None)
        for allocation in found:
            self._beaten[_key(allocation.topologies)] = self.value(allocation)
        self._progress(max(self.best.score, best.score if best else 0.0, 0.0), self._tally.evaluations)
        return best

    def _evaluate(self, topologies: Bools, cutoff: float, start: Allocation, near: bool = True) -> Allocation | None:
        within = self.evaluator.near(topologies, start) if near else None
        return self.evaluator.evaluate(topologies, start.outcome, cutoff, CANDIDATE_NODES, within=within)

    def _switching_cost(self, topologies: Bools) -> float:
        cost = _CHANGE_COST * float(self._graph.changes(topologies).sum()) / len(topologies)
        if len(topologies) > 1:
            cost += _OPERATION_COST * float(operations(topologies) @ self._graph.branch_count)
        return cost


def _scale(allocation: Allocation) -> float:
    return max(abs(allocation.score), 0.01)


def _key(topologies: Bools) -> bytes:
    return np.packbits(topologies).tobytes()
