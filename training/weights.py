"""The weights from which training starts."""

import numpy as np

from hcopt.prediction.network import SHAPES as SWITCH_SHAPES
from hcopt.ranker.network import SHAPES, Weights


def random_weights(rng: np.random.Generator) -> Weights:
    return {
        name: (rng.normal(size=shape) * (shape[0] ** -0.5 if len(shape) == 2 else 0)).astype(np.float32)
        for name, shape in SHAPES.items()
    }


def random_switch_weights(rng: np.random.Generator) -> Weights:
    return {
        name: np.pad(rng.normal(size=(rows - 1, columns)) * rows**-0.5, ((0, 1), (0, 0))).astype(np.float32)
        for name, (rows, columns) in SWITCH_SHAPES.items()
    }
