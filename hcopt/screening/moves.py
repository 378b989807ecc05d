"""The neighbours of a schedule: one branch exchange, made in a run of neighbouring slots."""

from collections.abc import Callable, Iterator

import numpy as np

from hcopt.arrays import Bools, Floats, Ints
from hcopt.screening.schedule import within_limits
from hcopt.study import Switching
from hcopt.trees import Graph, exchanges

Scorer = Callable[[int, Ints], Floats]
"""Scores one slot's exchanges."""

_PARTIAL_RUN = 0.8  # an exchange for part of the day costs operations, so the whole day's goes first


def neighbours(
    graph: Graph, switching: Switching, topologies: Bools, scorer: Scorer, rng: np.random.Generator
) -> Iterator[Bools]:
    """Schedules (slots, edges) within the switching limits, most promising first, and equals in random order."""
    count, edges = topologies.shape
    keys, scores = [], []
    for slot, closed in enumerate(topologies):
        moves = exchanges(graph, closed)
        keys.append(moves[:, 0] * edges + moves[:, 1])
        scores.append(scorer(slot, moves))
    known, place = np.unique(np.concatenate(keys), return_inverse=True)
    by_slot = np.full((count, len(known)), np.nan)  # NaN: no exchange in that slot
    by_slot[np.repeat(np.arange(count), [len(key) for key in keys]), place] = np.concatenate(scores)

    runs = list(_runs(count))
    promise = np.array([by_slot[run].sum(axis=0) * (1.0 if len(run) == count else _PARTIAL_RUN) for run in runs])
    run_of, move_of = np.nonzero(~np.isnan(promise))
    for index in np.lexsort((rng.random(len(run_of)), -promise[run_of, move_of])):
        to_close, to_open = divmod(known[move_of[index]], edges)
        changed = topologies.copy()
        changed[runs[run_of[index]], to_close], changed[runs[run_of[index]], to_open] = True, False
        if within_limits(switching, graph, changed):
            yield changed


def simplifications(graph: Graph, switching: Switching, topologies: Bools) -> Iterator[Bools]:
    """Schedules with less switching: an exchange undone, or a run of slots in the topology of the slot beside it."""
    count = len(topologies)
    for slot, closed in enumerate(topologies):
        for to_close, to_open, _ in exchanges(graph, closed):
            if graph.built[to_close] and not graph.built[to_open]:
                changed = topologies.copy()
                same = (topologies == topologies[slot]).all(axis=1)
                changed[same, to_close], changed[same, to_open] = True, False
                if within_limits(switching, graph, changed):
                    yield changed
    for run in _runs(count):
        for beside in (run[0] - 1, (run[-1] + 1) % count):
            changed = topologies.copy()
            changed[run] = topologies[beside]
            if (changed != topologies).any():
                yield changed


def _runs(count: int) -> Iterator[Ints]:
    """All slots, and each shorter run of neighbours round the day."""
    yield np.arange(count)
    for length in range(count - 1, 0, -1):
        for first in range(count):
            yield (first + np.arange(length)) % count
