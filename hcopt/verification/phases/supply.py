"""Which phases are fed, and how many loops there are, when some branches are out."""

from collections.abc import Collection

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hcopt.numerics.arrays import Bools, Ints
from hcopt.verification.phases.wires import Wires


class Supply:
    """Branches are given by their positions. In the graph of buses, all the sources are one."""

    def __init__(self, wires: Wires) -> None:
        self.wires = wires
        self.bus_number = {bus: at for at, bus in enumerate(dict.fromkeys(wires.node_buses))}
        self.node_bus = np.array([*map(self.bus_number.__getitem__, wires.node_buses), -1])
        self.phase_ends = [[end[wires.is_phase[end]] for end in branch.nodes] for branch in wires.branches]
        roots = dict.fromkeys((source.bus for source in wires.sources), wires.sources[0].bus)
        conductors, edges = [], []
        windings: list[tuple[int, int, int]] = []
        for at, branch in enumerate(wires.branches):
            first, *others = (self.bus_number[roots.get(bus, bus)] for bus in branch.buses)
            edges += [(at, *sorted((first, other))) for other in others if other != first]
            if branch.name.startswith("transformer "):
                for nodes in self.phase_ends[at]:
                    number = windings[-1][1] + 1 if windings else 0
                    windings += [(at, number, node) for node in nodes.tolist()]
            else:
                is_whole = wires.is_phase[branch.nodes].all(axis=0)
                is_whole &= bool(branch.open_ends) | ~branch.is_open.any(axis=0)
                conductors += [(at, *pair) for pair in branch.nodes.T[is_whole].tolist()]
        self._conductors, self._windings, self.edges = (
            np.array(rows, int).reshape(-1, 3) for rows in (conductors, windings, edges)
        )

    def fed(self, out: Collection[int], dead_buses: Collection[str] = ()) -> Bools:
        """By node. A transformer passes power once one of its windings has all its phases."""
        part = _parts(self._closed(self._conductors, out)[:, 1:], len(self.node_bus))
        is_fed = np.zeros(len(part), bool)
        for source in self.wires.sources:
            is_fed[part[source.nodes]] |= source.bus not in dead_buses
        branch, winding, node = self._closed(self._windings, out).T
        while True:
            is_whole = np.bincount(winding, ~is_fed[part[node]])[winding] == 0
            if is_fed[reached := part[node[np.isin(branch, branch[is_whole])]]].all():
                return is_fed[part]
            is_fed[reached] = True

    def loops(self, out: Collection[int]) -> int:
        """Branches between the same two buses are none."""
        count, (_, low, high) = len(self.bus_number), self._closed(self.edges, out).T
        parts = _parts(np.column_stack([low, high]), count).max() + 1
        return int(len(np.unique(low * count + high)) - count + parts)

    def _closed(self, rows: Ints, out: Collection[int]) -> Ints:
        is_closed = np.ones(len(self.wires.branches), bool)
        is_closed[list(out)] = False
        return rows[is_closed[rows[:, 0]]]


def _parts(pairs: Ints, count: int) -> Ints:
    links = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(links, directed=False)[1]
