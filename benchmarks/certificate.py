"""A 0.1 % certificate of the 33-bus feeder as built, beside SCIP on the exact equations in one model."""

import argparse
import json
import time

import networkx as nx
import numpy as np
import pyscipopt

import hcopt
from hcopt.study import Limits, Study

GAP = 0.001


def exact_model(study: Study) -> pyscipopt.Model:
    """Every fault with its choice of tie. For one period, one source, and lines with series impedance alone."""
    model = pyscipopt.Model()
    capacity = {study.network.node_of_bus[site.bus]: model.addVar(ub=site.max_mw) for site in study.sites}
    model.setObjective(pyscipopt.quicksum(capacity.values()), "maximize")
    ends = {b.name: (b.sections[0].from_node, b.sections[0].to_node) for b in study.network.branches}
    closed = [branch.name for branch in study.network.branches if branch.closed]
    _add_state(model, study, capacity, dict.fromkeys(closed, 1), study.limits)
    for fault in closed:
        left = [name for name in closed if name != fault]
        graph = nx.Graph(ends[name] for name in left)
        graph.add_nodes_from(ends[fault])
        side = nx.node_connected_component(graph, ends[fault][0])
        ties = [name for name, (a, b) in ends.items() if name not in closed and (a in side) != (b in side)]
        if ties:  # else all goes dark here, and nothing is left to limit
            chosen = {tie: model.addVar(vtype="B") for tie in ties}
            model.addCons(pyscipopt.quicksum(chosen.values()) == 1)
            _add_state(model, study, capacity, dict.fromkeys(left, 1) | chosen, study.faults.limits)
    return model


def _add_state(model: pyscipopt.Model, study: Study, capacity: dict, closed: dict, limits: Limits) -> None:
    network, (source,) = study.network, study.network.sources
    demand = study.horizon.demand_mva(network, np.zeros(1, np.int64))[:, 0]
    low, high = limits.vm_min_pu**2, limits.vm_max_pu**2
    voltage = {node: model.addVar(lb=low, ub=high) for node in network.node_of_bus.values()}
    model.addCons(voltage[source.node] == source.vm_pu**2)
    active = {node: demand[node].real - study.horizon.pv[0] * capacity.get(node, 0) for node in voltage}
    reactive = {node: demand[node].imag for node in voltage}
    for name, is_closed in closed.items():
        (line,) = network.branches[network.branch_position[name]].sections
        r, x, most = line.impedance_pu.real, line.impedance_pu.imag, line.from_rating_pu * limits.loading_percent / 100
        p, q = (model.addVar(lb=-most * limits.vm_max_pu, ub=most * limits.vm_max_pu) for _ in range(2))
        current = model.addVar(ub=most**2)
        model.addCons(current <= most**2 * is_closed)
        model.addCons(p * p + q * q == current * voltage[line.from_node])
        mismatch = voltage[line.from_node] - voltage[line.to_node] - 2 * (r * p + x * q) + (r * r + x * x) * current
        model.addCons(mismatch <= (high - low) * (1 - is_closed))
        model.addCons(mismatch >= (low - high) * (1 - is_closed))
        for balance, flow, loss in ((active, p, r), (reactive, q, x)):
            balance[line.from_node] = balance[line.from_node] + flow
            balance[line.to_node] = balance[line.to_node] - flow + loss * current
    for node in voltage.keys() - {source.node}:
        model.addCons(active[node] == 0)
        model.addCons(reactive[node] == 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-limit", type=float, default=120.0, help="for SCIP, in seconds")
    study = hcopt.load_study("example:ieee33-noon-fixed")
    peer = exact_model(study)
    peer.hideOutput()
    peer.setParams({"limits/gap": GAP, "limits/time": parser.parse_args().time_limit, "timing/clocktype": 1})
    hcopt.certify(study, gap=GAP, threads=1)  # compiles or loads the kernels
    began_s = time.process_time()
    plan = hcopt.certify(study, gap=GAP, threads=1)
    own_s = time.process_time() - began_s
    peer.optimize()
    assert plan.upper_bound_mw is not None
    if peer.getDualbound() < plan.total_mw - 1e-4 or peer.getPrimalbound() > plan.upper_bound_mw + 1e-4:
        raise SystemExit(f"SCIP's {peer.getPrimalbound()}-{peer.getDualbound()} MW contradicts the certificate")
    result = {
        "hcopt": {"cpu_s": own_s, "total_mw": plan.total_mw, "upper_bound_mw": plan.upper_bound_mw},
        "scip": {
            "cpu_s": peer.getSolvingTime(),
            "total_mw": peer.getPrimalbound(),
            "upper_bound_mw": peer.getDualbound(),
        },
        "speedup": peer.getSolvingTime() / own_s,
        "speedup_is_a_lower_bound": peer.getStatus() == "timelimit",
    }
    print(json.dumps(result, indent=1))


if __name__ == "__main__":
    main()
