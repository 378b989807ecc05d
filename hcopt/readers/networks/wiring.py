"""How a net is connected as built: its branches' ends, its fused buses, and what is fed."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import networkx as nx

from hcopt.study import BUS_COLUMNS, SWITCH_TYPE

GRID = "grid"  # the vertex from which every source hangs


@dataclass(frozen=True)
class FileBranch:
    """A branch as the file has it."""

    kind: str
    index: int
    buses: tuple[int, ...]
    in_service: bool
    open_ends: tuple[bool, ...]
    has_switch: bool
    circuits: int

    @property
    def name(self) -> str:
        return f"{self.kind} {self.index}"

    @property
    def closed(self) -> bool:
        """A three-winding transformer works on with a winding open."""
        opened = all(self.open_ends) if self.kind == "trafo3w" else any(self.open_ends)
        return self.in_service and not opened


@dataclass(frozen=True)
class Infeed:
    name: str
    bus: int
    vm_pu: float
    va_degree: float


class Connections:
    """A vertex of `graph` is `GRID`, the lowest of some fused buses, or a three-winding transformer's name."""

    def __init__(self, net: Any, parted: Collection[int] = ()) -> None:
        """The closed couplers in `parted` are links, and fuse nothing."""
        switch = net.switch
        self._fusing = switch[(switch.et == "b") & switch.closed & ~(switch.z_ohm > 0) & ~switch.index.isin(parted)]
        self.links = list(_links(net, self._fusing))
        self.fused_buses = _fused_buses(net, self._fusing)
        self.vertex_of_bus = {bus: vertex for vertex, buses in self.fused_buses.items() for bus in buses}
        self.infeeds = [infeed for infeed in _infeeds(net) if infeed.bus in self.vertex_of_bus]
        self.graph = nx.Graph()
        self.graph.add_node(GRID)
        for infeed in self.infeeds:
            self._join(GRID, self.vertex_of_bus[infeed.bus], infeed.name)
        self._set_points = {self.vertex_of_bus[each.bus]: (each.vm_pu, each.va_degree) for each in self.infeeds}
        for link in self.links:
            if link.closed and not self.is_bypassed(link):
                self._add(link)
        self.fed = nx.node_connected_component(self.graph, GRID)

    def is_fed(self, bus: int) -> bool:
        return self.vertex_of_bus.get(bus) in self.fed

    def is_bypassed(self, link: FileBranch) -> bool:
        """Whether a closed line has one voltage at both ends, so that nothing flows through it and it closes no loop.

        That is so beside a closed coupler, and directly between two sources that are set alike.
        """
        if (
            not link.closed
            or link.kind not in ("line", "switch")
            or any(bus not in self.vertex_of_bus for bus in link.buses)
        ):
            return False
        start, end = (self.vertex_of_bus[bus] for bus in link.buses)
        return start == end or (start in self._set_points and self._set_points[start] == self._set_points.get(end))

    def separable_couplers(self) -> list[int]:
        """The fusing couplers between fed buses that lie on no loop. With them as branches it is still a tree."""
        couplers = {
            f"switch {row.Index}": (row.bus, row.element)
            for row in self._fusing.itertuples()
            if row.bus != row.element and self.is_fed(row.bus) and self.is_fed(row.element)
        }
        graph = nx.Graph((GRID, infeed.bus) for infeed in self.infeeds)
        graph.add_edges_from((name, bus) for name, buses in couplers.items() for bus in buses)
        for link in (link for link in self.links if link.closed):
            ends = zip(link.buses, link.open_ends, strict=True)
            graph.add_edges_from((link.name, bus) for bus, is_open in ends if not is_open and self.is_fed(bus))
        on_bridges = {vertex for bridge in nx.bridges(graph) for vertex in bridge}
        return [int(name.split()[1]) for name in couplers if name in on_bridges]

    def loops(self) -> Iterator[list[str]]:
        """The branches and sources along each independent loop of the fed network."""
        fed = self.graph.subgraph(self.fed).copy()
        for cycle in nx.cycle_basis(fed, GRID):
            steps = zip(cycle, [*cycle[1:], cycle[0]], strict=True)
            yield list(dict.fromkeys(name for step in steps for name in fed.edges[step]["names"]))
        for _, _, names in fed.edges(data="names"):
            if len(set(names)) < len(names):  # two windings of one transformer at one node
                yield names[:1]

    def loop_openings(self) -> list[str]:
        """What to open so that no loop is left and all stays fed. Lines with a switch, far from a source, go first."""
        links = {link.name: link for link in self.links}
        fed = self.graph.subgraph(self.fed).copy()
        depth = nx.single_source_shortest_path_length(fed, GRID)
        for start, end, edge in fed.edges(data=True):
            own = [links.get(name) for name in edge["names"]]
            ease = min(1 + 2 * (link.kind != "trafo") + link.has_switch if link else 0 for link in own)
            ease *= not isinstance(start, str) and not isinstance(end, str)  # a source, or a winding
            edge["weight"] = ease * 2 * len(fed) + depth[start] + depth[end]
        fed.remove_edges_from(list(nx.minimum_spanning_tree(fed).edges))
        opened = {name for _, _, names in fed.edges(data="names") for name in names}
        return [name for name in links if name in opened]

    def _add(self, link: FileBranch) -> None:
        ends = [
            self.vertex_of_bus[bus]
            for bus, is_open in zip(link.buses, link.open_ends, strict=True)
            if bus in self.vertex_of_bus and not is_open
        ]
        if link.kind == "trafo3w":
            for end in ends:
                self._join(link.name, end, link.name)
        elif len(ends) == 2:
            self._join(ends[0], ends[1], link.name)

    def _join(self, first: int | str, second: int | str, name: str) -> None:
        self.graph.add_edge(first, second)
        self.graph.edges[first, second].setdefault("names", []).append(name)


def _fused_buses(net: Any, fusing: Any) -> dict[int, tuple[int, ...]]:
    graph = nx.Graph()
    graph.add_nodes_from(net.bus.index[net.bus.in_service].tolist())
    pairs = fusing[["bus", "element"]].to_numpy().tolist()
    graph.add_edges_from([pair for pair in pairs if pair[0] in graph and pair[1] in graph])
    return dict(sorted((min(part), tuple(sorted(part))) for part in nx.connected_components(graph)))


def _links(net: Any, fusing: Any) -> Iterator[FileBranch]:
    switches = defaultdict(list)
    for switch in net.switch[["et", "element", "bus", "closed"]].itertuples():
        switches[switch.et, switch.element].append(switch)
    for kind, columns in BUS_COLUMNS.items():
        table = net[kind].sort_index()
        circuits = table.parallel.tolist() if kind != "trafo3w" else [1] * len(table)
        ends = table[list(columns)].to_numpy().tolist()
        for index, buses, in_service, count in zip(table.index.tolist(), ends, table.in_service, circuits, strict=True):
            own = switches.get((SWITCH_TYPE[kind], index), [])
            open_ends = tuple(any(switch.bus == bus and not switch.closed for switch in own) for bus in buses)
            yield FileBranch(kind, index, tuple(buses), bool(in_service), open_ends, bool(own), int(count))
    couplers = net.switch[net.switch.et == "b"].drop(fusing.index).sort_index()
    for coupler in couplers[["bus", "element", "closed"]].itertuples():
        yield FileBranch(
            "switch", coupler.Index, (coupler.bus, coupler.element), True, (not coupler.closed,) * 2, True, 1
        )


def _infeeds(net: Any) -> Iterator[Infeed]:
    for grid in net.ext_grid[net.ext_grid.in_service].itertuples():
        yield Infeed(f"ext_grid {grid.Index}", grid.bus, grid.vm_pu, grid.va_degree)
    for gen in net.gen[net.gen.in_service & net.gen.slack].itertuples():
        yield Infeed(f"gen {gen.Index}", gen.bus, gen.vm_pu, 0.0)
