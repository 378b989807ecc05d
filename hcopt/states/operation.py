"""A plan as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hcopt.devices.pv import pv_output, share_on
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.states.cases import Cases
from hcopt.states.compiled import CompiledStudy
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
    faults = [wiring.fault_name(fault) for fault in range(len(system.grid.faults))]
    closers = [wiring.tie_name(tie) for tie in range(len(system.grid.ties))]
    periods = tuple(
        PlanPeriod(
            open=opened[slot],
            restorations={
                fault: closers[tie] for fault, tie in zip(faults, ties[t, 1:].tolist(), strict=True) if tie != NO_TIE
            },
            **{device.field: device.to_plan(operation.entries[device.field][t]) for device in system.devices},
        )
        for t, slot in enumerate(operation.slot)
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
    tie_of: dict[str | tuple[str, ...], int] = {wiring.tie_name(tie): tie for tie in range(len(system.grid.ties))}
    faults = ["", *(wiring.fault_name(fault) for fault in range(len(system.grid.faults)))]
    ties = [[tie_of.get(period.restorations.get(fault, ""), NO_TIE) for fault in faults] for period in periods]
    return operation, np.array(ties, np.int64)
