"""hcopt's batch power flow beside power-grid-model's fastest batch method, on the same work.

Both get the same per-unit branches and one load a node, the same tolerance and threads, and return every node's
voltage magnitude. Building the inputs is timed for neither.
"""

import argparse
import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from power_grid_model import CalculationMethod, ComponentType, DatasetType, PowerGridModel, initialize_array

import hcopt
from hcopt.flow import NamedGrid, power_flow, wire
from hcopt.numerics.arrays import Bools, Complexes, Floats
from hcopt.trees import enumerate_trees

TOLERANCE_PU = 1e-8
AGREEMENT_PU = 1e-6
METHODS = CalculationMethod.iterative_current, CalculationMethod.newton_raphson  # its linear ones are approximate
_VOLTS = 1e3  # at every node, which with a base of 1 MVA makes an ohm a per unit


class Peer:
    """The same network in power-grid-model. Its node i is hcopt's node i + 1, as it has no root."""

    def __init__(self, wiring: NamedGrid) -> None:
        network = wiring.network
        nodes = np.arange(network.node_count - 1)
        self.branches = [branch for branch in network.branches if branch.in_fed_network]
        self.edge_of = {
            wiring.branch_name(b): edge for edge, members in enumerate(wiring.edge_branches) for b in members
        }
        sections = [branch.sections[0] for branch in self.branches]
        impedance = np.array([section.impedance_pu for section in sections])
        shunt = np.array([section.from_shunt_pu + section.to_shunt_pu for section in sections])
        self._next_id = 0
        self.model = PowerGridModel(
            {
                ComponentType.node: self._table(ComponentType.node, len(nodes), u_rated=_VOLTS),
                ComponentType.generic_branch: self._table(
                    ComponentType.generic_branch,
                    len(sections),
                    from_node=[section.from_node - 1 for section in sections],
                    to_node=[section.to_node - 1 for section in sections],
                    from_status=[b.closed or b.hangs_from == b.sections[0].from_node for b in self.branches],
                    to_status=[b.closed or b.hangs_from == b.sections[0].to_node for b in self.branches],
                    r1=impedance.real,
                    x1=impedance.imag,
                    g1=shunt.real,
                    b1=shunt.imag,
                    k=[section.ratio for section in sections],
                ),
                ComponentType.sym_load: self._table(
                    ComponentType.sym_load, len(nodes), node=nodes, status=1, type=0, p_specified=0, q_specified=0
                ),
                ComponentType.source: self._table(
                    ComponentType.source,
                    len(network.sources),
                    node=[source.node - 1 for source in network.sources],
                    status=1,
                    u_ref=[source.vm_pu for source in network.sources],
                    sk=1e20,
                ),
            }
        )

    def prepare(self, topologies: Bools, demand_mva: Complexes, threads: int) -> Callable[[CalculationMethod], Floats]:
        """A call that gives voltages of shape (topologies, periods, nodes)."""
        power = 1e6 * demand_mva[:, 1:]
        loads = {ComponentType.sym_load: {"p_specified": power.real.copy(), "q_specified": power.imag.copy()}}
        status = np.ascontiguousarray(topologies[:, [self.edge_of[branch.name] for branch in self.branches]], np.int8)
        # A product of the two batches lets it keep a topology's structure through all the periods.
        switching = {ComponentType.generic_branch: {"from_status": status, "to_status": status}}
        update: Any = [switching, loads] if len(topologies) > 1 else loads

        def solve(method: CalculationMethod) -> Floats:
            result = self.model.calculate_power_flow(
                update_data=update,
                calculation_method=method,
                error_tolerance=TOLERANCE_PU,
                max_iterations=200,
                threading=threads if threads > 1 else -1,
                output_component_types={ComponentType.node: ["u_pu"]},
            )
            return result[ComponentType.node]["u_pu"].reshape(len(topologies), len(power), -1)

        return solve

    def _table(self, component: ComponentType, count: int, **columns: Any) -> np.ndarray:
        table = initialize_array(DatasetType.input, component, count)
        table["id"] = np.arange(self._next_id, self._next_id + count)
        self._next_id += count
        for name, values in columns.items():
            table[name] = values
        return table


def fastest(call: Callable[[], Any], seconds: float) -> tuple[float, Any]:
    """The least time of as many calls as begin within `seconds`, and the last result."""
    began, least, result = time.perf_counter(), np.inf, None
    while least == np.inf or time.perf_counter() - began < seconds:
        del result
        start = time.perf_counter()
        result = call()
        least = min(least, time.perf_counter() - start)
    return least, result


def race(wiring: NamedGrid, topologies: Bools, demand_mva: Complexes, threads: int) -> dict[str, Any]:
    peer = Peer(wiring)
    trial = peer.prepare(topologies[:: 1 + len(topologies) // 200], demand_mva, threads)
    method = min(METHODS, key=lambda each: fastest(lambda: trial(each), 0.5)[0])
    solve = peer.prepare(topologies, demand_mva, threads)
    peer_s, theirs = fastest(lambda: solve(method), 3)
    power_flow(wiring.grid, topologies[:1], demand_mva)  # compiles or loads the kernel
    own_s, ours = fastest(lambda: power_flow(wiring.grid, topologies, demand_mva, TOLERANCE_PU, threads), 3)
    difference_pu = float(np.abs(ours.vm_pu[..., 1:] - theirs).max())
    if not difference_pu <= AGREEMENT_PU:
        raise SystemExit(f"the voltages differ by {difference_pu} p.u.")
    flows = ours.converged.size
    return {
        "flows": flows,
        "hcopt_flows_per_s": flows / own_s,
        "peer_flows_per_s": flows / peer_s,
        "peer_method": method.name,
        "speedup": peer_s / own_s,
        "difference_pu": difference_pu,
    }


def all_trees(threads: int) -> dict[str, Any]:
    study = hcopt.load_study("example:ieee33-day")
    wiring = wire(study.network, study.switching.branches)
    trees = np.concatenate(list(enumerate_trees(wiring.grid.graph)))
    return race(wiring, trees, study.horizon.demand_mva(study.network, np.arange(24)).T.copy(), threads)


def year(threads: int) -> dict[str, Any]:
    study = hcopt.load_study("simbench:1-MV-rural--0-sw", {"profiles": {"from_network": True}})
    wiring, hours = wire(study.network), np.arange(0, len(study.horizon), round(1 / study.horizon.step_hours))
    demand_mva = study.horizon.demand_mva(study.network, hours).T.copy()
    return race(wiring, wiring.grid.graph.built[None], demand_mva, threads)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    results = {"topologies": all_trees(arguments.threads), "year": year(arguments.threads)}
    if arguments.json:
        speedups = {f"speedup_{name}": result["speedup"] for name, result in results.items()}
        print(json.dumps({**speedups, "threads": arguments.threads, **results}, indent=1))
        return
    for name, result in results.items():
        print(
            f"{name}: {result['flows']:,} flows; hcopt {result['hcopt_flows_per_s']:,.0f}/s, power-grid-model "
            f"({result['peer_method']}) {result['peer_flows_per_s']:,.0f}/s: {result['speedup']:.0f} times; "
            f"voltages within {result['difference_pu']:.1e} p.u."
        )


if __name__ == "__main__":
    main()
