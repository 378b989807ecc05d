"""A limit of the export side as a row in the capacities.

The linear flow gives each plant the same current for each MW. A row corrects that by the plant's own voltage and angle
in the state, which is what makes losses count.
"""

from typing import NamedTuple

import numpy as np

from hcopt.flow.sweep import dot
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Complexes, Floats
from hcopt.prediction.linear_flow import INTACT, NONE, Flows, ends_of, is_below, loop_impedance, meet
from hcopt.prediction.reduced import EXPORT, Reduced
from hcopt.states.limits import PER_VOLT_PU

_MOST_ANGLE = 0.3


@bundle
class Row(NamedTuple):
    slope: Floats  # (sites,): of the violation, for each MW
    is_column: Bools  # (sites,): the slope of any other is found only if it has a plant
    shared: Complexes  # (3, sites in depth-first order): the path impedance that each shares with a position


def empty_row(reduced: Reduced) -> Row:
    sites = len(reduced.caps_mw)
    return Row(np.zeros(sites), np.zeros(sites, bool), np.zeros((3, sites), np.complex128))


@kernel
def voltage_row(reduced: Reduced, flows: Flows, capacity_mw: Floats, node: int, row: Row) -> float:
    """For a node's voltage in the state in hand: leave the slopes in `row`, and give the violation."""
    state, places, position = flows.state[0], flows.places, flows.position[node]
    _share_paths(flows, position, row.shared[2])
    _share_paths_with_tie(flows, row)
    by_moved = places[meet(flows, position, state.outer)].path - places[meet(flows, position, state.inner)].path
    is_cut, loop = state.cut <= position < state.cut_leave, loop_impedance(reduced, flows)
    voltage = flows.voltage[state.loading, position] + state.moved * by_moved + (state.shift if is_cut else 0j)
    limit, nominal = reduced.voltage_limit[state.row, node], reduced.nominal_pu[EXPORT]
    part = max(limit - nominal, 0.01) / max(voltage.real - voltage.imag**2 / 2 - nominal, limit - nominal, 0.01)
    angle, current = _clipped(part * voltage.imag), reduced.site_current[state.loading]
    violation = voltage.real - angle * (voltage.imag - angle / 2) - limit
    for index, site in enumerate(flows.ordered_sites):
        row.slope[site] = 0.0
        if not (row.is_column[site] or capacity_mw[site] > 0):
            continue
        at = flows.position[reduced.site_node[site]]
        impedance, is_moved = row.shared[2, index], state.cut <= at < state.cut_leave
        if is_moved:
            impedance += by_moved
        if is_cut:
            impedance += row.shared[1, index] - row.shared[0, index] + (loop if is_moved else 0j)
        if impedance != 0:
            factor, own_angle = _at_site(reduced, flows, row, index, at, part)
            rise = impedance * current
            corrected = factor * (rise.real - rise.imag * (own_angle - angle))
            violation += capacity_mw[site] * (corrected - rise.real)
            row.slope[site] = PER_VOLT_PU * (corrected - angle * rise.imag)
    return PER_VOLT_PU * violation


@kernel
def loading_row(reduced: Reduced, flows: Flows, capacity_mw: Floats, edge: int, row: Row) -> float:
    """As `voltage_row`, for a closed edge or the state's tie."""
    state, top, by_moved, way, flow = flows.state[0], len(flows.position), 1.0, 1.0, 0j
    if edge != state.tie:
        top = max(ends_of(reduced, flows, edge))
        by_moved = 1.0 * is_below(flows, state.outer, top) - is_below(flows, state.inner, top)
        way, flow = -1.0 if by_moved < 0 and 0 < state.cut <= top else 1.0, flows.flow[state.loading, top]
    _share_paths_with_tie(flows, row)
    flow, current = way * (flow + by_moved * state.moved), reduced.site_current[state.loading]
    per_rating = reduced.per_rating[state.row, edge]
    part = 1 / max(abs(flow) * per_rating, 1.0)
    for index, site in enumerate(flows.ordered_sites):
        row.slope[site] = 0.0
        if not (row.is_column[site] or capacity_mw[site] > 0):
            continue
        at = flows.position[reduced.site_node[site]]
        share = way * (is_below(flows, at, top) + (by_moved if state.cut <= at < state.cut_leave else 0.0))
        if share != 0:
            row.slope[site] = share * _at_site(reduced, flows, row, index, at, part)[0]
            flow += capacity_mw[site] * (row.slope[site] - share) * current
    flow = flow if flow.real > 0 else flow.real + 0j
    direction = flow / abs(flow) if flow.real > 0 else 1 + 0j
    for site in range(len(row.slope)):
        row.slope[site] *= dot(direction, current) * per_rating
    return dot(direction, flow) * per_rating - 1


@inlined
def _clipped(angle: float) -> float:
    return min(max(angle, -_MOST_ANGLE), _MOST_ANGLE)


@inlined
def _at_site(reduced: Reduced, flows: Flows, row: Row, index: int, position: int, part: float) -> tuple[float, float]:
    """A plant's current over the linear flow's, and its angle, where the limit is just kept: at `part` of the flows."""
    state, nominal = flows.state[0], reduced.nominal_pu[EXPORT]
    voltage = flows.voltage[state.loading, position] + state.moved * (row.shared[1, index] - row.shared[0, index])
    if state.cut <= position < state.cut_leave:
        voltage += state.shift
    angle, ceiling = _clipped(part * voltage.imag), reduced.ceiling_pu[int(state.fault != INTACT)]
    size = min(max(nominal + part * (voltage.real - nominal) - angle * angle / 2, 0.8), ceiling)
    return reduced.ceiling_pu[0] / size, angle


@inlined
def _share_paths_with_tie(flows: Flows, row: Row) -> None:
    _share_paths(flows, flows.state[0].inner, row.shared[0])
    _share_paths(flows, flows.state[0].outer if flows.state[0].tie != NONE else 0, row.shared[1])


@kernel
def _share_paths(flows: Flows, position: int, shared: Complexes) -> None:
    places = flows.places
    low = high = places[position].sites_before
    while low > 0 or high < len(shared):
        place = places[position]
        while low > place.sites_before:
            low -= 1
            shared[low] = place.path
        while high < places[place.leave].sites_before:
            shared[high] = place.path
            high += 1
        position = place.parent
