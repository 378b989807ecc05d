"""The periods of a study, and what is drawn in each."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hcopt.numerics.arrays import Complexes, Floats, Ints
from hcopt.study.network import Network


@dataclass(frozen=True, eq=False)
class Horizon:
    """Evenly spaced periods. Arrays have shape (periods,) unless they say otherwise."""

    labels: tuple[str, ...]  # "12:00", or "2023-06-01 12:00" where the times are dated
    step_hours: float
    day: Ints  # calendar day, counted from 0; all 0 where the times are clock times
    clock_hours: Floats  # local time of day at which the period starts
    pv: Floats  # output per MW of new PV
    factors: Floats  # (periods, columns)
    injection_column: Ints  # (injections,): the column that scales each of the network's injections

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def repeats(self) -> bool:
        """Whether this is one day, whose last period is followed by its first."""
        return bool(self.day[-1] == 0)

    def demand_mva(self, network: Network, periods: Ints) -> Complexes:
        """Net demand of the existing elements, shape (nodes, len(periods))."""
        injections = network.injections
        by_column = sparse.csr_array(
            (injections.demand_mva, (injections.node, self.injection_column)),
            shape=(network.node_count, self.factors.shape[1]),
        )
        return np.ascontiguousarray(by_column @ self.factors[periods].T, dtype=np.complex128)
