"""Switch sections: what a fault takes out, where it is isolated by the nearest switches."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hcopt.study.grouping import groups
from hcopt.study.network import NO_NODE
from hcopt.study.study import Study
from hcopt.study.switchgear import Switch

_Member = int | str  # a bus, or a branch


class BranchEnd(NamedTuple):
    branch: str
    end: int  # 0: from, or high voltage; then in the order of `BUS_COLUMNS`
    node: int


@dataclass(frozen=True)
class IsolatedSection:
    """All that no switch parts from a faulted branch. It is the same in every topology.

    Where it has no bus it is that branch alone, and of several circuits only one goes out.
    """

    branches: tuple[str, ...]  # dead at every end; none of them can be a tie
    buses: tuple[int, ...]
    nodes: tuple[int, ...]  # those that lose all their buses: dark, with their sources, shunts, loads and new plants
    open_ends: tuple[BranchEnd, ...]  # of sound branches, which hang from their other end, and cannot be ties
    switches: tuple[Switch, ...]  # those that isolate it, open already or not
    # Closed couplers in a loop stay fused, so a node can lose some of its buses. These nodes then fall apart, lose
    # something that draws or feeds, or have a branch open between them, which a model of nodes cannot show. Any other
    # such node just stays.
    torn_nodes: tuple[int, ...]


def find_outages(study: Study) -> dict[str, IsolatedSection]:
    """By fault, for a study with `isolation = "switches"`. Faults in one section share an object."""
    finder, found = _Finder(study), {}
    for fault in sorted(study.faults.branches):
        if (section := finder.section_of[fault]) not in found:
            found[section] = finder.outage(section)
    return {fault: found[finder.section_of[fault]] for fault in sorted(study.faults.branches)}


class _Finder:
    def __init__(self, study: Study) -> None:
        self.study, self.network = study, study.network
        if (gear := self.network.switchgear) is None:
            raise ValueError('the network has no switch sections: read the study with isolation = "switches"')
        self.gear = gear
        self.ends_at: dict[int, list[BranchEnd]] = defaultdict(list)
        for branch, buses in zip(self.network.branches, gear.branch_buses, strict=True):
            for end, bus in enumerate(buses):
                self.ends_at[bus].append(BranchEnd(branch.name, end, self.network.node_of_bus.get(bus, NO_NODE)))
        self.switches_at: dict[_Member, list[Switch]] = defaultdict(list)
        for switch in gear.switches:
            for side in _sides(switch):
                self.switches_at[side].append(switch)
        members: list[_Member] = [*self.ends_at, *self.network.branch_position]
        self.section_of = groups(members, self._joints())
        resources = [*(site.bus for site in study.sites), *(battery.bus for battery in study.batteries)]
        self.occupied = gear.occupied_buses.union(resources, study.fleet.session_buses)

    def _joints(self) -> Iterator[tuple[_Member, _Member]]:
        parted = {(switch.branch, bus) for switch in self.gear.switches for bus in switch.buses}
        for branch, buses in zip(self.network.branches, self.gear.branch_buses, strict=True):
            can_open = branch.name in self.study.switching.branches or not branch.closed
            if branch.has_switch or not can_open:
                yield from ((branch.name, bus) for bus in buses if (branch.name, bus) not in parted)

    def outage(self, section: frozenset[_Member]) -> IsolatedSection:
        network = self.network
        buses = sorted(member for member in section if isinstance(member, int))
        ends = [end for bus in buses for end in self.ends_at[bus] if end.branch not in section]
        # As in pandapower, a transformer with no switch of its own goes out with its bus.
        beside = (network.branches[network.branch_position[end.branch]] for end in ends)
        branches = {branch.name for branch in beside if branch.kind == "trafo" and not branch.has_switch}
        branches |= {member for member in section if isinstance(member, str)}
        touched = sorted({network.node_of_bus[bus] for bus in buses if bus in network.node_of_bus})
        nodes = [node for node in touched if section.issuperset(network.node_buses[node])]
        open_ends = tuple(end for end in ends if end.branch not in branches)
        staying = [node for node in touched if node not in nodes]
        opening = {end.node for end in open_ends}.intersection(staying)
        tangled = {end.node for end in open_ends if opening.issuperset(self._nodes_of(end.branch))}
        near = {switch for member in section for switch in self.switches_at[member]}
        isolating = (switch for switch in near if not section.issuperset(_sides(switch)))
        return IsolatedSection(
            branches=tuple(sorted(branches, key=network.branch_position.__getitem__)),
            buses=tuple(buses),
            nodes=tuple(nodes),
            open_ends=open_ends,
            switches=tuple(sorted(isolating, key=lambda switch: int(switch.name.split()[1]))),
            torn_nodes=tuple(node for node in staying if node in tangled or self._is_torn(node, section)),
        )

    def _nodes_of(self, branch: str) -> set[int]:
        buses = self.gear.branch_buses[self.network.branch_position[branch]]
        return {self.network.node_of_bus.get(bus, NO_NODE) for bus in buses}

    def _is_torn(self, node: int, section: frozenset[_Member]) -> bool:
        buses = set(self.network.node_buses[node])
        left = {bus for bus in buses if bus not in section}
        fusing = [
            (switch.buses[0], switch.buses[1])
            for bus in left
            for switch in self.switches_at[bus]
            if switch.branch not in self.network.branch_position and left.issuperset(switch.buses)
        ]
        return bool(self.occupied & (buses - left)) or groups(left, fusing)[min(left)] != left


def _sides(switch: Switch) -> tuple[_Member, ...]:
    """The two things that a switch parts."""
    return switch.buses if switch.branch == switch.name else (switch.branch, *switch.buses)
