"""The limits of a balanced state, by the rows of a pandapower net."""

from typing import Any

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.study import ROOT, SWITCH_TYPE, Study
from hcopt.verification.excess import ExcessTable, network_limits, network_values
from hcopt.verification.stacking import Solution


class Criteria(ExcessTable):
    """Those of the normal state, or those after a fault."""

    def __init__(self, study: Study, net: Any, after_fault: bool) -> None:
        network, limits = study.network, study.limits_in_force(after_fault)
        nodes = [network.node_of_bus.get(bus, ROOT) for bus in net.bus.index]
        buses = [f"bus {bus}" for bus in net.bus.index]
        branches = [f"{kind} {index}" for kind in SWITCH_TYPE for index in net[kind].index]
        loading = limits.loading_percent[[network.branch_position[name] for name in branches]]
        capped = [source.node for source in network.sources if limits.max_export_mw < np.inf]
        sources = [f"the source at bus {network.node_buses[node][0]}" for node in capped]
        infeeds = [network.node_of_bus.get(bus, ROOT) for bus in (*net.ext_grid.bus, *net.gen.bus)]
        self._at_source = np.equal.outer(capped, infeeds)
        vm_pu = limits.vm_min_pu[nodes], limits.vm_max_pu[nodes]
        export_mw = limits.max_export_mw, limits.export_rating_mw
        super().__init__(network_limits(buses, vm_pu, branches, loading, sources, export_mw))

    def excess(self, solution: Solution) -> Floats:
        export_mw = self._at_source @ np.nan_to_num(solution.export_mw)
        return self.excess_of(network_values(solution.vm_pu, solution.loading_percent, solution.p_mw, export_mw))
