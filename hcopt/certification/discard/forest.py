"""A bound over all topologies: each is discarded by proof, or survives with a bound of its own."""

import math
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from hcopt.arrays import Bools, Floats, Ints
from hcopt.certification.discard.branch import Attempt, bound_trees
from hcopt.certification.discard.memory import empty_memory
from hcopt.certification.ledger import Ledger
from hcopt.clock import Clock
from hcopt.screening.controls import Resources, by_column
from hcopt.trees import enumerate_trees, sample_trees

SOURCE = "branch and bound on each topology"

_FIRST_NODES = 300  # for a tree on the first pass; each later pass allows more
_MORE_NODES = 5
_PILOT_TREES = 128
_TREES_A_TASK = 32
_PLANS_SHARE = 0.25  # of the time, for making plans on the way
_LADDER = 0.5, 0.25, 0.12, 0.06, 0.03  # parts of the gap that is left


@dataclass(frozen=True, eq=False)
class Discarded:
    trees: int
    nodes: int
    survivors: Bools  # (trees, edges): with a bound above the ledger's target
    others_mw: float  # a bound for the trees that were dropped on the first pass


class Forest:
    """Bounds the total in `periods`, which share a topology. Leaving out the other periods can only raise a bound."""

    def __init__(
        self, resources: Resources, periods: Ints, ledger: Ledger, clock: Clock, pool: Executor, threads: int
    ) -> None:
        self._system, self._periods = resources.system, periods
        self._ledger, self._clock, self._pool, self._threads = ledger, clock, pool, threads
        self._cases = self._system.cases(periods)
        self._controls = resources.controls(periods, corners=4, outside=True)
        settings = np.zeros(self._controls.column.shape)
        settings[:, resources.parts.capacity] = 0.0 if ledger.best is None else ledger.best.capacity_mw
        self._start = by_column(self._controls, settings)
        self._local = threading.local()
        self._floor_mw = -math.inf  # these periods allow this much, or there is no time to show that they do not
        self._nodes = 0
        self._planning_s, self._most_planning_s = 0.0, _PLANS_SHARE * clock.remaining_s
        self._waiting: tuple[Bools, Floats] | None = None  # the last find, if there was no time to make it a plan

    def discard(self, tree_count: int) -> Discarded | None:
        """Work until the gap is closed, nothing more can be shown, or time is up. None if some tree got no bound."""
        discarded = self._discard(tree_count)
        if self._waiting is not None and not self._ledger.closed:
            self._try_as_plan(*self._waiting, self._ledger.clock)
        return discarded

    def _discard(self, tree_count: int) -> Discarded | None:
        if tree_count > 8 * _PILOT_TREES and not self._fit_into_time(tree_count):
            return None
        trees, bounds, discarded_at_mw = self._first_pass()
        if self._clock.expired and bounds.max(initial=0.0) == math.inf:
            return None
        most_nodes, hopeful = _FIRST_NODES, np.ones(len(trees), bool)
        while True:
            self._ledger.prove(bounds.max(initial=discarded_at_mw), SOURCE)
            top_mw = bounds.max(initial=-math.inf)
            if top_mw <= max(self._cutoff_mw, bounds[~hopeful].max(initial=-math.inf)) or self._clock.expired:
                return Discarded(tree_count, self._nodes, trees[bounds > self._ledger.target_mw], discarded_at_mw)
            most_nodes *= _MORE_NODES
            # A depth-first search that is cut short proves little, so easier cutoffs come first.
            for part in (*(_LADDER if self._cutoff_mw > -math.inf and top_mw < math.inf else ()), 0.0):
                cutoff_mw = self._cutoff_mw + part * (top_mw - self._cutoff_mw) if part else self._cutoff_mw
                chosen = np.flatnonzero(hopeful & (bounds > cutoff_mw))
                reached, nodes = self._bound(trees[chosen], cutoff_mw, most_nodes)
                bounds[chosen] = np.minimum(bounds[chosen], reached)
                failed = reached > max(cutoff_mw, self._cutoff_mw)
                hopeful[chosen[failed & (nodes < most_nodes)]] = False
                if failed.any():
                    break

    @property
    def _cutoff_mw(self) -> float:
        return max(self._ledger.target_mw, self._floor_mw)

    @property
    def _proving_s(self) -> float:
        return self._clock.elapsed_s - self._planning_s

    def _fit_into_time(self, tree_count: int) -> bool:
        """Raise the floor until a sample says that all trees can be done in time; False if that leaves no gain."""
        graph, max_changes = self._system.grid.graph, self._system.study.switching.max_changes
        if max_changes is None:
            sample = sample_trees(graph, _PILOT_TREES, np.random.default_rng(0))
        else:
            sample = next(enumerate_trees(graph, max_changes, 8 * _PILOT_TREES))[::8]
        # Untimed, as it loads the kernel and makes the memory.
        self._bound(sample[: 2 * self._threads], self._cutoff_mw, _FIRST_NODES)
        while self._cutoff_mw < self._ledger.bound_mw and not self._clock.expired:
            began_s = self._proving_s
            self._bound(sample, self._cutoff_mw, _FIRST_NODES)
            if (self._proving_s - began_s) * tree_count / len(sample) < 0.8 * self._clock.remaining_s:
                return True
            if self._ledger.best is None:
                break
            best_mw = self._ledger.best.total_mw
            self._floor_mw = self._cutoff_mw + max(self._cutoff_mw - best_mw, 0.002 * self._ledger.bound_mw)
        return False

    def _first_pass(self) -> tuple[Bools, Floats, float]:
        """Stream every tree. Gives those that are left, their bounds, and a bound for all the others.

        If time runs out, a tree with no bound stands for those that were not reached.
        """
        kept_trees, kept_bounds = [], []
        discarded_at_mw = -math.inf
        for batch in self._stream():
            cutoff_mw = self._cutoff_mw
            bounds, _ = self._bound(batch, cutoff_mw, _FIRST_NODES)
            discarded_at_mw = max(discarded_at_mw, cutoff_mw)
            kept_trees.append(batch[bounds > cutoff_mw])
            kept_bounds.append(bounds[bounds > cutoff_mw])
            if bounds.max() == math.inf and self._clock.expired:
                break
        return np.concatenate(kept_trees), np.concatenate(kept_bounds), discarded_at_mw

    def _stream(self) -> Iterable[Bools]:
        graph, switching = self._system.grid.graph, self._system.study.switching
        max_changes = 0 if switching.mode == "fixed" else switching.max_changes
        return enumerate_trees(graph, max_changes, 32 * _TREES_A_TASK * self._threads)

    def _bound(self, trees: Bools, cutoff_mw: float, most_nodes: int) -> tuple[Floats, Ints]:
        count = len(trees)
        whole = Attempt(
            topologies=trees,
            start=self._start,
            cutoff_mw=cutoff_mw,
            headroom=max(self._ledger.gap / 2, 1e-5),
            most_nodes=most_nodes,
            bound_mw=np.full(count, np.inf),
            found_mw=np.full(count, -np.inf),
            found_point=np.zeros((count, self._controls.site_count)),
            nodes=np.zeros(count, np.int64),
        )
        size = max(1, min(_TREES_A_TASK, count // (4 * self._threads)))
        by_tree = "topologies", "bound_mw", "found_mw", "found_point", "nodes"
        parts: Iterator[Attempt] = (
            whole._replace(**{name: getattr(whole, name)[first : first + size] for name in by_tree})
            for first in range(0, count, size)
        )
        list(self._pool.map(self._run, parts))
        self._nodes += int(whole.nodes.sum())
        if count and whole.found_mw.max() > -np.inf:
            best = whole.found_mw.argmax()
            self._try_or_keep(trees[best], whole.found_point[best])
            self._floor_mw = max(self._floor_mw, whole.found_mw[best] * (1 + whole.headroom) + 1e-6)
        return whole.bound_mw, whole.nodes

    def _run(self, attempt: Attempt) -> None:
        if not hasattr(self._local, "memory"):
            self._local.memory = empty_memory(self._cases, self._controls, self._clock.stop)
        bound_trees(self._cases, self._controls, self._local.memory, attempt)

    def _try_or_keep(self, closed: Bools, capacity_mw: Floats) -> None:
        """A plan for a year can take minutes, and the bound needs only the find's total."""
        turn = self._clock.part(self._most_planning_s - self._planning_s)
        is_better = self._try_as_plan(closed, capacity_mw, turn)
        self._planning_s += turn.elapsed_s
        self._waiting = (closed, capacity_mw) if turn.expired and not is_better else None

    def _try_as_plan(self, closed: Bools, capacity_mw: Floats, clock: Clock) -> bool:
        """For the whole day; else, where the day may change over, for its sunny part."""
        study, best = self._system.study, self._ledger.best
        all_day = self._ledger.offer(closed[None], np.zeros(len(study.horizon), np.int64), capacity_mw, clock)
        if not all_day and best is not None and study.switching.mode == "dynamic":
            sunny_hours = study.horizon.clock_hours[study.horizon.pv > study.horizon.pv[self._periods].max() / 2]
            slot = np.where(np.isin(study.horizon.clock_hours, sunny_hours), len(best.topologies), best.slot)
            return self._ledger.offer(np.concatenate([best.topologies, closed[None]]), slot, capacity_mw, clock)
        return all_day
