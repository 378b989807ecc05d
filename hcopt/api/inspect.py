"""A network as built."""

import bisect
from dataclasses import dataclass

import numpy as np

from hcopt.api.inputs import StudySource, load_study
from hcopt.flow import wire
from hcopt.flow.grid import Grid
from hcopt.flow.model import solve_as_built
from hcopt.flow.phases.tables import PER_PU
from hcopt.numerics.arrays import Complexes
from hcopt.readers.feeders.study import is_feeder
from hcopt.screening.phases.trees import FeederTrees
from hcopt.states.phases.compiled import CompiledFeeder
from hcopt.study.feeder_study import FeederStudy
from hcopt.trees import count_trees

_LOAD_SHARES = np.geomspace(0.98, 1e-7, 320)  # some 5 % apart
_FIXED_TAPS_NOTE = "These figures are with each tap at its position in the file: no tap changer regulates in them."
_AS_FILED_NOTE = "These figures are with the regulators and capacitors where OpenDSS settles them for the file."
_TREES_NOTE = "The topologies are too many to try each, so the count includes any that would leave a phase unfed."


@dataclass(frozen=True)
class Inspection:
    """At the loads in the file, from hcopt's own power flow. Without a solution, losses and voltages are None."""

    buses: int
    fed_buses: int
    switchable_branches: int
    topologies: int
    load_mw: float  # net of existing generation
    losses_kw: float | None
    vm_min_pu: float | None
    vm_max_pu: float | None
    notes: tuple[str, ...]


def inspect(network: StudySource) -> Inspection:
    """Count a network's radial topologies, and solve it as built.

    Args:
        network: Anything that `load_study` reads. A study gives its own switchable branches.
    """
    study = load_study(network, {"controls": "frozen"} if is_feeder(network) else None)  # which suits any regulator
    if isinstance(study, FeederStudy):
        return _inspect_feeder(study)
    built = study.network
    grid = wire(built, study.switching.branches).grid
    demand_mva = np.zeros(built.node_count, np.complex128)
    np.add.at(demand_mva, built.injections.node, built.injections.demand_mva)
    tree, load_mw = solve_as_built(grid, demand_mva), float(demand_mva.real.sum())
    is_solved, vm_pu, supply_mw = tree is not None, np.zeros(built.node_count), 0.0
    if tree is not None:
        vm_pu, supply_mw = np.sqrt(tree.steps["squared_voltage"][tree.position]), tree.steps["power"][0].real
    at_buses = vm_pu[[bool(buses) for buses in built.node_buses]]
    notes = (*[_FIXED_TAPS_NOTE] * bool(study.tap_changers), *study.notes)
    return Inspection(
        buses=len(built.node_of_bus) + len(built.unfed_buses),
        fed_buses=len(built.node_of_bus),
        switchable_branches=len(study.switching.branches),
        topologies=count_trees(grid.graph),
        load_mw=load_mw,
        losses_kw=1000 * float(supply_mw - load_mw - grid.shunt.real @ vm_pu**2) if is_solved else None,
        vm_min_pu=float(at_buses.min()) if is_solved else None,
        vm_max_pu=float(at_buses.max()) if is_solved else None,
        notes=notes if is_solved else (_unsolved_note(grid, demand_mva), *notes),
    )


def _inspect_feeder(study: FeederStudy) -> Inspection:
    feeder, system = study.network, CompiledFeeder(study, ())
    topologies, is_exact = FeederTrees(system).count()
    notes = (*[_TREES_NOTE] * (not is_exact), *study.notes)
    counts = len(feeder.buses), sum(bus.is_fed for bus in feeder.buses), len(study.switching.branches), topologies
    if feeder.as_filed is None:
        load_mw = feeder.injections.demand_mva.real.sum()
        note = f"OpenDSS finds no power flow solution at the file's load of {load_mw:,.6g} MW."
        return Inspection(*counts, load_mw, None, None, None, (note, *notes))
    solution = system.solve_settled(feeder.as_filed, feeder.load_multiplier)
    vm_pu = solution.readings[0, system.flow.metering.span["voltage"]] / PER_PU
    is_fed = np.array([bus.is_fed for bus in feeder.buses])[feeder.injections.bus]
    return Inspection(
        *counts,
        load_mw=float(solution.points.demand_mva[0, is_fed].real.sum()),
        losses_kw=1000 * system.flow.losses_mw(solution),
        vm_min_pu=float(vm_pu.min()),
        vm_max_pu=float(vm_pu.max()),
        notes=(_AS_FILED_NOTE, *notes),
    )


def _unsolved_note(grid: Grid, demand_mva: Complexes) -> str:
    def is_solved(share: float) -> bool:
        return solve_as_built(grid, share * demand_mva) is not None

    load_mw = demand_mva.real.sum()
    note = f"As built, no power flow solution was found at the file's net load of {load_mw:,.6g} MW"
    if (first := bisect.bisect_left(_LOAD_SHARES, True, key=is_solved)) == len(_LOAD_SHARES):
        return f"{note}, or at any part of it. Check the impedances, shunts and rated voltages."
    share = _LOAD_SHARES[first]
    return (
        f"{note}. There is one at {100 * share:.3g} % of each load and generator, or {share * load_mw:,.3g} MW. "
        "The usual causes are kW read as MW, and ohms read as per unit."
    )
