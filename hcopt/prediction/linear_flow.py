"""The linear flow of one topology of a reduced network, and of its states after a fault.

A state is the normal one with the cut-off current taken out at the tie's inner end and put in at its outer end. So it
needs no tree of its own, and only the two feeders that it touches are read.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.sweep import squared
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel, pasted
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints, record
from hcopt.prediction.reduced import EXPORT, FAULTED, IMPORT, NORMAL, Reduced
from hcopt.states.limits import PER_VOLT_PU

NONE = -1
INTACT = -1
"""In place of a fault. A fault is an edge, or `shedding(node)`."""

HEAVY = 2
"""The loading of the import side. Those of the export side are NORMAL and FAULTED."""

NEAR = -0.06
"""A limit with a lesser violation is not looked at more closely."""

PLACE = record(
    node="i8",
    edge="i8",
    parent="i8",
    leave="i8",  # the position after its subtree
    head="i8",  # of its feeder; a node of the trunk is a feeder by itself
    ties="i8",  # the keys of the ties that leave its subtree
    chain="i8",  # the highest position above it that has the same ties
    sites_before="i8",
    way="f8",  # 1 if the node is its edge's second end, else -1
    impedance="c16",
    path="c16",
)
STATE = record(
    side="i8",
    loading="i8",
    row="i8",  # of the limits
    fault="i8",
    tie="i8",
    # Positions:
    cut="i8",  # 0 if nothing is cut off
    cut_leave="i8",
    inner="i8",
    outer="i8",
    joint="i8",
    moved="c16",
    shift="c16",  # of the voltages that are cut off
    # What `read_state` finds:
    node="i8",  # with the worst voltage, or NONE
    edge="i8",  # with the worst loading, or NONE
    over="f8",
    overload="f8",
    summed="f8",
    grants="?",  # the violations that it finds are written to its row as tolerated
)


@bundle
class Flows(NamedTuple):
    places: np.ndarray  # of PLACE, in depth-first order, and one more that ends the sites
    position: Ints  # (nodes,)
    ties: Ints  # the open edges
    ordered_sites: Ints
    flow: Complexes  # (loadings, positions): towards the source
    voltage: Complexes  # (loadings, positions): the imaginary part is the angle
    change: Complexes  # (positions,): of the voltage in a state
    waiting: Ints  # (nodes, 3): scratch
    state: np.ndarray  # of STATE: the one in hand


def empty_flows(reduced: Reduced) -> Flows:
    nodes = reduced.graph.node_count
    return Flows(
        places=np.zeros(nodes + 1, PLACE),
        position=np.zeros(nodes, np.int64),
        ties=np.flatnonzero(~reduced.graph.built),
        ordered_sites=np.zeros(len(reduced.site_node), np.int64),
        flow=np.zeros((3, nodes), np.complex128),
        voltage=np.zeros((3, nodes), np.complex128),
        change=np.zeros(nodes, np.complex128),
        waiting=np.zeros((nodes, 3), np.int64),
        state=np.zeros(1, STATE),
    )


@inlined
def shedding(node: int) -> int:
    """The fault that darkens a node's most loaded spur. It is its own inverse."""
    return -2 - node


@inlined
def is_below(flows: Flows, position: int, top: int) -> bool:
    return (top <= position) & (position < flows.places[top].leave)


@inlined
def meet(flows: Flows, one: int, other: int) -> int:
    while not is_below(flows, other, one):
        one = flows.places[one].parent
    return one


@pasted
def ends_of(reduced: Reduced, flows: Flows, edge: int) -> tuple[int, int]:
    return flows.position[reduced.graph.ends[edge, 0]], flows.position[reduced.graph.ends[edge, 1]]


@inlined
def spans(reduced: Reduced, flows: Flows, tie: int, cut: int) -> bool:
    one, other = ends_of(reduced, flows, tie)
    return is_below(flows, one, cut) != is_below(flows, other, cut)


@inlined
def faulted_loading(reduced: Reduced) -> int:
    return NORMAL if reduced.site_current[FAULTED] == reduced.site_current[NORMAL] else FAULTED


@kernel
def lay_out(reduced: Reduced, closed: Bools, flows: Flows) -> None:
    graph, places, waiting = reduced.graph, flows.places, flows.waiting
    size, count, ties, sites = 0, 1, 0, 0
    waiting[0, 0], waiting[0, 1], waiting[0, 2] = 0, NONE, 0
    while count:
        count -= 1
        node, edge, parent, place = waiting[count, 0], waiting[count, 1], waiting[count, 2], places[size]
        place.node, place.edge, place.parent, place.leave, place.ties = node, edge, parent, size + 1, 0
        flows.position[node], place.sites_before = size, sites
        if size:
            place.way = 1.0 if graph.ends[edge, 1] == node else -1.0
            place.impedance, place.path = reduced.impedance[edge], places[parent].path + reduced.impedance[edge]
            place.head = size if reduced.is_trunk[places[parent].node] else places[parent].head
        if reduced.site[node] != NONE:
            flows.ordered_sites[sites] = reduced.site[node]
            sites += 1
        for link in range(graph.first_link[node], graph.first_link[node + 1]):
            onward = graph.link_edge[link]
            if not closed[onward]:
                place.ties ^= reduced.key[onward]
                if graph.ends[onward, 0] == node:
                    flows.ties[ties] = onward
                    ties += 1
            elif onward != edge:
                waiting[count, 0], waiting[count, 1], waiting[count, 2] = graph.link_node[link], onward, size
                count += 1
        size += 1
    places[size].sites_before = sites
    for position in range(size - 1, 0, -1):
        above = places[places[position].parent]
        above.leave, above.ties = max(above.leave, places[position].leave), above.ties ^ places[position].ties
    for position in range(1, size):
        place, above = places[position], places[places[position].parent]
        place.chain = above.chain if place.ties == above.ties and place.head != position else position


@kernel
def spread(reduced: Reduced, flows: Flows, loading: int, capacity_mw: Floats) -> None:
    """The currents and voltages with no fault."""
    side = IMPORT if loading == HEAVY else EXPORT
    places, flow, voltage = flows.places, flows.flow[loading], flows.voltage[loading]
    for position in range(len(flow)):
        flow[position] = reduced.current[side, places[position].node]
    for site in range(len(capacity_mw) if side == EXPORT else 0):
        flow[flows.position[reduced.site_node[site]]] += capacity_mw[site] * reduced.site_current[loading]
    for position in range(len(flow) - 1, 0, -1):
        flow[places[position].parent] += flow[position]
    for position in range(1, len(flow)):
        place = places[position]
        rise = place.impedance * flow[position] + place.way * reduced.boost[side, place.edge]
        voltage[position] = voltage[place.parent] + rise


@kernel
def set_state(reduced: Reduced, flows: Flows, side: int, fault: int, tie: int, position: int) -> None:
    """Take a state in hand. `position` is the one below the faulted edge, or else any of the feeder in question."""
    state, places = flows.state[0], flows.places
    state.side, state.fault, state.tie = side, fault, tie
    state.loading = HEAVY if side == IMPORT else NORMAL if fault == INTACT else faulted_loading(reduced)
    state.row = reduced.limit_row[side, fault] if fault >= 0 else 2 * side + int(fault != INTACT)
    state.cut, state.cut_leave, state.inner, state.outer, state.joint = 0, 0, position, 0, 0
    state.moved = state.shift = 0j
    if fault < INTACT:
        state.moved = reduced.shed[shedding(fault)]
    elif fault >= 0:
        state.cut, state.cut_leave, state.moved = position, places[position].leave, flows.flow[state.loading, position]
    if tie != NONE:
        (inner, outer), way, voltage = ends_of(reduced, flows, tie), -1.0, flows.voltage[state.loading]
        if is_below(flows, outer, position):
            inner, outer, way = outer, inner, 1.0
        state.inner, state.outer, state.joint = inner, outer, meet(flows, outer, inner)
        across = voltage[outer] - voltage[inner] + way * reduced.boost[side, tie]
        state.shift = across + state.moved * loop_impedance(reduced, flows)


@inlined
def loop_impedance(reduced: Reduced, flows: Flows) -> complex:
    state, places = flows.state[0], flows.places
    paths = places[state.inner].path + places[state.outer].path - 2 * places[state.joint].path
    return paths + reduced.impedance[state.tie] if state.tie != NONE else 0j


@kernel
def read_state(reduced: Reduced, flows: Flows) -> float:
    """Find the worst voltage and the worst loading of the state in hand, and give the larger violation."""
    state, places = flows.state[0], flows.places
    state.node, state.edge, state.over, state.overload, state.summed = NONE, NONE, NEAR, NEAR, 0.0
    inner, outer, per_volt = state.inner, state.outer, 1.0
    if state.side == IMPORT:  # a load draws more current at a lower voltage, for which the tie's stands
        at_tie = flows.voltage[HEAVY, inner] + state.shift
        at_tie -= state.moved * (places[inner].path - places[state.joint].path)
        per_volt = reduced.nominal_pu[IMPORT] / max(-at_tie.real, 0.3) if state.tie != NONE else 1.0
    losing = min(places[inner].head, state.cut) if state.cut else places[inner].head
    _read_feeder(reduced, flows, losing, -1.0, 1.0 if state.tie == NONE else per_volt)
    if state.tie != NONE:
        _note_loading(reduced, flows, state.tie, state.moved, per_volt)
        if places[outer].head != losing:
            _read_feeder(reduced, flows, places[outer].head, 1.0, per_volt)
    return max(state.over, state.overload)


@kernel
def _read_feeder(reduced: Reduced, flows: Flows, head: int, gains: float, per_volt: float) -> None:
    state, places, change = flows.state[0], flows.places, flows.change
    flow, voltage, limit = flows.flow[state.loading], flows.voltage[state.loading], reduced.voltage_limit[state.row]
    cut, inner, outer, moved = state.cut, state.inner, state.outer, state.moved
    bend, above = 0.5 if state.side == IMPORT else -0.5, places[head].parent
    change[above] = gains * moved * (places[above].path - places[state.joint].path) if above > state.joint else 0j
    while gains > 0 and above > state.joint:
        _note_loading(reduced, flows, places[above].edge, flow[above] + moved, 1.0)
        above = places[above].parent
    last = head + 1 if reduced.is_trunk[places[head].node] and head != cut else places[head].leave
    position = max(head, 1)
    while position < last:
        place, current = places[position], flow[position]
        own = change[place.parent]
        feeds_outer, feeds_inner = position <= outer < place.leave, position <= inner < place.leave
        if feeds_outer and not feeds_inner:
            own, current = own + place.impedance * moved, current + moved
        elif feeds_inner and not feeds_outer:
            own, current = own - place.impedance * moved, moved - current if 0 < cut <= position else current - moved
        if position == cut:
            if state.tie == NONE:
                position = place.leave
                continue
            own += state.shift
        change[position], own = own, own + voltage[position]
        over = PER_VOLT_PU * (own.real + bend * own.imag * own.imag - limit[place.node])
        if over > NEAR:
            state.summed += max(over, 0.0) * reduced.buses[place.node]
            if over > state.over:
                state.over, state.node = over, place.node
            if state.grants and over > 0:
                limit[place.node] += (over + reduced.growth[state.side]) / PER_VOLT_PU
        _note_loading(reduced, flows, place.edge, current, per_volt)
        position += 1


@inlined
def _note_loading(reduced: Reduced, flows: Flows, edge: int, current: complex, per_volt: float) -> None:
    state = flows.state[0]
    per_rating = reduced.per_rating[state.row, edge] * per_volt
    squared_part = squared(current) * per_rating * per_rating
    if squared_part > (1 + NEAR) ** 2 and current.real > 0:
        overload = math.sqrt(squared_part) - 1
        state.summed += max(overload, 0.0)
        if overload > state.overload:
            state.overload, state.edge = overload, edge
        if state.grants and overload > 0:
            reduced.per_rating[state.row, edge] /= 1 + overload + reduced.growth[state.side]
