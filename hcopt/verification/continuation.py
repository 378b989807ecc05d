"""A power flow that follows its solution up from no load, on a bus admittance matrix.

It is for what pandapower's own iteration leaves in doubt. It shares nothing with the method of `hcopt.flow`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from hcopt.numerics.arrays import Complexes, Ints

_MOST_STEPS = 40
_MOST_STAGES = 100
_SHORTEST_STRIDE = 1 / 64  # of the power that is left
_SETTLED_PU = 1e-10
_NOISE_PU = 2e-6  # beside a very short line, rounding alone moves a voltage by up to this


class Circuit(NamedTuple):
    """Buses whose voltages V are unknown: admittance @ V + from_sources = conj(injected / V), in per unit."""

    admittance: Any
    from_sources: Complexes
    injected: Complexes

    def part(self, buses: Ints) -> "Circuit":
        return Circuit(self.admittance[buses][:, buses], self.from_sources[buses], self.injected[buses])

    def mismatch(self, voltage: Complexes) -> Complexes:
        """In current."""
        return self.admittance @ voltage + self.from_sources - (self.injected / voltage).conj()

    def jacobian(self, voltage: Complexes) -> sparse.csc_array:
        """Of the mismatch by the voltages, each as its real parts and then its imaginary ones."""
        matrix, count = self.admittance.tocoo(), len(voltage)
        rows, columns = np.append(matrix.row, np.arange(count)), np.append(matrix.col, np.arange(count))
        places = np.hstack([rows, rows, rows + count, rows + count]), np.hstack([columns, columns + count] * 2)
        by_conjugate = (self.injected / voltage**2).conj()
        by_real, by_imaginary = np.append(matrix.data, by_conjugate), 1j * np.append(matrix.data, -by_conjugate)
        return sparse.csc_array((np.hstack([by_real.real, by_imaginary.real, by_real.imag, by_imaginary.imag]), places))


def follow_power(circuit: Circuit, at_no_load: Complexes) -> Complexes | None:
    """The voltages at full power, or None if the solution is lost on the way there."""
    voltage, solved, stride = at_no_load, 0.0, 1.0
    for _ in range(_MOST_STAGES):
        part = 1 - (1 - stride) * (1 - solved)
        if (found := _newton(circuit._replace(injected=part * circuit.injected), voltage)) is None:
            if stride <= _SHORTEST_STRIDE:
                break
            stride /= 4
        elif stride == 1:
            return found
        else:
            voltage, solved, stride = found, part, 4 * stride
    return None


def _newton(circuit: Circuit, voltage: Complexes) -> Complexes | None:
    """None as soon as a step is no shorter than the last, or starts beyond the point of collapse."""
    before = np.inf
    for _ in range(_MOST_STEPS):
        try:
            factors = splu(circuit.jacobian(voltage))
        except RuntimeError:  # singular
            return None
        if _has_negative_determinant(factors):
            return None
        mismatch = circuit.mismatch(voltage)
        real, imaginary = np.split(factors.solve(np.append(mismatch.real, mismatch.imag)), 2)
        voltage, moved = voltage - (real + 1j * imaginary), np.hypot(real, imaginary).max()
        if moved <= _SETTLED_PU or not moved < before:
            return voltage if moved <= _NOISE_PU else None
        before = moved
    return None


def _has_negative_determinant(factors: Any) -> bool:
    """A permutation's parity is that of its length less its cycles, and the length is even."""
    order = factors.perm_r[factors.perm_c]
    cycles = connected_components(sparse.csr_array((np.ones(len(order)), order, np.arange(len(order) + 1))))[0]
    return bool((cycles + (factors.U.diagonal() < 0).sum()) % 2)
