"""A network as the arrays that kernels read.

An edge is what switches as one: a source, a branch that is open as built, or all the closed branches between two
nodes. A port is one way in which an edge can be closed: whole, without a faulted circuit, or by one branch alone.
Port `e` is edge `e`, whole. An action gives an edge another port: an outage is a list of them, and a tie is one.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hcopt.flow.regulation import Circuits, Regulation, make_regulation
from hcopt.flow.twoport import Terminal, TwoPort, hanging_from, in_parallel, with_circuits, with_live_ends
from hcopt.kernels.bundles import bundle
from hcopt.numerics.arrays import Bools, Complexes, Ints, record
from hcopt.study import NO_NODE, ROOT, Network, Section, TapChanger, VoltVar
from hcopt.trees.exchange import on_loops
from hcopt.trees.graph import Graph, make_graph

OPEN = -1
"""In place of a port: the edge is open."""

FAULTED = -2
"""As OPEN, but it is dead even if the file has it live at one end."""

HANGING = -3
"""As OPEN, but live at one end: `HANGING - t` stands for an edge that hangs from the terminal `t`."""

NO_FAULT = -1
NO_EDGE = -1

PORT = record(
    # Each pair is for the child being the edge's first end, then its second:
    squared_ratio="(2,)f8",  # the child's squared voltage over the parent's, at no load
    impedance="(2,)c16",  # referred to the child's side
    shunt="(2,)c16",  # power drawn at that end for each unit of squared voltage
    first_terminal="i8",
    last_terminal="i8",  # exclusive
)
TERMINAL = record(
    share="c16",
    shunt="c16",
    per_rating="f8",  # loading, as a fraction, for each unit of current
    node="i8",
    edge="i8",
    branch="i8",
    lead="i8",  # the branch's terminal whose active power gives its direction
)
ACTION = record(
    fault="i8",
    edge="i8",
    port="i8",
    if_open="i8",  # in place of `port` where the edge is open already: OPEN or FAULTED
    can_fault="?",  # the fault can happen where this edge is closed
)
FAULT = record(
    branch="i8",
    edge="i8",  # the branch's first; NO_EDGE if the fault can happen in any topology, as in an unfed island
    port="i8",  # what is left of that edge, or OPEN
    first_action="i8",
    last_action="i8",  # exclusive
    most_ties="i8",  # in one restoration
    is_wide="?",  # a switch section that is more than a part of its own edge
)
TIE = record(branch="i8", edge="i8", port="i8")


@bundle
class Grid(NamedTuple):
    graph: Graph
    shunt: Complexes  # (nodes,): power drawn for each unit of squared voltage
    ports: np.ndarray  # of PORT
    terminals: np.ndarray  # of TERMINAL
    stub: Ints  # (edges,): the terminal that stays live while the edge is open, or -1
    meters: Ints  # the terminals at the sources whose export is capped
    faults: np.ndarray  # of FAULT, one for each outage
    actions: np.ndarray  # of ACTION: what the outages do
    ties: np.ndarray  # of TIE: each branch that a restoration may close
    regulation: Regulation


@dataclass(frozen=True)
class Outage:
    """All that the fault on a branch takes out. Branches are positions in `network.branches`."""

    branch: int  # of a row with several circuits, it loses one
    others: tuple[int, ...] = ()  # these lose all their circuits, and `branch` may be among them
    nodes: tuple[int, ...] = ()  # they go dark, and each sound branch that ends at one opens at that end
    open_ends: tuple[tuple[int, int], ...] = ()  # further sound branches, each with the live node at which it opens
    alike: tuple[int, ...] = ()  # those of `others` whose fault this stands for too
    is_section: bool = False  # a restoration closes as many ties as are needed, and not just one


@dataclass(frozen=True, eq=False)
class NamedGrid:
    """A grid, with the names that the user knows."""

    network: Network
    grid: Grid
    edge_branches: tuple[tuple[int, ...], ...]  # by edge: positions in `network.branches`
    switchable: frozenset[str]
    outages: tuple[Outage, ...]  # by fault

    def branch_name(self, branch: int) -> str:
        return self.network.branches[branch].name

    def fault_name(self, fault: int, closed: Bools | None = None) -> str:
        """The first of its branches; with a topology, the first that is closed there."""
        names = [] if closed is None else self.fault_names(fault, closed)
        return names[0] if names else self.branch_name(self.outages[fault].branch)

    def fault_names(self, fault: int, closed: Bools) -> list[str]:
        """The branches that it stands for in a topology. An open branch has no fault."""
        branches, edge_of = (self.outages[fault].branch, *self.outages[fault].alike), self._edge_of_branch
        return [self.branch_name(branch) for branch in branches if branch not in edge_of or closed[edge_of[branch]]]

    @cached_property
    def _edge_of_branch(self) -> dict[int, int]:
        return {branch: edge for edge, branches in enumerate(self.edge_branches) for branch in branches}

    def tie_name(self, tie: int) -> str:
        return self.branch_name(self.grid.ties[tie]["branch"])

    def names(self, edges: Bools) -> tuple[str, ...]:
        """The branches of the marked edges, in the network's order."""
        branches = {branch for edge in np.flatnonzero(edges) for branch in self.edge_branches[edge]}
        return tuple(self.branch_name(branch) for branch in sorted(branches))

    def open_names(self, closed: Bools) -> tuple[str, ...]:
        """Every switchable branch that is open."""
        return tuple(name for name in self.names(~closed) if name in self.switchable)

    def topology(self, open_names: Collection[str]) -> Bools:
        """The topology in which, of the switchable branches, just these are open."""
        graph, opened = self.grid.graph, set(open_names)
        closed = graph.built.copy()
        for edge in np.flatnonzero(graph.switchable):
            closed[edge] = any(self.branch_name(branch) not in opened for branch in self.edge_branches[edge])
        return closed


def wire(
    network: Network,
    switchable: Collection[str] = (),
    outages: Sequence[Outage] = (),
    tap_changers: Sequence[TapChanger] = (),
    volt_var: VoltVar | None = None,
) -> NamedGrid:
    """Compile a network, given the names of the branches that may switch, the outages, and what regulates."""
    builder = _Builder(network)
    branches, edges = network.branches, builder.edges
    may_switch = [
        bool(members) and all(branches[b].name in switchable and branches[b].in_fed_network for b, _ in members)
        for members in edges
    ]
    graph = make_graph(
        network.node_count,
        np.array(builder.ends, np.int64),
        np.array([not members or branches[members[0][0]].closed for members in edges]),
        np.array(may_switch),
        np.array([len(members) for members in edges]),
    )
    looped = on_loops(graph) if any(outage.is_section for outage in outages) else np.zeros(len(edges), bool)
    fault_rows = [builder.fault(number, outage, graph, looped) for number, outage in enumerate(outages)]
    ties = [builder.tie(int(edge), branch) for edge in np.flatnonzero(graph.switchable) for branch, _ in edges[edge]]
    stub = np.array([builder.stub(edge) for edge in range(len(edges))])
    grid = Grid(
        graph=graph,
        shunt=network.shunt_pu.conjugate(),
        ports=np.array(builder.ports, PORT),
        terminals=np.array(builder.terminals, TERMINAL),
        stub=stub,
        meters=np.zeros(0, np.int64),
        faults=np.array(fault_rows, FAULT),
        actions=np.array(builder.actions, ACTION),
        ties=np.array(ties, TIE),
        regulation=make_regulation(builder.circuits, tap_changers, volt_var),
    )
    edge_branches = tuple(tuple(branch for branch, _ in members) for members in edges)
    return NamedGrid(network, grid, edge_branches, frozenset(switchable), tuple(outages))


_Member = tuple[int, Section]  # a branch's position, and its section in this edge


class _Builder:
    """Groups branches into edges, and collects the rows of the grid's tables."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.ends = [(ROOT, source.node) for source in network.sources]
        self.edges: list[list[_Member]] = [[] for _ in network.sources]
        self.edges_of: dict[int, list[int]] = {}
        self.ports: list[tuple[object, ...]] = []
        self.circuits = [Circuits(ROOT, {})] * len(network.sources)  # by port
        self.terminals: list[tuple[object, ...]] = []
        self.actions: list[tuple[int, int, int, int, bool]] = []
        self._lead: dict[int, int] = {}
        self._group_branches()
        for source in network.sources:
            self._add_port(-1, TwoPort(1 / source.vm_pu, 0j, 0j, 0j, ()), [])
        for edge in range(len(network.sources), len(self.edges)):
            self._close(edge, self.edges[edge])

    def fault(self, number: int, outage: Outage, graph: Graph, looped: Bools) -> tuple[int, ...]:
        own = [self.edges_of.get(branch, []) for branch in (outage.branch, *outage.alike)]
        faulting = [edge for edges in own for edge in edges]
        edges = faulting + [edge for branch in outage.others for edge in self.edges_of.get(branch, ())]
        for node in outage.nodes:
            edges += graph.link_edge[graph.first_link[node] : graph.first_link[node + 1]].tolist()
        for branch, node in outage.open_ends:
            edges += [edge for edge in self.edges_of.get(branch, ()) if node in self.ends[edge]]
        ports, first = {edge: self._port_after(edge, outage) for edge in dict.fromkeys(edges)}, len(self.actions)
        for edge, port in ports.items():
            ends = ((branch, self.network.branches[branch].hangs_from) for branch, _ in self.edges[edge])
            is_dead = port == FAULTED or any(end in outage.open_ends for end in ends)
            self.actions.append((number, edge, port, FAULTED if is_dead else OPEN, edge in faulting))
        edge = faulting[0] if all(own) else NO_EDGE
        port = ports.get(edge, OPEN)
        is_wide = outage.is_section and bool(ports) and (list(ports) != [edge] or port <= HANGING)
        most_ties = self._most_ties(ports, outage, graph, looped) if is_wide else 1
        return outage.branch, edge, max(port, OPEN), first, len(self.actions), most_ties, is_wide

    def tie(self, edge: int, branch: int) -> tuple[int, int, int]:
        members = self.edges[edge]
        alone = [member for member in members if member[0] == branch]
        return branch, edge, edge if len(members) == 1 else self._close(edge, alone)

    def stub(self, edge: int) -> int:
        for branch, section in self.edges[edge]:
            if (node := self.network.branches[branch].hangs_from) != NO_NODE:
                return self._hang(edge, [(branch, section)], node)
        return -1

    def _most_ties(self, ports: dict[int, int], outage: Outage, graph: Graph, looped: Bools) -> int:
        """Each part that a tie feeds again has hung from a cut edge on a loop. So has the first of the dark nodes."""
        live_ends = {edge: len(set(self.ends[edge]) - set(outage.nodes)) for edge in ports if ports[edge] <= OPEN}
        parts = sum(bool(count and looped[edge]) for edge, count in live_ends.items()) - (2 not in live_ends.values())
        return max(min(parts, int((graph.switchable & ~graph.built).sum())), 1)

    def _port_after(self, edge: int, outage: Outage) -> int:
        own, lost = self.network.branches[outage.branch], {outage.branch, *outage.others}
        left = [member for member in self.edges[edge] if member[0] not in lost]
        loses_one = own.circuits > 1 and not outage.nodes and outage.branch not in outage.others
        if loses_one and edge in self.edges_of.get(outage.branch, ()):
            left.append((outage.branch, with_circuits(own.sections[0], 1 - 1 / own.circuits)))
        live = set(self.ends[edge]) - set(outage.nodes)
        by_live_ends: dict[frozenset[int], list[_Member]] = {}
        for member in left:
            ends = frozenset(node for node in live if (member[0], node) not in outage.open_ends)
            by_live_ends.setdefault(ends, []).append(member)
        closed = by_live_ends.pop(frozenset(self.ends[edge]), [])
        hanging = [(members, node) for ends, members in by_live_ends.items() for node in ends]
        if closed:
            return self._close(edge, closed, hanging)
        return HANGING - self._hang(edge, *hanging[0]) if hanging else FAULTED

    def _hang(self, edge: int, members: Sequence[_Member], node: int) -> int:
        self._add_terminal(edge, members[0][0], _live_end(members, node), len(self.terminals))
        return len(self.terminals) - 1

    def _group_branches(self) -> None:
        closed_between: dict[frozenset[int], int] = {}
        for position, branch in enumerate(self.network.branches):
            if branch.closed and not branch.in_fed_network:
                continue
            for section in branch.sections:
                ends = (section.from_node, section.to_node)
                if not branch.in_fed_network:  # it can never close, but it may hang from a node
                    ends = (max(branch.hangs_from, ROOT),) * 2
                edge = closed_between.setdefault(frozenset(ends), len(self.edges)) if branch.closed else len(self.edges)
                if edge == len(self.edges):
                    self.ends.append(ends)
                    self.edges.append([])
                self.edges[edge].append((position, section))
                self.edges_of.setdefault(position, []).append(edge)

    def _close(self, edge: int, members: Sequence[_Member], hanging: Sequence[tuple[list[_Member], int]] = ()) -> int:
        """Other members may hang beside these, from one node."""
        two_port = in_parallel([section for _, section in members], self.ends[edge][0])
        sections = {self.network.branches[branch].name: section for branch, section in members}
        live_ends = [_live_end(beside, node) for beside, node in hanging]
        self.circuits.append(Circuits(self.ends[edge][0], sections, live_ends))
        branches = [branch for branch, _ in members] + [beside[0][0] for beside, _ in hanging]
        return self._add_port(edge, with_live_ends(two_port, self.ends[edge][0], live_ends), branches)

    def _add_port(self, edge: int, two_port: TwoPort, branches: Sequence[int]) -> int:
        first = len(self.terminals)
        for branch, pair in zip(branches, two_port.terminals, strict=True):
            if edge == self.edges_of[branch][0]:  # a three-winding transformer's first section leads the other two
                self._lead[branch] = len(self.terminals)
            for terminal in pair:
                self._add_terminal(edge, branch, terminal, self._lead[branch])
        self.ports.append((*two_port.by_child, first, len(self.terminals)))
        return len(self.ports) - 1

    def _add_terminal(self, edge: int, branch: int, terminal: Terminal, lead: int) -> None:
        row = terminal.share, terminal.shunt, 1 / terminal.rating_pu, terminal.node, edge, branch, lead
        self.terminals.append(row)


def _live_end(members: Sequence[_Member], node: int) -> Terminal:
    ends = [hanging_from(section, node) for _, section in members]
    return Terminal(node, 0j, sum(end.shunt for end in ends), sum(end.rating_pu for end in ends))


def ports_of(closed: Bools) -> Ints:
    """Each edge's port in a topology, or in each of many."""
    return np.where(closed, np.arange(closed.shape[-1]), OPEN)


def fault_edges(grid: Grid, fault: int) -> list[int]:
    """Those that its outage acts on."""
    first, last = (0, 0) if fault == NO_FAULT else grid.faults[["first_action", "last_action"]][fault]
    return grid.actions["edge"][first:last].tolist()
