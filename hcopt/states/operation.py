"""A plan as arrays."""

from dataclasses import dataclass

import numpy as np

from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints
from hcopt.states.judge import Cases, Probe, make_probe
from hcopt.states.layout import NO_TIE
from hcopt.states.system import System
from hcopt.study import Plan, PlanPeriod


@dataclass(frozen=True, eq=False)
class Operation:
    """Capacities, topologies and set points for the whole horizon, in the study's order."""

    capacity_mw: Floats  # (sites,)
    topologies: Bools  # (slots, edges)
    slot: Ints  # (periods,)
    pv_q_mvar: Floats  # (periods, sites)
    storage_mva: Complexes  # (periods, batteries)
    ev_kw: Floats  # (periods, sessions)

    @property
    def total_mw(self) -> float:
        return float(self.capacity_mw.sum())


def at_rest(system: System, capacity_mw: Floats, topologies: Bools, slot: Ints) -> Operation:
    """Unity power factor, idle batteries, and vehicles at full power from arrival."""
    return Operation(
        capacity_mw=capacity_mw,
        topologies=topologies,
        slot=slot,
        pv_q_mvar=np.zeros((len(slot), len(capacity_mw))),
        storage_mva=np.zeros((len(slot), len(system.battery_nodes)), np.complex128),
        ev_kw=system.uncontrolled_kw.copy(),
    )


def probe_of(system: System, operation: Operation, cases: Cases, periods: Ints) -> Probe:
    """A probe for the `cases` of some `periods`, with all that the operation adds to their demand."""
    used, slot = np.unique(operation.slot[periods], return_inverse=True)
    probe = make_probe(cases, operation.topologies[used], slot)
    study, every = system.study, slice(None)
    pv_mva = np.outer(study.horizon.pv[periods], operation.capacity_mw) + 1j * operation.pv_q_mvar[periods]
    shifted_mw = system.station_mw(operation.ev_kw[periods] - system.uncontrolled_kw[periods])
    for faulted, share in enumerate((1.0, study.faults.pv_share)):
        added = probe.added[:, faulted]
        np.add.at(added, (every, system.site_nodes), -share * pv_mva)  # type: ignore[arg-type]
        np.add.at(added, (every, system.battery_nodes), operation.storage_mva[periods])  # type: ignore[arg-type]
        np.add.at(added, (every, system.station_nodes), shifted_mw)  # type: ignore[arg-type]
    return probe


def to_plan(system: System, operation: Operation, ties: Ints) -> Plan:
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
            pv_q_mvar={bus: q for bus, q in zip(buses, operation.pv_q_mvar[t].tolist(), strict=True) if q},
            storage_mva=tuple(operation.storage_mva[t].tolist()),
            ev_kw=[kw or 0.0 for kw in operation.ev_kw[t].tolist()],  # one zero object serves a year's many
        )
        for t, slot in enumerate(operation.slot)
    )
    return Plan(dict(zip(buses, operation.capacity_mw.tolist(), strict=True)), periods)


def from_plan(system: System, plan: Plan) -> tuple[Operation, Ints]:
    """The inverse of `to_plan`, for a plan whose shape fits the study."""
    wiring, buses, periods = system.wiring, [site.bus for site in system.study.sites], plan.periods
    slots: dict[tuple[str, ...], int] = {}
    slot = np.array([slots.setdefault(period.open, len(slots)) for period in periods])
    operation = Operation(
        capacity_mw=np.array([plan.pv_mw.get(bus, 0.0) for bus in buses]),
        topologies=np.array([wiring.topology(names) for names in slots]),
        slot=slot,
        pv_q_mvar=np.array([[period.pv_q_mvar.get(bus, 0.0) for bus in buses] for period in periods]),
        storage_mva=np.array([period.storage_mva or [0j] * len(system.battery_nodes) for period in periods], complex),
        ev_kw=np.array([period.ev_kw for period in periods], float),
    )
    tie_of = {wiring.tie_name(tie): tie for tie in range(len(system.grid.ties))}
    faults = ["", *(wiring.fault_name(fault) for fault in range(len(system.grid.faults)))]
    ties = [[tie_of.get(period.restorations.get(fault, ""), NO_TIE) for fault in faults] for period in periods]
    return operation, np.array(ties, np.int64)
