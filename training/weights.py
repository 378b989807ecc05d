"""The weights from which training starts."""

import numpy as np

from hcopt.ranker.network import SHAPES, Weights


def random_weights(rng: np.random.Generator) -> Weights:
    return {
        name: (rng.normal(size=shape) * (shape[0] ** -0.5 if len(shape) == 2 else 0)).astype(np.float32)
        for name, shape in SHAPES.items()
    }
