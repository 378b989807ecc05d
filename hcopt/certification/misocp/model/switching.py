"""The constraint families of topologies and restorations (36-49)."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo

from hcopt.certification.misocp.model.compile import Linear, add_family, add_variables
from hcopt.certification.misocp.model.shapes import Shape
from hcopt.flow.grid import Grid
from hcopt.numerics.arrays import Bools
from hcopt.study import ROOT, Horizon, Switching
from hcopt.trees import Graph


def switch_positions(block: pyo.Block, graph: Graph, free: Bools) -> list[Linear]:
    """Whether each edge is closed: a binary where it is `free`, and elsewhere as built."""
    binaries = add_variables(block, "closed", graph.built & ~free, graph.built | free, binary=True)
    return [binary if free[edge] else int(graph.built[edge]) for edge, binary in enumerate(binaries)]


def radiality(block: pyo.Block, shape: Shape, port_closed: Mapping[int, Linear]) -> list[Linear]:
    """(36-40) A closed port has one direction, and a fed node has one parent. Returns whether each arc is closed.

    A tree hangs from its root in just one way, so the directions are whole wherever the switches are.
    """
    ways_in = Counter(arc.child for arc in shape.arcs)
    open_to_choice = [at for at, arc in enumerate(shape.arcs) if ways_in[arc.child] > 1]
    feeds: list[Linear] = [1] * len(shape.arcs)
    for at, variable in zip(
        open_to_choice, add_variables(block, "feeds", 0, np.ones(len(open_to_choice))), strict=True
    ):
        feeds[at] = variable
    by_port, by_child = defaultdict(list), defaultdict(list)
    for arc, closed in zip(shape.arcs, feeds, strict=True):
        by_port[arc.port].append(closed)
        by_child[arc.child].append(closed)
    add_family(block, "one_direction", (sum(both) == port_closed[port] for port, both in by_port.items()))
    add_family(block, "one_parent", (sum(parents) == 1 for parents in by_child.values()))
    return feeds


def connectivity(block: pyo.Block, shape: Shape, feeds: Sequence[Linear]) -> None:
    """One parent each still allows a loop cut off from the root, so the root sends a unit to each node on a loop."""
    looped = [at for at, closed in enumerate(feeds) if not isinstance(closed, int)]
    net: dict[int, Linear] = {shape.arcs[at].child: 0 for at in looped}
    sent = add_variables(block, "sent", 0, np.full(len(looped), len(net)))
    for at, units in zip(looped, sent, strict=True):
        arc = shape.arcs[at]
        net[arc.child] += units
        if arc.parent in net:  # any other parent is the one way into its loops, and stands for the root
            net[arc.parent] -= units
    add_family(block, "sent_if_closed", (units <= len(net) * feeds[at] for at, units in zip(looped, sent, strict=True)))
    add_family(block, "reached", (units == 1 for node, units in net.items() if node != ROOT))


def change_limit(block: pyo.Block, graph: Graph, closed: Sequence[Linear], max_changes: int | None) -> None:
    changes = (
        count * (1 - position if built else position)
        for count, built, position in zip(graph.branch_count.tolist(), graph.built, closed, strict=True)
    )
    add_family(block, "change_limit", [] if max_changes is None else [sum(changes) <= max_changes])


def operation_limits(
    block: pyo.Block, graph: Graph, rules: Switching, horizon: Horizon, closed: Mapping[int, Sequence[Linear]]
) -> None:
    """(41-42, 45-46, 48) For the periods of `closed`: a switch that differs between two has moved in between."""
    periods = sorted(closed)
    pairs = list(pairwise(periods + periods[:1] if horizon.repeats else periods))
    # A move counts for the day of the period that it begins, so a pair is of use only if all those are one day's.
    pairs = [(one, other) for one, other in pairs if horizon.repeats or horizon.day[one + 1] == horizon.day[other]]
    edges = np.flatnonzero(graph.switchable).tolist()
    moved = iter(add_variables(block, "moved", 0, np.ones(max(len(pairs) * len(edges), 1))))
    differs, by_switch, by_day = [], defaultdict(list), defaultdict(list)
    for one, other in pairs:
        for edge in edges:
            move, step = next(moved), closed[other][edge] - closed[one][edge]
            differs += [move >= step, move >= -step]
            by_switch[horizon.day[other], edge].append(move)
            by_day[horizon.day[other]].append(int(graph.branch_count[edge]) * move)
    add_family(block, "moved_if_different", differs)
    for name, moves, most in (
        ("per_switch", by_switch.values(), rules.max_operations_per_switch),
        ("in_all", by_day.values(), rules.max_operations),
    ):
        add_family(block, name, (sum(each) <= most for each in moves if most is not None))


def restoration(
    block: pyo.Block, grid: Grid, shape: Shape, closed: Sequence[Linear], happens: Linear
) -> dict[int, Linear]:
    """(43, 47, 49) A fault that can be restored closes exactly one open tie. Returns whether each port is closed."""
    chosen = add_variables(block, "tie", 0, np.ones(len(shape.ties)), binary=True)
    of_ties_alone = set(grid.ties["port"].tolist()) - set(grid.ties["edge"].tolist())
    port_closed = {arc.port: 0 if arc.port in of_ties_alone else closed[arc.edge] for arc in shape.arcs}
    by_edge = defaultdict(list)
    for tie, closes in zip(grid.ties[shape.ties], chosen, strict=True):
        port_closed[int(tie["port"])] = port_closed[int(tie["port"])] + closes
        by_edge[int(tie["edge"])].append(closes)
    add_family(block, "one_tie", [sum(chosen) == happens] if chosen else [])
    add_family(block, "tie_was_open", (sum(each) + closed[edge] <= 1 for edge, each in by_edge.items()))
    return port_closed
