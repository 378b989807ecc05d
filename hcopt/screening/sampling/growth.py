"""How far a deployment can grow in one state, with every smaller size holding too.

At the scale t each site has t times its weight, up to its cap. Between two scales that hold, low voltage and loading
do too, as they are convex. High voltage is concave, and so may peak between them. That is exact while no site reaches
its cap and no inverter follows a curve; otherwise the way is taken in several pieces.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import NO_FAULT
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Floats, Ints
from hcopt.screening.swings import UNSEEN, WIDEST_SWING, bulge, find_paths_pu, worst_rise
from hcopt.states.cases import Cases, add_allowances, inverter_mw_per_mw, split_case
from hcopt.states.evaluation import FlowSpace, evaluate_tree, grow_whole_zones, limit_at, readings_of
from hcopt.states.limits import HIGH_VOLTAGE, PER_VOLT_PU, ROUNDING, limit_of

FLOOR = -0.25
"""Violations above this are read."""

PIECES = 4
BEYOND = 0.1
"""To see how voltages run at the end of a piece, it is lengthened by this part."""

_PRECISION = 1e-5  # of a scale
_LEAST_MW = 1e-7  # a deployment that fails with less has no capacity
_FIRST_SWING = 0.3
_SECANT_ROUNDS = 12


@bundle
class Deployment(NamedTuple):
    """The sites, and one thread's scratch. Arrays have shape (sites,), unless they say otherwise."""

    node: Ints
    cap_mw: Floats
    sun: Floats  # (1,): MW of output for each MW of capacity in the grown state
    site_pu: Floats  # the impedance from each to its source in that state; zero where it changes nothing
    path_pu: Floats  # (nodes,): the same by position
    voltages: Floats  # (nodes,): by position


@kernel
def take_state(
    cases: Cases, space: FlowSpace, sites: Deployment, period: int, fault: int, tie: int, is_whole: bool
) -> None:
    """Grow all zones, or only those that the fault touches."""
    space.wanted[:] = is_whole
    grow_whole_zones(cases, space, period, fault, tie, space.wanted)
    find_paths_pu(cases, space.tree, sites.path_pu)
    for site, node in enumerate(sites.node):
        sites.site_pu[site] = sites.path_pu[max(space.tree.position[node], 0)]


@inlined
def size_mw(sites: Deployment, weights: Floats, site: int, start: float, end: float, beyond: float) -> float:
    """A site's size at the scale `end`, and that part `beyond` of its growth since `start`."""
    before, after = min(start * weights[site], sites.cap_mw[site]), min(end * weights[site], sites.cap_mw[site])
    return after + beyond * (after - before)


@kernel
def swing_between(sites: Deployment, weights: Floats, start: float, end: float) -> float:
    swing = 0.0
    for site in range(len(weights)):
        if sites.site_pu[site] > 0 and weights[site] > 0:
            grown_mw = size_mw(sites, weights, site, end, end, 0.0) - size_mw(sites, weights, site, start, start, 0.0)
            swing += grown_mw * sites.site_pu[site]
    return sites.sun[0] * swing


@kernel
def is_straight(sites: Deployment, weights: Floats, scale: float) -> bool:
    """Whether no site has stopped at its cap before this scale."""
    is_free = True
    for site in range(len(weights)):
        is_free &= weights[site] == 0 or scale * weights[site] <= sites.cap_mw[site]
    return is_free


@kernel
def try_scale(
    cases: Cases,
    space: FlowSpace,
    sites: Deployment,
    case: int,
    weights: Floats,
    start: float,
    end: float,
    beyond: float,
) -> float:
    """The grown state's worst violation with the sizes of `size_mw`."""
    period, fault = split_case(cases, case)
    added, inverter_mw = space.added[period, int(fault != NO_FAULT)], space.inverter_mw[period, int(fault != NO_FAULT)]
    for sign in (1.0, 0.0):  # and afterwards take them away
        for node in sites.node:
            added[node] = 0
        for site, node in enumerate(sites.node):
            added[node] -= sign * sites.sun[0] * size_mw(sites, weights, site, start, end, beyond)
        for node in sites.node:
            if len(inverter_mw):
                inverter_mw[node] = -added[node].real * inverter_mw_per_mw(cases, period)
            if space.plants.size:
                space.plants[period, node] = added[node]
        if sign:
            violation = evaluate_tree(cases, space, case, 1.0, FLOOR)
    return violation


@kernel
def reach(
    cases: Cases, space: FlowSpace, sites: Deployment, case: int, weights: Floats, start: float, goal: float
) -> tuple[float, int]:
    """Enlarge a deployment in the grown state from `start`. Gives the scale at which it stops, and the limit beyond.

    If it does not hold at `start`, that is where it stops.
    """
    violation = try_scale(cases, space, sites, case, weights, start, start, 0.0)
    if violation > ROUNDING:
        return start, limit_at(space, violation)
    high, first_swing = worst_rise(cases, space, FLOOR), 0.0
    for site in range(len(weights)):
        first_swing += sites.sun[0] * weights[site] * sites.site_pu[site]
    scale, end, limit, step = start, goal, -1, max(_FIRST_SWING / first_swing, start)
    while scale < end and first_swing > 0 and swing_between(sites, weights, 0.0, scale) < WIDEST_SWING:
        if swing_between(sites, weights, scale, end) == 0:  # all that the state feels is at its cap
            break
        further = min(scale + step, end)
        is_bent = cases.unsolved[case] or space.inverter_mw.size > 0 or not is_straight(sites, weights, further)
        further = min(further, scale + max(further, end if end < np.inf else 0.0) / PIECES) if is_bent else further
        violation = try_scale(cases, space, sites, case, weights, scale, further, 0.0)
        if violation > ROUNDING:
            end, limit = _find_limit(cases, space, sites, case, weights, scale, further, violation)
            continue
        further_high = worst_rise(cases, space, FLOOR)
        may_peak = max(high, further_high) + bulge(swing_between(sites, weights, scale, further)) > UNSEEN
        if may_peak and _peak(cases, space, sites, case, weights, scale, further) > UNSEEN:
            step = (further - scale) / 2
            if step > _PRECISION * further:
                continue
        scale, high, step = further, further_high, 2 * step
    return end, limit


@kernel
def _peak(
    cases: Cases, space: FlowSpace, sites: Deployment, case: int, weights: Floats, start: float, end: float
) -> float:
    """The worst that high voltage can be between two scales, of which `end` is solved. As in `sift_for_peaks`."""
    steps, size = space.tree.steps, space.tree.size[0]
    values, worst = cases.limits.value[int(split_case(cases, case)[1] != NO_FAULT)], -np.inf
    if cases.unsolved[case]:  # it may have no solution at either
        return worst
    for position in range(size):
        sites.voltages[position] = steps[position].squared_voltage
    try_scale(cases, space, sites, case, weights, start, end, BEYOND)
    add_allowances(cases, case, 1.0, space.allowed)
    for position in range(1, size):
        voltage, limit = sites.voltages[position], limit_of(cases.limits, HIGH_VOLTAGE, steps[position].node)
        peak = voltage + max(voltage - steps[position].squared_voltage, 0.0) / BEYOND
        worst = max(worst, PER_VOLT_PU * math.sqrt(peak) - values[limit] - space.allowed[limit])
    add_allowances(cases, case, -1.0, space.allowed)
    return worst


@kernel
def _find_limit(
    cases: Cases, space: FlowSpace, sites: Deployment, case: int, weights: Floats, low: float, high: float, worst: float
) -> tuple[float, int]:
    """The last scale that holds between one that does and one that has just failed, by secants of the broken limit."""
    limit, last, last_value, scale = limit_at(space, worst), high, worst, high - 0.02 * (high - low)
    total_weight = 0.0
    for weight in weights:
        total_weight += weight
    for done in range(200):
        if high - low <= _PRECISION * high or high * total_weight < _LEAST_MW:
            break
        violation = try_scale(cases, space, sites, case, weights, scale, scale, 0.0)
        value = _violation_of(space, limit)
        if violation <= ROUNDING:
            low = scale
        else:
            high, worst_limit = scale, limit_at(space, violation)
            if worst_limit != limit and not value > violation - _PRECISION:  # start again, with that one
                limit, last, last_value, scale = worst_limit, high, violation, high - 0.02 * (high - low)
                scale = scale if done < _SECANT_ROUNDS else (low + high) / 2
                continue
        root = scale - value * (scale - last) / (value - last_value)
        if violation <= ROUNDING and 0 <= root - scale <= _PRECISION * scale:
            break
        last, last_value, scale = scale, value, root * (1 - _PRECISION / 2)
        if not (low < scale < high and done < _SECANT_ROUNDS):
            scale = (low + high) / 2
    return low, limit


@inlined
def _violation_of(space: FlowSpace, limit: int) -> float:
    """NaN if it was not read."""
    found = np.nan
    for reading in readings_of(space):
        if reading.limit == limit and not reading.violation <= found:
            found = reading.violation
    return found
