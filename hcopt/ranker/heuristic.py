"""Branch exchanges ranked by a formula: the room that they open, against the limits that they strain."""

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.ranker.estimates import MoveEstimates, estimate_moves
from hcopt.ranker.margins import EXPORT, FAULTED, IMPORT, NORMAL
from hcopt.ranker.situation import Situation


class HeuristicRanker:
    name = "heuristic"

    def score(self, situation: Situation, slot: int, moves: Ints) -> Floats:
        return promise(estimate_moves(situation, slot, moves))


def promise(estimates: MoveEstimates) -> Floats:
    """The weights come from a random search on labelled exchanges of generated networks, and are rounded."""
    effects = estimates.effects
    before, after = effects["before"].max(axis=3).clip(0), effects["after"].max(axis=3).clip(0)
    by_duals, opening = (effects["relief"] - effects["burden"])[:, 1], effects["opening"][:, 0]
    # The duals promise a gain only as far as some site finds room for it.
    hope = np.minimum(by_duals.clip(0), 0.4 * opening + 0.02 * by_duals.clip(0)) + 0.03 * opening
    # Less PV cures too much export, but nothing cures too much import.
    fatal = np.maximum((after - before)[:, IMPORT, NORMAL], effects["breach"][:, IMPORT])
    risk = 100 * fatal + 2 * after[:, IMPORT, FAULTED] + (after - before)[:, EXPORT, NORMAL].clip(0)
    risk += 0.5 * effects["strain"][:, 0] + 2 * (-by_duals).clip(0)
    return np.log(np.sqrt(hope / estimates.scale_mw + 1e-4) / (risk / estimates.scale_mw + 0.05)) - 0.5
