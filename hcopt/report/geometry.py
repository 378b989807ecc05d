"""Where to draw a network's buses and branches."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.report.layout import lay_out
from hcopt.study import BUS_COLUMNS, ROOT, Network
from hcopt.study.feeder import Feeder
from hcopt.study.network import BusLabel

_ENDS = BUS_COLUMNS | {"trafo3w": ("mv_bus", "hv_bus", "lv_bus"), "switch": ("bus", "element")}  # in drawing order
_NUDGE = 0.01  # of the drawing's span


@dataclass(frozen=True, eq=False)
class Geometry:
    """Of the fed network, at equal scales across and up."""

    bus_xy: dict[Any, Floats]  # by a bus's index, or in a feeder its name
    paths: dict[str, Floats]  # by branch: shape (points, 2)
    couplers: list[Floats]  # the closed ones, which fuse their buses
    laid_out: bool  # by hcopt, for want of coordinates


def bus_coordinates(network: Network | Feeder) -> dict[Any, Floats]:
    """Those that the file has for fed buses, as it has them."""
    if isinstance(network, Feeder):
        given = network.script.coordinates
        return {bus.name: np.array(given[bus.name]) for bus in network.buses if bus.is_fed and bus.name in given}
    points = {bus: _coordinates(geo, 1) for bus, geo in network.net.bus.get("geo", {}).items()}
    return {bus: point for bus in network.node_of_bus if (point := points.get(bus)) is not None}


def element_name(network: Network | Feeder, kind: str, index: BusLabel) -> str:
    """The user's own name for it; empty if it has none, or one that only repeats its index."""
    if isinstance(network, Feeder):  # its elements go by their names
        return ""
    name = network.net[kind].get("name", {}).get(index)
    return "" if not isinstance(name, str) or name.lower() in (str(index), f"{kind} {index}") else name


def geometry(network: Network) -> Geometry:
    known, nodes = bus_coordinates(network), network.node_of_bus
    bus_xy, scale = _placed(known, nodes, _built_tree(network), _ties(network), _NUDGE, len(nodes))
    span = np.ptp([*bus_xy.values()], axis=0).max()
    paths = {}
    for branch in network.branches:
        kind, index = branch.kind, int(branch.name.split()[1])
        table = network.net[kind]
        ends = [bus_xy[bus] for column in _ENDS[kind] if (bus := table.at[index, column]) in bus_xy]
        if len(ends) > 1:
            route = _coordinates(table.at[index, "geo"], 2) if "geo" in table else None
            paths[branch.name] = np.array(ends) if route is None or scale is None else _along(route * scale, ends, span)
    couplers = [
        np.array([bus_xy[buses[0]], bus_xy[other]]) for buses in network.node_buses if buses for other in buses[1:]
    ]
    return Geometry(bus_xy, paths, couplers, scale is None)


def feeder_geometry(feeder: Feeder) -> Geometry:
    node = {bus.name: ROOT + 1 + at for at, bus in enumerate(feeder.buses) if bus.is_fed}
    ends = {
        branch.name: own
        for branch in feeder.branches
        if len(own := [name for bus in dict.fromkeys(branch.buses) if (name := feeder.buses[bus].name) in node]) > 1
    }
    tree, ties = nx.Graph([(ROOT, node[feeder.buses[bus].name]) for bus in feeder.source_buses]), []
    for branch in feeder.branches:
        pairs = [(node[ends[branch.name][0]], node[other]) for other in ends.get(branch.name, [])[1:]]
        if branch.closed:
            tree.add_edges_from(pairs)
        else:
            ties += pairs
    # Many files place no secondary, and thousands of those must not hide the primary.
    primary = sum(kv > 1 for kv in feeder.inventory.bus_kv.values())
    expected, nudge = primary if primary > len(feeder.sources) else len(node), _NUDGE / (1 + len(node) / 1500)
    bus_xy, scale = _placed(bus_coordinates(feeder), node, tree, ties, nudge, expected)
    paths = {name: np.array([bus_xy[bus] for bus in own]) for name, own in ends.items()}
    return Geometry(bus_xy, paths, [], scale is None)


def _placed(
    known: dict[Any, Floats],
    node_of_bus: Mapping[Any, int],
    tree: nx.Graph,
    ties: list[tuple[int, int]],
    nudge: float,
    expected: int,
) -> tuple[dict[Any, Floats], Floats | None]:
    """Every bus, and the scale of the file's coordinates; None if too few of the `expected` buses have any."""
    if len({tuple(point) for point in known.values()}) <= max(expected / 4, 1):
        node_xy = lay_out(tree, ties)
        return {bus: node_xy[node] for bus, node in node_of_bus.items()}, None
    node_xy = _fill_in(tree, {node_of_bus[bus]: point for bus, point in known.items()}, nudge)
    scale = _scale(np.array([*known.values()]))
    return {bus: known.get(bus, node_xy[node]) * scale for bus, node in node_of_bus.items()}, scale


def _coordinates(geojson: Any, dimensions: int) -> Floats | None:
    try:
        points = np.array((geojson if isinstance(geojson, dict) else json.loads(geojson))["coordinates"], float)
    except (TypeError, ValueError, KeyError, OverflowError, RecursionError):
        return None
    is_sound = points.ndim == dimensions and points.shape[-1] >= 2 and (abs(points) < 1e12).all()
    return points[..., :2] if is_sound else None


def _scale(points: Floats) -> Floats:
    """A degree of longitude is shorter than one of latitude."""
    are_degrees = (abs(points) <= (180, 85)).all() and np.ptp(points, axis=0).max() < 3
    return np.array([math.cos(math.radians(points[:, 1].mean())) if are_degrees else 1.0, 1.0])


def _along(route: Floats, ends: list[Floats], span: float) -> Floats:
    """From bus to bus by a line's own route, unless that lies somewhere else."""
    if math.dist(route[-1], ends[0]) < math.dist(route[0], ends[0]):
        route = route[::-1]
    return np.array([ends[0], *route, ends[-1]] if math.dist(route[0], ends[0]) < span / 10 else ends)


def _built_tree(network: Network) -> nx.Graph:
    tree = nx.Graph([(ROOT, source.node) for source in network.sources])
    for branch in network.branches:
        if branch.closed and branch.in_fed_network:
            tree.add_edges_from((section.from_node, section.to_node) for section in branch.sections)
    return tree


def _ties(network: Network) -> list[tuple[int, int]]:
    sections = (branch.sections[0] for branch in network.branches if not branch.closed and branch.in_fed_network)
    return [(section.from_node, section.to_node) for section in sections]


def _fill_in(tree: nx.Graph, known: dict[int, Floats], share: float) -> dict[int, Floats]:
    """A node without coordinates goes beside a neighbour."""
    placed, nudge = dict(known), np.ptp([*known.values()], axis=0).max() * share
    for layer in list(nx.bfs_layers(tree, list(known)))[1:]:
        for node in layer:
            beside = next(placed[other] for other in tree[node] if other in placed)
            placed[node] = beside + nudge * np.array([math.cos(node), math.sin(node)])
    return placed
