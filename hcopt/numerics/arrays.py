"""Names for the array types in annotations."""

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


def record(**fields: str) -> np.dtype:
    """The type of a table's rows, from each field's NumPy code, such as "f8" or "(2,)c16"."""
    return np.dtype(list(fields.items()), align=True)
