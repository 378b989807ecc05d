"""The screen: search topologies on a few critical periods, and realise the best on all of them."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from hcopt.arrays import Bools, Floats, Ints
from hcopt.clock import Clock
from hcopt.jit import thread_count
from hcopt.ranker import HeuristicRanker, Ranker
from hcopt.screening.as_built import even_share, first_critical_periods
from hcopt.screening.controls import FULL_TRUST, Resources, Trust
from hcopt.screening.evaluator import Allocation, Evaluator
from hcopt.screening.realise import realise
from hcopt.screening.refine import refine
from hcopt.screening.schedule import daily_operations, slots_of
from hcopt.screening.search import Budget, Search
from hcopt.states import Operation, System
from hcopt.trees import count_trees_within, enumerate_trees, sample_trees

Progress = Callable[[float, int], None]
"""Is told the best capacity so far, in MW, and the evaluations so far."""

_STALL_EVALUATIONS = 1500  # without a gain; they end a screen that has no limit
_DEFAULT_LIMIT_S = 120.0
_FEW_TREES = 3000  # are always enumerated
_MOST_TREES = 300_000
_MOST_BINDING_PERIODS = 6
_AGREES = 1e-3  # the critical periods stand for the horizon if the capacities differ by less than this part
_EQUAL = 2e-5
_TRUST = FULL_TRUST, Trust(1.0, 0.3), Trust(1.0, 0.0), Trust(0.0, 0.0)  # after each lead whose energy did not last


@dataclass(frozen=True, eq=False)
class Screened:
    operation: Operation
    as_built_mw: float | None  # the best found with no switching; None if that has no plan
    evaluations: int
    exhaustive: bool  # every topology was evaluated
    critical_periods: Ints
    resources: Resources


def find_plan(
    system: System,
    clock: Clock,
    ranker: Ranker | None,
    max_evaluations: int | None = None,
    threads: int | None = None,
    seed: int = 0,
    starts: Sequence[Operation] = (),
    progress: Progress | None = None,
    until_stalled: bool = False,
) -> Screened:
    """The best plan that is found within the limits. It is no worse than any of `starts`, which must hold.

    With `until_stalled` it also ends when it has long found nothing better. So it does with no limit at all, or else
    after two minutes. With no `ranker` it only enumerates, for as long as it may.
    """
    budget = Budget(clock, math.inf if max_evaluations is None else max_evaluations)
    if progress is not None:
        budget.on_batch = lambda best_mw: progress(max(best_mw, 0.0), budget.evaluations)
    if max_evaluations is None and clock.remaining_s == math.inf:
        clock.limit_s, until_stalled = clock.elapsed_s + _DEFAULT_LIMIT_S, True
    workers = thread_count(threads)
    with clock.running(), ThreadPoolExecutor(workers) as pool:
        planner = _Planner(system, ranker, budget, pool, workers, np.random.default_rng(seed))
        as_built_mw = planner.plan_as_built()
        for start in starts:
            planner.start_from(start)
        exhaustive = planner.search(until_stalled) if ranker else planner.enumerate()
        operation = planner.best or even_share(system, planner.resources.caps_mw, clock, workers)
    periods = planner.evaluator.periods
    return Screened(operation, as_built_mw, budget.evaluations, exhaustive, periods, planner.resources)


class _Planner:
    def __init__(
        self,
        system: System,
        ranker: Ranker | None,
        budget: Budget,
        pool: Executor,
        threads: int,
        rng: np.random.Generator,
    ) -> None:
        self.system, self.resources = system, Resources(system)
        self.ranker, self.budget, self.pool, self.threads, self.rng = ranker, budget, pool, threads, rng
        self.clock = budget.clock
        self.best: Operation | None = None
        self.lead: Allocation | None = None  # the best on the critical periods
        self._floor_mw = 0.0  # what a start has reached: no saving in switching may go below it
        self.evaluator = self._evaluator_for(first_critical_periods(system), FULL_TRUST)

    def plan_as_built(self) -> float | None:
        self.budget.evaluations += 1
        self._lead_with(np.tile(self.system.grid.graph.built, (self.evaluator.slot_count, 1)))
        self._realise_lead()
        return None if self.best is None else self.best.total_mw

    def start_from(self, start: Operation) -> None:
        self._floor_mw = max(self._floor_mw, start.total_mw)
        self._keep(start)
        self.budget.evaluations += 1
        _, first_of_slot = np.unique(self.evaluator.slot, return_index=True)
        found = self.evaluator.evaluate(start.topologies[start.slot[self.evaluator.periods[first_of_slot]]])
        if found is not None and (self.lead is None or found.score > self.lead.score):
            self.lead = found
            self._realise_lead()

    def search(self, until_stalled: bool) -> bool:
        """Search in ever longer rounds, realising the lead after each. True if every topology was evaluated."""
        switching, budget = self.system.study.switching, self.budget
        trees = (
            1
            if switching.mode == "fixed"
            else count_trees_within(self.system.grid.graph, switching.max_changes, _MOST_TREES)
        )
        search, exhaustive, last_gain = None, trees == 1, budget.evaluations
        began_s = self.clock.elapsed_s
        while trees > 1 and not budget.spent and (lead := self.lead or self._any_start()) is not None:
            if search is None or search.evaluator is not self.evaluator:
                search, exhaustive = self._search_from(lead), False
            elif exhaustive or budget.evaluations - last_gain > self._patience(trees, last_gain, until_stalled):
                break
            elif self._can_enumerate(trees, until_stalled, self.clock.elapsed_s - began_s):
                exhaustive = search.enumerate()
            round_end = budget.evaluations * 3 // 2 + 50
            while not exhaustive and not budget.spent and budget.evaluations < round_end:
                search.step()
            search.simplify()
            if search.best is not lead:
                self.lead, last_gain = search.best, budget.evaluations
                self._realise_lead()
        return exhaustive and (search is None or search.evaluator is self.evaluator)

    def enumerate(self) -> bool:
        if self.lead is None or self.system.study.switching.mode == "fixed":
            return self.lead is not None
        search = self._search_from(self.lead)
        exhaustive = search.enumerate()
        self.lead = search.best
        self._realise_lead()
        return exhaustive and search.evaluator is self.evaluator and self.evaluator.slot_count == 1

    def _search_from(self, lead: Allocation) -> Search:
        return Search(self.evaluator, lead, self.ranker or HeuristicRanker(), self.budget, self.pool, self.rng)

    def _patience(self, trees: float, last_gain: int, until_stalled: bool) -> float:
        """Evaluations without a gain after which a search gives up: in a small space soon, whatever the limits."""
        many_times_over = 10 * min(trees, 1e9) ** min(self.evaluator.slot_count, 4)
        return min(many_times_over, max(_STALL_EVALUATIONS, last_gain)) if until_stalled else many_times_over

    def _can_enumerate(self, trees: float, until_stalled: bool, searched_s: float) -> bool:
        budget = self.budget
        if self.evaluator.slot_count > 1 or trees > budget.most_evaluations - budget.evaluations:
            return False
        if trees <= _FEW_TREES or until_stalled:
            return trees <= _FEW_TREES
        if budget.evaluations < min(trees / 5, 10_000):  # a good cutoff first, which makes most trees cheap
            return False
        # With an evaluation budget the clock must not steer, or the result would not repeat.
        return budget.most_evaluations < math.inf or trees * searched_s / budget.evaluations < self.clock.remaining_s

    def _any_start(self) -> Allocation | None:
        """As built some state has no power flow at all: look for a topology in which each has."""
        graph, switching = self.system.grid.graph, self.system.study.switching
        candidates = next(enumerate_trees(graph, switching.max_changes, _FEW_TREES))
        if switching.max_changes is None and len(candidates) == _FEW_TREES:
            candidates = sample_trees(graph, _FEW_TREES // 10, self.rng)
        for closed in candidates:
            if self.budget.spent or self.lead is not None:
                break
            self.budget.evaluations += 1
            self._lead_with(np.tile(closed, (self.evaluator.slot_count, 1)))
        self._realise_lead()
        return self.lead

    def _lead_with(self, topologies: Bools) -> None:
        found = self.evaluator.evaluate(topologies)
        self.lead = None if found is None else refine(self.evaluator, found, self.rng, restarts=6)

    def _realise_lead(self) -> None:
        """Make the lead a plan. Where the critical periods have misjudged it, add to them and do it again."""
        while self.lead is not None and self.evaluator.holds(self.lead):
            began_s = self.clock.elapsed_s
            realised = realise(self.resources, self.evaluator, self.lead, self.clock, self.threads)
            self.clock.reserve_s = max(self.clock.reserve_s, 1.5 * (self.clock.elapsed_s - began_s))
            if realised.operation is not None:
                self._keep(realised.operation)
                enough = len(self.evaluator.periods) >= _MOST_BINDING_PERIODS
                if enough or realised.operation.total_mw >= self.lead.score * (1 - _AGREES):
                    return
            if self.clock.expired or not self._learn_from(realised.blame, self.lead, failed=realised.operation is None):
                return

    def _learn_from(self, blame: Floats, lead: Allocation, failed: bool) -> bool:
        """Change the evaluator so that it sees what went wrong with the lead; False if no change would help."""
        old, unseen = self.evaluator, blame.copy()
        unseen[old.periods] = 0.0
        if unseen.max() > 0:
            self._look_at(np.union1d(old.periods, [unseen.argmax()]), old.trust, lead)
            is_news = self.lead is not None and self.lead.score < lead.score * (1 - _AGREES)
            if is_news or (failed and not self._lacks_energy(old, lead)):
                return True
            self.evaluator, self.lead = old, lead  # one more period would only slow the search
        if not failed or not self.resources.stores_energy or old.trust == _TRUST[-1]:
            return False
        self._look_at(old.periods, _TRUST[_TRUST.index(old.trust) + 1], lead)
        return True

    def _lacks_energy(self, evaluator: Evaluator, lead: Allocation) -> bool:
        """Whether the lead counts on stored energy to feed the network, which may not last."""
        parts, settings = self.resources.parts, evaluator.settings(lead)
        return bool(settings[:, parts.discharge].any() or settings[:, parts.station_less].any())

    def _look_at(self, periods: Ints, trust: Trust, lead: Allocation) -> None:
        """Go over to other critical periods. Each slot takes the topology of the nearest earlier one that there was."""
        old, clock_hours = self.evaluator, self.system.study.horizon.clock_hours
        self.evaluator = self._evaluator_for(periods, trust)
        old_hours = np.unique(clock_hours[old.periods])[: old.slot_count]
        new_hours = np.unique(clock_hours[periods])[: self.evaluator.slot_count]
        self._lead_with(lead.topologies[np.searchsorted(old_hours, new_hours, side="right") - 1])

    def _evaluator_for(self, periods: Ints, trust: Trust) -> Evaluator:
        study = self.system.study
        return Evaluator(
            self.resources, periods, slots_of(study.switching, study.horizon, periods), self.clock.stop, trust
        )

    def _keep(self, found: Operation) -> None:
        def rank(operation: Operation) -> tuple[int, int]:
            by_day = daily_operations(self.system.study.horizon, operation.topologies, operation.slot)
            return by_day.sum(), self.system.grid.graph.changes(operation.topologies[np.unique(operation.slot)]).max()

        best_mw = -math.inf if self.best is None else self.best.total_mw
        is_better = found.total_mw > best_mw * (1 + _EQUAL) or best_mw < self._floor_mw
        is_equal = found.total_mw >= max(best_mw * (1 - _EQUAL), self._floor_mw)
        if self.best is None or is_better or (is_equal and rank(found) < rank(self.best)):
            self.best = found
