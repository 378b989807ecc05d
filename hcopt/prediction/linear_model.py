"""The linear model of a study, ready for use: what the features are read from, and what the decoder walks on."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hcopt.numerics.arrays import Bools, Floats
from hcopt.prediction.annealing import DRAWS, Walker, anneal
from hcopt.prediction.capacity import Point, empty_estimator, empty_point
from hcopt.prediction.existing import tolerate_existing
from hcopt.prediction.reduced import reduce_study, side_periods
from hcopt.states import CompiledStudy
from hcopt.states.cases import Cases
from hcopt.trees import exchanges

_NEAR_SITES = 28  # that move with an exchange
_LEAST_MW = 1e-3
_LEAST_STRETCH, _STRETCH_A_SITE_SQUARED = 150, 0.03  # steps between two estimates of the whole


class Estimate(NamedTuple):
    worth_mw: float  # the capacity, less a little for each change, and less a lot if it breaks a limit
    point: Point


class LinearModel:
    """For the `cases` of some critical periods, and finite caps. Any thread may use it."""

    def __init__(self, system: CompiledStudy, cases: Cases, caps_mw: Floats, stop: Bools, caution: float = 1.0) -> None:
        self.system, self.cases, self.caps_mw, self.stop = system, cases, caps_mw, stop
        self.reduced = reduced = reduce_study(system, cases, caps_mw, caution)
        graph = reduced.graph
        self.exchanges = exchanges(graph, graph.built)
        tolerate_existing(reduced, cases, side_periods(cases, caps_mw))
        feeders = max(int((reduced.is_trunk[graph.ends[graph.built]].sum(axis=1) == 1).sum()), 1)
        self.feeder_mw = float(reduced.caps_mw.max(initial=_LEAST_MW))  # for the first estimate alone
        self.as_built = self.estimate(empty_point(reduced, graph.built))
        self.feeder_mw = max(float(self.as_built.point.capacity_mw.sum()) / feeders, _LEAST_MW)

    @property
    def has_choices(self) -> bool:
        """Without a site and an exchange there is nothing to predict."""
        return len(self.exchanges) > 0 and len(self.reduced.caps_mw) > 0

    def without_caution(self) -> "LinearModel":
        return LinearModel(self.system, self.cases, self.caps_mw, self.stop, 0.0)

    def estimate(self, start: Point) -> Estimate:
        walk = self.walk_from(start, np.zeros(len(start.closed)))
        return Estimate(anneal(walk, np.zeros(0), np.zeros((0, DRAWS))), walk.best)

    def walk_from(self, start: Point, scores: Floats, violation_cost: float = 1.0) -> Walker:
        """`scores` are the log-odds that each edge is open. The cost is in feeders' usual capacities."""
        whole = empty_estimator(self.reduced, len(self.reduced.caps_mw), self.feeder_mw)
        local = empty_estimator(self.reduced, _NEAR_SITES, self.feeder_mw)._replace(flows=whole.flows)
        closing, opening = np.sqrt(0.01 + expit(-scores)), np.sqrt(0.001 + expit(scores))
        now, trial, best = (_copied(start) for _ in range(3))
        changed, violation_mw = np.zeros(4, np.int64), violation_cost * self.feeder_mw
        return Walker(local, whole, now, trial, best, closing, opening, changed, violation_mw, self.stop)

    def anneal(self, walk: Walker, temperatures: Floats, rng: np.random.Generator) -> list[Estimate]:
        """The best of each stretch of the walk. Temperatures are in feeders' usual capacities."""
        stretch, found = max(_LEAST_STRETCH, _STRETCH_A_SITE_SQUARED * len(self.reduced.caps_mw) ** 2), []
        for some in np.array_split(temperatures, max(int(len(temperatures) // stretch), 1)):
            found.append(Estimate(anneal(walk, some, rng.random((len(some), DRAWS))), _copied(walk.best)))
            if self.stop[0]:
                break
        return found

    def in_study(self, point: Point) -> tuple[Bools, Floats]:
        """A point's topology by the study's edges, and its capacities by its sites. Merged sites can exceed a cap."""
        closed, capacity_mw = self.system.grid.graph.built.copy(), np.zeros(len(self.caps_mw))
        closed[self.reduced.full_edge], capacity_mw[self.reduced.study_site] = point.closed, point.capacity_mw.clip(0)
        return closed, capacity_mw


def _copied(point: Point) -> Point:
    return Point._make(array.copy() for array in point)
