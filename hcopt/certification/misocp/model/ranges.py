"""A case's limits, and what they allow each arc to carry."""

from typing import NamedTuple

import numpy as np

from hcopt.certification.misocp.model.shapes import Arc
from hcopt.flow.grid import Grid
from hcopt.flow.sweep import COLLAPSED
from hcopt.numerics.arrays import Complexes, Floats
from hcopt.states.cases import Cases
from hcopt.states.limits import EXPORT_CAP, FORWARD_LOADING, HIGH_VOLTAGE, LOW_VOLTAGE, PER_VOLT_PU, REVERSE_LOADING
from hcopt.study import ROOT


class Allowed(NamedTuple):
    """The limits of one case, with its tolerated violations."""

    low: Floats  # (nodes,): squared voltage
    high: Floats
    loading: Floats  # (2, branches): as a fraction, with the active power forward and in reverse
    export_mw: Floats  # (nodes,): infinite but at a source with a cap

    def or_else(self, other: "Allowed") -> "Allowed":
        return Allowed(np.minimum(self.low, other.low), *map(np.maximum, self[1:], other[1:]))


class Reach(NamedTuple):
    """The corners of a box round the power that each node draws; shapes (nodes,)."""

    least: Complexes
    most: Complexes


def allowed_in(cases: Cases, case: int) -> Allowed:
    """For one of the cases of a single period."""
    limits = cases.limits.by_kind(cases.in_force(case))
    high = (limits[HIGH_VOLTAGE] / PER_VOLT_PU) ** 2
    low = np.maximum((limits[LOW_VOLTAGE].clip(max=0) / PER_VOLT_PU) ** 2, COLLAPSED)
    low[ROOT] = high[ROOT] = 1.0
    meters, export_mw = cases.grid.terminals[cases.grid.meters], np.full(len(low), np.inf)
    np.minimum.at(export_mw, meters["node"], limits[EXPORT_CAP] / meters["per_rating"])
    return Allowed(low, high, np.array([limits[FORWARD_LOADING], limits[REVERSE_LOADING]]), export_mw)


def terminals_of(grid: Grid, port: int) -> range:
    return range(grid.ports[port]["first_terminal"], grid.ports[port]["last_terminal"])


def rated_current(grid: Grid, arc: Arc, allowed: Allowed) -> float:
    """The most series current, on the child's side, that the ratings and the voltage limits leave an arc."""
    port = grid.ports[arc.port]
    squared_ratio, impedance, most = port["squared_ratio"][arc.end], abs(port["impedance"][arc.end]), np.inf
    if impedance:
        most = (np.sqrt(allowed.high[arc.child]) + np.sqrt(squared_ratio * allowed.high[arc.parent])) / impedance
    for end in grid.terminals[port["first_terminal"] : port["last_terminal"]]:
        if end["per_rating"]:
            rating = allowed.loading[:, end["branch"]].max() / end["per_rating"]
            series = (rating + abs(end["shunt"]) * np.sqrt(allowed.high[end["node"]])) / abs(end["share"])
            most = min(most, series if end["node"] == arc.child else series / np.sqrt(squared_ratio))
    return float(most)


def shunt_sizes(grid: Grid, arcs: list[Arc]) -> Floats:
    """By node, the sum of the magnitudes of all that may draw in proportion to its squared voltage."""
    size = np.abs(grid.shunt)
    for port, edge in {(arc.port, arc.edge) for arc in arcs}:
        size[grid.graph.ends[edge]] += np.abs(grid.ports[port]["shunt"])
    stubs = grid.terminals[grid.stub[grid.stub >= 0]]
    np.add.at(size, stubs["node"], np.abs(stubs["shunt"]))
    return size


def drawn_current(grid: Grid, arcs: list[Arc], allowed: Allowed, reach: Reach) -> float:
    """No arc carries more than all nodes draw together, stepped up by every ratio on the way (Kirchhoff)."""
    least, most = reach
    power = np.hypot(np.maximum(-least.real, most.real), np.maximum(-least.imag, most.imag))
    drawn = power / np.sqrt(allowed.low) + shunt_sizes(grid, arcs) * np.sqrt(allowed.high)
    step_up = np.ones(len(drawn))
    for arc in arcs:
        if arc.parent != ROOT:
            step_up[arc.child] = max(step_up[arc.child], grid.ports[arc.port]["squared_ratio"][arc.end])
    return float(drawn.sum() * np.exp(min(np.log(step_up).sum() / 2, 200)))


def arriving_power(
    grid: Grid, arcs: list[Arc], allowed: Allowed, reach: Reach, current: Floats
) -> tuple[complex, complex]:
    """The corners of a box round the power that arrives at any node: the demand and the losses below it."""
    impedance = np.array([grid.ports[arc.port]["impedance"][arc.end] for arc in arcs])
    shunts, child = shunt_sizes(grid, arcs) @ allowed.high, [arc.child for arc in arcs]

    def most_of(drawn: Floats, per_current: Floats) -> float:
        lost = np.zeros(len(drawn))
        np.maximum.at(lost, child, per_current * current**2)
        return float(drawn.clip(0).sum() + lost.sum() + shunts)

    return (
        -complex(most_of(-reach.least.real, -impedance.real), most_of(-reach.least.imag, -impedance.imag)),
        complex(most_of(reach.most.real, impedance.real), most_of(reach.most.imag, impedance.imag)),
    )
