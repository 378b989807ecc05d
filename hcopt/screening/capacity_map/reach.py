"""How far one plant can grow in a case, with every smaller size holding too.

Low voltage and loading are convex in the plant's power, so they hold between two sizes at which they hold. High
voltage is concave: a growing plant's reactive losses can bring it down again. And each size may choose its own tie.
A volt-var curve's corners can turn any voltage round, so with one the sizes that are tried lie close together.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import NO_FAULT
from hcopt.flow.lanes import WIDTH
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.screening.swings import UNSEEN, WIDEST_SWING, SunnyPeriods, bulge, find_paths_pu, worst_rise
from hcopt.states.cases import Cases, add_allowances, inverter_mw_per_mw, split_case
from hcopt.states.contingencies import can_happen
from hcopt.states.evaluation import (
    FlowSpace,
    case_restorations,
    evaluate,
    evaluate_tree,
    find_violated_zones,
    grow_whole_zones,
    limit_at,
    needed_zones,
)
from hcopt.states.layout import NO_TIE
from hcopt.states.limits import PER_VOLT_PU, ROUNDING
from hcopt.states.sieve import Sieve, empty_sieve, fill_lanes, is_clear, set_up, sieve_follows, sift

_PRECISION = 1e-6  # of a capacity, as a fraction and in MW
FAR = -1.0  # a violation
_BLIND_SWING = 0.02  # the step where a state may lack a solution, and so tells nothing of its neighbours
_CORNER_SWING = 0.005  # the step near a limit, with a volt-var curve; further off it is as long as the room left


@bundle
class Plants(NamedTuple):
    """One thread's nodes, each with a plant that is alone in the network. Arrays have shape (plants,)."""

    node: Ints
    capacity_mw: Floats  # the least over the cases so far
    period: Ints  # the case and the limit that set it; -1 until one does
    fault: Ints
    limit: Ints  # -1 where the power flow loses its solution
    undisturbed_mw: Floats  # how far it holds in this period under the limits for faults, if its zone is not touched
    prepared: Ints  # (1,): that period, in the study
    pending: Bools
    impedance_pu: Floats  # (nodes,): by position in the grown tree, the sum of magnitudes up to the source
    sieve: Sieve
    in_lane: Ints  # (WIDTH,): the plants in the sieve


def empty_plants(nodes: Ints, node_count: int) -> Plants:
    return Plants(
        node=nodes,
        capacity_mw=np.full(len(nodes), np.inf),
        period=np.full(len(nodes), -1),
        fault=np.full(len(nodes), NO_FAULT),
        limit=np.full(len(nodes), -1),
        undisturbed_mw=np.zeros(len(nodes)),
        prepared=np.full(1, -1),
        pending=np.zeros(len(nodes), bool),
        impedance_pu=np.zeros(node_count),
        sieve=empty_sieve(node_count),
        in_lane=np.zeros(WIDTH, np.int64),
    )


@kernel
def lower_capacities(sunny: SunnyPeriods, space: FlowSpace, plants: Plants, order: Ints) -> None:
    """Lower each plant's capacity to what the cases in `order` allow. Those of one period must stand together."""
    cases = sunny.cases
    for case in order:
        period, fault = split_case(cases, case)
        sun = output_per_mw(sunny, space, case)
        if sun <= 0:
            continue
        if fault != NO_FAULT and sunny.period[period] != plants.prepared[0]:
            _prepare_faults(sunny, space, plants, period)
            plants.prepared[0] = sunny.period[period]
        zones, awake = space.layouts.zone_count[0], space.layouts.awake[0]
        if fault == NO_FAULT and zones > 2 and _holds_without_plant(cases, space, case):
            for zone in range(1, zones):  # a plant can break a limit only in its own
                awake[1:zones], awake[zone] = False, True
                for plant in range(len(plants.node)):
                    plants.pending[plant] = space.layouts.zone[0, plants.node[plant]] == zone
                _lower_pending(sunny, space, plants, case, sun)
            awake[:zones] = True
        else:
            plants.pending[:] = True
            _lower_pending(sunny, space, plants, case, sun)


@inlined
def output_per_mw(sunny: SunnyPeriods, space: FlowSpace, case: int) -> float:
    """Zero too if the case's fault cannot happen."""
    period, fault = split_case(sunny.cases, case)
    return sunny.sun[period, int(fault != NO_FAULT)] * can_happen(sunny.cases.grid, space.layouts, 0, fault)


@inlined
def _holds_without_plant(cases: Cases, space: FlowSpace, case: int) -> bool:
    return not cases.unsolved[case] and evaluate(cases, space, case, NO_TIE, ROUNDING) <= ROUNDING


@kernel
def _lower_pending(sunny: SunnyPeriods, space: FlowSpace, plants: Plants, case: int, sun: float) -> None:
    cases = sunny.cases
    period, fault = split_case(cases, case)
    options = case_restorations(cases, space, case)
    _confirm(cases, space, plants, case, options, sun)
    for plant in range(len(plants.node)):
        if plants.pending[plant]:
            goal_mw = plants.capacity_mw[plant] * sun
            reach_mw, limit = reach_by_any_tie(cases, space, plants, case, options, plants.node[plant], goal_mw)
            if reach_mw < goal_mw:
                plants.capacity_mw[plant], plants.limit[plant] = reach_mw / sun, limit
                plants.period[plant], plants.fault[plant] = sunny.period[period], fault


@kernel
def _prepare_faults(sunny: SunnyPeriods, space: FlowSpace, plants: Plants, period: int) -> None:
    strict, sun = sunny.strict, sunny.sun[period, 1]
    case = period * (len(strict.grid.faults) + 1) + 1
    find_violated_zones(strict, space, period)
    for plant in range(len(plants.node)):
        node, plants.undisturbed_mw[plant] = plants.node[plant], -1.0
        zone = space.layouts.zone[0, node]
        if space.layouts.zone_count[0] > 2 and not space.violated[period, zone]:
            space.wanted[:] = False
            space.wanted[zone] = True
            grow_tree(strict, space, plants, NO_FAULT, NO_TIE, space.wanted)
            high = try_output(strict, space, case, node, 0.0, FAR)[1]
            goal_mw = plants.capacity_mw[plant] * sun
            plants.undisturbed_mw[plant] = reach_from(strict, space, plants, case, node, 0.0, high, goal_mw)[0]


@kernel
def _confirm(cases: Cases, space: FlowSpace, plants: Plants, case: int, options: Ints, sun: float) -> None:
    """Leave pending only the plants that no single tie carries from nothing to their capacity. Few are left."""
    waiting = 0
    for pending in plants.pending:
        waiting += pending
    for tie in options:
        if waiting == 0:
            return
        zones = needed_zones(cases, space, case)
        grow_tree(cases, space, plants, split_case(cases, case)[1], tie, zones)
        violation, high_without = try_output(cases, space, case, 0, 0.0, FAR)
        if violation > ROUNDING:
            continue
        if not cases.unsolved[case] and sieve_follows(cases, space, int(split_case(cases, case)[1] != NO_FAULT)):
            waiting -= _clear(cases, space, plants, case, sun, high_without)
        for plant in range(len(plants.node)):
            node, goal_mw = plants.node[plant], plants.capacity_mw[plant] * sun
            if not plants.pending[plant]:
                continue
            if zones[space.layouts.zone[0, node]]:
                holds = _holds_up_to(cases, space, plants, case, node, high_without, goal_mw)
            else:
                holds = plants.undisturbed_mw[plant] >= goal_mw
            plants.pending[plant] = not holds
            waiting -= holds


@kernel
def _clear(cases: Cases, space: FlowSpace, plants: Plants, case: int, sun: float, high_without: float) -> int:
    """Settle the plants that clearly hold in the tree, which is solved for no plant, and count them."""
    sieve, filled, cleared = plants.sieve, 0, 0
    add_allowances(cases, case, 1.0, space.allowed)
    set_up(cases, space, int(split_case(cases, case)[1] != NO_FAULT), ROUNDING, sieve)
    add_allowances(cases, case, -1.0, space.allowed)
    fill_lanes(space.tree, sieve)
    for plant in range(len(plants.node)):
        node, goal_mw = plants.node[plant], plants.capacity_mw[plant] * sun
        impedance_pu = path_impedance_pu(space, plants, node)
        if plants.pending[plant] and impedance_pu > 0 and high_without + bulge(goal_mw * impedance_pu) <= UNSEEN:
            sieve.demand[filled, node] -= goal_mw
            plants.in_lane[filled], filled = plant, filled + 1
        if filled == WIDTH or (filled and plant == len(plants.node) - 1):
            sift(sieve, sieve.demand, 0)
            for lane, own in enumerate(plants.in_lane[:filled]):
                node = plants.node[own]
                sieve.demand[lane, node] = space.tree.steps[space.tree.position[node]].demand
                if is_clear(sieve, lane, bulge(plants.capacity_mw[own] * sun * path_impedance_pu(space, plants, node))):
                    plants.pending[own], cleared = False, cleared + 1
            filled = 0
    return cleared


@kernel
def _holds_up_to(
    cases: Cases, space: FlowSpace, plants: Plants, case: int, node: int, high_without: float, goal_mw: float
) -> bool:
    impedance_pu = path_impedance_pu(space, plants, node)
    if impedance_pu == 0:
        return True
    if goal_mw == np.inf:
        return False
    most = bulge(goal_mw * impedance_pu)
    violation, high = try_output(cases, space, case, node, goal_mw, -most)
    if violation > ROUNDING:
        return False
    if max(high, high_without) + most <= UNSEEN and not cases.unsolved[case] and space.inverter_mw.size == 0:
        return True
    return reach_from(cases, space, plants, case, node, 0.0, high_without, goal_mw)[0] >= goal_mw


@kernel
def reach_by_any_tie(
    cases: Cases, space: FlowSpace, plants: Plants, case: int, options: Ints, node: int, goal_mw: float
) -> tuple[float, int]:
    """As `reach_from` from nothing, where each tie that holds takes over from the one before."""
    reach_mw, limit, option, untried = 0.0, -1, 0, len(options)
    while untried and reach_mw < goal_mw:
        zones = needed_zones(cases, space, case)
        zones[space.layouts.zone[0, node]] = True
        grow_tree(cases, space, plants, split_case(cases, case)[1], options[option], zones)
        violation, high = try_output(cases, space, case, node, reach_mw, FAR)
        if violation <= ROUNDING:
            further_mw, its_limit = reach_from(cases, space, plants, case, node, reach_mw, high, goal_mw)
            if further_mw > reach_mw or reach_mw == 0:
                untried = len(options) if further_mw > reach_mw else untried
                reach_mw, limit = further_mw, its_limit
        option, untried = (option + 1) % len(options), untried - 1
    return reach_mw, limit


@kernel
def reach_from(
    cases: Cases, space: FlowSpace, plants: Plants, case: int, node: int, mw: float, high: float, goal_mw: float
) -> tuple[float, int]:
    """Enlarge a plant in the grown tree from `mw`, which holds. Returns where it stops, and the limit beyond."""
    impedance_pu = path_impedance_pu(space, plants, node)
    if impedance_pu == 0:
        return goal_mw, -1
    end_mw, fails_mw, limit = min(goal_mw, WIDEST_SWING / impedance_pu), np.inf, -1
    step_mw, violation = end_mw - mw, 0.0
    safe_mw = _safe_step_mw(cases, case, impedance_pu, violation)
    while mw < end_mw:
        if fails_mw - mw <= _PRECISION * (cases.pv[split_case(cases, case)[0]] + mw):
            return mw, limit
        if cases.unsolved[case]:
            step_mw = _BLIND_SWING / impedance_pu
        next_mw = min(mw + step_mw, mw + safe_mw, end_mw, (mw + fails_mw) / 2)
        violation, next_high = try_output(cases, space, case, node, next_mw, FAR)
        if violation > ROUNDING:
            fails_mw, limit = next_mw, limit_at(space, violation)
        elif max(high, next_high) + bulge((next_mw - mw) * impedance_pu) > UNSEEN and not cases.unsolved[case]:
            step_mw = (next_mw - mw) / 2
        else:
            mw, high, step_mw = next_mw, next_high, 1.5 * step_mw
            safe_mw = _safe_step_mw(cases, case, impedance_pu, violation)
    return goal_mw, -1


@inlined
def _safe_step_mw(cases: Cases, case: int, impedance_pu: float, violation: float) -> float:
    """How much more output may go untried, given the reactive power that a volt-var curve can add to it."""
    segments = cases.grid.regulation.segments
    if len(segments) == 0:
        return np.inf
    mvar = max(segments[0].mvar_per_mw, -segments[len(segments) - 1].mvar_per_mw)
    mva_per_mw = math.hypot(1.0, mvar * inverter_mw_per_mw(cases, split_case(cases, case)[0]))
    return max(-violation / PER_VOLT_PU, _CORNER_SWING) / (impedance_pu * mva_per_mw)


@kernel
def try_output(cases: Cases, space: FlowSpace, case: int, node: int, mw: float, floor: float) -> tuple[float, float]:
    """The grown tree's worst violation with this output, and the worst of a voltage's rise away from the sources."""
    _place(cases, space, case, node, mw)
    violation = evaluate_tree(cases, space, case, 1.0, floor)
    _place(cases, space, case, node, 0.0)
    return violation, worst_rise(cases, space, floor)


@inlined
def _place(cases: Cases, space: FlowSpace, case: int, node: int, mw: float) -> None:
    period, fault = split_case(cases, case)
    space.added[period, int(fault != NO_FAULT), node] = -mw
    if space.inverter_mw.size:
        space.inverter_mw[period, int(fault != NO_FAULT), node] = mw * inverter_mw_per_mw(cases, period)
    if space.plants.size:
        space.plants[period, node] = -mw


@kernel
def grow_tree(cases: Cases, space: FlowSpace, plants: Plants, fault: int, tie: int, zones: Bools) -> None:
    grow_whole_zones(cases, space, 0, fault, tie, zones)
    find_paths_pu(cases, space.tree, plants.impedance_pu)


@inlined
def path_impedance_pu(space: FlowSpace, plants: Plants, node: int) -> float:
    """Zero where a plant changes nothing: at a source with no cap on export, or in the dark."""
    return plants.impedance_pu[max(space.tree.position[node], 0)]
