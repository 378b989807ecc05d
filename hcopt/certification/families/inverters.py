"""What plants on a volt-var curve can do within a state's box.

A plant of size C draws C * d(v), where d rises with its squared voltage v. A row has a multiplier on that, and may
weigh v besides, with any weight s. The least of multiplier * C * d(v) - s * v over v's interval is concave in C, so its
secant from no plant to the largest lies below it. With s = 0 that takes Q at one end of the interval; with the right
s it is McCormick's other plane, which follows the curve.
"""

import math

import numpy as np

from hcopt.certification.families.readings import is_tapped
from hcopt.certification.families.states import column_on
from hcopt.certification.families.workspace import HIGH, LOW, REACTIVE, VOLTAGE, Workspace, voltage_in_box
from hcopt.flow.regulation import along, mvar_per_mw, segment_at
from hcopt.kernels.jit import inlined, kernel, pasted
from hcopt.numerics.arrays import Floats
from hcopt.states.cases import inverter_mw_per_mw, split_case

_PAD = 1e-11  # of the terms' sizes


@inlined
def has_inverters(work: Workspace) -> bool:
    return len(work.cases.grid.regulation.segments) > 0


@kernel
def list_inverters(work: Workspace, state: int) -> None:
    """Enter the state's plants in the scratch, one for each side from which a site may be fed."""
    controls, inverters, count = work.controls, work.scratch.inverters, 0
    period, fault = split_case(work.cases, work.states.heads[state].case)
    for site in range(controls.site_count if has_inverters(work) else 0):
        per_mw = -controls.effect[period, int(fault >= 0), site].real * inverter_mw_per_mw(work.cases, period)
        for side in range(2):
            column, position = column_on(work, site, side), work.states.position[state, controls.node[site], side]
            if column >= 0 and position > 0 and per_mw > 0 and work.family.upper[column] > 0:
                own, count = inverters[count], count + 1
                own.site, own.column, own.position, own.per_mw = site, column, position, per_mw
                own.stiffness = own.weight = 0.0
    work.scratch.inverter_count[0] = count


@pasted
def _listed(work: Workspace) -> np.ndarray:
    return work.scratch.inverters[: work.scratch.inverter_count[0]]


@kernel
def add_inverter_demand(work: Workspace, state: int) -> None:
    """Widen the scratch's range of what is drawn at each step."""
    inverters, curve, before_mw = work.scratch.inverters, work.cases.grid.regulation, 0.0
    list_inverters(work, state)
    for index in range(work.scratch.inverter_count[0]):
        own, last = inverters[index], inverters[max(index - 1, 0)]
        is_twin = index > 0 and last.site == own.site and last.position == own.position  # they share the site's cap
        before_mw = min(work.family.upper[own.column], work.controls.upper[own.site] - (before_mw if is_twin else 0.0))
        interval, drawn = work.states.box[state, own.position, VOLTAGE], work.scratch.summed[own.position, REACTIVE]
        drawn[LOW] += min(-mvar_per_mw(curve, interval[LOW] * (1 - _PAD)), 0.0) * own.per_mw * before_mw
        drawn[HIGH] += max(-mvar_per_mw(curve, interval[HIGH] * (1 + _PAD)), 0.0) * own.per_mw * before_mw


@kernel
def choose_planes(work: Workspace, state: int) -> None:
    """Give each plant the slope that serves the row best at the point: none, the curve's there, or its secant's."""
    curve, adjoints = work.cases.grid.regulation, work.scratch.adjoints
    for own in _listed(work):
        interval, voltage = work.states.box[state, own.position, VOLTAGE], voltage_in_box(work, state, own.position)
        most_mw, sign = work.family.upper[own.column], 1.0 if adjoints[own.position].power.imag > 0 else -1.0
        share, vm_pu = work.family.point[own.column] / most_mw, math.sqrt(voltage)
        rise = mvar_per_mw(curve, interval[LOW]) - mvar_per_mw(curve, interval[HIGH])
        tangent, best = -curve.segments[segment_at(curve, vm_pu)].slope / (2 * vm_pu), -np.inf
        for slope in (0.0, tangent, rise / (interval[HIGH] - interval[LOW] + _PAD)):
            without, largest = _least(work, interval, sign, sign * slope)
            value = without + share * (largest - without) + sign * slope * voltage
            if value > best + _PAD:
                best, own.stiffness = value, slope * own.per_mw * most_mw


@kernel
def weigh_voltages(work: Workspace, state: int) -> None:
    """Move each plant's weight towards its stiffness times its multiplier, which the weights lower in turn.

    On a steep curve plain repetition would swing ever wider, so the tree is eliminated, without its losses.
    """
    steps, adjoints, size = work.states.steps[state], work.scratch.adjoints, work.states.size[state, 0]
    folded = work.scratch.eliminated
    for position in range(size):
        folded[position].fixed = folded[position].slope = folded[position].move = 0.0
    for own in _listed(work):
        folded[own.position].fixed += own.stiffness * adjoints[own.position].power.imag - own.weight
        folded[own.position].slope += own.stiffness
    for position in range(size - 1, 0, -1):
        step, below = steps[position], folded[position]
        relief = 0.0 if is_tapped(work, step) else 1 / max(1 + 2 * step.impedance.imag * below.slope, 0.1)
        below.fixed, below.slope = below.fixed * relief, below.slope * relief
        folded[step.parent].fixed += step.squared_ratio * below.fixed
        folded[step.parent].slope += step.squared_ratio * below.slope
    for position in range(1, size):
        step, below, above = steps[position], folded[position], folded[steps[position].parent].move
        below.move = above - 2 * step.impedance.imag * (below.fixed + below.slope * above)
    for own in _listed(work):
        own.weight = own.stiffness * (adjoints[own.position].power.imag + folded[own.position].move)
        adjoints[own.position].voltage += own.weight


@kernel
def weigh_inverters(work: Workspace, state: int, by_column: Floats) -> float:
    """Add the secants to a row whose multipliers are found, and give their constant. Each plant gets its slack."""
    constant, curve = 0.0, work.cases.grid.regulation
    for own in _listed(work):
        most_mw, interval = work.family.upper[own.column], work.states.box[state, own.position, VOLTAGE]
        by_mw = work.scratch.adjoints[own.position].power.imag * own.per_mw
        without, largest = _least(work, interval, by_mw * most_mw, own.weight)
        by_column[own.column] += (largest - without) / most_mw
        constant += without - _PAD * (abs(without) + abs(largest))
        size_mw, voltage = work.family.point[own.column], voltage_in_box(work, state, own.position)
        at_point = -by_mw * size_mw * mvar_per_mw(curve, voltage) - own.weight * voltage
        own.slack = at_point - without - (largest - without) * size_mw / most_mw
    return constant


@kernel
def _least(work: Workspace, interval: Floats, factor: float, weight: float) -> tuple[float, float]:
    """The least of -weight * v over an interval, and that of factor * d(v) - weight * v."""
    low, high, least = interval[LOW] * (1 - _PAD), interval[HIGH] * (1 + _PAD), np.inf
    low_pu, high_pu = math.sqrt(low), math.sqrt(high)
    for segment in work.cases.grid.regulation.segments:
        first, last = max(segment.low_pu, low_pu), min(segment.high_pu, high_pu)
        if first <= last:
            level = min(max(-factor * segment.slope / (2 * weight), first), last) if weight < 0 else first
            for vm_pu in (first, last, level):
                least = min(least, -factor * along(segment, vm_pu) - weight * vm_pu * vm_pu)
    return -weight * (high if weight > 0 else low), least
