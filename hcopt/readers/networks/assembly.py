"""Putting a checked net's wiring and per-unit values together."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hcopt.readers.networks.columns import STATED_LOADING_PERCENT, STATED_VM_PU, cells, numbers
from hcopt.readers.networks.per_unit import PerUnit
from hcopt.readers.networks.ratings import unrated_branches
from hcopt.readers.networks.wiring import Connections, FileBranch
from hcopt.study import (
    BUS_COLUMNS,
    NO_NODE,
    SWITCH_TYPE,
    Branch,
    Injections,
    Inventory,
    Network,
    Section,
    Source,
    Switch,
    Switchgear,
)

INJECTING = ("load", "sgen", "storage", "motor", "ward")
IDEAL_COUPLER = Section(NO_NODE, NO_NODE, 0j, 0j, 0j, 1.0, math.inf, math.inf)


class _Nodes:
    """Numbers the root and the fed buses, then the inner nodes as they are asked for."""

    def __init__(self, wiring: Connections) -> None:
        fed = [buses for vertex, buses in wiring.fused_buses.items() if vertex in wiring.fed]
        self.buses: list[tuple[int, ...]] = [(), *fed]
        self.of_bus = {bus: node for node, buses in enumerate(self.buses) for bus in buses}

    def add_inner(self) -> int:
        self.buses.append(())
        return len(self.buses) - 1


def assemble(net: Any, wiring: Connections, values: PerUnit, with_switchgear: bool) -> Network:
    """Number the nodes of what is fed, and place each branch and injection on them."""
    nodes = _Nodes(wiring)
    branches = tuple(
        (_star if link.kind == "trafo3w" else _two_ended)(
            link, values.sections.get(link.name, (IDEAL_COUPLER,)), wiring, nodes
        )
        for link in wiring.links
    )
    unrated = unrated_branches(net)
    branches = tuple(replace(each, lacks_rating=True) if each.name in unrated else each for each in branches)
    source_vm_pu = {nodes.of_bus[infeed.bus]: float(infeed.vm_pu) for infeed in wiring.infeeds}
    return Network(
        node_buses=tuple(nodes.buses),
        shunt_pu=np.array([sum(values.shunt_pu[bus] for bus in buses) for buses in nodes.buses], dtype=complex),
        sources=tuple(Source(*source) for source in sorted(source_vm_pu.items())),
        branches=branches,
        injections=_injections(net, nodes.of_bus),
        unfed_buses=tuple(sorted(bus for bus in wiring.vertex_of_bus if bus not in nodes.of_bus)),
        net=net,
        inventory=_inventory(net, nodes.of_bus),
        switchgear=_switchgear(net, wiring, values) if with_switchgear else None,
    )


def _inventory(net: Any, fed: Collection[int]) -> Inventory:
    def stated(table: pd.DataFrame, column: str, between: tuple[float, float]) -> dict[int, float]:
        values = numbers(table, column)
        return values[values.between(*between, "neither")].to_dict()

    buses = net.bus[net.bus.index.isin(list(fed))]
    names = net.bus["name"].dropna().items() if "name" in net.bus else ()
    return Inventory(
        bus_names={int(bus): str(name) for bus, name in names},
        load_buses=frozenset(net.load.bus[net.load.in_service].tolist()),
        lines_in_service=frozenset(f"line {index}" for index in net.line.index[net.line.in_service]),
        bus_kv=buses.vn_kv.to_dict(),
        branch_kv={
            f"{kind} {index}": kv
            for kind, ends in BUS_COLUMNS.items()
            for index, kv in net[kind][ends[-1]].map(net.bus.vn_kv).items()
        },
        vm_min_pu=stated(buses, "min_vm_pu", STATED_VM_PU),
        vm_max_pu=stated(buses, "max_vm_pu", STATED_VM_PU),
        loading_percent={
            f"{kind} {index}": percent
            for kind in BUS_COLUMNS
            for index, percent in stated(net[kind], "max_loading_percent", STATED_LOADING_PERCENT).items()
        },
    )


def _switchgear(net: Any, wiring: Connections, values: PerUnit) -> Switchgear:
    kinds, labels = {letter: kind for kind, letter in SWITCH_TYPE.items()}, cells(net.switch, "name")
    switches = []
    for index, et, element, bus, closed in net.switch[["et", "element", "bus", "closed"]].sort_index().itertuples():
        name, label = f"switch {index}", "" if labels[index] is None else str(labels[index])
        branch, buses = (name, (bus, element)) if et == "b" else (f"{kinds[et]} {element}", (bus,))
        switches.append(Switch(name, branch, buses, closed, label))
    sources = frozenset(infeed.bus for infeed in wiring.infeeds)
    drawing = (bus for kind in INJECTING for bus in net[kind].bus[net[kind].in_service].tolist())
    occupied = sources.union(drawing, (bus for bus, shunt in values.shunt_pu.items() if shunt))
    return Switchgear(tuple(switches), tuple(link.buses for link in wiring.links), sources, occupied)


def _two_ended(link: FileBranch, sections: tuple[Section, ...], wiring: Connections, nodes: _Nodes) -> Branch:
    ends = [nodes.of_bus.get(bus, NO_NODE) for bus in link.buses]
    hangs_from = NO_NODE
    if wiring.is_bypassed(link) and NO_NODE not in ends:
        # All its charging is drawn at one end, where the current is twice that at each real end.
        whole = sections[0]
        rating_pu = 2 * min(whole.from_rating_pu, whole.to_rating_pu)
        sections = (replace(whole, from_shunt_pu=2 * whole.from_shunt_pu, to_shunt_pu=0j, from_rating_pu=rating_pu),)
        ends[1] = nodes.add_inner()
    elif link.closed and ends.count(NO_NODE) == 1:
        # The other bus is out of service. pandapower still charges a line, and drops anything else.
        if link.kind == "line":
            ends[ends.index(NO_NODE)] = nodes.add_inner()
        else:
            ends = [NO_NODE, NO_NODE]
    elif link.in_service and sum(link.open_ends) == 1:
        hangs_from = ends[link.open_ends.index(False)]
    section = replace(sections[0], from_node=ends[0], to_node=ends[1])
    return Branch(link.name, (section,), link.closed, link.has_switch, link.circuits, hangs_from)


def _star(link: FileBranch, sections: tuple[Section, ...], wiring: Connections, nodes: _Nodes) -> Branch:
    if link.name not in wiring.fed:
        return Branch(link.name, sections, link.closed, link.has_switch)
    star = nodes.add_inner()
    placed: list[Section] = []
    for bus, is_open, section in zip(link.buses, link.open_ends, sections, strict=True):
        end = nodes.add_inner() if is_open or bus not in nodes.of_bus else nodes.of_bus[bus]
        if not is_open and bus not in nodes.of_bus:  # pandapower drops a winding whose bus is out of service
            section = replace(section, from_shunt_pu=0j, to_shunt_pu=0j)
        from_node, to_node = (star, end) if placed else (end, star)
        placed.append(replace(section, from_node=from_node, to_node=to_node))
    return Branch(link.name, tuple(placed), True, link.has_switch)


def _injections(net: Any, node_of_bus: dict[int, int]) -> Injections:
    names: list[str] = []
    nodes: list[int] = []
    demands: list[complex] = []
    for kind in INJECTING:
        table = net[kind]
        table = table[table.in_service & table.bus.isin(list(node_of_bus))].sort_index()
        if len(table):
            names += [f"{kind} {index}" for index in table.index]
            nodes += [node_of_bus[bus] for bus in table.bus]
            demands += demand_mva(kind, table).tolist()
    return Injections(tuple(names), np.array(nodes, dtype=np.int64), np.array(demands, dtype=complex))


def demand_mva(kind: str, table: pd.DataFrame) -> pd.Series:
    """What each element draws in pandapower's balanced power flow."""
    if kind == "ward":
        return table.ps_mw + 1j * table.qs_mvar
    if kind == "motor":
        p_mw = table.pn_mech_mw * table.loading_percent / table.efficiency_percent
        power = p_mw * (1 + 1j * np.tan(np.arccos(table.cos_phi)))
    else:
        power = table.p_mw + 1j * table.q_mvar
    return power * table.scaling * (-1 if kind == "sgen" else 1)
