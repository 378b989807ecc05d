"""Families that together hold every tree of a space, each with the bound that is proven for it."""

import itertools
import math

import numpy as np

from hcopt.certification.families.skeletons import FIRST, LAST, NO_LINK, Skeletons
from hcopt.numerics.arrays import Bools, Floats, Ints


class Frontier:
    def __init__(self, skeletons: Skeletons, families: Ints, bound_mw: float) -> None:
        self.skeletons, self.families = skeletons, families
        self.bound_mw: Floats = np.full(len(families), bound_mw)
        self.nodes: Ints = np.ones(len(families), np.int64)  # that it took last time
        self.link: Ints = np.full(len(families), NO_LINK)  # before which it is best split
        self.is_stuck: Bools = np.zeros(len(families), bool)  # no more work would lower its bound
        self.splits: list[tuple[int, int]] = []  # each family that was halved, and the link, in order

    @property
    def top_mw(self) -> float:
        return float(self.bound_mw.max())

    def split(self, index: int, link: int = NO_LINK) -> bool:
        """Halve a family, by default in the middle of its widest span. False if it is one tree."""
        family = self.families[index]
        if not (widths := family[:, LAST] - family[:, FIRST]).any():
            return False
        if link == NO_LINK:
            link = int(family[widths.argmax()].sum() // 2 + 1)
        self.families[index], other = self.skeletons.halves(family, link)
        self.nodes[index], self.link[index] = 1 + self.nodes[index] // 2, NO_LINK
        self.families = np.concatenate([self.families, other[None]])
        for name in ("bound_mw", "nodes", "link", "is_stuck"):
            setattr(self, name, np.append(getattr(self, name), getattr(self, name)[index]))
        self.splits.append((index, link))
        return True

    def count_above(self, bound_mw: float) -> int:
        """The trees of the families with a higher bound. With a limit on changes, some are in several."""
        before = np.cumsum(self.skeletons.chains.may_open)
        above = self.families[self.bound_mw > bound_mw]
        places = np.asarray(before[above[..., LAST]] - before[above[..., FIRST]] + 1)
        return sum(map(math.prod, places.tolist()))

    def trees_above(self, bound_mw: float) -> Bools:
        """Those trees, as (trees, edges). There must be some, and few."""
        may_open = self.skeletons.chains.may_open
        breaks: set[tuple[int, ...]] = set()
        for family in self.families[self.bound_mw > bound_mw].tolist():
            choices = ([link for link in range(first, last + 1) if may_open[link]] for first, last in family)
            breaks.update(itertools.product(*choices))
        return np.array([self.skeletons.topology(np.array(each, np.int64)) for each in sorted(breaks)])
