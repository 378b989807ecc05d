"""What each node draws in a state."""

from itertools import cycle
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from hcopt.certification.misocp.model.compile import Linear, add_family, add_variables
from hcopt.certification.misocp.model.devices import Decisions, power_of
from hcopt.certification.misocp.model.ranges import Reach
from hcopt.devices.pv import pv_output
from hcopt.numerics.arrays import Complexes
from hcopt.states import CompiledStudy


class Draw(NamedTuple):
    node: int
    p: Linear
    q: Linear


class Demand(NamedTuple):
    p: list[Linear]  # by node
    q: list[Linear]
    reach: Reach


def plant_draws(system: CompiledStudy, period: int, capacity: list[Linear], decisions: list[Decisions]) -> list[Draw]:
    """(5) New PV, as a negative draw, with the set points of its own devices."""
    per_mw = float(pv_output(system.study, np.array([period]))[0, 0])
    draws = [Draw(node, -per_mw * mw, 0) for node, mw in zip(system.site_nodes.tolist(), capacity, strict=True)]
    for site, (node, p, q) in zip(cycle(range(len(draws))), device_draws(period, decisions, at_sites=True)):
        draws[site] = Draw(node, draws[site].p + p, draws[site].q + q)
    return draws


def device_draws(period: int, decisions: list[Decisions], at_sites: bool) -> list[Draw]:
    return [
        Draw(node, *power_of(each.device, values))
        for each in decisions
        if each.device.at_sites == at_sites
        for node, *values in zip(each.device.nodes.tolist(), *each.at(period), strict=True)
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
