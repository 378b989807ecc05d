"""The screen: search topologies on a few critical periods, and extend the best to all of them."""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from threadpoolctl import ThreadpoolController

from hcopt.allocation.evaluator import Allocation
from hcopt.allocation.resources import Resources
from hcopt.kernels.cores import thread_count
from hcopt.numerics.arrays import Ints
from hcopt.ranker import HeuristicRanker, LearnedRanker, Ranker
from hcopt.ranker.network import Weights
from hcopt.runtime.clock import Clock
from hcopt.screening.as_built import even_share, require_true_zero
from hcopt.screening.incumbent import Incumbent
from hcopt.screening.prediction import predictions
from hcopt.screening.search import ExchangeSearch, Progress
from hcopt.screening.stopping import FirstOf, Saturated, Stalled, StoppingRule, TimeLimit
from hcopt.states import CompiledStudy, Operation
from hcopt.trees import count_trees_within, enumerate_trees, exchanges, sample_trees

Proposer = Callable[[Resources, Ints, Operation, Clock, int], tuple[Operation, int]]
"""Looks at all topologies, given the critical periods, the best plan, a clock and threads. Gives a plan that is no
worse, and the evaluations that it made."""

DEFAULT_LIMIT_S = 120.0
_LEAST_PROPOSING_S = 8.0
_FEW_TREES = 3000  # are always enumerated
_MOST_TREES = 300_000
_AT_CAPS = 1 - 1e-4

_native_pools = functools.cache(ThreadpoolController)  # finding them takes as long as a small screen


@dataclass(frozen=True, eq=False)
class Screened:
    operation: Operation
    as_built_mw: float | None  # the best found with no switching; None if that has no plan
    evaluations: int
    exhaustive: bool  # every topology was evaluated
    critical_periods: Ints
    resources: Resources
    predictions: int = 0  # of the evaluations
    is_rough: bool = False  # the search was stopped before its first plan, so the split among the sites is a guess


def find_plan(
    system: CompiledStudy,
    clock: Clock,
    ranker: Ranker | None,
    *rules: StoppingRule,
    threads: int | None = None,
    seed: int = 0,
    starts: Sequence[Operation] = (),
    progress: Progress | None = None,
    proposer: Proposer | None = None,
) -> Screened:
    """The best plan that is found before the clock or a rule stops it. It is no worse than `starts`, which must hold.

    With no limit at all it ends when it has stalled, or after two minutes. With no `ranker` it only enumerates, for as
    long as it may. A `proposer` gets its turn when the search first stalls.
    """
    workers, stop = thread_count(threads), FirstOf((*rules, Saturated()))
    if stop.left() == clock.remaining_s == math.inf:
        clock.limit_s, stop = clock.elapsed_s + DEFAULT_LIMIT_S, stop.also(Stalled())
    # The ranker's products are small, and the idle threads of BLAS would spin on the cores that the search needs.
    with clock.running(), _native_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(workers) as pool:
        incumbent = Incumbent(system, clock, workers, np.random.default_rng(seed))
        stop = stop.also(TimeLimit(clock, reserve_s=lambda: 1.5 * incumbent.spreading_s + 1.2 * incumbent.planning_s))
        planner = _Planner(incumbent, ranker or HeuristicRanker(), stop, pool, progress or (lambda *_: None))
        as_built_mw = planner.plan_as_built()
        for start in starts:
            planner.start_from(start)
        predicted = planner.predict(ranker.predictor) if isinstance(ranker, LearnedRanker) and ranker.predictor else 0
        exhaustive = planner.search(stop.also(Stalled()) if proposer else stop) if ranker else planner.enumerate()
        if proposer and not exhaustive and (planner.take_proposal(proposer) or Stalled() not in stop.rules):
            exhaustive = planner.search(stop)
        resources, operation = incumbent.resources, incumbent.best
        if operation is None:
            operation = even_share(system, resources.steps_mw, resources.caps_mw, clock, workers)
            as_built_mw, exhaustive = operation.total_mw, False
        require_true_zero(system, operation, resources.caps_mw, workers)
    periods, is_rough = incumbent.evaluator.periods, incumbent.best is None
    return Screened(operation, as_built_mw, stop.tally.evaluations, exhaustive, periods, resources, predicted, is_rough)


def is_enumerated(system: CompiledStudy) -> bool:
    """Whether its topologies are so few that each is evaluated."""
    return count_trees_within(system.grid.graph, system.study.switching.max_changes, _FEW_TREES + 1) <= _FEW_TREES


class _Planner:
    """Chooses between a search and enumeration, and makes a plan of each new lead."""

    def __init__(self, incumbent: Incumbent, ranker: Ranker, stop: FirstOf, pool: Executor, progress: Progress) -> None:
        self.incumbent, self.ranker, self.pool, self._progress = incumbent, ranker, pool, progress
        self.stop, self.tally = stop, stop.tally
        self.system, self.clock, self.rng = incumbent.system, incumbent.clock, incumbent.rng

    def progress(self, lead_mw: float, evaluations: int) -> None:
        """A plan has more than its lead where that is on a shortlist of the sites."""
        best = self.incumbent.best
        self._progress(lead_mw if best is None else max(lead_mw, best.total_mw), evaluations)

    def plan_as_built(self) -> float | None:
        """It is what every plan is held against, and counts as no evaluation."""
        self.incumbent.begin()
        self.incumbent.extend_lead()
        return None if self.incumbent.best is None else self.incumbent.best.total_mw

    def start_from(self, start: Operation) -> None:
        self.tally.evaluations += 1
        self.incumbent.start_from(start)

    def predict(self, weights: Weights) -> int:
        """Evaluate the topologies that the model predicts, make a plan of the best, and count them.

        There is no need where every topology will be evaluated, or every site is at its cap.
        """
        incumbent, began_at, lead = self.incumbent, self.tally.evaluations, self.incumbent.lead
        if lead is None or self.stop.is_due or self._trees <= max(min(self.stop.left(), _FEW_TREES), 1):
            return 0
        if lead.score >= _AT_CAPS * incumbent.resources.caps_mw.sum():
            return 0
        for prediction in predictions(weights, incumbent, self.stop, self.pool):
            self.tally.evaluations += 1
            incumbent.try_prediction(*prediction)
            self.progress(max((incumbent.lead or lead).score, 0.0), self.tally.evaluations)
        if incumbent.lead is not lead:
            incumbent.polish_lead()
            incumbent.extend_lead()
            self.progress(0.0, self.tally.evaluations)
        return self.tally.evaluations - began_at

    def search(self, stop: FirstOf) -> bool:
        """Search in ever longer rounds, and make a plan of the lead after each. True if no topology is left.

        Where plans are slow, a lead waits until the search has stalled or ended.
        """
        incumbent, tally = self.incumbent, self.tally
        graph, trees = self.system.grid.graph, self._trees
        search, exhaustive, began_s = None, trees == 1, self.clock.elapsed_s
        tally.gained_at, lead_waits = tally.evaluations, False
        while trees > 1 and not stop.is_due and (lead := incumbent.lead or self._any_start()) is not None:
            slots = incumbent.evaluator.slot_count
            tally.schedules = min(trees, 1e9) ** min(slots, 4)
            tally.neighbours = len(exchanges(graph, graph.built)) * slots**2
            left = stop.left(between_rounds=True)
            if search is None or search.evaluator is not incumbent.evaluator:
                search, exhaustive = self._search_from(lead), False
            elif exhaustive or left < 0:
                break
            elif self._can_enumerate(trees, stop, self.clock.elapsed_s - began_s):
                exhaustive = search.enumerate()
            round_end = tally.evaluations + min(tally.evaluations // 2 + 50, max(left + 1, 50))
            while not exhaustive and not stop.is_due and tally.evaluations < round_end:
                search.step()
            search.simplify()
            if search.best is not lead:
                search.polish()
                incumbent.lead, tally.gained_at = search.best, max(tally.gained_at, search.gained_at)
                lead_waits = True
            if lead_waits and (not incumbent.plans_are_slow or Stalled().left(tally) <= 0):
                incumbent.extend_lead()
                lead_waits = False
        if lead_waits:
            incumbent.extend_lead()
        return exhaustive and (search is None or search.evaluator is self.incumbent.evaluator)

    def take_proposal(self, proposer: Proposer) -> bool:
        """Exchanges stop at a local optimum, so give a global search about as long again. True if it found more."""
        incumbent, best = self.incumbent, self.incumbent.best
        if best is None or self.stop.is_due or incumbent.plans_are_slow:
            return False
        turn = self.clock.part(min(max(self.clock.elapsed_s, _LEAST_PROPOSING_S), self.clock.remaining_s / 2))
        found, evaluations = proposer(incumbent.resources, incumbent.evaluator.periods, best, turn, incumbent.threads)
        self.tally.evaluations += evaluations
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

    @functools.cached_property
    def _trees(self) -> float:
        graph, switching = self.system.grid.graph, self.system.study.switching
        return 1 if switching.mode == "fixed" else count_trees_within(graph, switching.max_changes, _MOST_TREES)

    def _search_from(self, lead: Allocation) -> ExchangeSearch:
        evaluator, threads = self.incumbent.evaluator, self.incumbent.threads
        return ExchangeSearch(evaluator, lead, self.ranker, self.stop, self.rng, self.pool, threads, self.progress)

    def _can_enumerate(self, trees: float, stop: FirstOf, searched_s: float) -> bool:
        if self.incumbent.evaluator.slot_count > 1 or trees > stop.left():
            return False
        if trees <= _FEW_TREES or Stalled() in stop.rules:
            return trees <= _FEW_TREES
        if self.tally.evaluations < min(trees / 5, 10_000):  # a good cutoff first, which makes most trees cheap
            return False
        # With a limit on evaluations the clock must not steer, or the result would not repeat.
        return stop.left() < math.inf or trees * searched_s / self.tally.evaluations < self.clock.remaining_s

    def _any_start(self) -> Allocation | None:
        """As built some state has no power flow at all: look for a topology in which each has."""
        graph, switching = self.system.grid.graph, self.system.study.switching
        candidates = next(enumerate_trees(graph, switching.max_changes, _FEW_TREES))
        if switching.max_changes is None and len(candidates) == _FEW_TREES:
            candidates = sample_trees(graph, _FEW_TREES // 10, self.rng)
        for closed in candidates:
            if self.stop.is_due or self.incumbent.lead is not None:
                break
            self.tally.evaluations += 1
            self.incumbent.lead_with(np.tile(closed, (self.incumbent.evaluator.slot_count, 1)))
        self.incumbent.extend_lead()
        return self.incumbent.lead
