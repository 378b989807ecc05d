"""The limits of a grid, numbered, and in one unit.

An excess is how far a limit is broken: voltage in units of 0.1 p.u., loading in units of 100 %. The limits run:
high voltage by node, low voltage by node, loading by branch with the active power forward, and the same in reverse.
"""

from typing import Literal

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.study import Limits, Network

PER_VOLT_PU = 10.0
ROUNDING = 1e-9  # an excess up to this is the arithmetic's, not the network's

INNER_VM_PU = 0.5, 1.5
"""A star point or an open end has no limits of its own. A proof needs some range, and none leaves this one."""

LimitKind = Literal["high voltage", "low voltage", "loading"]


def limit_ceilings(network: Network, limits: Limits) -> Floats:
    """Each limit's excess is its signed value (the voltage, minus the voltage, or the loading) less its ceiling."""
    has_bus = np.array([bool(buses) for buses in network.node_buses])
    high = np.where(has_bus, limits.vm_max_pu, max(INNER_VM_PU[1], limits.vm_max_pu))
    low = np.where(has_bus, limits.vm_min_pu, min(INNER_VM_PU[0], limits.vm_min_pu))
    loading = np.full(2 * len(network.branches), limits.loading_percent / 100)
    return np.concatenate([PER_VOLT_PU * high, -PER_VOLT_PU * low, loading])


def limit_weights(network: Network) -> Floats:
    """How often each limit counts in a summed excess: a node once for each of its buses."""
    buses = [len(buses) for buses in network.node_buses]
    return np.array(buses * 2 + [1] * (2 * len(network.branches)), float)


def limit_name(network: Network, limit: int) -> tuple[LimitKind, str]:
    """A limit's kind, and its bus or branch."""
    side, node = divmod(limit, network.node_count)
    if side >= 2:
        return "loading", network.branches[(limit - 2 * network.node_count) % len(network.branches)].name
    buses = network.node_buses[node]
    return "low voltage" if side else "high voltage", f"bus {buses[0]}" if buses else "an inner node"


def in_user_units(kind: LimitKind, signed_value: float) -> float:
    """Percent for a loading, per unit for a voltage."""
    return 100 * signed_value if kind == "loading" else abs(signed_value) / PER_VOLT_PU
