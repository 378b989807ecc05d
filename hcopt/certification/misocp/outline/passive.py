"""Intervals for what the spurs and chains of one case draw, and for what they can carry.

An interval of power has shape (2, 2): its least and its most, each as P and Q.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hcopt.certification.misocp.model.ranges import Allowed, rated_current
from hcopt.certification.misocp.model.shapes import Arc
from hcopt.certification.misocp.outline.skeleton import Skeleton
from hcopt.flow.grid import Grid
from hcopt.numerics.arrays import Complexes, Floats


class Loads(NamedTuple):
    """By node, with its shunt and its spurs."""

    power: Floats  # (nodes, 2, 2)
    current: Floats  # (nodes,): the most, in magnitude


class Chain(NamedTuple):
    """A chain of n edges has n + 1 places that draw power: its inner nodes, and its shunts at the two hubs."""

    drawn: Floats  # (n + 1, 2, 2)
    own_current: float  # the most that those places draw together, whether it is open or closed
    opening: Floats  # (n,): the most by which opening an edge changes what the shunts draw
    rated: Floats  # (n,): series current, on the side towards the last hub
    carried: Floats  # (n, 2): the most power through an edge's impedance, at its first and its second end
    loss: Floats  # (n, 2, 2): for each unit of squared current
    impedance: Complexes | None  # (n,); None if that depends on which of some parallel branches are closed
    squared_ratio: float
    step_up: float  # the most by which the ratio magnifies a current, either way


def loads_of(grid: Grid, skeleton: Skeleton, existing_mva: Complexes, allowed: Allowed) -> Loads:
    nodes, graph = np.arange(len(existing_mva)), grid.graph
    loads = Loads(np.repeat(_parts(existing_mva)[:, None], 2, axis=1), np.abs(existing_mva) / np.sqrt(allowed.low))

    def add_shunt(node: int, shunt: complex) -> None:
        loads.power[node] += _shunt_power(shunt, node, allowed)
        loads.current[node] += abs(shunt) * np.sqrt(allowed.high[node])

    for node in nodes[grid.shunt != 0]:
        add_shunt(node, grid.shunt[node])
    for stub in grid.terminals[grid.stub[(grid.stub >= 0) & ~graph.switchable]]:
        add_shunt(stub["node"], stub["shunt"])
    for arc in skeleton.spurs:
        port = grid.ports[arc.port]
        add_shunt(arc.child, port["shunt"][arc.end])
        add_shunt(arc.parent, port["shunt"][1 - arc.end])
        current = min(loads.current[arc.child], rated_current(grid, arc, allowed))
        loads.power[arc.parent] += loads.power[arc.child] + _hull([0j, port["impedance"][arc.end]]) * current**2
        loads.current[arc.parent] += current * np.sqrt(port["squared_ratio"][arc.end])
    return loads


def chain_of(
    grid: Grid, arcs: list[Arc], ports: Sequence[Sequence[int]], loads: Loads, allowed: Allowed, most_current: float
) -> Chain:
    """`ports` has for each edge all the ways in which it may be closed."""
    count, inner, high = len(arcs), [arc.child for arc in arcs[:-1]], allowed.high
    drawn, own_current = np.zeros((count + 1, 2, 2)), float(loads.current[inner].sum())
    drawn[1:-1] = loads.power[inner]
    opening, rated, carried, loss = np.zeros(count), np.zeros(count), np.zeros((count, 2)), np.zeros((count, 2, 2))
    for at, (arc, ways) in enumerate(zip(arcs, ports, strict=True)):
        rows = grid.ports[list(ways)]
        shunts = [(arc.parent, rows["shunt"][:, 1 - arc.end]), (arc.child, rows["shunt"][:, arc.end])]
        for place, (node, shunt) in enumerate(shunts, at):
            drawn[place] += _shunt_power(shunt, node, allowed)
        if (stub := grid.stub[arc.edge]) >= 0:
            shunts.append((grid.terminals[stub]["node"], grid.terminals[stub]["shunt"]))
        opening[at] = sum(np.abs(shunt).max() * high[node] for node, shunt in shunts)
        own_current += sum(np.abs(shunt).max() * np.sqrt(high[node]) for node, shunt in shunts)
        rated[at] = min(max(rated_current(grid, arc._replace(port=port), allowed) for port in ways), most_current)
        carried[at] = rated[at] * np.sqrt([rows["squared_ratio"][:, arc.end].max() * high[arc.parent], high[arc.child]])
        loss[at] = _hull([0j, *rows["impedance"][:, arc.end]])
    known = all(len(ways) == 1 for ways in ports)
    impedance = np.array([grid.ports[ways[0]]["impedance"][arc.end] for arc, ways in zip(arcs, ports, strict=True)])
    first = grid.ports[list(ports[0])]["squared_ratio"]
    return Chain(
        drawn,
        own_current,
        opening,
        rated,
        carried,
        loss,
        impedance if known else None,
        float(first[0, arcs[0].end]),
        float(np.sqrt(first.max())),
    )


def _parts(power: Complexes) -> Floats:
    return np.stack([power.real, power.imag], axis=-1)


def _hull(powers: Sequence[complex] | Complexes) -> Floats:
    parts = _parts(np.ravel(powers))
    return np.array([parts.min(axis=0), parts.max(axis=0)])


def _shunt_power(shunts: complex | Complexes, node: int, allowed: Allowed) -> Floats:
    return _hull(np.outer(shunts, [allowed.low[node], allowed.high[node]]))
