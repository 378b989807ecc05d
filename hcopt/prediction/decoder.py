"""From the switches' scores to several different radial topologies.

The scores give a tree, but one open point in the wrong place can break a limit or waste a feeder. So each tree is the
start of a short walk on the linear model, whose exchanges are drawn by the scores. No AC power flow is solved for them.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.prediction.capacity import Point, empty_point
from hcopt.prediction.linear_model import Estimate, LinearModel
from hcopt.trees import lightest_tree

_STEPS_AN_EXCHANGE, _LEAST_STEPS, _MOST_NODE_STEPS = 2, 100, 2_000_000  # of a walk
_WORTH_THE_RISK = 0.02  # of a feeder's usual capacity
_NOISE = 0.5  # on the scores, so that the trees differ


class _Manner(NamedTuple):
    """Of a walk, in feeders' usual capacities."""

    first_temperature: float
    last_temperature: float
    violation_cost: float


_AFRESH = _Manner(0.2, 0.015, 1.0), _Manner(0.07, 0.015, 8.0)
_ONWARD = _Manner(0.06, 0.002, 3.0)


class _Pool:
    """The best point of each walk, as one model estimates it."""

    def __init__(self, model: LinearModel) -> None:
        self.model, self._by_topology = model, {model.as_built.point.closed.tobytes(): model.as_built}

    def best(self) -> list[Estimate]:
        return sorted(self._by_topology.values(), key=lambda each: -each.worth_mw)

    def add(self, found: Estimate) -> None:
        if found.worth_mw >= self._by_topology.get(key := found.point.closed.tobytes(), found).worth_mw:
            self._by_topology[key] = found


class Decoder:
    """Each round makes two new walks, and then goes on from the best so far.

    The best topology often lies at a limit of the peak hour, where the model's error decides whether it holds. So one
    pool of topologies keeps a margin there, and a bolder one does not.
    """

    def __init__(self, model: LinearModel, scores: Floats, rng: np.random.Generator) -> None:
        self.safe, self.bold, self._scores, self._rng = _Pool(model), _Pool(model.without_caution()), scores, rng
        self.met: list[Estimate] = []  # the best of each stretch of each walk
        nodes, self._rounds = model.reduced.graph.node_count, 0
        self._steps = min(_STEPS_AN_EXCHANGE * len(model.exchanges), _MOST_NODE_STEPS // nodes)
        self.node_steps = nodes * max(self._steps, _LEAST_STEPS)  # a walk's work

    def run_round(self, map_: Callable[..., Iterable[Any]] = map, effort: float = 1.0, doubts: bool = False) -> None:
        """With this part of the usual steps. If it `doubts` the scores, its hotter new walk does without them.

        The result does not depend on how `map_` shares out the walks.
        """
        self._rounds += 1
        steps, pools = max(int(effort * self._steps), _LEAST_STEPS), [self.safe, self.bold]
        scores = plain_scores(self.safe.model) if doubts else self._scores, self._scores
        in_turn = pools[::-1] if self._rounds % 2 else pools
        self._keep(in_turn, map_(partial(_walk, steps, None), in_turn, scores, _AFRESH, self._rng.spawn(2)))
        lead_mw = self.bold.best()[0].worth_mw - self.safe.best()[0].worth_mw
        leading = pools if lead_mw > _WORTH_THE_RISK * self.safe.model.feeder_mw else pools[:1]

        def go_on(pool: _Pool, rng: np.random.Generator) -> list[Estimate]:
            return _walk(steps, pool.best()[0].point, pool, self._scores, _ONWARD, rng)

        self._keep(leading, map_(go_on, leading, self._rng.spawn(len(leading))))

    def best(self, count: int) -> list[Estimate]:
        """Up to so many different topologies, each pool's best in turn, the safe one first."""
        in_turn = chain.from_iterable(zip_longest(self.safe.best(), self.bold.best()))
        return list({each.point.closed.tobytes(): each for each in in_turn if each}.values())[:count]

    def _keep(self, pools: Iterable[_Pool], walks: Iterable[list[Estimate]]) -> None:
        for pool, met in zip(pools, list(walks), strict=True):
            self.met += met
            pool.add(best := max(met, key=lambda each: each.worth_mw))
            other = self.bold if pool is self.safe else self.safe
            other.add(other.model.estimate(best.point))


def _walk(
    steps: int, start: Point | None, pool: _Pool, scores: Floats, manner: _Manner, rng: np.random.Generator
) -> list[Estimate]:
    """With no `start`, from a tree that the scores give."""
    model, reduced = pool.model, pool.model.reduced
    if start is None:
        noisy = scores + _NOISE * rng.gumbel(size=len(scores))
        start = empty_point(reduced, lightest_tree(reduced.graph, noisy, reduced.most_changes))
    temperatures = np.geomspace(manner.first_temperature, manner.last_temperature, steps)
    return model.anneal(model.walk_from(start, scores, manner.violation_cost), temperatures, rng)


def plain_scores(model: LinearModel) -> Floats:
    """Those of no network: the open points as built are likely, and all other places are alike."""
    return np.where(model.reduced.graph.built, -3.0, 0.0)
