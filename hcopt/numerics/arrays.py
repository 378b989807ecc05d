"""Names for the array types in annotations, and two ways to make arrays."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Bools = NDArray[np.bool_]
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


def record(**fields: str) -> np.dtype:
    """The type of a table's rows, from each field's NumPy code, such as "f8" or "(2,)c16"."""
    return np.dtype(list(fields.items()), align=True)


def csr_starts(counts: ArrayLike) -> Ints:
    """Where each of some runs begins in one array, and where the last ends."""
    return np.append(0, np.cumsum(counts)).astype(np.int64)
