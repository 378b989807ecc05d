"""What a fault takes out where the nearest switches isolate it, and the sets of ties that feed the rest again.

It is worked out bus by bus from the pandapower net, and owes nothing to the nodes of hcopt's own model.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hcopt.numerics.arrays import Bools, Ints
from hcopt.study import BUS_COLUMNS, SWITCH_TYPE, Study

_GRID = "grid"  # the vertex from which the sources hang
_Tie = tuple[str, int, int]  # its name, and the islands at its ends


class SwitchSection(NamedTuple):
    buses: tuple[int, ...]
    branches: tuple[str, ...]


class Islands(NamedTuple):
    """The parts that a fault leaves, as far as ties can reach them. They are numbered from 0, which is still fed."""

    cut_off: int
    ties: tuple[_Tie, ...]

    def is_restored_by(self, names: Sequence[str]) -> bool:
        """Whether these ties feed every island, with no loop."""
        if len(names) != self.cut_off or self.cut_off < 2:  # the usual cases, of which a year has a million
            return len(names) == self.cut_off and (not names or any(tie[0] == names[0] for tie in self.ties))
        chosen = [tie for tie in self.ties if tie[0] in names]
        return len(chosen) == self.cut_off == len(_reached(chosen, {0})) - 1

    def restorations(self) -> Iterator[tuple[str, ...]]:
        return self._grown(frozenset({0}), self.ties)

    def _grown(self, fed: frozenset[int], spare: tuple[_Tie, ...]) -> Iterator[tuple[str, ...]]:
        """Each tie out of what is fed is closed in its turn, and from then on left open."""
        if len(fed) > self.cut_off:
            yield ()
        for tie in [tie for tie in spare if (tie[1] in fed) != (tie[2] in fed)]:
            if len(_reached(spare, set(fed))) <= self.cut_off:
                return
            spare = tuple(other for other in spare if other != tie)
            yield from ((tie[0], *rest) for rest in self._grown(fed.union(tie[1:]), spare))


def _reached(ties: Sequence[_Tie], fed: set[int]) -> set[int]:
    while more := {island for _, *ends in ties if not fed.isdisjoint(ends) for island in ends} - fed:
        fed |= more
    return fed


class Sections:
    """A vertex is the grid, a bus or a branch, and an edge is a branch's end or a source. A coupler is a branch."""

    def __init__(self, study: Study) -> None:
        net, self._switchable = study.network.net, study.switching.branches
        self._built = frozenset(study.network.open_as_built)
        self._ends = {
            f"{kind} {index}": buses
            for kind, columns in BUS_COLUMNS.items()
            for index, buses in zip(net[kind].index, net[kind][list(columns)].to_numpy().tolist(), strict=True)
        }
        kinds = {letter: kind for kind, letter in SWITCH_TYPE.items()}
        parted, open_ends = set(), set()
        for row in net.switch.itertuples():
            if row.et == "b":
                self._ends[f"switch {row.Index}"] = [row.bus, row.element]
                parted |= {(f"switch {row.Index}", bus) for bus in (row.bus, row.element)}
            else:
                parted.add(end := (f"{kinds[row.et]} {row.element}", row.bus))
                if row.et == "t3" and not row.closed:  # the transformer works on, and no plan closes it
                    open_ends.add(end)
        ends = [(name, bus) for name, buses in self._ends.items() for bus in buses]
        bare_switchable = (self._switchable | self._built) - {name for name, _ in parted}
        joined = nx.Graph(end for end in ends if end not in parted and end[0] not in bare_switchable)
        joined.add_nodes_from(self._ends)
        self._section: dict[str, SwitchSection] = {}
        for members in nx.connected_components(joined):
            branches = sorted(member for member in members if isinstance(member, str))
            section = SwitchSection(tuple(sorted(members.difference(branches))), tuple(branches))
            self._section |= dict.fromkeys(branches, section)
        self._spare_circuit = {branch.name for branch in study.network.branches if branch.circuits > 1}
        self._vertex = {name: at for at, name in enumerate([_GRID, *net.bus.index.tolist(), *self._ends])}
        sources = [*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.in_service & net.gen.slack]]
        edges = [*((_GRID, bus) for bus in sources), *(end for end in ends if end not in open_ends)]
        self._edges = np.array([(self._vertex[start], self._vertex[end]) for start, end in edges])
        self._out_of_service = net.bus.index[~net.bus.in_service].tolist()

    def of(self, fault: str) -> SwitchSection:
        return self._section[fault]

    def islands(self, opened: frozenset[str], faults: Sequence[str]) -> dict[str, Islands]:
        """By fault, in a topology that is a tree."""
        absent = self._marked([*opened, *self._out_of_service])
        part = self._parts(absent)
        ends = {name: [self._vertex[bus] for bus in self._ends[name]] for name in sorted(opened & self._switchable)}
        ties = {name: vertices for name, vertices in ends.items() if (part[vertices] == part[0]).all()}

        def left_by(section: SwitchSection) -> Islands:
            if not section.buses and self._spare_circuit.issuperset(section.branches):
                return Islands(0, ())
            out = self._marked([*section.buses, *section.branches])
            after = self._parts(absent | out).tolist()
            sound = [
                (name, after[start], after[end])
                for name, (start, end) in ties.items()
                if after[start] != after[end] and not (out[start] or out[end] or out[self._vertex[name]])
            ]
            number = {part: at for at, part in enumerate([after[0], *(_reached(sound, {after[0]}) - {after[0]})])}
            return Islands(len(number) - 1, tuple((name, number[a], number[b]) for name, a, b in sound if a in number))

        found = {section: left_by(section) for section in set(map(self.of, faults))}
        return {fault: found[self.of(fault)] for fault in faults}

    def _marked(self, names: Sequence[int | str]) -> Bools:
        marked = np.zeros(len(self._vertex), bool)
        marked[[self._vertex[name] for name in names]] = True
        return marked

    def _parts(self, absent: Bools) -> Ints:
        edges = self._edges[~absent[self._edges].any(axis=1)]
        links = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(absent),) * 2)
        return connected_components(links, directed=False)[1]
