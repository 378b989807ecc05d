"""What a study asks of its network: the outages to plan for, and the limits to keep."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hcopt.flow.grid import Outage
from hcopt.numerics.arrays import Floats
from hcopt.states.export import export_meters
from hcopt.states.limits import (
    EXPORT_CAP,
    FORWARD_LOADING,
    HIGH_VOLTAGE,
    KINDS,
    LOW_VOLTAGE,
    REVERSE_LOADING,
    VOLTAGE_CHANGE,
    LimitTable,
)
from hcopt.states.sections import section_outages
from hcopt.study import Study

INNER_VM_PU = 0.5, 1.5
"""A star point or an open end has no limits of its own. A proof needs some range, and none leaves this one."""


class Limit(NamedTuple):
    """One kind of limit on some elements, in per unit for a voltage or an export, and else in percent."""

    kind: int
    elements: Iterable[int] | Iterable[str]  # the user's bus indices, branch names, or positions among `export_meters`
    normal: float
    after_fault: float


def general_limits(study: Study) -> Iterator[Limit]:
    network, normal, after_fault = study.network, study.limits, study.faults.limits
    yield Limit(HIGH_VOLTAGE, network.node_of_bus, normal.vm_max_pu, after_fault.vm_max_pu)
    yield Limit(LOW_VOLTAGE, network.node_of_bus, normal.vm_min_pu, after_fault.vm_min_pu)
    for kind in (FORWARD_LOADING, REVERSE_LOADING):
        yield Limit(kind, network.branch_position, normal.loading_percent, after_fault.loading_percent)


def own_limits(study: Study) -> Iterator[Limit]:
    """Those of single buses, branches and voltage levels, and the network's."""
    network, own = study.network, (study.own_limits, study.faults.own_limits)
    normal, after_fault = study.limits_in_force(False), study.limits_in_force(True)
    buses = {bus for each in own for bus, _ in (*each.vm_min_pu, *each.vm_max_pu)}
    for node in {network.node_of_bus[bus] for bus in buses & network.node_of_bus.keys()}:
        yield Limit(HIGH_VOLTAGE, network.node_buses[node], normal.vm_max_pu[node], after_fault.vm_max_pu[node])
        yield Limit(LOW_VOLTAGE, network.node_buses[node], normal.vm_min_pu[node], after_fault.vm_min_pu[node])
    for name in {name for each in own for name, _ in each.loading_percent} & network.branch_position.keys():
        at = network.branch_position[name]
        for kind in (FORWARD_LOADING, REVERSE_LOADING):
            yield Limit(kind, [name], normal.loading_percent[at], after_fault.loading_percent[at])


def export_caps(study: Study) -> Iterator[Limit]:
    for at, meter in enumerate(export_meters(study)):
        yield Limit(EXPORT_CAP, [at], *(cap_mw / meter.rating_mw for cap_mw in meter.caps_mw))


def voltage_change(study: Study) -> Iterator[Limit]:
    if study.voltage_change_percent is not None:
        yield Limit(VOLTAGE_CHANGE, study.network.node_of_bus, study.voltage_change_percent, np.inf)


CRITERIA: list[Callable[[Study], Iterable[Limit]]] = [general_limits, own_limits, export_caps, voltage_change]
"""A later limit replaces an earlier one of the same kind on the same bus or branch."""


def limit_table(study: Study) -> LimitTable:
    """Buses that are fused into one node keep the tightest of their limits."""
    network, parts, inner = study.network, [], {LOW_VOLTAGE: INNER_VM_PU[0], HIGH_VOLTAGE: INNER_VM_PU[1]}
    stated: list[dict[Any, tuple[float, float]]] = [{} for _ in KINDS]
    for limit in (limit for criterion in CRITERIA for limit in criterion(study)):
        stated[limit.kind] |= dict.fromkeys(limit.elements, (limit.normal, limit.after_fault))
    for kind, ((_, at_buses, scale), own) in enumerate(zip(KINDS, stated, strict=True)):
        element_of: Any = network.node_of_bus if at_buses else network.branch_position
        count = len(_weights(study, kind))
        element_of = range(count) if kind == EXPORT_CAP else element_of
        values = scale * np.array([*own.values()], float).reshape(-1, 2)
        loosest = values.max(axis=0, initial=scale * inner.get(kind, np.inf))
        parts.append(np.tile(loosest, (count, 1)))
        np.minimum.at(parts[-1], np.array([element_of[name] for name in own], int), values)
    sizes = [len(part) for part in parts]
    kinds, first = np.repeat(np.arange(len(sizes)), sizes), np.cumsum([0, *sizes[:-1]])
    return LimitTable(kinds, np.arange(len(kinds)) - first[kinds], first, np.concatenate(parts).T.copy())


def limit_weights(study: Study) -> Floats:
    """How often each limit counts in a summed violation: a node once for each of its buses."""
    return np.concatenate([_weights(study, kind) for kind in range(len(KINDS))])


def _weights(study: Study, kind: int) -> Floats:
    """By element."""
    if KINDS[kind].at_buses:
        return np.array([len(buses) for buses in study.network.node_buses], float)
    return np.ones(len(export_meters(study) if kind == EXPORT_CAP else study.network.branches))


def outages(study: Study, each_fault: bool = False) -> list[Outage]:
    """Without switch sections, each branch that may fault is isolated by itself, and one tie restores it."""
    if study.faults.isolation == "switches" and study.faults.branches:
        return section_outages(study, each_fault)
    return [Outage(at) for at, branch in enumerate(study.network.branches) if branch.name in study.faults.branches]
