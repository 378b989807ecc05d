"""Bounding a batch of families on some periods: the work that a thread, or a cluster's worker, is given."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hcopt.allocation.controls import Controls
from hcopt.allocation.evaluator import Evaluator
from hcopt.allocation.resources import Resources
from hcopt.certification.families.branch import Batch, advance
from hcopt.certification.families.skeletons import NO_LINK, Skeletons
from hcopt.certification.families.workspace import Workspace, empty_workspace
from hcopt.numerics.arrays import Bools, Floats, Ints

_NODES_A_CALL = 32
_FIRST_LOOK, _RARER_LOOKS = 16, 1.3  # a family's nodes before its promise is evaluated, and the growth to the next look


@dataclass(frozen=True, eq=False)
class Task:
    families: Ints
    bound_mw: Floats  # by family: what is proven already
    cutoff_mw: float  # there is no need to prove less
    notable_mw: float  # a total above this that holds ends the task, as it raises the cutoff
    start_mw: Floats  # by site
    goal_mw: float = np.inf  # a lower cutoff, for the families that reach it with little work


@dataclass(frozen=True, eq=False)
class Find:
    """Capacities that hold in one tree, as far as the prover's periods can tell."""

    topology: Bools
    capacity_mw: Floats

    @property
    def total_mw(self) -> float:
        return float(self.capacity_mw.sum())


@dataclass(frozen=True, eq=False)
class Report:
    """Arrays are by family. The first `done` are finished; the others' bounds are valid too."""

    bound_mw: Floats
    nodes: Ints
    link: Ints  # before which it was first split, or NO_LINK
    done: int
    find: Find | None
    evaluations: int


def bounding_controls(resources: Resources, periods: Ints) -> Controls:
    return resources.controls(periods, corners=4, outside=True)


class Prover:
    """Bounds the total in `periods`, which share a topology. Leaving out the others can only raise a bound.

    Any thread may call it.
    """

    def __init__(self, resources: Resources, periods: Ints, columns: int, stop: Bools) -> None:
        self.skeletons = Skeletons(resources.system.grid)
        self.least_cutoff_mw = -np.inf  # may be raised at any time, for the tasks that are under way
        self._evaluator = Evaluator(resources, periods, np.zeros_like(periods), stop)
        self._controls = bounding_controls(resources, periods)
        self._columns, self._stop, self._local = columns, stop, threading.local()

    def bound(self, task: Task, goes_on: Callable[[], bool] = lambda: True) -> Report:
        work, count = self._workspace(), len(task.families)
        work.status["level"], work.start_mw[:] = 0, task.start_mw
        nodes, link = np.zeros(count, np.int64), np.full(count, NO_LINK)
        batch = Batch(task.families.astype(np.int64), task.bound_mw.copy(), nodes, link, np.zeros(1, np.int64))
        find, evaluations, next_look = None, 0, np.full(count, float(_FIRST_LOOK))
        while batch.done[0] < count and find is None and not self._stop[0] and goes_on():
            work.status["promise_mw"] = -np.inf
            cutoff_mw, goal_mw = (float(max(mw, self.least_cutoff_mw)) for mw in (task.cutoff_mw, task.goal_mw))
            holds = advance(work, batch, cutoff_mw, _NODES_A_CALL, goal_mw)
            in_hand = min(batch.done[0], count - 1)
            if holds or (work.status[0]["promise_mw"] > task.notable_mw and nodes[in_hand] >= next_look[in_hand]):
                next_look[in_hand] = _RARER_LOOKS * nodes[in_hand]
                find, evaluations = self._evaluate(work, holds, task.notable_mw), evaluations + 1
        return Report(batch.bound_mw, nodes, link, int(batch.done[0]), find, evaluations)

    def _evaluate(self, work: Workspace, holds: bool, notable_mw: float) -> Find | None:
        """The promise, after the screen's exact evaluation."""
        evaluator, sites = self._evaluator, len(work.start_mw)
        promise = Find(
            self.skeletons.topology(work.promise.breaks), work.promise.capacity_mw.clip(0, self._controls.upper[:sites])
        )
        start = evaluator.fresh_outcome()
        start.point[:sites] = promise.capacity_mw
        found = evaluator.evaluate(promise.topology[None], start, notable_mw)
        finds = [promise] if holds else []
        if found is not None and evaluator.holds(found):
            finds.append(Find(promise.topology, found.outcome.point[:sites]))
        return max(finds, key=lambda find: find.total_mw, default=None)

    def _workspace(self) -> Workspace:
        if not hasattr(self._local, "work"):
            cases, chains = self._evaluator.cases, self.skeletons.chains
            self._local.work = empty_workspace(cases, self._controls, chains, self._columns, self._stop)
        return self._local.work
