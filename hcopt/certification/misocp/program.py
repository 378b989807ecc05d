"""Blocks of the Pyomo model as sparse arrays, so that a search can combine them without building them again."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcopt.numerics.arrays import Bools, Floats, Ints

ONE = 0
"""The column that is fixed at 1."""

MOST_COLUMNS = 2**31 - 1

LOSS = np.dtype([(name, "i8") for name in ("p", "q", "current", "live_voltage", "closed", "voltage")])
"""The columns of one equation p^2 + q^2 = current * live_voltage, where live_voltage = closed * voltage."""

_TANGENTS_PER_CONE = 6


class Rows(NamedTuple):
    matrix: sparse.csr_array
    lower: Floats
    upper: Floats


def stack(rows: Sequence[Rows]) -> Rows:
    matrices, lower, upper = zip(*rows, strict=True)
    return Rows(sparse.vstack(matrices, format="csr"), np.concatenate(lower), np.concatenate(upper))


@dataclass(eq=False)
class Part:
    """One block. Its columns are numbered once for the whole model, and every one has finite bounds."""

    columns: Ints
    lower: Floats
    upper: Floats
    integer: Bools
    rows: Rows
    cone_terms: sparse.csr_array  # four rows x, y, a, b for each cone x^2 + y^2 <= a * b
    cone_is_limit: Bools  # a rating, rather than the relaxed equation of a squared current
    losses: np.ndarray  # of LOSS
    named: Mapping[str, Ints]  # the columns of each variable
    needs: tuple["Part", ...] = ()
    tangents: deque[tuple[int, complex]] = field(init=False)  # the latest: a cone, and (x + jy) / b where it is touched

    def __post_init__(self) -> None:
        self.tangents = deque(maxlen=_TANGENTS_PER_CONE * len(self.cone_is_limit))


class ConeProgram:
    """Some parts and all that they need, with their columns numbered from 0."""

    def __init__(self, parts: Iterable[Part]) -> None:
        wanted = dict.fromkeys(each for part in parts for each in (*part.needs, part))
        self.parts = parts = sorted(wanted, key=lambda part: part.columns[0] if len(part.columns) else MOST_COLUMNS)
        self.columns = np.concatenate([part.columns for part in parts])
        self.lower = np.concatenate([part.lower for part in parts])
        self.upper = np.concatenate([part.upper for part in parts])
        self.integer = np.concatenate([part.integer for part in parts])
        rows = stack([part.rows for part in parts])
        self.rows = rows._replace(matrix=self._renumbered(rows.matrix))
        self.cone_terms = self._renumbered(sparse.vstack([part.cone_terms for part in parts], format="csr"))
        self.cone_is_limit = np.concatenate([part.cone_is_limit for part in parts])
        self.first_cone = np.cumsum([0, *(len(part.cone_is_limit) for part in parts)])
        self.losses = self.at(np.concatenate([part.losses for part in parts]).view(np.int64)).view(LOSS)
        self.total = np.zeros(len(self.columns))  # the objective (1)
        self.total[self.at(parts[0].named["capacity"])] = 1.0

    def at(self, columns: Ints) -> Ints:
        return np.searchsorted(self.columns, columns)

    def widen(self, room: float) -> None:
        """Move each continuous bound outward, but not past its part's own."""
        own, step = ConeProgram(self.parts), room * ~self.integer
        self.lower, self.upper = np.maximum(self.lower - step, own.lower), np.minimum(self.upper + step, own.upper)

    def has(self, part: Part) -> bool:
        return part in self.parts

    def row(self, weights: Floats, lower: float, upper: float) -> Rows:
        return Rows(sparse.csr_array(weights[None]), np.array([lower]), np.array([upper]))

    def _renumbered(self, matrix: sparse.csr_array) -> sparse.csr_array:
        shape = matrix.shape[0], len(self.columns)
        return sparse.csr_array((matrix.data, self.at(matrix.indices), matrix.indptr), shape=shape)
