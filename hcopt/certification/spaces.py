"""The proof by families for all topologies within some number of changes, in the periods that suit the study."""

from dataclasses import dataclass

import numpy as np

from hcopt.allocation.evaluator import Evaluator
from hcopt.allocation.resources import Resources
from hcopt.certification.bounds import Bounds
from hcopt.certification.checkpoint import Checkpoint
from hcopt.certification.families.frontier import Frontier
from hcopt.certification.families.search import FamilySearch
from hcopt.certification.families.skeletons import Skeletons
from hcopt.certification.families.workers import Workers
from hcopt.numerics.arrays import Ints
from hcopt.runtime.clock import Clock

_LEAST_S_A_NODE = 5e-7  # no family is bounded faster than this for each node of the network
_ALWAYS_AFFORDABLE = 1000  # families
_MOST_BREAKS = 50_000_000  # in all families together, at 8 bytes each
_MOST_PERIODS = 6  # tried one by one


@dataclass(frozen=True, eq=False)
class Covered:
    """How the bound of a space was reached."""

    max_changes: int | None
    frontier: Frontier
    periods: Ints
    nodes: int
    evaluations: int


class Spaces:
    def __init__(self, resources: Resources, critical: Ints, workers: Workers, checkpoint: Checkpoint) -> None:
        self.resources, self.skeletons = resources, Skeletons(resources.system.grid)
        self._critical, self._workers, self._checkpoint = critical, workers, checkpoint

    @property
    def max_changes(self) -> int | None:
        """Of the study's own space."""
        switching = self.resources.system.study.switching
        return 0 if switching.mode == "fixed" else switching.max_changes

    def has_begun(self, max_changes: int | None) -> bool:
        """Whether an earlier run has worked on this space."""
        return self._checkpoint.has_begun(f"{max_changes} changes in")

    def bound(self, max_changes: int | None, bounds: Bounds, clock: Clock) -> Covered | None:
        """Lower the bound for this space. None if its families are too many to go through in time."""
        graph = self.resources.system.grid.graph
        affordable = clock.remaining_s * self._workers.count / (_LEAST_S_A_NODE * graph.node_count)
        if self.has_begun(max_changes):
            affordable = np.inf
        most = min(max(affordable, _ALWAYS_AFFORDABLE), _MOST_BREAKS / max((~graph.built).sum(), 1))
        if clock.expired or (families := self.skeletons.families(max_changes, most)) is None:
            return None
        covered = None
        for periods in self._choices_of_periods(bounds, clock):
            frontier = Frontier(self.skeletons, families.copy(), float(self.resources.caps_mw.sum()))
            self._checkpoint.keep_frontier(f"{max_changes} changes in {periods.tolist()}", frontier)
            search = FamilySearch(
                self.resources, periods, frontier, bounds, clock, self._workers, self._checkpoint.save_if_due
            )
            if not search.run():
                break
            if covered is None or frontier.top_mw < covered.frontier.top_mw:
                covered = Covered(max_changes, frontier, periods, search.nodes, search.evaluations)
            if bounds.closed or clock.expired:
                break
        return covered

    def _choices_of_periods(self, bounds: Bounds, clock: Clock) -> list[Ints]:
        """Periods that may differ in topology bound the total each by itself: first those that allow the plan least."""
        study, best = self.resources.system.study, bounds.best
        if study.switching.mode != "dynamic":
            return [self._critical]
        pv = study.horizon.pv
        if best is None:
            return list(self._critical[np.argsort(-pv[self._critical]), None])
        sunniest = np.argsort(-pv, kind="stable")[: _MOST_PERIODS if study.horizon.repeats else 0]
        sunny = [period for period in np.union1d(self._critical, sunniest) if pv[period] > 0] or [self._critical[0]]

        def allowed_mw(periods: Ints) -> float:
            evaluator = Evaluator(self.resources, periods, np.zeros(1, np.int64), clock.stop)
            start = evaluator.fresh_outcome()
            start.point[: len(best.capacity_mw)] = best.capacity_mw
            found = evaluator.evaluate(best.topologies[best.slot[periods]], start)
            return np.inf if found is None else found.score

        return sorted(np.array(sunny)[:, None], key=allowed_mw)[:_MOST_PERIODS]
