"""The admittance matrix of a feeder, on one pattern of fill for all its states.

A state only changes which stamps are in the matrix, so each is factorised without any search or allocation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Bools, Complexes, Ints, csr_starts

StampTerms = tuple[Ints, Ints, Complexes]
"""The two nodes of each term, and its admittance."""


@bundle
class Pattern(NamedTuple):
    """Rows are nodes, in the order of their elimination; one more is the ground.

    The values of a matrix are its diagonal, the entries below it, their mirror images, and a last one for the ground.
    """

    first_entry: Ints  # (rows + 1,): of each column's entries below the diagonal
    entry_row: np.ndarray
    update_target: np.ndarray  # column by column, for each pair of its entries


@bundle
class Stamps(NamedTuple):
    """Admittances that are in the matrix, or not."""

    first_term: Ints  # (stamps + 1,)
    target: np.ndarray
    admittance_pu: Complexes


def order_and_pattern(node_count: int, ones: Ints, others: Ints) -> tuple[Ints, Pattern]:
    """Each node's row, and the fill of a matrix that joins these pairs of nodes. SuperLU finds both."""
    links = sparse.csc_array((np.ones(len(ones)), (ones, others)), shape=(node_count, node_count))
    links = ((links + links.T) > 0).astype(float)
    laplacian = sparse.csc_array(sparse.diags_array(links.sum(axis=0) + 1e-9) - links)  # no entry of its fill cancels
    factors = splu(laplacian, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    lower = sparse.csc_array(sparse.tril(factors.L, -1))
    lower.eliminate_zeros()
    lower.sort_indices()
    first, counts = lower.indptr.astype(np.int64), np.diff(lower.indptr)
    pattern = Pattern(first, lower.indices.astype(np.int32), np.zeros(0, np.int32))
    column = np.arange(node_count).repeat(counts**2)
    within = np.arange(len(column)) - (np.cumsum(counts**2) - counts**2)[column]
    rows, columns = (lower.indices[first[column] + part] for part in np.divmod(within, counts[column]))
    return factors.perm_c.astype(np.int64), pattern._replace(update_target=targets(pattern, rows, columns))


def targets(pattern: Pattern, rows: Ints, columns: Ints) -> np.ndarray:
    """Where these entries are among the values."""
    size, entries = len(pattern.first_entry) - 1, len(pattern.entry_row)
    keys = np.arange(size).repeat(np.diff(pattern.first_entry)) * size + pattern.entry_row
    low, high = np.minimum(rows, columns).astype(np.int64), np.maximum(rows, columns)
    off_diagonal = size + np.searchsorted(keys, low * size + high) + entries * (rows < columns)
    return np.select([high == size, rows == columns], [size + 2 * entries, rows], off_diagonal).astype(np.int32)


def value_count(pattern: Pattern) -> int:
    return len(pattern.first_entry) + 2 * len(pattern.entry_row)


def joined(stamps: Sequence[StampTerms]) -> StampTerms:
    ones, others, admittance_pu = zip(*stamps, strict=True)
    return np.concatenate(ones), np.concatenate(others), np.concatenate(admittance_pu)


def make_stamps(pattern: Pattern, row: Ints, stamps: Sequence[StampTerms]) -> Stamps:
    """`row` is by node, with the ground last."""
    ones, others, admittance_pu = joined(stamps)
    first_term = csr_starts([len(stamp[0]) for stamp in stamps])
    return Stamps(first_term, targets(pattern, row[ones], row[others]), admittance_pu)


@kernel
def assemble(stamps: Stamps, is_in: Bools, values: Complexes) -> None:
    for position in range(len(values)):
        values[position] = 0.0
    for stamp in range(len(is_in)):
        for term in range(stamps.first_term[stamp], stamps.first_term[stamp + 1] if is_in[stamp] else 0):
            values[stamps.target[term]] += stamps.admittance_pu[term]


@kernel
def factorise(pattern: Pattern, is_live: Bools, values: Complexes) -> None:
    """In place: the inverse pivots, L negated, and U negated. A row that is not live then solves to zero."""
    size, entries, update = len(pattern.first_entry) - 1, len(pattern.entry_row), 0
    for column in range(size):
        pivot = values[column]
        squared = pivot.real * pivot.real + pivot.imag * pivot.imag
        scale = 1 / squared if is_live[column] and squared > 0 else 0.0
        values[column] = inverse = complex(pivot.real * scale, -pivot.imag * scale)
        first, last = size + pattern.first_entry[column], size + pattern.first_entry[column + 1]
        for below in range(first, last):
            values[below] = factor = -values[below] * inverse
            for right in range(first + entries, last + entries):
                values[pattern.update_target[update]] += factor * values[right]
                update += 1
        for right in range(first + entries, last + entries):
            values[right] = -values[right]
