"""What OpenDSS says is connected to what. This runs in the engine's process."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hcopt.numerics.arrays import Bools, Ints

GROUND = -1
"""In place of a node. An array by node has one more entry, at its end, for the ground."""

_LEAST_PHASE_PU = 0.3
WHOLE_MATRIX = 2


class WiredBranch(NamedTuple):
    name: str  # "line sw7"
    buses: tuple[str, ...]  # by terminal
    nodes: Ints  # (terminals, conductors)
    phases: int
    is_open: Bools  # as `nodes`, in the file
    has_switch: bool
    rating_a: float
    first_conductor: int  # among those of all power delivery elements

    @property
    def open_ends(self) -> list[int]:
        """The terminals at which the file opens all its phases."""
        return np.flatnonzero(self.is_open[:, : self.phases].all(axis=1)).tolist()


class WiredSource(NamedTuple):
    title: str  # "vsource.source"
    bus: str
    nodes: list[int]


class Wires(NamedTuple):
    node_names: list[str]  # "114.1"
    is_phase: Bools  # by node; the others are neutrals
    branches: list[WiredBranch]
    sources: list[WiredSource]
    plant_nodes: dict[str, list[int]]  # the phases of each existing plant that is on

    @property
    def node_buses(self) -> list[str]:
        return [name.rpartition(".")[0] for name in self.node_names]


def read_wires(dss: Any, base_kv: Mapping[str, float]) -> Wires:
    """A disabled line is left enabled, but open at both ends."""
    active, switched = dss.CktElement, set()
    for _ in _each(dss, "line"):
        if not active.Enabled():
            active.Enabled(True)
            active.Open(1, 0)
            active.Open(2, 0)
        if dss.Properties.Value("switch").lower().startswith(("y", "t")):
            switched.add(active.Name().lower())
    for kind in ("swtcontrol", "fuse", "relay", "recloser"):  # the script has disabled them all
        switched |= {dss.Properties.Value("switchedobj").lower() for _ in _each(dss, kind)}
    dss.Text.Command("makebuslist")
    dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        if not dss.Bus.kVBase():  # OpenDSS judges convergence on it
            dss.Text.Command(f'setkvbase bus="{bus}" kvln={base_kv.get(bus, 1.0)!r}')
    names = [name.lower() for name in dss.Circuit.AllNodeNames()]
    position = {name: at for at, name in enumerate(names)}
    sources = []
    for _ in _each(dss, "vsource"):
        if active.Enabled() and not (active.IsOpen(1, 0) or active.IsOpen(2, 0)):
            buses, nodes = _terminals(active, position)
            sources.append(WiredSource(active.Name(), buses[0], nodes[0][nodes[0] != GROUND].tolist()))
    is_phase, plant_nodes = _phase_nodes(dss, names), {}
    for _ in (name for kind in ("pvsystem", "generator", "storage") for name in _each(dss, kind)):
        if active.Enabled() and not active.IsOpen(1, 0):
            nodes = _terminals(active, position)[1]
            plant_nodes[active.Name()] = [node for node in nodes[0].tolist() if node != GROUND and is_phase[node]]
    return Wires(names, is_phase, list(_branches(dss, position, switched)), sources, plant_nodes)


def _each(dss: Any, kind: str) -> Iterator[str]:
    """Makes each element of a class the active one, enabled or not."""
    dss.Circuit.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        yield name


def _terminals(active: Any, position: Mapping[str, int]) -> tuple[tuple[str, ...], Ints]:
    buses = tuple(bus.partition(".")[0].lower() for bus in active.BusNames())
    numbers = np.reshape(active.NodeOrder(), (len(buses), -1)).tolist()
    ends = zip(buses, numbers, strict=True)
    return buses, np.array([[position[f"{bus}.{n}"] if n else GROUND for n in own] for bus, own in ends])


def _branches(dss: Any, position: Mapping[str, int], switched: set[str]) -> Iterator[WiredBranch]:
    active, delivery = dss.CktElement, dss.PDElements
    if not delivery.Count():
        return
    sizes = np.multiply(delivery.AllNumTerminals(), delivery.AllNumConductors())
    for title, first in zip(delivery.AllNames(), (sizes.cumsum() - sizes).tolist(), strict=True):
        dss.Circuit.SetActiveElement(title)
        if not active.Enabled():
            continue
        (buses, nodes), name = _terminals(active, position), title.lower().replace(".", " ", 1)
        is_rated = name.startswith(("line ", "transformer "))
        if not is_rated and (len(set(buses)) == 1 or (nodes[1] == GROUND).all()):  # a shunt
            continue
        is_open = np.zeros(nodes.shape, bool)
        for end in range(len(buses)):
            if active.IsOpen(end + 1, 0):
                is_open[end] = [active.IsOpen(end + 1, wire + 1) for wire in range(nodes.shape[1])]
        rating_a = active.NormalAmps() * is_rated
        yield WiredBranch(name, buses, nodes, active.NumPhases(), is_open, title.lower() in switched, rating_a, first)


def _phase_nodes(dss: Any, names: list[str]) -> Bools:
    """A node above 3 is a neutral, unless it has a phase's voltage."""
    is_phase = np.array([int(name.rpartition(".")[2]) <= 3 for name in names])
    if not is_phase.all():
        dss.Solution.SolveDirect()
        is_phase |= np.array(dss.Circuit.AllBusMagPu()) > _LEAST_PHASE_PU
    return np.append(is_phase, False)
