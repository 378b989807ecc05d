"""All the voltages and loadings of one state."""

from dataclasses import dataclass

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.states.cases import Cases
from hcopt.states.evaluation import NO_SOLUTION, FlowSpace, evaluate
from hcopt.states.limits import FORWARD_LOADING, HIGH_VOLTAGE, LOW_VOLTAGE, PER_VOLT_PU, REVERSE_LOADING


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A dark node's voltage is NaN, and so is the loading of a branch without voltage.

    Each voltage and loading is at that edge of the tap changers' bands which is worse for it; the powers at the upper.
    """

    vm_pu: Floats  # (nodes,)
    loading_percent: Floats  # (branches,)
    supply_mva: complex
    losses_mw: float


def snapshot(cases: Cases, space: FlowSpace, period: int, fault: int, tie: int) -> Snapshot | None:
    """Solve a state of the workspace, whose tie must be one of its restorations. None if it has no solution."""
    bare = cases.strict(np.zeros_like(cases.limits.value))
    space.violated[period] = True
    if evaluate(bare, space, period * (len(cases.grid.faults) + 1) + fault + 1, tie, -np.inf) == NO_SOLUTION:
        return None
    readings, value = space.readings[: space.reading_count[0]], np.full(len(cases.limits.kind), np.nan)
    np.fmax.at(value, readings["limit"], readings["violation"])
    by_kind, steps = cases.limits.by_kind(value), space.tree.steps[: space.tree.size[0]]
    at_buses_mva = steps["demand"].sum() + cases.grid.shunt[steps["node"]] @ steps["squared_voltage"]
    over = cases.limits.by_kind(value - cases.limits.value[int(fault >= 0)])
    is_low = over[LOW_VOLTAGE] > over[HIGH_VOLTAGE]
    return Snapshot(
        vm_pu=np.where(is_low, -by_kind[LOW_VOLTAGE], by_kind[HIGH_VOLTAGE]) / PER_VOLT_PU,
        loading_percent=100 * np.fmax(by_kind[FORWARD_LOADING], by_kind[REVERSE_LOADING]),
        supply_mva=complex(steps["power"][0]),
        losses_mw=float((steps["power"][0] - at_buses_mva).real),
    )
