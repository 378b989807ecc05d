"""Walks through a study's topologies that label exchanges with what the exact evaluation says they gain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hcopt.allocation.allocate import binding_rows
from hcopt.allocation.evaluator import Allocation, Evaluator
from hcopt.allocation.resources import Resources
from hcopt.allocation.schedule import slots_of
from hcopt.numerics.arrays import Floats, Ints
from hcopt.ranker import Ranker, Situation
from hcopt.screening.as_built import first_critical_periods
from hcopt.states import CompiledStudy
from hcopt.study import Study
from hcopt.trees import exchanged, exchanges

WORST_GAIN = -0.01
"""An exchange that loses more of the capacity than this is labelled with it, which spares most of its evaluation."""

LEAST_GAIN = 1e-4
"""Less is the evaluation's noise."""

_LEADING, _DRAWN = 10, 14
_NODES = 24  # of the search for restorations: the few evaluations that want more would take most of the time


@dataclass(frozen=True, eq=False)
class Labelled:
    situation: Situation
    allocation: Allocation
    slot: int
    moves: Ints  # all of the slot's exchanges
    tried: Ints  # positions among them
    gain: Floats  # of each one tried, as a part of the present score


def walk(study: Study, ranker: Ranker, rng: np.random.Generator, effort: float = math.inf) -> Iterator[Labelled]:
    """From the network as built, uphill where a labelled exchange gains, and else sideways, for as long as is asked.

    It ends early where there is nothing to learn: no exchange, no power flow, or no limit that binds. It also ends
    before it would use more than `effort`, which stands for the time but repeats: nodes x binding limits x hard faults.
    """
    system = CompiledStudy(study)
    periods, graph = first_critical_periods(system), system.grid.graph
    slots = slots_of(study.switching, study.horizon, periods)
    evaluator = Evaluator(Resources(system), periods, slots, np.zeros(1, bool))
    current = evaluator.evaluate(np.tile(graph.built, (evaluator.slot_count, 1)))
    while current is not None:
        size = graph.node_count * (len(binding_rows(current.outcome)) + 2) * (current.outcome.warm.sum() + 2)
        if (effort := effort - size * (1 if evaluator.holds(current) else 3)) < 0:
            return
        if not current.complete:  # or else any exchange would seem to gain what better restorations do
            loose = current.outcome._replace(dual=np.zeros_like(current.outcome.dual))
            current = evaluator.evaluate(current.topologies, loose, current.score) or current
        situation, slot = evaluator.situation(current), int(rng.integers(evaluator.slot_count))
        moves = exchanges(graph, current.topologies[slot])
        if not len(moves) or not situation.binding:
            return
        tried = _choose(ranker.score(situation, slot, moves), rng)
        scale = max(abs(current.score), 0.01)
        found: list[Allocation | None] = []
        for to_close, to_open, _ in moves[tried]:
            topologies = current.topologies.copy()
            topologies[slot] = exchanged(topologies[slot], to_close, to_open)
            found.append(evaluator.evaluate(topologies, current.outcome, current.score + WORST_GAIN * scale, _NODES))
        gain = np.array([WORST_GAIN if each is None else (each.score - current.score) / scale for each in found])
        yield Labelled(situation, current, slot, moves, tried, gain)
        luck = rng.random(len(gain))
        current = found[np.argmax(gain * (1 + luck) if gain.max() > LEAST_GAIN else luck * (gain > WORST_GAIN))]


def _choose(scores: Floats, rng: np.random.Generator) -> Ints:
    """The ranker's favourites, which decide a search, and a draw from the rest that leans to the better ones."""
    order = np.lexsort((rng.random(len(scores)), -scores))
    rest = order[_LEADING:]
    drawn = np.argsort(rng.exponential(size=len(rest)) * (_LEADING + np.arange(len(rest))))[:_DRAWN]
    return np.concatenate([order[:_LEADING], rest[drawn]])
