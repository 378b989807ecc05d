"""What each node draws in a state."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from hcopt.certification.misocp.model.compile import Linear, add_family, add_variables
from hcopt.certification.misocp.model.ranges import Reach
from hcopt.numerics.arrays import Complexes
from hcopt.states import System


class Draw(NamedTuple):
    node: int
    p: Linear
    q: Linear


class Demand(NamedTuple):
    p: list[Linear]  # by node
    q: list[Linear]
    reach: Reach


def pv_output(system: System, period: int, capacity: list[Linear], set_points: pyo.Block | None) -> list[Draw]:
    """(5) New PV, as a negative draw."""
    per_mw = float(system.study.horizon.pv[period])
    return [
        Draw(node, -per_mw * capacity[site], 0 if set_points is None else -set_points.pv_q[site])
        for site, node in enumerate(system.site_nodes.tolist())
    ]


def pv_after_fault(block: pyo.Block, output: list[Draw], share: float, happens: Linear) -> list[Draw]:
    """`share` of the output stays on. If the branch is open there is no fault, and all of it may."""
    kept = [Draw(node, share * p, share * q) for node, p, q in output]
    if share == 1 or isinstance(happens, int):
        return kept
    low, high = np.array([_bounds((1 - share) * power) for _, *powers in output for power in powers]).T
    rest = add_variables(block, "pv_not_tripped", low, high)
    sides = ((mw >= mw.lb * (1 - happens), mw <= mw.ub * (1 - happens)) for mw in rest)
    add_family(block, "tripped", (side for pair in sides for side in pair))
    return kept + [Draw(draw.node, p, q) for draw, p, q in zip(output, rest[::2], rest[1::2], strict=True)]


def flexible_draws(system: System, period: int, day: pyo.Block, hour: int) -> list[Draw]:
    """The batteries, and how far the stations differ from charging at once. `hour` counts the day's periods."""
    batteries, stations = system.battery_nodes.tolist(), system.station_nodes.tolist()
    at_once_mw = system.station_mw(system.uncontrolled_kw[[period]])[0].tolist()
    return [
        Draw(node, day.charge[at] - day.discharge[at], day.battery_q[at])
        for at, node in enumerate(batteries, hour * len(batteries))
    ] + [Draw(node, day.station[hour * len(stations) + at] - at_once_mw[at], 0) for at, node in enumerate(stations)]


def node_demand(existing_mva: Complexes, draws: list[Draw]) -> Demand:
    demand = Demand(
        existing_mva.real.tolist(), existing_mva.imag.tolist(), Reach(existing_mva.copy(), existing_mva.copy())
    )
    for node, p, q in draws:
        demand.p[node] = demand.p[node] + p
        demand.q[node] = demand.q[node] + q
        for corner, active, reactive in zip(demand.reach, _bounds(p), _bounds(q), strict=True):
            corner[node] += complex(active, reactive)
    return demand


def _bounds(power: Linear) -> tuple[float, float]:
    return (power, power) if isinstance(power, int | float) else compute_bounds_on_expr(power)
