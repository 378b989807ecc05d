"""The screen: search topologies on a few critical periods, and realise the best on all of them."""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from threadpoolctl import ThreadpoolController

from hcopt.allocation.controls import Resources
from hcopt.allocation.evaluator import Allocation
from hcopt.kernels.jit import thread_count
from hcopt.numerics.arrays import Bools, Ints
from hcopt.ranker import HeuristicRanker, Ranker
from hcopt.runtime.clock import Clock
from hcopt.screening.as_built import even_share, require_true_zero
from hcopt.screening.incumbent import Incumbent
from hcopt.screening.search import Budget, ExchangeSearch
from hcopt.states import Operation, System
from hcopt.trees import count_trees_within, enumerate_trees, exchanges, sample_trees

Progress = Callable[[float, int], None]
"""Is told the best capacity so far, in MW, and the evaluations so far."""

Proposer = Callable[[Resources, Ints, Operation, Clock, int], tuple[Operation, int]]
"""Looks at all topologies, given the critical periods, the best plan, a clock and threads. Gives a plan that is no
worse, and the evaluations that it made."""

# Evaluations without a gain end a screen that has no limit: so many for each neighbour of a schedule, within a range.
_STALL_PER_NEIGHBOUR, _STALL_RANGE = 5, (300, 1500)
_DEFAULT_LIMIT_S = 120.0
_LEAST_PROPOSING_S = 8.0
_FEW_TREES = 3000  # are always enumerated
_MOST_TREES = 300_000

_native_pools = functools.cache(ThreadpoolController)  # finding them takes as long as a small screen


@dataclass(frozen=True, eq=False)
class Screened:
    operation: Operation
    as_built_mw: float | None  # the best found with no switching; None if that has no plan
    evaluations: int
    exhaustive: bool  # every topology was evaluated
    critical_periods: Ints
    resources: Resources
    is_rough: bool = False  # the search was stopped before its first plan, so the split among the sites is a guess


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
    proposer: Proposer | None = None,
) -> Screened:
    """The best plan that is found within the limits. It is no worse than any of `starts`, which must hold.

    With `until_stalled` it also ends when it has long found nothing better. So it does with no limit at all, or else
    after two minutes. With no `ranker` it only enumerates, for as long as it may. A `proposer` gets its turn when
    the search first stalls.
    """
    workers = thread_count(threads)
    budget = Budget(clock, workers, math.inf if max_evaluations is None else max_evaluations)
    if progress is not None:
        budget.on_batch = lambda best_mw: progress(max(best_mw, 0.0), budget.evaluations)
    if max_evaluations is None and clock.remaining_s == math.inf:
        clock.limit_s, until_stalled = clock.elapsed_s + _DEFAULT_LIMIT_S, True
    # The ranker's products are small, and the idle threads of BLAS would spin on the cores that the search needs.
    with clock.running(), _native_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(workers) as pool:
        incumbent = Incumbent(system, clock, workers, np.random.default_rng(seed))
        planner = _Planner(incumbent, ranker, budget, pool)
        as_built_mw = planner.plan_as_built()
        for start in starts:
            planner.start_from(start)
        exhaustive = planner.search(until_stalled or proposer is not None) if ranker else planner.enumerate()
        if proposer is not None and not exhaustive and (planner.take_proposal(proposer) or not until_stalled):
            exhaustive = planner.search(until_stalled)
        resources, operation = incumbent.resources, incumbent.best
        if operation is None:
            operation = even_share(system, resources.steps_mw, resources.caps_mw, clock, workers)
            as_built_mw, exhaustive = operation.total_mw, False
        require_true_zero(system, operation, resources.caps_mw, workers)
    periods, is_rough = incumbent.evaluator.periods, incumbent.best is None
    return Screened(operation, as_built_mw, budget.evaluations, exhaustive, periods, resources, is_rough)


class _Planner:
    """Spends the budget: on a search or on enumeration, and for how long."""

    def __init__(self, incumbent: Incumbent, ranker: Ranker | None, budget: Budget, pool: Executor) -> None:
        self.incumbent, self.ranker, self.budget, self.pool = incumbent, ranker, budget, pool
        self.system, self.clock, self.rng = incumbent.system, incumbent.clock, incumbent.rng

    def plan_as_built(self) -> float | None:
        self.budget.evaluations += 1
        self.incumbent.begin()
        self._extend_lead()
        return None if self.incumbent.best is None else self.incumbent.best.total_mw

    def start_from(self, start: Operation) -> None:
        self.budget.evaluations += 1
        self.incumbent.start_from(start)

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
        while trees > 1 and not budget.spent and (lead := self.incumbent.lead or self._any_start()) is not None:
            patience_left = last_gain + self._patience(trees, last_gain, until_stalled) - budget.evaluations
            if search is None or search.evaluator is not self.incumbent.evaluator:
                search, exhaustive = self._search_from(lead), False
            elif exhaustive or patience_left < 0:
                break
            elif self._can_enumerate(trees, until_stalled, self.clock.elapsed_s - began_s):
                exhaustive = search.enumerate()
            round_end = budget.evaluations + min(budget.evaluations // 2 + 50, max(patience_left + 1, 50))
            while not exhaustive and not budget.spent and budget.evaluations < round_end:
                search.step()
            search.simplify()
            if search.best is not lead:
                search.polish()
                self.incumbent.lead, last_gain = search.best, max(last_gain, search.gained_at)
                self._extend_lead()
        return exhaustive and (search is None or search.evaluator is self.incumbent.evaluator)

    def take_proposal(self, proposer: Proposer) -> bool:
        """Exchanges stop at a local optimum, so give a global search about as long again. True if it found more."""
        incumbent, best = self.incumbent, self.incumbent.best
        if best is None or self.budget.spent:
            return False
        turn = self.clock.part(min(max(self.clock.elapsed_s, _LEAST_PROPOSING_S), self.clock.remaining_s / 2))
        found, evaluations = proposer(incumbent.resources, incumbent.evaluator.periods, best, turn, self.budget.threads)
        self.budget.evaluations += evaluations
        if found is not best:
            self.start_from(found)
        return found is not best

    def enumerate(self) -> bool:
        if self.incumbent.lead is None or self.system.study.switching.mode == "fixed":
            return self.incumbent.lead is not None
        search = self._search_from(self.incumbent.lead)
        exhaustive = search.enumerate()
        search.polish()
        self.incumbent.lead = search.best
        self.incumbent.extend_lead()
        return exhaustive and search.evaluator is self.incumbent.evaluator and self.incumbent.evaluator.slot_count == 1

    def _extend_lead(self) -> None:
        self.incumbent.extend_lead()
        self.budget.reserve_s = 1.5 * self.incumbent.spreading_s

    def _search_from(self, lead: Allocation) -> ExchangeSearch:
        return ExchangeSearch(
            self.incumbent.evaluator, lead, self.ranker or HeuristicRanker(), self.budget, self.pool, self.rng
        )

    def _patience(self, trees: float, last_gain: int, until_stalled: bool) -> float:
        """Evaluations without a gain after which a search gives up: in a small space soon, whatever the limits."""
        graph, slots = self.system.grid.graph, self.incumbent.evaluator.slot_count
        many_times_over = 10 * min(trees, 1e9) ** min(slots, 4)
        stall = np.clip(_STALL_PER_NEIGHBOUR * len(exchanges(graph, graph.built)) * slots**2, *_STALL_RANGE)
        return min(many_times_over, max(stall, last_gain)) if until_stalled else many_times_over

    def _can_enumerate(self, trees: float, until_stalled: bool, searched_s: float) -> bool:
        budget = self.budget
        if self.incumbent.evaluator.slot_count > 1 or trees > budget.most_evaluations - budget.evaluations:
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
            if self.budget.spent or self.incumbent.lead is not None:
                break
            self._try_all_day(closed)
        self.incumbent.extend_lead()
        return self.incumbent.lead

    def _try_all_day(self, closed: Bools) -> None:
        self.budget.evaluations += 1
        self.incumbent.lead_with(np.tile(closed, (self.incumbent.evaluator.slot_count, 1)))
