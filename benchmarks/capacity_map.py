"""The N-1 map of the 33-bus feeder, beside a bisection with pandapower (Numba on). One thread each.

pandapower gets a sample of the buses, and the times are compared by bus. Its bisection tries the last fault and tie
that mattered first, and stops at the first fault that fails.
"""

import argparse
import copy
import json
import time

import networkx as nx
import numpy as np
import pandapower as pp

import hcopt
from hcopt.study import Limits, Study

AGREEMENT = 0.005
_PRECISION = 0.002


class Bisection:
    def __init__(self, study: Study) -> None:
        self.study, self.net = study, copy.deepcopy(study.network.net)
        self.net.load["scaling"] *= study.horizon.factors[0, study.horizon.injection_column]
        self.plant = pp.create_sgen(self.net, 0, 0.0)
        lines, self.built = self.net.line, self.net.line.in_service.copy()
        self.cases: list[tuple[int | None, list[int | None]]] = [(None, [None])]
        for fault in lines.index[self.built]:
            graph = nx.Graph(lines[self.built].drop(fault)[["from_bus", "to_bus"]].to_numpy().tolist())
            graph.add_node(lines.from_bus[fault])
            side = nx.node_connected_component(graph, lines.from_bus[fault])
            ties = lines.index[~self.built & (lines.from_bus.isin(side) != lines.to_bus.isin(side))]
            self.cases.append((fault, list(ties) or [None]))
        self._keeps(None, None, study.limits)  # compiles pandapower's kernels

    def capacity_mw(self, bus: int) -> float:
        self.net.sgen.loc[self.plant, "bus"] = bus
        low, high = 0.0, 16.0
        while high - low > _PRECISION * high:
            middle = (low + high) / 2
            low, high = (middle, high) if self._holds(middle) else (low, middle)
        return low

    def _holds(self, mw: float) -> bool:
        self.net.sgen.loc[self.plant, "p_mw"] = mw * self.study.horizon.pv[0]
        for index, (fault, ties) in enumerate(self.cases):
            limits = self.study.limits if fault is None else self.study.faults.limits
            good = next((place for place, tie in enumerate(ties) if self._keeps(fault, tie, limits)), None)
            if good is None:
                self.cases.insert(0, self.cases.pop(index))
                return False
            ties.insert(0, ties.pop(good))
        return True

    def _keeps(self, fault: int | None, tie: int | None, limits: Limits) -> bool:
        net = self.net
        net.line["in_service"] = (self.built & (net.line.index != fault)) | (net.line.index == tie)
        try:
            pp.runpp(net, numba=True)
        except pp.LoadflowNotConverged:
            return False
        within = net.res_bus.vm_pu.dropna().between(limits.vm_min_pu, limits.vm_max_pu).all()
        return bool(within and not net.res_line.loading_percent.max() > limits.loading_percent)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, default=4, help="how many pandapower gets")
    study = hcopt.load_study("example:ieee33-noon-fixed")
    peer = Bisection(study)
    sample = np.random.default_rng(0).permutation(np.arange(1, 33))[: parser.parse_args().buses].tolist()
    hcopt.capacity_map(study, threads=1)  # compiles or loads the kernels
    began_s = time.process_time()
    ours = {entry.bus: entry.capacity_mw for entry in hcopt.capacity_map(study, threads=1).buses}
    own_s, began_s = (time.process_time() - began_s) / 32, time.process_time()
    difference = max(abs(peer.capacity_mw(bus) / ours[bus] - 1) for bus in sample)
    peer_s = (time.process_time() - began_s) / len(sample)
    if difference > AGREEMENT:
        raise SystemExit(f"the capacities differ by {difference:.2%}")
    result = {
        "hcopt_cpu_s_a_bus": own_s,
        "peer_cpu_s_a_bus": peer_s,
        "speedup": peer_s / own_s,
        "difference": difference,
    }
    print(json.dumps(result, indent=1))


if __name__ == "__main__":
    main()
