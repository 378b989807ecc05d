"""A network in per unit on 1 MVA and each bus's rated voltage, so that a power in per unit is in MW."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from hcopt.numerics.arrays import Complexes, Ints
from hcopt.study.fingerprint import OPTIONAL
from hcopt.study.grouping import groups
from hcopt.study.switchgear import Switchgear

BusLabel = Any
"""A pandapower index, or a name in an OpenDSS feeder."""

ROOT = 0
"""The node from which every source hangs. It is no bus."""

NO_NODE = -1
"""Stands for a bus that is out of service, or not fed as built."""

BUS_COLUMNS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "trafo3w": ("hv_bus", "mv_bus", "lv_bus")}
"""The columns that hold a branch's ends, by its table in a pandapower net."""

SWITCH_TYPE = {"line": "l", "trafo": "t", "trafo3w": "t3"}
"""The `et` of a switch on a branch, by the branch's table."""


@dataclass(frozen=True)
class Section:
    """A pi model, for all circuits of its branch together.

    From the from node: an ideal transformer (inner voltage = from voltage / `ratio`), `from_shunt_pu`, the series
    impedance, and `to_shunt_pu` at the to node. A phase shift changes no magnitude in a tree, and is left out.
    A rating is the current at that end's node at 100 % loading; infinite where the end has none.
    """

    from_node: int
    to_node: int
    impedance_pu: complex
    from_shunt_pu: complex
    to_shunt_pu: complex
    ratio: float
    from_rating_pu: float
    to_rating_pu: float


@dataclass(frozen=True)
class Branch:
    """A line, a transformer, or a bus coupler that does not fuse its buses.

    A three-winding transformer has three sections: high voltage to its star point, then star point to medium and
    to low voltage. Every other branch has one. A closed section that ends at nothing (a line to a bus that is out of
    service, a winding behind an open switch) ends at an inner node of its own.
    """

    name: str  # "line 7", "trafo 0", "trafo3w 0" or "switch 5"
    sections: tuple[Section, ...]
    closed: bool  # as built
    has_switch: bool
    circuits: int = 1
    hangs_from: int = NO_NODE  # open as built at one end only: the node that still charges it
    # Its rating is missing, or a placeholder. With no repr it stays out of the hash by which saved plans know a study.
    lacks_rating: bool = field(default=False, repr=False)

    @property
    def kind(self) -> str:
        return self.name.split()[0]

    @property
    def fuses(self) -> bool:
        """Whether it is a closed coupler with no impedance, whose buses are two nodes only for switch sections."""
        return self.closed and self.kind == "switch" and self.sections[0].impedance_pu == 0

    @property
    def in_fed_network(self) -> bool:
        """Whether both ends are fed. Any other branch stays as the file has it."""
        return all(NO_NODE not in (section.from_node, section.to_node) for section in self.sections)


@dataclass(frozen=True)
class Source:
    """An external grid or a slack generator. A node has one at the most."""

    node: int
    vm_pu: float


@dataclass(frozen=True, eq=False)
class Injections:
    """The elements of constant power that are in service on fed buses. Arrays have shape (elements,)."""

    names: tuple[str, ...]  # "load 12", "sgen 3", "storage 0", ...
    node: Ints
    demand_mva: Complexes  # after `scaling`; positive when it draws


@dataclass(frozen=True, eq=False)
class Inventory:
    """What the rest of a study refers to in the network's file, and the electrical model does not tell."""

    bus_names: Mapping[int, str] = field(default_factory=dict)
    load_buses: frozenset[int] = frozenset()  # with a load in service, fed or not
    lines_in_service: frozenset[str] = frozenset()
    bus_kv: Mapping[BusLabel, float] = field(default_factory=dict)  # of each fed bus
    branch_kv: Mapping[str, float] = field(default_factory=dict)  # of each line, and each transformer's low side
    # The file's own limits, where it has them:
    vm_min_pu: Mapping[int, float] = field(default_factory=dict)
    vm_max_pu: Mapping[int, float] = field(default_factory=dict)
    loading_percent: Mapping[str, float] = field(default_factory=dict)


class _MadeOnFirstUse:
    """A field that may be given as a `partial`, which is called when the value is first needed."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, holder: Any, value: Any) -> None:
        vars(holder)[self.name] = None if value is self else value

    def __get__(self, holder: Any, owner: type) -> Any:
        if holder is None:
            return self
        if isinstance(make := vars(holder)[self.name], partial):
            vars(holder)[self.name] = make()
        return vars(holder)[self.name]


@dataclass(frozen=True, eq=False)
class Network:
    """The part of a network that is fed as built. Its closed branches form a tree, parallel ones counted once.

    A node is a set of buses fused by closed couplers, the root, or an inner node, which has no bus. A network that
    was read for switch sections has `switchgear`, and each closed coupler that lies on no loop is a branch in it.
    """

    node_buses: tuple[tuple[int, ...], ...]  # by node: the user's bus indices, ascending
    shunt_pu: Complexes  # by node: admittance to earth
    sources: tuple[Source, ...]
    branches: tuple[Branch, ...]
    injections: Injections
    unfed_buses: tuple[int, ...]
    net: Any = field(default=_MadeOnFirstUse(), repr=False)  # a private pandapower net, for replaying and drawing
    inventory: Inventory = field(default_factory=Inventory, repr=False)
    switchgear: Switchgear | None = field(default=None, metadata=OPTIONAL)

    @property
    def node_count(self) -> int:
        return len(self.node_buses)

    @cached_property
    def node_of_bus(self) -> Mapping[int, int]:
        return {bus: node for node, buses in enumerate(self.node_buses) for bus in buses}

    @cached_property
    def busbar(self) -> tuple[int, ...]:
        """By node: the lowest of the nodes that branches which fuse join it to."""
        couplers = (branch.sections[0] for branch in self.branches if branch.fuses)
        joined = groups(range(self.node_count), ((each.from_node, each.to_node) for each in couplers))
        return tuple(min(joined[node]) for node in range(self.node_count))

    @cached_property
    def open_as_built(self) -> tuple[str, ...]:
        return tuple(branch.name for branch in self.branches if not branch.closed)

    @cached_property
    def branch_position(self) -> Mapping[str, int]:
        return {branch.name: position for position, branch in enumerate(self.branches)}
