"""The general limits, and those that replace them at some buses and branches."""

import math
from dataclasses import dataclass

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.study.network import BusLabel, Network

_LEAST_EXPORT_RATING_MW = 0.1


@dataclass(frozen=True)
class Limits:
    vm_min_pu: float
    vm_max_pu: float
    loading_percent: float


@dataclass(frozen=True)
class OwnLimits:
    """Pairs of a bus or branch and its limit, whether that was given for it, for its level, or by the network."""

    vm_min_pu: tuple[tuple[BusLabel, float], ...] = ()
    vm_max_pu: tuple[tuple[BusLabel, float], ...] = ()
    loading_percent: tuple[tuple[str, float], ...] = ()
    max_export_mw: float = math.inf  # into each source

    @property
    def export_rating_mw(self) -> float:
        """The excess export that counts as 100 % of overload, in rounding and in what is tolerated."""
        return max(self.max_export_mw, _LEAST_EXPORT_RATING_MW)


@dataclass(frozen=True, eq=False)
class LimitsInForce:
    """Before any existing violation is tolerated."""

    vm_min_pu: Floats  # by node: the tightest of its buses; 0 where it has none
    vm_max_pu: Floats  # by node; infinite where it has no bus
    loading_percent: Floats  # by branch
    max_export_mw: float  # into each source; infinite where there is no cap
    export_rating_mw: float


def limits_in_force(network: Network, general: Limits, own: OwnLimits) -> LimitsInForce:
    lowest, highest, loading = dict(own.vm_min_pu), dict(own.vm_max_pu), dict(own.loading_percent)
    nodes = network.node_buses
    return LimitsInForce(
        np.array([max((lowest.get(bus, general.vm_min_pu) for bus in buses), default=0.0) for buses in nodes]),
        np.array([min((highest.get(bus, general.vm_max_pu) for bus in buses), default=np.inf) for buses in nodes]),
        np.array([loading.get(branch.name, general.loading_percent) for branch in network.branches], float),
        own.max_export_mw,
        own.export_rating_mw,
    )
