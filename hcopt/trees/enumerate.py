"""A stream of all spanning trees.

Every tree leaves open an edge of the first tie's loop. Telling the trees apart by which edge of the loop is the
first that they leave open, and doing the same for the next tie, meets each tree once and has no dead ends.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Bools, Ints
from hcopt.trees.count import count_trees
from hcopt.trees.exchange import exchanges
from hcopt.trees.graph import Graph

_FREE = np.iinfo(np.int64).max


class _Walk(NamedTuple):
    """Where the stream stands. There is a level for each tie. Bridges are on no loop, and so have no column."""

    edge: Ints  # (columns,): the edges on loops; the ties come first
    branch_count: Ints  # (columns,)
    built_loop: Bools  # (levels, columns): each tie's loop as built
    loop: Bools  # (levels, columns): its loop after the exchanges of the earlier levels
    opened: Ints  # (levels,): the column that is open at each level; -1 before the first
    changes: Ints  # (levels + 1,): branches changed by the earlier levels
    fixed_at: Ints  # (columns,): the level that has decided the edge
    level: Ints  # (1,)


def enumerate_trees(graph: Graph, max_changes: int | None = None, batch_size: int = 4096) -> Iterator[Bools]:
    """Each topology within `max_changes` exactly once, the one as built first, in batches of shape (trees, edges)."""
    moves = exchanges(graph, graph.built)
    ties, level_of_move = np.unique(moves[:, 0], return_inverse=True)
    if not len(ties):
        yield graph.built[None].copy()
        return
    others, column_of_move = np.unique(moves[:, 1], return_inverse=True)
    edge = np.concatenate([ties, others])
    loops = np.eye(len(ties), len(edge), dtype=bool)
    loops[level_of_move, len(ties) + column_of_move] = True
    walk = _Walk(
        edge=edge,
        branch_count=graph.branch_count[edge],
        built_loop=loops,
        loop=loops.copy(),
        opened=np.full(len(ties), -1),
        changes=np.zeros(len(ties) + 1, np.int64),
        fixed_at=np.full(len(edge), _FREE),
        level=np.zeros(1, np.int64),
    )
    all_closed = graph.built.copy()
    all_closed[ties] = True
    while walk.level[0] >= 0:
        batch = np.tile(all_closed, (batch_size, 1))
        if count := _fill(walk, _FREE if max_changes is None else max_changes, batch):
            yield batch[:count]


def count_trees_within(graph: Graph, max_changes: int | None, most: int) -> float:
    """How many topologies keep `max_changes`; infinite if they are more than `most`."""
    count = count_trees(graph)
    if max_changes is not None:
        count = 0
        for batch in enumerate_trees(graph, max_changes):
            if (count := count + len(batch)) > most:
                break
    return count if count <= most else math.inf


@kernel
def _fill(walk: _Walk, max_changes: int, batch: Bools) -> int:
    count, level = 0, walk.level[0]
    while level >= 0 and count < len(batch):
        if not _open_next(walk, level, max_changes):
            level -= 1
        elif level + 1 < len(walk.opened):
            level += 1
            _find_loop(walk, level)
        else:
            for column in walk.opened:
                batch[count, walk.edge[column]] = False
            count += 1
    walk.level[0] = level
    return count


@kernel
def _open_next(walk: _Walk, level: int, max_changes: int) -> bool:
    """Move a level on to the next free edge of its loop. The edges that it passes stay closed."""
    for column in range(walk.opened[level] + 1, len(walk.edge)):
        if walk.loop[level, column] and walk.fixed_at[column] == _FREE:
            walk.fixed_at[column] = level
            cost = 0 if column == level else walk.branch_count[level] + walk.branch_count[column]
            if walk.changes[level] + cost <= max_changes:
                walk.opened[level] = column
                walk.changes[level + 1] = walk.changes[level] + cost
                return True
    for column in range(len(walk.edge)):
        if walk.fixed_at[column] == level:
            walk.fixed_at[column] = _FREE
    walk.opened[level] = -1
    return False


@kernel
def _find_loop(walk: _Walk, level: int) -> None:
    """Where a loop runs over an edge that an earlier level has opened, it goes round that level's loop instead."""
    for column in range(len(walk.edge)):
        walk.loop[level, column] = walk.built_loop[level, column]
    for earlier in range(level):
        if walk.loop[level, walk.opened[earlier]]:
            for column in range(len(walk.edge)):
                walk.loop[level, column] ^= walk.loop[earlier, column]
