"""What the sources reach through the closed branches."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Bools, Ints, csr_starts


@bundle
class ReachRules(NamedTuple):
    """Each rule says: where its branch is closed and all of some items are reached, so are some others."""

    sources: Ints
    first_waiting: Ints  # (items + 1,)
    waiting: Ints  # the rules that need an item
    branch: Ints  # by rule
    needs: Ints  # by rule: how many items
    first_given: Ints  # (rules + 1,)
    given: Ints


def make_rules(count: int, sources: Iterable[int], rules: Iterable[tuple[int, list[int], list[int]]]) -> ReachRules:
    """Of a branch, the items that it needs, and those that it gives."""
    branches, needed, given = zip(*rules, strict=True) if (rules := list(rules)) else ((), (), ())
    needs = np.array(list(map(len, needed)), np.int64)
    items = np.array([item for own in needed for item in own], np.int64)
    return ReachRules(
        sources=np.array(sorted(set(sources)), np.int64),
        first_waiting=csr_starts(np.bincount(items, minlength=count)),
        waiting=np.arange(len(needs)).repeat(needs)[np.argsort(items, kind="stable")],
        branch=np.array(branches, np.int64),
        needs=needs,
        first_given=csr_starts(list(map(len, given))),
        given=np.array([item for own in given for item in own], np.int64),
    )


def reached(rules: ReachRules, closed: Bools) -> Bools:
    """By item, with one more at the end that is true, for the ground."""
    found = np.zeros(len(rules.first_waiting), bool)
    _spread(rules, closed, rules.needs.copy(), np.empty(len(found), np.int64), found)
    found[-1] = True
    return found


@kernel
def _spread(rules: ReachRules, closed: Bools, missing: Ints, pending: Ints, found: Bools) -> None:
    count = 0
    for item in rules.sources:
        found[item], pending[count] = True, item
        count += 1
    while count:
        count -= 1
        item = pending[count]
        for at in range(rules.first_waiting[item], rules.first_waiting[item + 1]):
            rule = rules.waiting[at]
            missing[rule] -= 1
            if missing[rule] or not closed[rules.branch[rule]]:
                continue
            for position in range(rules.first_given[rule], rules.first_given[rule + 1]):
                given = rules.given[position]
                if not found[given]:
                    found[given], pending[count] = True, given
                    count += 1
