"""A network as built."""

from dataclasses import dataclass

import numpy as np

from hcopt.api.inputs import StudySource, load_study
from hcopt.errors import NoPlanError
from hcopt.flow import power_flow, wire
from hcopt.trees import count_trees


@dataclass(frozen=True)
class Inspection:
    """At the loads in the file, from hcopt's own power flow."""

    buses: int
    fed_buses: int
    switchable_branches: int
    topologies: int
    load_mw: float  # net of existing generation
    losses_kw: float
    vm_min_pu: float
    vm_max_pu: float
    notes: tuple[str, ...]


def inspect(network: StudySource) -> Inspection:
    """Count a network's radial topologies, and solve it as built. A study gives its own switchable branches."""
    study = load_study(network)
    built = study.network
    grid = wire(built, study.switching.branches).grid
    demand_mva = np.zeros((1, built.node_count), np.complex128)
    np.add.at(demand_mva[0], built.injections.node, built.injections.demand_mva)
    flows = power_flow(grid, grid.graph.built[None], demand_mva, tolerance_pu=1e-11)
    if not flows.converged.all():
        raise NoPlanError(f"{study.name}: as built, at the loads in the file, the power flow has no solution")
    vm_pu, load_mw = flows.vm_pu[0, 0], float(demand_mva.real.sum())
    at_buses = vm_pu[[bool(buses) for buses in built.node_buses]]
    return Inspection(
        buses=len(built.node_of_bus) + len(built.unfed_buses),
        fed_buses=len(built.node_of_bus),
        switchable_branches=len(study.switching.branches),
        topologies=count_trees(grid.graph),
        load_mw=load_mw,
        losses_kw=1000 * float(flows.supply_mw[0, 0] - load_mw - grid.shunt.real @ vm_pu**2),
        vm_min_pu=float(at_buses.min()),
        vm_max_pu=float(at_buses.max()),
        notes=study.notes,
    )
