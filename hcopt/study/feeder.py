"""A feeder phase by phase, in per unit on 1 MVA and each bus's voltage to ground.

A node is one conductor of a bus, such as "114.1".
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints, record
from hcopt.opendss.script import Script
from hcopt.study.network import Inventory

GROUND = -1
"""In place of a node."""

LEG = record(node="i8", other="i8", injection="i8", law="i8", rated_pu="f8", share="f8", fellows="(2,)i8")
"""A `share` of an injection, between two nodes or from `node` to ground. `rated_pu` is its rated voltage.

A plant that draws balanced currents sees only the positive sequence. Its legs' `fellows` are the next and the last of
its three; any other leg has -1 there.
"""

TURN = complex(-0.5, 0.75**0.5)
"""By 120 degrees."""


@dataclass(frozen=True, eq=False)
class FeederBus:
    name: str
    base_kv: float  # to ground
    phases: Mapping[int, int]  # by OpenDSS's number, the nodes that are fed as built; no neutral is among them
    is_grounded: bool  # else its voltages count between phases

    @property
    def is_fed(self) -> bool:
        return bool(self.phases)


@dataclass(frozen=True, eq=False)
class Element:
    """What OpenDSS gives a primitive admittance."""

    name: str  # "line sw7", "transformer reg1a", "capacitor c83"
    buses: tuple[int, ...]  # by terminal
    nodes: Ints  # (terminals, conductors)
    admittance_pu: Complexes  # between all those conductors


@dataclass(frozen=True, eq=False)
class FeederBranch(Element):
    """A line, a transformer, or a reactor or capacitor in series. Its admittance is that when it is closed."""

    phases: int  # the first conductors of each terminal
    conducts: Bools  # (conductors,): false for one that the file opens by itself
    rating_a: float  # 0 where it has none
    closed: bool  # as built
    has_switch: bool
    hangs_from: int | None = None  # open as built at one end only: the terminal that still charges it
    length_km: float = 0.0  # of a line that is no switch
    has_length_unit: bool = True  # else `length_km` is in the file's own unit

    @property
    def kind(self) -> str:
        return self.name.split()[0]


@dataclass(frozen=True, eq=False)
class FeederSource(Element):
    emf_pu: Complexes  # by conductor; it lies behind the admittance


@dataclass(frozen=True, eq=False)
class FeederRegulator:
    """A tap and its control. The branch's admittance is that at a tap of 1.

    The control reads the voltage between `sensed`, plus `compensation_pu` times the current into `conductor`.
    """

    name: str
    branch: int
    terminal: int  # the tapped winding
    tap_min: float
    tap_max: float
    sensed: tuple[int, int]
    conductor: int  # counted through all terminals
    compensation_pu: complex
    vm_pu: float
    band_pu: float  # half of the dead band
    local: tuple[int, int]  # the voltage between these nodes
    local_max_pu: float  # is kept under this; infinite where the file has no `vlimit`
    direction: float  # 1 where a higher tap raises the sensed voltage, else -1
    beyond_model: str = ""  # why it can only be frozen


@dataclass(frozen=True, eq=False)
class FeederInjections:
    """Loads, existing plants, and each admittance within a switched capacitor. Arrays have shape (injections,)."""

    names: tuple[str, ...]  # "load s48", "pvsystem roof", "capacitor c83", ...
    bus: Ints
    demand_mva: Complexes  # nominal, and positive when it draws
    p_scales: Bools  # whether the load multiplier acts on its P
    q_scales: Bools
    legs: np.ndarray  # of LEG
    laws: np.ndarray  # of `voltage_laws.LAW`

    @cached_property
    def is_load(self) -> Bools:
        return np.array([name.startswith("load ") for name in self.names], bool)

    @cached_property
    def is_plant(self) -> Bools:
        """A PVSystem, a generator or a storage unit."""
        return np.array([not name.startswith(("load ", "capacitor ")) for name in self.names], bool)


@dataclass(frozen=True, eq=False)
class Settled:
    """Where OpenDSS leaves the controls, with the feeder as built and no new PV."""

    taps: Floats  # by regulator
    metered: Ints  # the injections whose power OpenDSS decides: all but loads on the load multiplier
    metered_mva: Complexes  # nominal
    voltage_pu: Complexes | None = None  # by node; kept for a few, to check hcopt's model against


@dataclass(frozen=True, eq=False)
class Feeder:
    """An OpenDSS circuit, with the parts that nothing feeds."""

    buses: tuple[FeederBus, ...]
    node_bus: Ints
    node_number: Ints  # OpenDSS's, within the bus
    is_phase: Bools  # by node; the others are neutrals
    sources: tuple[FeederSource, ...]
    branches: tuple[FeederBranch, ...]
    shunts: tuple[Element, ...]  # that no control switches
    regulators: tuple[FeederRegulator, ...]
    injections: FeederInjections
    load_multiplier: float  # the file's
    script_sha256: str  # of its files: what no table here shows, such as a capacitor's control, counts too
    script: Script = field(repr=False)
    as_filed: Settled | None = field(default=None, repr=False)  # from the file's own taps; None with no solution

    @property
    def node_count(self) -> int:
        return len(self.node_bus)

    @cached_property
    def node_names(self) -> tuple[str, ...]:
        return tuple(f"{self.buses[bus].name}.{n}" for bus, n in zip(self.node_bus, self.node_number, strict=True))

    @cached_property
    def bus_position(self) -> Mapping[str, int]:
        return {bus.name: position for position, bus in enumerate(self.buses)}

    @cached_property
    def branch_position(self) -> Mapping[str, int]:
        return {branch.name: position for position, branch in enumerate(self.branches)}

    @cached_property
    def open_as_built(self) -> tuple[str, ...]:
        return tuple(branch.name for branch in self.branches if not branch.closed)

    @cached_property
    def source_buses(self) -> frozenset[int]:
        return frozenset(source.buses[0] for source in self.sources)

    @cached_property
    def inventory(self) -> Inventory:
        """A level's rated kV is that between phases."""
        kv = [float(f"{bus.base_kv * 3**0.5:.6g}") for bus in self.buses]
        return Inventory(
            bus_kv={bus.name: own for bus, own in zip(self.buses, kv, strict=True) if bus.is_fed},
            branch_kv={branch.name: min(kv[bus] for bus in branch.buses) for branch in self.branches},
        )

    @cached_property
    def is_only_ground(self) -> Bools:
        """By leg: whether it goes to ground at a bus that has none."""
        legs, lacks_ground = self.injections.legs, np.array([bus.is_fed and not bus.is_grounded for bus in self.buses])
        return ((legs["node"] == GROUND) | (legs["other"] == GROUND)) & lacks_ground[
            self.injections.bus[legs["injection"]]
        ]

    @cached_property
    def grounding_words(self) -> str:
        """A sentence on the loads and plants of those legs; empty if there are none."""
        names = (self.injections.names[at] for at in self.injections.legs["injection"][self.is_only_ground])
        if not (own := list(dict.fromkeys(name for name in names if not name.startswith("capacitor ")))):
            return ""
        more = f" and {len(own) - 1} more" * (len(own) > 1)
        return f"{own[0]}{more}: a wye connection where there is no ground may have no solution; use conn=delta."

    def joins_fed_phases(self, branch: FeederBranch) -> bool:
        """Whether all its phases are fed as built, at each end. Any other open branch is no tie."""
        nodes = [node for node in branch.nodes.ravel().tolist() if node != GROUND and self.is_phase[node]]
        return all(self.node_number[node] in self.buses[self.node_bus[node]].phases for node in nodes)

    def is_tie(self, branch: FeederBranch) -> bool:
        return not branch.closed and bool(self.bus_pairs(branch)) and self.joins_fed_phases(branch)

    def bus_pairs(self, branch: FeederBranch) -> list[tuple[int, int]]:
        """The edges that it is in the graph of buses, each in rising order. All sources count as one bus."""
        first, *others = (min(self.source_buses) if bus in self.source_buses else bus for bus in branch.buses)
        return [(min(first, other), max(first, other)) for other in dict.fromkeys(others) if other != first]

    def connection(self, site: str) -> tuple[tuple[int, int], ...]:
        """The pairs of nodes over which a plant at "48", "114.1" or "701.1.2" shares its power equally.

        They are also where the voltage of a bus counts. Raises a ValueError with the cause.
        """
        name, *numbers = site.split(".")
        if name not in self.bus_position:
            raise ValueError(f"the feeder has no bus {name}")
        bus = self.buses[self.bus_position[name]]
        if not bus.is_fed:
            raise ValueError(f"bus {name} is not fed as built")
        own = {str(number): node for number, node in bus.phases.items()}
        if not own.keys() >= set(numbers) or len(set(numbers)) < len(numbers):
            raise ValueError(f"bus {name} has only the fed phases {', '.join(own)}")
        nodes = [own[number] for number in numbers or own]
        if bus.is_grounded or len(own) == 1:
            return tuple((node, GROUND) for node in nodes)
        if len(nodes) == 1:
            example = ".".join([name, *list(own)[:2]])
            raise ValueError(f'bus {name} has no ground, so a plant there lies between phases, as "{example}"')
        return tuple(zip(nodes, [*nodes[1:], nodes[0]], strict=True))[: 1 if len(nodes) == 2 else None]
