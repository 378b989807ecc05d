"""From the switches' scores to several different radial topologies.

The scores give a tree, but one open point in the wrong place can break a limit or waste a feeder. So each tree is the
start of a short walk on the linear model, whose exchanges are drawn by the scores. No AC power flow is solved here.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.prediction.capacity import Point, empty_point
from hcopt.prediction.linear_model import Estimate, LinearModel
from hcopt.trees import lightest_tree

_STEPS_AN_EXCHANGE, _LEAST_STEPS, _MOST_NODE_STEPS = 2, 100, 2_000_000  # of a walk
_NOISE = 0.5  # on the scores, so that the trees differ


class _Manner(NamedTuple):
    """Of a walk, in feeders' usual capacities."""

    first_temperature: float
    last_temperature: float
    violation_cost: float


_AFRESH = _Manner(0.2, 0.015, 1.0), _Manner(0.07, 0.015, 8.0)
_ONWARD, _BOLDER = _Manner(0.07, 0.002, 3.0), _Manner(0.025, 0.002, 3.0)


class Decoder:
    """Each round makes two new walks, and a third from the best so far."""

    def __init__(self, model: LinearModel, scores: Floats, rng: np.random.Generator) -> None:
        self.model, self._scores, self._rng = model, scores, rng
        self.met: list[Estimate] = []  # the best of each stretch of each walk
        self._ends = {model.as_built.point.closed.tobytes(): model.as_built}  # the best of each walk
        most = _MOST_NODE_STEPS // model.reduced.graph.node_count
        self._steps = max(min(_STEPS_AN_EXCHANGE * len(model.exchanges), most), _LEAST_STEPS)

    def best(self) -> list[Estimate]:
        """Different topologies, the best first. The one as built is among them."""
        return sorted(self._ends.values(), key=lambda each: -each.worth_mw)

    def run_round(self, map_: Callable[..., Iterable[Any]] = map) -> None:
        """The result does not depend on how `map_` shares out the walks."""
        for met in list(map_(self._walk_afresh, _AFRESH, self._rng.spawn(len(_AFRESH)))):
            self._keep(met)
        self._keep(self._walk(self.model, self.best()[0].point, _ONWARD, self._rng))

    def bolder(self) -> Estimate:
        """The best, taken right up to the import side's limits. It is likelier to fail the exact check."""
        met = self._walk(self.model.without_caution(), self.best()[0].point, _BOLDER, self._rng)
        return max(met, key=lambda each: each.worth_mw)

    def _walk_afresh(self, manner: _Manner, rng: np.random.Generator) -> list[Estimate]:
        reduced, scores = self.model.reduced, self._scores + _NOISE * rng.gumbel(size=len(self._scores))
        start = empty_point(reduced, lightest_tree(reduced.graph, scores, reduced.most_changes))
        return self._walk(self.model, start, manner, rng)

    def _walk(self, model: LinearModel, start: Point, manner: _Manner, rng: np.random.Generator) -> list[Estimate]:
        temperatures = np.geomspace(manner.first_temperature, manner.last_temperature, self._steps)
        return model.anneal(model.walk_from(start, self._scores, manner.violation_cost), temperatures, rng)

    def _keep(self, met: list[Estimate]) -> None:
        self.met += met
        best = max(met, key=lambda each: each.worth_mw)
        if best.worth_mw >= self._ends.get(key := best.point.closed.tobytes(), best).worth_mw:
            self._ends[key] = best


def plain_scores(model: LinearModel) -> Floats:
    """Those of no network: the open points as built are likely, and all other places are alike."""
    return np.where(model.reduced.graph.built, -3.0, 0.0)
