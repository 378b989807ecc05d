"""All the voltages and loadings of one state."""

from dataclasses import dataclass

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.states.judge import ALLOWANCE, NO_SOLUTION, Cases, Probe, judge
from hcopt.states.limits import PER_VOLT_PU


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A dark node's voltage is NaN, and so is the loading of a branch without voltage."""

    vm_pu: Floats  # (nodes,)
    loading_percent: Floats  # (branches,)
    supply_mva: complex
    losses_mw: float


def snapshot(cases: Cases, probe: Probe, period: int, fault: int, tie: int) -> Snapshot | None:
    """Solve a state of the probe, whose tie must be one of its restorations. None if it has no solution."""
    bare = cases._replace(
        ceiling=np.zeros_like(cases.ceiling),
        first_allowance=np.zeros_like(cases.first_allowance),
        allowances=np.zeros(0, ALLOWANCE),
        unsolved=np.zeros_like(cases.unsolved),
    )
    probe.loud[period] = True
    if judge(bare, probe, period * (len(cases.grid.faults) + 1) + fault + 1, tie, -np.inf) == NO_SOLUTION:
        return None
    nodes, readings = cases.demand.shape[1], probe.readings[: probe.reading_count[0]]
    value = np.full(cases.ceiling.shape[1], np.nan)
    np.fmax.at(value, readings["limit"], readings["excess"])
    steps = probe.tree.steps[: probe.tree.size[0]]
    return Snapshot(
        vm_pu=value[:nodes] / PER_VOLT_PU,
        loading_percent=100 * np.fmax(*value[2 * nodes :].reshape(2, -1)),
        supply_mva=complex(steps["power"][0]),
        losses_mw=float(
            (
                steps["power"][0] - steps["demand"].sum() - cases.grid.shunt[steps["node"]] @ steps["squared_voltage"]
            ).real
        ),
    )
