"""What a study asks of its network: the outages to plan for, and the limits to keep."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hcopt.flow.grid import Outage
from hcopt.numerics.arrays import Floats
from hcopt.states.limits import FORWARD_LOADING, HIGH_VOLTAGE, KINDS, LOW_VOLTAGE, REVERSE_LOADING, LimitTable
from hcopt.study import Network, Study

INNER_VM_PU = 0.5, 1.5
"""A star point or an open end has no limits of its own. A proof needs some range, and none leaves this one."""


class Limit(NamedTuple):
    """One kind of limit on some elements, in per unit for a voltage and in percent for a loading."""

    kind: int
    elements: Iterable[int] | Iterable[str]  # the user's bus indices, or branch names
    normal: float
    after_fault: float


def general_limits(study: Study) -> Iterator[Limit]:
    network, normal, after_fault = study.network, study.limits, study.faults.limits
    yield Limit(HIGH_VOLTAGE, network.node_of_bus, normal.vm_max_pu, after_fault.vm_max_pu)
    yield Limit(LOW_VOLTAGE, network.node_of_bus, normal.vm_min_pu, after_fault.vm_min_pu)
    for kind in (FORWARD_LOADING, REVERSE_LOADING):
        yield Limit(kind, network.branch_position, normal.loading_percent, after_fault.loading_percent)


CRITERIA: list[Callable[[Study], Iterable[Limit]]] = [general_limits]
"""A later limit replaces an earlier one of the same kind on the same bus or branch."""


def limit_table(study: Study) -> LimitTable:
    """Buses that are fused into one node keep the tightest of their limits."""
    network, parts, inner = study.network, [], {LOW_VOLTAGE: INNER_VM_PU[0], HIGH_VOLTAGE: INNER_VM_PU[1]}
    stated: list[dict[Any, tuple[float, float]]] = [{} for _ in KINDS]
    for limit in (limit for criterion in CRITERIA for limit in criterion(study)):
        stated[limit.kind] |= dict.fromkeys(limit.elements, (limit.normal, limit.after_fault))
    for kind, ((_, at_buses, scale), own) in enumerate(zip(KINDS, stated, strict=True)):
        element_of: Any = network.node_of_bus if at_buses else network.branch_position
        values = scale * np.array([*own.values()], float).reshape(-1, 2)
        loosest = values.max(axis=0, initial=scale * inner.get(kind, np.inf))
        parts.append(np.tile(loosest, (network.node_count if at_buses else len(network.branches), 1)))
        np.minimum.at(parts[-1], np.array([element_of[name] for name in own], int), values)
    sizes = [len(part) for part in parts]
    kinds, first = np.repeat(np.arange(len(sizes)), sizes), np.cumsum([0, *sizes[:-1]])
    return LimitTable(kinds, np.arange(len(kinds)) - first[kinds], first, np.concatenate(parts).T.copy())


def limit_weights(network: Network) -> Floats:
    """How often each limit counts in a summed violation: a node once for each of its buses."""
    buses = [len(buses) for buses in network.node_buses]
    return np.concatenate([buses if kind.at_buses else np.ones(len(network.branches)) for kind in KINDS])


def outages(study: Study) -> list[Outage]:
    """Each branch that may fault is isolated by itself, and one tie restores it."""
    return [Outage(at) for at, branch in enumerate(study.network.branches) if branch.name in study.faults.branches]
