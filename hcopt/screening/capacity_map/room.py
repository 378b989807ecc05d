"""How much of the room under the limits a plant uses, for `WIDTH` plants at once, in a tree that nothing regulates.

A limit's room is what is left of it with no plant, so the share that is used is 0 with none, and 1 at the capacity.
The largest share grows about in step with the plant. The worst violation would not: a limit that the plant leaves
alone can be the closest until the very end.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hcopt.flow.block import solve_block, squared_voltages
from hcopt.flow.grid import NO_FAULT, Grid
from hcopt.flow.lanes import WIDTH, every_lane, larger, load, load_column, magnitude, smaller, store
from hcopt.flow.sweep import carrier, squared, terminal_power
from hcopt.flow.tree import Tree
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Floats, Ints, record
from hcopt.screening.swings import UNSEEN, bulge
from hcopt.states.cases import Cases, fill_limits, split_case
from hcopt.states.limits import (
    EXPORT_CAP,
    FORWARD_LOADING,
    HIGH_VOLTAGE,
    LOW_VOLTAGE,
    PER_VOLT_PU,
    REVERSE_LOADING,
    VOLTAGE_CHANGE,
    limit_of,
)
from hcopt.states.sieve import Sieve

_TOLERANCE = 1e-6  # in squared voltage
_LEAST_ROOM = 1e-8  # for a limit that is met exactly with no plant
_SQUARED_PER_VIOLATION = 2 / PER_VOLT_PU
_SHARP = 1e30

_LINEAR, _SQUARED, _PEAK, _OUTPUT, _PATH = range(5)

_BAND = record(start="f8", top="f8", per_rise="f8", per_fall="f8")  # of a squared voltage
_RATING = record(  # of a squared current: at `start` no room is used
    terminal="i8",
    position="i8",
    lead_position="i8",  # -1 if the limit is the same both ways
    forward_start="f8",
    per_forward="f8",
    reverse_start="f8",
    per_reverse="f8",
)
_CAP = record(position="i8", start="f8", per_export="f8")


@bundle
class Room(NamedTuple):
    in_force: Floats  # (limits,)
    bands: np.ndarray  # of _BAND, by position
    ratings: np.ndarray  # of _RATING
    caps: np.ndarray  # of _CAP
    counts: Ints  # (3,): the finite upper voltage limits, the ratings and the caps
    power: Floats  # (positions, 2, WIDTH): P and Q that each step delivers
    shared_pu: Floats  # (positions, WIDTH): the impedance that its path has in common with the plant's
    by_lane: Floats  # (5, WIDTH)


def empty_room(cases: Cases) -> Room:
    nodes, grid = cases.demand.shape[1], cases.grid
    return Room(
        in_force=np.zeros(len(cases.limits.kind)),
        bands=np.zeros(nodes, _BAND),
        ratings=np.zeros(len(grid.terminals), _RATING),
        caps=np.zeros(len(grid.meters), _CAP),
        counts=np.zeros(3, np.int64),
        power=np.zeros((nodes, 2, WIDTH)),
        shared_pu=np.zeros((nodes, WIDTH)),
        by_lane=np.zeros((5, WIDTH)),
    )


@kernel
def measure_room(cases: Cases, case: int, tree: Tree, room: Room) -> None:
    """From a tree that is solved with no plant, and keeps the case's limits."""
    grid, limits, values = cases.grid, cases.limits, room.in_force
    fill_limits(cases, case, values)
    room.counts[:] = 0
    for position in range(1, tree.size[0]):
        step, band = tree.steps[position], room.bands[position]
        top = values[limit_of(limits, HIGH_VOLTAGE, step.node)] / PER_VOLT_PU
        bottom = -values[limit_of(limits, LOW_VOLTAGE, step.node)] / PER_VOLT_PU
        change = values[limit_of(limits, VOLTAGE_CHANGE, step.node)] / PER_VOLT_PU
        if change < np.inf and split_case(cases, case)[1] == NO_FAULT:
            top = min(top, math.sqrt(step.squared_voltage) + change)
            bottom = max(bottom, math.sqrt(step.squared_voltage) - change)
        band.start, band.top = step.squared_voltage, top * top
        band.per_rise, band.per_fall = _per(band.top - band.start), _per(band.start - max(bottom, 0.0) ** 2)
        room.counts[0] += top < np.inf
        for terminal in range(grid.ports[step.port].first_terminal, grid.ports[step.port].last_terminal):
            _add_rating(cases, tree, room, terminal, position)
    for stub in tree.stubs:
        if stub < 0:
            break
        _add_rating(cases, tree, room, stub, carrier(grid, tree, stub))
    for index, meter in enumerate(grid.meters):
        position, most = tree.position[grid.terminals[meter].node], values[limit_of(limits, EXPORT_CAP, index)]
        if position > 0 and most < np.inf:
            cap = room.caps[room.counts[2]]
            cap.position, cap.start = position, tree.steps[position].power.real
            cap.per_export = _per(most / grid.terminals[meter].per_rating + cap.start)
            room.counts[2] += 1


@inlined
def _per(left: float) -> float:
    return 1 / (max(left, 0.0) + _LEAST_ROOM)


@inlined
def _add_rating(cases: Cases, tree: Tree, room: Room, terminal: int, position: int) -> None:
    end = cases.grid.terminals[terminal]
    forward = room.in_force[limit_of(cases.limits, FORWARD_LOADING, end.branch)]
    reverse = room.in_force[limit_of(cases.limits, REVERSE_LOADING, end.branch)]
    if end.per_rating == 0 or min(forward, reverse) == np.inf:
        return
    power, voltage = terminal_power(cases.grid, tree, terminal, position)
    rating, start = room.ratings[room.counts[1]], squared(power) / voltage
    rating.terminal, rating.position = terminal, position
    rating.lead_position = -1 if forward == reverse else carrier(cases.grid, tree, end.lead)
    rating.forward_start, rating.per_forward = _from_start(start, (forward / end.per_rating) ** 2)
    rating.reverse_start, rating.per_reverse = _from_start(start, (reverse / end.per_rating) ** 2)
    room.counts[1] += 1


@inlined
def _from_start(start: float, most: float) -> tuple[float, float]:
    """An overload that is tolerated one way is above the limit of the other way, whose room then counts from zero."""
    start = start if start <= most * (1 + _LEAST_ROOM) else 0.0
    return start, 1 / (max(most - start, 0.0) + most * _LEAST_ROOM)


@inlined
def put_plant(tree: Tree, path_pu: Floats, sieve: Sieve, room: Room, lane: int, node: int, mw: float) -> None:
    sieve.demand[lane, node] -= mw
    room.by_lane[_OUTPUT, lane], room.by_lane[_PATH, lane] = mw, path_pu[tree.position[node]]
    position = tree.position[node] if room.counts[0] else 0
    while position > 0:
        room.shared_pu[position, lane], position = path_pu[position], np.int64(tree.steps[position].parent)


@kernel
def solve_lanes(grid: Grid, tree: Tree, sieve: Sieve, room: Room) -> None:
    """Solve the plants that were put in, for `share_used` and `may_peak`."""
    solve_block(sieve.block, sieve.demand, 0, _TOLERANCE)
    linear = quadratic = every_lane(0.0)
    for position in range(1, tree.size[0]):
        band = room.bands[position]
        rise = squared_voltages(sieve.block, position) - band.start
        linear = larger(larger(rise * band.per_rise, rise * -band.per_fall), linear)
    if room.counts[0]:
        _find_peaks(tree, sieve, room)
    if room.counts[1] or room.counts[2]:
        _sum_powers(tree, sieve, room)
    for rating in room.ratings[: room.counts[1]]:
        active, reactive, voltage = _terminal_power(grid, tree, sieve, room, rating.terminal, rating.position)
        current = (active * active + reactive * reactive) / voltage
        share = (current - rating.forward_start) * rating.per_forward
        if rating.lead_position >= 0:
            lead = _terminal_power(grid, tree, sieve, room, grid.terminals[rating.terminal].lead, rating.lead_position)
            is_reverse = smaller(larger(lead[0] * -_SHARP, 0.0), 1.0)
            share = share * (1.0 - is_reverse) + (current - rating.reverse_start) * rating.per_reverse * is_reverse
        quadratic = larger(share, quadratic)
    for cap in room.caps[: room.counts[2]]:
        linear = larger((cap.start - load(room.power, (cap.position, 0, 0))) * cap.per_export, linear)
    store(room.by_lane, (_LINEAR, 0), linear)
    store(room.by_lane, (_SQUARED, 0), quadratic)


@inlined
def share_used(sieve: Sieve, room: Room, lane: int) -> float:
    """Infinite if the sweeps did not converge."""
    share = max(room.by_lane[_LINEAR, lane], math.sqrt(room.by_lane[_SQUARED, lane]))
    return share if sieve.block.converged[lane] else np.inf


@inlined
def may_peak(room: Room, lane: int) -> bool:
    """Whether a smaller plant might raise a voltage above its limit, though this one does not."""
    return room.counts[0] > 0 and room.by_lane[_PEAK, lane] > UNSEEN * _SQUARED_PER_VIOLATION


@inlined
def _find_peaks(tree: Tree, sieve: Sieve, room: Room) -> None:
    """A node feels only the losses that its path has a part in. Below their parabola, its peak is at an end or near."""
    output, path = load(room.by_lane, (_OUTPUT, 0)), load(room.by_lane, (_PATH, 0))
    curvature, above = output * output * (4 * bulge(1.0) * _SQUARED_PER_VIOLATION), every_lane(-np.inf)
    for position in range(1, tree.size[0]):
        band, voltage = room.bands[position], squared_voltages(sieve.block, position)
        upstream = load(room.shared_pu, (np.int64(tree.steps[position].parent), 0))
        shared = larger(load(room.shared_pu, (position, 0)), upstream)
        store(room.shared_pu, (position, 0), shared)
        bend = curvature * shared * (2.0 * path - shared)
        excess = larger(bend - magnitude(voltage - band.start), 0.0)
        above = larger(larger(voltage, band.start) + excess * excess / (4.0 * bend + 1e-30) - band.top, above)
    store(room.by_lane, (_PEAK, 0), above)
    for position in range(tree.size[0]):
        store(room.shared_pu, (position, 0), every_lane(0.0))


@inlined
def _sum_powers(tree: Tree, sieve: Sieve, room: Room) -> None:
    for position in range(tree.size[0]):
        step, voltage = tree.steps[position], squared_voltages(sieve.block, position)
        active, reactive = load_column(sieve.demand, (0, np.int64(step.node)))
        store(room.power, (position, 0, 0), active + step.shunt.real * voltage)
        store(room.power, (position, 1, 0), reactive + step.shunt.imag * voltage)
    for position in range(tree.size[0] - 1, 0, -1):
        parent = np.int64(tree.steps[position].parent)
        active, reactive = _sent(tree, sieve, room, position)
        store(room.power, (parent, 0, 0), load(room.power, (parent, 0, 0)) + active)
        store(room.power, (parent, 1, 0), load(room.power, (parent, 1, 0)) + reactive)


@inlined
def _sent(tree: Tree, sieve: Sieve, room: Room, position: int) -> tuple[Any, Any]:
    active, reactive = load(room.power, (position, 0, 0)), load(room.power, (position, 1, 0))
    current = (active * active + reactive * reactive) / squared_voltages(sieve.block, position)
    impedance = tree.steps[position].impedance
    return active + impedance.real * current, reactive + impedance.imag * current


@inlined
def _terminal_power(
    grid: Grid, tree: Tree, sieve: Sieve, room: Room, terminal: int, position: int
) -> tuple[Any, Any, Any]:
    """`hcopt.flow.sweep.terminal_power` in lanes: P, Q and the squared voltage."""
    end, step = grid.terminals[terminal], tree.steps[position]
    if end.node == step.node:
        active, reactive = 0.0 - load(room.power, (position, 0, 0)), 0.0 - load(room.power, (position, 1, 0))
        voltage = squared_voltages(sieve.block, position)
    else:
        active, reactive = _sent(tree, sieve, room, position)
        voltage = squared_voltages(sieve.block, step.parent)
    return (
        end.share.real * active - end.share.imag * reactive + end.shunt.real * voltage,
        end.share.real * reactive + end.share.imag * active + end.shunt.imag * voltage,
        voltage,
    )
