"""Lowering the bound of a frontier in passes, each at a lower cutoff, so that there is a bound at any time."""

import logging
import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait

import numpy as np

from hcopt.allocation.resources import Resources
from hcopt.certification.bounds import Bounds
from hcopt.certification.families.finds import Finds
from hcopt.certification.families.frontier import Frontier
from hcopt.certification.families.prover import Report, Task, bounding_controls
from hcopt.certification.families.workers import Submit, Workers, WorkLostError
from hcopt.certification.families.workspace import columns_needed
from hcopt.numerics.arrays import Ints
from hcopt.runtime.clock import Clock

SOURCE = "branch and bound over families of topologies"

# These steer the work only. A pass leaves such a part of the gap that it takes `_GROWTH` times the last's work.
_GROWTH = 2.5
_PART_RANGE = 0.05, 0.92
_FIRST_PART = 0.3
_FIRST_GAP = 1.0
_NEAR_ENOUGH = 1.3  # a pass goes to the end rather than stop at less than this times the gap that is asked for
_QUICK_PASS_S = 0.25
_EASY_NODES, _WORTH_SPLITTING = 5, 1000  # of a family in the last pass
_FAIR_SAMPLE = 0.05  # of the time, after which the first pass is given up if it would not end
_MOST_LOSSES = 20  # of tasks in a row, for each worker
_POLL_S = 0.1


class FamilySearch:
    """Bounds the total in `periods`, which share a topology, and enters bounds and better plans in `bounds`."""

    def __init__(
        self,
        resources: Resources,
        periods: Ints,
        frontier: Frontier,
        bounds: Bounds,
        clock: Clock,
        workers: Workers,
        on_progress: Callable[[], None] = lambda: None,
    ) -> None:
        self.periods, self.frontier, self.nodes, self.evaluations = periods, frontier, 0, 0
        self._resources, self._bounds, self._clock, self._workers = resources, bounds, clock, workers
        self._on_progress, self._finds = on_progress, Finds(resources.system.study, periods, bounds, clock)
        self._losses, self._was_cut_short = 0, False

    def run(self) -> bool:
        """Work until the gap is closed, nothing more can be shown, or time is up. False if some family got no bound."""
        frontier, controls = self.frontier, bounding_controls(self._resources, self.periods)
        columns = columns_needed(frontier.skeletons.chains, controls, frontier.families)
        self._bounds.prove(frontier.top_mw, SOURCE)
        part, last_nodes = _FIRST_PART, 0
        with self._workers.on(self._resources, self.periods, columns, self._clock) as submit:
            while frontier.top_mw > self._least_cutoff_mw and not (self._clock.expired or self._bounds.closed):
                began_s, nodes_before = self._clock.elapsed_s, self.nodes
                is_first = frontier.top_mw >= self._resources.caps_mw.sum()
                if not self._run_pass(submit, self._next_cutoff_mw(part), is_first):
                    self._was_cut_short = True
                    break
                nodes = self.nodes - nodes_before
                part, last_nodes = self._next_part(part, nodes, last_nodes, self._clock.elapsed_s - began_s), nodes
                self._split_the_largest(nodes)
        self._finds.finish()
        return frontier.top_mw < self._resources.caps_mw.sum() or not self._was_cut_short

    @property
    def _least_cutoff_mw(self) -> float:
        stuck_mw = self.frontier.bound_mw[self.frontier.is_stuck].max(initial=-math.inf)
        return max(self._bounds.target_mw, self._finds.floor_mw, stuck_mw)

    def _next_cutoff_mw(self, part: float) -> float:
        least_mw, known_mw = self._least_cutoff_mw, self._finds.known_mw
        if least_mw == -math.inf:
            return least_mw
        gap_mw = part * (min(self.frontier.top_mw, self._bounds.bound_mw) - known_mw)
        if self.nodes == 0 and known_mw > 0:
            gap_mw = min(gap_mw, _FIRST_GAP * known_mw)
        return known_mw + gap_mw if gap_mw > _NEAR_ENOUGH * (least_mw - known_mw) else least_mw

    def _next_part(self, part: float, nodes: int, last_nodes: int, took_s: float) -> float:
        if not last_nodes:
            return part
        if took_s < _QUICK_PASS_S:
            return max(part * part, _PART_RANGE[0])
        wanted = np.clip(0.7 * self._clock.remaining_s / took_s, 1.1, _GROWTH)
        return float(np.clip(part ** (math.log(wanted) / math.log(max(nodes / last_nodes, 1.2))), *_PART_RANGE))

    def _run_pass(self, submit: Submit, cutoff_mw: float, is_first: bool) -> bool:
        """Bring every family's bound down to the cutoff. False if it was given up."""
        frontier, clock, began_s = self.frontier, self._clock, self._clock.elapsed_s
        above = np.flatnonzero(frontier.bound_mw > cutoff_mw)
        # The hard ones go first. The others keep their order, as neighbours fail alike.
        queue = deque(above[np.argsort(-np.log2(frontier.nodes[above]).astype(int).clip(3), kind="stable")].tolist())
        size = min(self._workers.nodes_a_task, frontier.nodes[above].sum() / (4 * self._workers.count))
        running: dict[Future[Report], Ints] = {}
        while queue or running:
            cutoff_mw = max(cutoff_mw, self._least_cutoff_mw)
            while queue and len(running) <= self._workers.count and not clock.expired:
                if len(indices := self._next_batch(queue, size, cutoff_mw)):
                    running[submit(self._task(indices, cutoff_mw))] = indices
            submit.raise_cutoff(self._least_cutoff_mw)
            is_last = clock.expired
            for future in wait(running, _POLL_S, "ALL_COMPLETED" if is_last else FIRST_COMPLETED).done:
                queue.extendleft(self._take_report(future, running.pop(future), cutoff_mw))
            self._bounds.prove(frontier.top_mw, SOURCE)
            self._on_progress()
            took_s, done = clock.elapsed_s - began_s, len(above) - len(queue) - sum(map(len, running.values()))
            is_hopeless = (
                took_s > _FAIR_SAMPLE * clock.remaining_s and took_s * len(queue) > 2 * done * clock.remaining_s
            )
            if is_last or self._losses > _MOST_LOSSES * self._workers.count or (is_first and done and is_hopeless):
                return False
        return True

    def _next_batch(self, queue: deque[int], size: float, cutoff_mw: float) -> Ints:
        indices, nodes = [], 0
        while queue and nodes < size:
            if self.frontier.bound_mw[index := queue.popleft()] > cutoff_mw:
                indices.append(index)
                nodes += self.frontier.nodes[index]
        return np.array(indices, np.int64)

    def _task(self, indices: Ints, cutoff_mw: float) -> Task:
        best = self._bounds.best
        start_mw = np.zeros(len(self._resources.caps_mw)) if best is None else best.capacity_mw
        families, bound_mw = self.frontier.families[indices], self.frontier.bound_mw[indices]
        is_easy = self.frontier.nodes[indices].max() <= _EASY_NODES
        goal_mw = self._least_cutoff_mw if is_easy else math.inf
        return Task(families, bound_mw, cutoff_mw, self._finds.notable_mw, start_mw, goal_mw)

    def _take_report(self, future: Future[Report], indices: Ints, cutoff_mw: float) -> list[int]:
        """Gives the families that are still to be done."""
        frontier = self.frontier
        try:
            report = future.result()
        except WorkLostError as error:
            self._losses += 1
            logging.getLogger(__name__).warning("A part of the proof was lost, and is not counted: %s", error)
            return indices.tolist()
        self._losses = 0
        self.nodes, self.evaluations = self.nodes + int(report.nodes.sum()), self.evaluations + report.evaluations
        frontier.bound_mw[indices] = np.minimum(frontier.bound_mw[indices], report.bound_mw)
        done, undone = indices[: report.done], indices[report.done :].tolist()
        frontier.nodes[done], frontier.link[done] = report.nodes[: report.done], report.link[: report.done]
        if report.find is not None:
            self._finds.add(report.find)
        for index in done[frontier.bound_mw[done] > max(cutoff_mw, self._least_cutoff_mw)].tolist():
            if frontier.split(index):
                undone += [index, len(frontier.families) - 1]
            else:
                frontier.is_stuck[index] = True
        return undone

    def _split_the_largest(self, nodes: int) -> None:
        """A family that takes much of a pass would keep the other workers waiting, and be lost whole with a stop."""
        frontier = self.frontier
        large = frontier.nodes > max(nodes / (2 * self._workers.count), _WORTH_SPLITTING)
        for index in np.flatnonzero(
            large & (frontier.link >= 0) & (frontier.bound_mw > self._least_cutoff_mw)
        ).tolist():
            frontier.split(index, int(frontier.link[index]))
