"""What a planner would script with power-grid-model: its batch power flow, and the limits checked in NumPy.

It gets hcopt's per-unit branches, one load a node, and the limits that are in force in each case.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from power_grid_model import CalculationMethod, ComponentType, DatasetType, PowerGridModel, initialize_array

from hcopt.flow.grid import NO_FAULT
from hcopt.numerics.arrays import Bools, Complexes, Floats
from hcopt.states import CompiledStudy
from hcopt.states.layout import NO_TIE
from hcopt.states.limits import FORWARD_LOADING, HIGH_VOLTAGE, LOW_VOLTAGE, PER_VOLT_PU, REVERSE_LOADING

METHODS = CalculationMethod.iterative_current, CalculationMethod.newton_raphson  # its linear ones are approximate

_VOLTS = 1e3  # at every node, which with a base of 1 MVA makes an ohm a per unit
_AMPERES = 1e3 / 3**0.5
_OUTPUT = {ComponentType.node: ["u_pu"], ComponentType.generic_branch: ["i_from", "i_to", "p_from"]}


class State(NamedTuple):
    closed: Bools  # by edge
    fault: int
    tie: int


class Peer:
    """Its node i is hcopt's node i + 1, as it has no root. It knows single circuits, and faults of one branch."""

    def __init__(self, system: CompiledStudy, threads: int) -> None:
        self.system, self.threads, self.method, self._next_id = system, threads, METHODS[0], 0
        self.took_s = 0.0  # for a whole job
        network, nodes = system.study.network, np.arange(system.grid.graph.node_count - 1)
        self._used = np.array([at for at, branch in enumerate(network.branches) if branch.in_fed_network])
        branches = [network.branches[at] for at in self._used]
        if any(branch.circuits > 1 or len(branch.sections) > 1 for branch in branches):
            raise SystemExit("the peer's model has no parallel circuits and no three-winding transformers")
        sections = [branch.sections[0] for branch in branches]
        edge_of = {branch: edge for edge, members in enumerate(system.wiring.edge_branches) for branch in members}
        self._edge = np.array([edge_of[at] for at in self._used])
        ends = np.array([(section.from_node, section.to_node) for section in sections]).T
        self._hangs = ends == [branch.hangs_from for branch in branches]
        self._rating = _AMPERES * np.array([(each.from_rating_pu, each.to_rating_pu) for each in sections]).T
        impedance = np.array([section.impedance_pu for section in sections])
        shunt = np.array([section.from_shunt_pu + section.to_shunt_pu for section in sections])
        pi_model = {"r1": impedance.real, "x1": impedance.imag, "g1": shunt.real, "b1": shunt.imag}
        wiring = {"from_node": ends[0] - 1, "to_node": ends[1] - 1, "from_status": 1, "to_status": 1}
        sources = {"node": [s.node - 1 for s in network.sources], "u_ref": [s.vm_pu for s in network.sources]}
        tables = (
            (ComponentType.node, len(nodes), {"u_rated": _VOLTS}),
            (ComponentType.generic_branch, len(sections), {"k": [s.ratio for s in sections]} | pi_model | wiring),
            (ComponentType.sym_load, len(nodes), {"node": nodes, "status": 1, "type": 0}),
            (ComponentType.source, len(network.sources), {"status": 1, "sk": 1e20} | sources),
        )
        self._model = PowerGridModel({kind: self._table(kind, count, columns) for kind, count, columns in tables})

    def violations(self, states: Sequence[State], demand_mva: Complexes, limits: Floats) -> Floats:
        """The worst of each state under each row of demand. `limits` broadcasts to (states, rows, limits)."""
        status = np.array([self._status(state) for state in states], np.int8)
        switching = {"from_status": status[:, 0].copy(), "to_status": status[:, 1].copy()}
        power = 1e6 * demand_mva[:, 1:]
        loads = {"p_specified": power.real.copy(), "q_specified": power.imag.copy()}
        # A product of the two batches lets it keep a topology's structure through all the rows.
        result = self._model.calculate_power_flow(
            update_data=[{ComponentType.generic_branch: switching}, {ComponentType.sym_load: loads}],
            calculation_method=self.method,
            error_tolerance=1e-8,
            max_iterations=50,
            threading=self.threads if self.threads > 1 else -1,
            output_component_types=_OUTPUT,
            continue_on_batch_error=True,
        )
        by_kind, shape = self.system.limits.by_kind(limits), (len(states), len(power), -1)
        voltage = PER_VOLT_PU * result[ComponentType.node]["u_pu"].reshape(shape)
        flows = {name: values.reshape(shape) for name, values in result[ComponentType.generic_branch].items()}
        beyond = np.maximum(voltage - by_kind[HIGH_VOLTAGE][..., 1:], -voltage - by_kind[LOW_VOLTAGE][..., 1:])
        loading = np.maximum(flows["i_from"] / self._rating[0], flows["i_to"] / self._rating[1])
        forward, reverse = by_kind[FORWARD_LOADING][..., self._used], by_kind[REVERSE_LOADING][..., self._used]
        overload = (loading - np.where(flows["p_from"] < 0, reverse, forward)).max(axis=2)
        worst = np.maximum(beyond.max(axis=2, where=voltage > 0, initial=-np.inf), overload)
        if self._model.batch_error is not None:
            worst.ravel()[self._model.batch_error.failed_scenarios] = np.inf
        return worst

    def _status(self, state: State) -> Bools:
        grid, status = self.system.grid, state.closed[self._edge] | self._hangs
        if state.fault != NO_FAULT:
            status[:, self._used == grid.faults["branch"][state.fault]] = False
        if state.tie != NO_TIE:
            status[:, self._used == grid.ties["branch"][state.tie]] = True
        return status

    def _table(self, component: ComponentType, count: int, columns: dict[str, Any]) -> np.ndarray:
        table = initialize_array(DatasetType.input, component, count)
        table["id"] = np.arange(self._next_id, self._next_id + count)
        self._next_id += count
        for name, values in columns.items():
            table[name] = values
        for name in {"p_specified", "q_specified"} & set(table.dtype.names):
            table[name] = 0
        return table
