"""Between arrays whose first axis is points, and arrays of shape (groups, ..., lanes)."""

import numpy as np

from hcopt.flow.lanes import WIDTH
from hcopt.numerics.arrays import Complexes, Floats


def in_lanes(values: np.ndarray, groups: int) -> Floats:
    """The last point fills the lanes that are left."""
    padded = values[np.minimum(np.arange(groups * WIDTH), len(values) - 1)]
    return np.ascontiguousarray(padded.reshape(groups, WIDTH, *values.shape[1:]).swapaxes(1, -1), float)


def phasors_in_lanes(values: Complexes, groups: int) -> Floats:
    return np.concatenate([in_lanes(values.real, groups), in_lanes(values.imag, groups)], axis=-1)


def by_point(values: np.ndarray, count: int) -> np.ndarray:
    groups, items, _ = values.shape
    if groups == 1:
        return np.ascontiguousarray(values[0, :, :count].T)
    return values.transpose(0, 2, 1).reshape(groups * WIDTH, items)[:count]
