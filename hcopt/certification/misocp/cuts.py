"""Linear rows that every power flow satisfies: tangents below a squared current, and secants above it."""

import numpy as np
from scipy import sparse

from hcopt.certification.misocp.program import ConeProgram, Rows
from hcopt.numerics.arrays import Complexes, Floats, Ints

_VIOLATED = 1e-6


def known_tangents(program: ConeProgram) -> Rows:
    """The tangents that the program's parts have needed so far."""
    firsts = program.first_cone.tolist()
    found = [
        (first + cone, at) for first, part in zip(firsts, program.parts, strict=False) for cone, at in part.tangents
    ]
    return tangent_rows(program, np.array([cone for cone, _ in found], np.int64), np.array([at for _, at in found]))


def new_tangents(program: ConeProgram, point: Floats, tolerance: float = _VIOLATED) -> Rows:
    """A tangent for each cone that `point` breaks by more than this share. Its part remembers it."""
    x, y, a, b = (program.cone_terms @ point).reshape(-1, 4).T
    power, b = x + 1j * y, np.maximum(b, 1e-6)
    cones = np.flatnonzero(np.abs(power) ** 2 - a * b > tolerance * np.maximum(a * b, 1e-2))
    power, a, b = power[cones], np.maximum(a[cones], 0), b[cones]
    touched = np.where(program.cone_is_limit[cones], np.exp(1j * np.angle(power)) * np.sqrt(a / b), power / b)
    for cone, part, at in zip(cones, np.searchsorted(program.first_cone, cones, "right") - 1, touched, strict=True):
        program.parts[part].tangents.append((int(cone - program.first_cone[part]), complex(at)))
    return tangent_rows(program, cones, touched)


def tangent_rows(program: ConeProgram, cones: Ints, touched: Complexes) -> Rows:
    """With s = x + jy: |s - t b|^2 >= 0 and |s|^2 <= a b give 2 Re(conj(t) s) <= a + |t|^2 b, for any t."""
    count = len(cones)
    weights = np.stack([2 * touched.real, 2 * touched.imag, -np.ones(count), -(np.abs(touched) ** 2)], axis=1)
    weights /= np.maximum(2 * np.abs(touched), 1)[:, None]
    combine = _from_table(weights, 4 * cones[:, None] + np.arange(4), program.cone_terms.shape[0])
    return Rows(combine @ program.cone_terms, np.full(count, -np.inf), np.zeros(count))


def secant_rows(program: ConeProgram) -> Rows:
    """Two rows for each of the program's losses, from its present bounds.

    p^2 <= (low + high) p - low high on p's interval, and likewise q^2. Their sum is current * voltage, which is no
    less than its tangent plane at the lowest corner of the two intervals, or at the highest. On an open arc all is 0.
    """
    loss, lower, upper = program.losses, program.lower, program.upper
    p, q, current, voltage = loss["p"], loss["q"], loss["current"], loss["voltage"]
    products = lower[p] * upper[p] + lower[q] * upper[q]
    slopes = -(lower[p] + upper[p]), -(lower[q] + upper[q])
    weights = np.concatenate(
        [
            np.stack([*slopes, at[voltage], at[current], products - at[current] * at[voltage]], axis=1)
            for at in (lower, upper)
        ]
    )
    columns = np.tile(np.stack([p, q, current, loss["live_voltage"], loss["closed"]], axis=1), (2, 1))
    count = len(weights)
    return Rows(_from_table(weights, columns, len(lower)), np.full(count, -np.inf), np.zeros(count))


def secant_slack(program: ConeProgram, point: Floats) -> Floats:
    """How much each loss's secants give away at `point`; shape (3, losses), for the intervals of p, q and voltage."""
    loss, below, above = program.losses, point - program.lower, program.upper - point
    corners = (side[loss["current"]] * side[loss["voltage"]] for side in (below, above))
    return np.stack([*(below[loss[name]] * above[loss[name]] for name in "pq"), np.minimum(*corners)]).clip(0)


def _from_table(weights: Floats, columns: Ints, width: int) -> sparse.csr_array:
    rows = np.repeat(np.arange(len(weights)), weights.shape[1])
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), shape=(len(weights), width))
