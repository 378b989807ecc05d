"""The limits of a state, and how far a solution breaks them.

An excess is voltage in units of 0.1 p.u., or loading in units of 100 %. A state has one for each limit: high voltage
by bus, low voltage by bus, loading by branch with the active power forward, the same in reverse, and export by source.
"""

from typing import Any, NamedTuple

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.study import ROOT, SWITCH_TYPE, Study
from hcopt.verification.breach import Rule
from hcopt.verification.stacking import Solution

_NO_DIRECTION_MW = 1e-7  # a power below this is rounding, and counts as forward


class _Group(NamedTuple):
    rule: Rule
    elements: list[str]
    limits: Floats
    unit: float  # what an excess of 1 adds to the value
    form: str


class Criteria:
    """Those of the normal state, or those after a fault, by the rows of a net."""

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
        self._kinds = (
            _Group("high voltage", buses, limits.vm_max_pu[nodes], 0.1, "{:.5f} p.u."),
            _Group("low voltage", buses, limits.vm_min_pu[nodes], -0.1, "{:.5f} p.u."),
            *[_Group("loading", branches, loading, 100.0, "{:.2f} %")] * 2,
            _Group(
                "export", sources, np.full(len(sources), limits.max_export_mw), limits.export_rating_mw, "{:.4f} MW"
            ),
        )
        self._limits = np.concatenate([kind.limits for kind in self._kinds])
        self._units = np.concatenate([np.full(len(kind.limits), kind.unit) for kind in self._kinds])
        self.is_upper_voltage = np.arange(len(self._limits)) < len(buses)

    def excess(self, solution: Solution) -> Floats:
        forward = solution.p_mw >= -_NO_DIRECTION_MW
        values = (
            *[solution.vm_pu] * 2,
            np.where(forward, solution.loading_percent, np.nan),
            np.where(forward, np.nan, solution.loading_percent),
            self._at_source @ np.nan_to_num(solution.export_mw),
        )
        return np.nan_to_num((np.concatenate(values) - self._limits) / self._units, nan=-1.0)

    def describe(self, position: int, excess: float, allowed: float) -> tuple[Rule, str]:
        for kind in self._kinds:
            if position < len(kind.elements):
                break
            position -= len(kind.elements)
        value, most = (kind.form.format(kind.limits[position] + kind.unit * amount) for amount in (excess, allowed))
        bound = "tolerated" if allowed else "the limit"
        return kind.rule, f"{kind.rule} at {kind.elements[position]} is {value}, and {most} is {bound}"
