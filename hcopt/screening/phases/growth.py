"""Growing eight deployments at once, in one state, until each reaches a limit.

A small first step gives every gauge's slope. From then on each gauge's secant tells where it would reach its limit,
and the nearest such place is tried next. A voltage bends away from its tangent, so it is met from below, and no hump
is stepped over. The voltages are carried along the same secant, and so each step takes few iterations.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.lanes import WIDTH, every_lane, larger, load, magnitude, smaller, store, where_at_most
from hcopt.flow.phases.iteration import STALLED_PU, WAITING_PU, solve_group
from hcopt.flow.phases.phasors import get, minus, size
from hcopt.flow.phases.tables import PER_PU, PhaseCircuit, PhaseGauges, PhaseGrid, PhaseLanes
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Floats, Ints, record
from hcopt.states.phases.limits import COLLAPSE, NOT_REACHED

_PROBE_MW = 0.002
_ACCURACY, _COLLAPSE_ACCURACY = 1e-4, 2e-3  # of a capacity
_TOLERANCE_PU = 3e-8
_REDUCTION = 0.03  # of the change, in a step that is not expected to be the last
_SMALL_STEP = 0.02  # too short a base for a secant
_MOST_SWING_PU = 0.2  # of a plant's own voltage, in one step
_MOST_STEPS, _MOST_ITERATIONS = 50, 60

_TRACK = record(now="f8", anchor="f8", holds="f8", fails="f8", failing="i8", is_done="?")


@bundle
class LaneDeployments(NamedTuple):
    """A plant has its weight times the scale, up to its cap."""

    connection: Ints  # (groups, plants)
    weight: Floats  # (groups, plants, lanes)
    cap_mw: Floats  # by connection
    scale: Floats  # (groups, lanes): the largest to try, and then the largest that holds
    limit: Ints  # (groups, lanes): 2 * gauge, plus 1 for its lower side; `COLLAPSE`; or `NOT_REACHED`
    readings: Floats  # (groups, gauges, lanes): at the last point; no gauges if they are not wanted
    voltage: Floats  # (groups, rows, lanes of phasors): likewise
    stop: Bools


@bundle
class GrowthSpace(NamedTuple):
    lanes: PhaseLanes
    anchor: PhaseLanes  # the secants' other point
    track: np.ndarray  # of _TRACK, by lane
    figures: Floats  # (_FIGURES, lanes)


_NOW, _PER_STEP, _WORST, _WORST_LIMIT, _CROSSING, _CROSSING_LIMIT, _SWING, _CARRY, _MOVES, _LOST, _FIGURES = range(11)


def growth_space(lanes: PhaseLanes, anchor: PhaseLanes) -> GrowthSpace:
    return GrowthSpace(lanes, anchor, np.zeros(WIDTH, _TRACK), np.zeros((_FIGURES, WIDTH)))


@kernel
def grow(
    grid: PhaseGrid,
    gauges: PhaseGauges,
    circuit: PhaseCircuit,
    base: PhaseLanes,
    lower: Floats,
    upper: Floats,
    deployments: LaneDeployments,
    space: GrowthSpace,
) -> None:
    """`base` is solved with no new PV, and holds."""
    for group in range(len(deployments.scale)):
        if deployments.stop[0]:
            return
        _begin(base, deployments, group, space)
        reduction = _REDUCTION
        for _ in range(_MOST_STEPS):
            _place_plants(deployments, group, space)
            solve_group(grid, gauges, circuit, space.lanes, 0, _TOLERANCE_PU, reduction, _MOST_ITERATIONS)
            _scan(grid, lower, upper, space)
            going, reduction = False, _REDUCTION
            for lane in range(WIDTH):
                is_near = _step(space, lane, deployments.scale[group, lane])
                going |= not space.track[lane].is_done
                reduction = 0.0 if is_near else reduction
            if not going:
                break
            _carry(space.lanes, space.anchor, space.figures)
        for lane in range(WIDTH):
            track = space.track[lane]
            is_cut_short = not track.is_done and track.failing == NOT_REACHED
            deployments.scale[group, lane] = track.holds
            deployments.limit[group, lane] = COLLAPSE if is_cut_short else track.failing
        if deployments.readings.shape[1]:
            _copy(deployments.readings[group], space.lanes.readings[0])
            _copy(deployments.voltage[group], space.lanes.voltage[0])


@kernel
def _copy(target: Floats, source: Floats) -> None:
    for row in range(len(target)):
        for first in range(0, target.shape[1], WIDTH):
            store(target, (row, first), load(source, (row, first)))


@kernel
def _begin(base: PhaseLanes, deployments: LaneDeployments, group: int, space: GrowthSpace) -> None:
    lanes, anchor = space.lanes, space.anchor
    _copy(lanes.voltage[0], base.voltage[0])
    _copy(lanes.dropped[0], base.voltage[0])
    _copy(lanes.tap[0], base.tap[0])
    _copy(anchor.voltage[0], base.voltage[0])
    _copy(anchor.dropped[0], base.voltage[0])
    _copy(anchor.tap[0], base.tap[0])
    _copy(anchor.readings[0], base.readings[0])
    for lane in range(WIDTH):
        total = 0.0
        for plant in range(lanes.connection.shape[1]):
            lanes.connection[0, plant] = deployments.connection[group, plant]
            lanes.plant_mvar[0, plant, lane] = anchor.plant_mvar[0, plant, lane] = 0.0
            total += deployments.weight[group, plant, lane]
        track = space.track[lane]
        track.anchor = track.holds = 0.0
        track.now = min(_PROBE_MW / total, deployments.scale[group, lane])
        track.fails, track.failing, track.is_done = math.inf, NOT_REACHED, track.now <= 0


@kernel
def _place_plants(deployments: LaneDeployments, group: int, space: GrowthSpace) -> None:
    for lane in range(WIDTH):
        track = space.track[lane]
        space.figures[_NOW, lane], space.figures[_PER_STEP, lane] = track.now, 1 / (track.now - track.anchor)
    for plant in range(deployments.connection.shape[1]):
        wanted_mw = load(deployments.weight, (group, plant, 0)) * load(space.figures, (_NOW, 0))
        cap_mw = deployments.cap_mw[deployments.connection[group, plant]]
        store(space.lanes.plant_mw, (0, plant, 0), smaller(wanted_mw, cap_mw))


@kernel
def _scan(grid: PhaseGrid, lower: Floats, upper: Floats, space: GrowthSpace) -> None:
    """The worst violation, and the step after which the first limit is reached. NaN loses every comparison."""
    readings, before, figures = space.lanes.readings[0], space.anchor.readings[0], space.figures
    per_step = load(figures, (_PER_STEP, 0))
    worst, crossing = every_lane(-math.inf), every_lane(math.inf)
    worst_limit = crossing_limit = every_lane(float(NOT_REACHED))
    for gauge in range(len(readings)):
        if lower[gauge] == -math.inf and upper[gauge] == math.inf:
            continue
        reading, limit = load(readings, (gauge, 0)), 2.0 * gauge
        slope = (reading - load(before, (gauge, 0))) * per_step
        above, below = reading - upper[gauge], lower[gauge] - reading
        violation = larger(above, below)
        worst_limit = where_at_most(worst, violation, where_at_most(below, above, limit, limit + 1), worst_limit)
        worst = larger(violation, worst)
        step = (0.0 - where_at_most(slope, 0.0, below, above)) / magnitude(slope)
        crossing_limit = where_at_most(step, crossing, where_at_most(slope, 0.0, limit + 1, limit), crossing_limit)
        crossing = smaller(step, crossing)
    swing = every_lane(0.0)
    for connection in space.lanes.connection[0]:
        row = grid.plant_legs[grid.first_plant_leg[connection]].row
        swing = larger(size(minus(get(space.lanes.voltage[0], row), get(space.anchor.voltage[0], row))), swing)
    store(figures, (_WORST, 0), worst)
    store(figures, (_WORST_LIMIT, 0), worst_limit)
    store(figures, (_CROSSING, 0), crossing)
    store(figures, (_CROSSING_LIMIT, 0), crossing_limit)
    store(figures, (_SWING, 0), swing * magnitude(per_step))


@kernel
def _step(space: GrowthSpace, lane: int, ceiling: float) -> bool:
    """Judge a lane's point, and choose its next. True if that is so near that it should be solved closely."""
    track, figures, change_pu = space.track[lane], space.figures[:, lane], space.lanes.change_pu[0, lane]
    figures[_CARRY] = figures[_MOVES] = figures[_LOST] = 0.0
    if track.is_done:
        return False
    now, worst = track.now, figures[_WORST]
    is_spent = space.lanes.iterations[0] >= _MOST_ITERATIONS
    is_lost = not change_pu <= (STALLED_PU if is_spent else WAITING_PU)
    doubt = 0.0 if is_spent or change_pu <= _TOLERANCE_PU else 4 * PER_PU * change_pu
    if is_lost or worst > doubt:
        track.fails, track.failing = now, COLLAPSE if is_lost else int(figures[_WORST_LIMIT])
    elif worst <= -doubt:
        track.holds = now
    crossing = now + figures[_CROSSING]
    if track.holds >= ceiling:
        track.is_done, track.failing = True, NOT_REACHED
    elif track.holds == now and crossing <= now * (1 + _ACCURACY):
        track.is_done, track.failing = True, int(figures[_CROSSING_LIMIT])
    else:
        accuracy = _COLLAPSE_ACCURACY if track.failing == COLLAPSE else _ACCURACY
        track.is_done = track.fails - track.holds <= accuracy * track.holds + 1e-9
    following = _following(track, is_lost, crossing, min(ceiling, now + _MOST_SWING_PU / figures[_SWING]))
    if is_lost:
        figures[_LOST], track.now = 1.0, track.anchor if track.is_done else following
        return False
    if track.is_done:
        return False
    is_near = abs(following - now) <= _SMALL_STEP * now
    figures[_CARRY], track.now = (following - now) / (now - track.anchor) if now != track.anchor else 0.0, following
    if not is_near:
        figures[_MOVES], track.anchor = 1.0, now
    return is_near


@inlined
def _following(track: np.record, is_lost: bool, crossing: float, farthest: float) -> float:
    aim = min(crossing * (1 - _ACCURACY / 3), farthest)
    if not is_lost and track.holds < aim < track.fails:
        return aim
    if is_lost or track.now == track.fails or (track.now == track.holds and track.fails < math.inf):
        return (track.holds + track.fails) / 2
    return track.now if track.now > track.holds else min(2 * track.now, farthest)


@kernel
def _carry(lanes: PhaseLanes, anchor: PhaseLanes, figures: Floats) -> None:
    _along_secant(lanes.voltage[0], anchor.voltage[0], figures)
    _along_secant(lanes.dropped[0], anchor.dropped[0], figures)
    _along_secant(lanes.tap[0], anchor.tap[0], figures)
    _along_secant(lanes.plant_mvar[0], anchor.plant_mvar[0], figures)
    moves = load(figures, (_MOVES, 0))
    for gauge in range(lanes.readings.shape[1]):
        kept = where_at_most(moves, 0.0, load(anchor.readings, (0, gauge, 0)), load(lanes.readings, (0, gauge, 0)))
        store(anchor.readings, (0, gauge, 0), kept)


@kernel
def _along_secant(values: Floats, at_anchor: Floats, figures: Floats) -> None:
    """A lane that has lost its solution starts from the anchor again."""
    carry, moves, lost = load(figures, (_CARRY, 0)), load(figures, (_MOVES, 0)), load(figures, (_LOST, 0))
    for row in range(len(values)):
        for first in range(0, values.shape[1], WIDTH):
            before = load(at_anchor, (row, first))
            value = where_at_most(lost, 0.0, load(values, (row, first)), before)
            store(values, (row, first), value + (value - before) * carry)
            store(at_anchor, (row, first), where_at_most(moves, 0.0, before, value))
