"""A plan as arrays."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hcopt.devices.pv import pv_output, share_on
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.states.cases import Cases
from hcopt.states.compiled import CompiledStudy
from hcopt.states.contingencies import restoration_by, ties_of
from hcopt.states.evaluation import FlowSpace, make_space
from hcopt.states.layout import NO_TIE
from hcopt.study import Plan, PlanPeriod


@dataclass(frozen=True, eq=False)
class Operation:
    """Capacities, topologies and set points for the whole horizon, in the study's order."""

    capacity_mw: Floats  # (sites,)
    topologies: Bools  # (slots, edges)
    slot: Ints  # (periods,)
    entries: Mapping[str, np.ndarray]  # each device's, by its field in a plan: a row for each period

    @property
    def total_mw(self) -> float:
        return float(self.capacity_mw.sum())


def at_rest(system: CompiledStudy, capacity_mw: Floats, topologies: Bools, slot: Ints) -> Operation:
    """Unity power factor, idle batteries, and vehicles at full power from arrival."""
    periods = np.arange(len(slot))
    entries = {
        device.field: device.entries(np.zeros((len(slot), len(device.nodes)), complex), periods)
        for device in system.devices
    }
    return Operation(capacity_mw, topologies, slot, entries)


def space_of(system: CompiledStudy, operation: Operation, cases: Cases, periods: Ints) -> FlowSpace:
    """A workspace for the `cases` of some `periods`, with all that the operation adds to their demand."""
    used, slot = np.unique(operation.slot[periods], return_inverse=True)
    space = make_space(cases, operation.topologies[used], slot)
    study, added = system.study, space.added.T  # (nodes, 2, periods)
    np.add.at(added, system.site_nodes, -np.multiply.outer(operation.capacity_mw, pv_output(study, periods).T))
    if space.inverter_mw.size:
        space.inverter_mw[:] = -space.added.real / np.where(cases.pv > 0, cases.pv, np.inf)[:, None, None]
    if space.plants.size:
        space.plants[:] = space.added[:, 0]
    for device in system.devices:
        demand_mva = device.demand_mva(operation.entries[device.field][periods], periods)
        np.add.at(added, device.nodes, demand_mva.T[:, None] * share_on(study, device.at_sites)[:, None])
        if space.plants.size and device.at_sites:
            np.add.at(space.plants.T, device.nodes, demand_mva.T)
    return space


def to_plan(system: CompiledStudy, operation: Operation, ties: Ints) -> Plan:
    """`ties` has shape (periods, faults + 1), with the normal state first."""
    wiring, buses = system.wiring, [site.bus for site in system.study.sites]
    opened = [wiring.open_names(closed) for closed in operation.topologies]
    faults = [_faults_in(system, closed) for closed in operation.topologies]
    closers: dict[int, str | tuple[str, ...]] = {}
    for restoration in np.unique(ties[ties != NO_TIE]).tolist():
        branches = np.sort(system.grid.ties["branch"][ties_of(system.grid, restoration)])
        names = tuple(map(wiring.branch_name, branches))
        closers[restoration] = names[0] if len(names) == 1 else names
    periods = tuple(
        PlanPeriod(
            open=opened[slot],
            restorations={name: closers[own[fault]] for name, fault in faults[slot] if own[fault] != NO_TIE},
            **{device.field: device.to_plan(operation.entries[device.field][t]) for device in system.devices},
        )
        for t, (slot, own) in enumerate(zip(operation.slot, map(np.ndarray.tolist, ties[:, 1:]), strict=True))
    )
    return Plan(dict(zip(buses, operation.capacity_mw.tolist(), strict=True)), periods)


def from_plan(system: CompiledStudy, plan: Plan) -> tuple[Operation, Ints]:
    """The inverse of `to_plan`, for a plan whose shape fits the study."""
    wiring, buses, periods = system.wiring, [site.bus for site in system.study.sites], plan.periods
    slots: dict[tuple[str, ...], int] = {}
    slot = np.array([slots.setdefault(period.open, len(slots)) for period in periods])
    operation = Operation(
        capacity_mw=np.array([plan.pv_mw.get(bus, 0.0) for bus in buses]),
        topologies=np.array([wiring.topology(names) for names in slots]),
        slot=slot,
        entries={
            device.field: np.array([device.from_plan(getattr(period, device.field)) for period in periods])
            for device in system.devices
        },
    )
    tie_of = {wiring.tie_name(tie): tie for tie in range(len(system.grid.ties))}

    @functools.cache
    def restoration(names: str | tuple[str, ...]) -> int:
        own = [tie_of.get(name, NO_TIE) for name in ([names] if isinstance(names, str) else names)]
        return NO_TIE if NO_TIE in own else restoration_by(system.grid, own)

    faults = [
        [wiring.fault_name(fault, closed) for fault in range(len(system.grid.faults))]
        for closed in operation.topologies
    ]
    ties = [
        [NO_TIE, *(restoration(period.restorations.get(fault, ())) for fault in faults[at])]
        for period, at in zip(periods, slot, strict=True)
    ]
    return operation, np.array(ties, np.int64)


def _faults_in(system: CompiledStudy, closed: Bools) -> list[tuple[str, int]]:
    """The branches that can fault in a topology, in the network's order, each with the fault that stands for it."""
    wiring, position = system.wiring, system.study.network.branch_position
    named = ((name, fault) for fault in range(len(system.grid.faults)) for name in wiring.fault_names(fault, closed))
    return sorted(named, key=lambda each: position[each[0]])
