"""A network as built."""

import bisect
from dataclasses import dataclass

import numpy as np

from hcopt.api.inputs import StudySource, load_study
from hcopt.flow import wire
from hcopt.flow.grid import Grid
from hcopt.flow.model import solve_as_built
from hcopt.numerics.arrays import Complexes
from hcopt.trees import count_trees

_LOAD_SHARES = np.geomspace(0.98, 1e-7, 320)  # some 5 % apart
_FIXED_TAPS_NOTE = "These figures are with each tap at its position in the file: no tap changer regulates in them."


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
    study = load_study(network)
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
