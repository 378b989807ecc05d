"""Branch exchanges ranked by the graph network, in NumPy."""

from dataclasses import dataclass

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.ranker.features import describe
from hcopt.ranker.network import Weights, forward
from hcopt.ranker.situation import Situation

_MOST_SCORE = 1e6


@dataclass(eq=False)
class LearnedRanker:
    weights: Weights
    predictor: Weights | None = None  # of the network that scores switches, whose predictions start a search
    name = "learned"

    def score(self, situation: Situation, slot: int, moves: Ints) -> Floats:
        if not len(moves):
            return np.zeros(0)
        inputs = describe(situation, slot, moves)
        with np.errstate(over="ignore", invalid="ignore"):  # however wild the weights, every exchange keeps a place
            scores = forward(self.weights, inputs)[:, 0]
        return np.nan_to_num(scores.astype(float)).clip(-_MOST_SCORE, _MOST_SCORE)
