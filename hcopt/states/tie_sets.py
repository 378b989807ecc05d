"""The sets of ties that feed all that can be fed, with no loop: the spanning trees of the parts that an outage leaves.

Each set is found once, in the order of the joins, and no step leads to a dead end.
"""

import numpy as np

from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import record

STILL_FED = 0
"""The part that has the sources. Any other has a positive number."""

JOIN = record(
    tie="i8",
    one="i8",  # the parts at its ends, which differ
    other="i8",
    ends="i8",  # the same as two bits; the lowest bit is the part that is still fed
    is_chosen="?",
)


@kernel
def keep_reachable(joins: np.ndarray) -> int:
    """Move the joins that ties can bring power to to the front, give them their `ends`, and count them."""
    reached, index, kept = 0, 0, 0
    _rename(joins, STILL_FED, -1)  # a part that is reached is minus its bit
    while index < len(joins):
        join, index = joins[index], index + 1
        if (join.one < 0) != (join.other < 0):
            reached, index = reached + 1, 0
            _rename(joins, max(join.one, join.other), -(1 << reached))
    for join in joins:
        if join.one < 0:
            joins[kept].tie, joins[kept].ends = join.tie, -join.one | -join.other
            kept += 1
    return kept


@kernel
def choose_from(joins: np.ndarray, first: int) -> None:
    """Complete a set: from `first` on, choose each join that closes no loop."""
    for index in range(first, len(joins)):
        ends = joins[index].ends
        joins[index].is_chosen = (_reach(joins[:index], ends & -ends, index) & ends) != ends


@kernel
def step_back(joins: np.ndarray) -> int:
    """Drop the last chosen join for which later ones can stand in. Gives where to choose from, or 0 after the last."""
    every = _reach(joins, 1, 0)
    for index in range(len(joins) - 1, -1, -1):
        if joins[index].is_chosen:
            joins[index].is_chosen = False
            if _reach(joins, 1, index + 1) == every:
                return index + 1
    return 0


@inlined
def _rename(joins: np.ndarray, part: int, name: int) -> None:
    for join in joins:
        join.one, join.other = name if join.one == part else join.one, name if join.other == part else join.other


@kernel
def _reach(joins: np.ndarray, parts: int, undecided: int) -> int:
    """The parts that these reach, over the chosen joins and all from `undecided` on."""
    before = 0
    while parts != before:
        before = parts
        for index in range(len(joins)):
            if (joins[index].is_chosen or index >= undecided) and (joins[index].ends & parts) != 0:
                parts |= joins[index].ends
    return parts
