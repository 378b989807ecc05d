"""`reach.lower_capacities` for a grid that nothing regulates, with the search itself in lanes.

The plain map seldom searches, as it keeps one least capacity over all periods. A map by hour and criterion searches
all the time. Here each plant takes secant steps on the share of the room that it uses, and `reach` is left with what
is rare: a voltage that may peak, a collapse, and a tie that takes over from another.
"""

from typing import NamedTuple

import numpy as np

from hcopt.flow.block import link_tree
from hcopt.flow.grid import NO_FAULT
from hcopt.flow.lanes import WIDTH
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Ints, record
from hcopt.screening.capacity_map.reach import (
    FAR,
    Plants,
    grow_tree,
    output_per_mw,
    path_impedance_pu,
    reach_by_any_tie,
    reach_from,
    try_output,
)
from hcopt.screening.capacity_map.room import (
    Room,
    empty_room,
    may_peak,
    measure_room,
    put_plant,
    share_used,
    solve_lanes,
)
from hcopt.screening.swings import WIDEST_SWING, SunnyPeriods
from hcopt.states.cases import Cases, split_case
from hcopt.states.contingencies import empty_options
from hcopt.states.evaluation import (
    NEAR,
    FlowSpace,
    case_restorations,
    evaluate_tree,
    find_violated_zones,
    needed_zones,
)
from hcopt.states.layout import NO_TIE
from hcopt.states.limits import ROUNDING
from hcopt.states.sieve import fill_lanes

_PRECISION = 2e-5  # of a capacity, as a fraction
_PRECISION_MW = 1e-7
_NEAR_COLLAPSE = 0.05  # of a size at which the sweeps fail; from here `reach` decides
_MOST_SECANTS = 8

_SEARCH = record(  # of one plant, in MW of output
    goal="f8",
    reach="f8",  # in this case, by the best tie so far
    holds="f8",
    fails="f8",
    is_solved="?",  # at `fails`
    next="f8",
    last="f8",
    last_share="f8",
    steps="i8",
    may_hold_beyond="?",  # by another tie, or past a voltage's peak
)


@bundle
class Searches(NamedTuple):
    by_plant: np.ndarray  # of _SEARCH
    waiting: Ints  # the plants that have a size to try
    failing: Ints  # the restorations that break a limit with no plant
    room: Room


def empty_searches(cases: Cases, plants: Plants) -> Searches:
    count = len(plants.node)
    return Searches(np.zeros(count, _SEARCH), np.zeros(count, np.int64), empty_options(cases.grid), empty_room(cases))


@kernel
def lower_by_secants(sunny: SunnyPeriods, space: FlowSpace, plants: Plants, searches: Searches, order: Ints) -> None:
    """The cases must have a solution as built. It leaves a capacity's period, fault and limit alone."""
    cases = sunny.cases
    for case in order:
        period, fault = split_case(cases, case)
        sun = output_per_mw(sunny, space, case)
        if sun <= 0:
            continue
        if fault != NO_FAULT and sunny.period[period] != plants.prepared[0]:
            find_violated_zones(sunny.strict, space, period)
            _begin(plants, searches, sun)
            if space.layouts.zone_count[0] > 2:
                _search_each_zone(sunny.strict, space, plants, searches, case)
            for plant, search in enumerate(searches.by_plant):
                plants.undisturbed_mw[plant] = search.reach
            plants.prepared[0] = sunny.period[period]
        _begin(plants, searches, sun)
        if fault == NO_FAULT:
            _search_each_zone(cases, space, plants, searches, case)
        else:
            _search_each_tie(cases, space, plants, searches, case)
        for plant, search in enumerate(searches.by_plant):
            if search.reach < search.goal:
                plants.capacity_mw[plant] = max(search.reach, 0.0) / sun


@inlined
def _begin(plants: Plants, searches: Searches, sun: float) -> None:
    for plant, search in enumerate(searches.by_plant):
        search.goal, search.reach, search.may_hold_beyond = plants.capacity_mw[plant] * sun, -1.0, False


@kernel
def _search_each_zone(cases: Cases, space: FlowSpace, plants: Plants, searches: Searches, case: int) -> None:
    """With no fault, under the case's limits. A plant can break one only in its own zone."""
    for zone in range(space.layouts.zone_count[0]):
        space.wanted[:] = False
        space.wanted[zone] = True
        for plant, node in enumerate(plants.node):
            plants.pending[plant] = space.layouts.zone[0, node] == zone
        grow_tree(cases, space, plants, NO_FAULT, NO_TIE, space.wanted)
        _search_tree(cases, space, plants, searches, case, False)


@kernel
def _search_each_tie(cases: Cases, space: FlowSpace, plants: Plants, searches: Searches, case: int) -> None:
    options, failing = case_restorations(cases, space, case), 0
    # Most plants keep their capacity by some tie, so no tie is searched until each has been tried at the goal.
    for turn in range(int(len(options) == 1), 2):
        failing = 0
        for tie in options:
            if not _grow_for_pending(cases, space, plants, searches, case, tie):
                return
            if not _search_tree(cases, space, plants, searches, case, turn == 0):
                searches.failing[failing], failing = tie, failing + 1
    for tie in searches.failing[:failing]:
        _grow_for_pending(cases, space, plants, searches, case, tie)
        for plant, search in enumerate(searches.by_plant):
            if plants.pending[plant] and not search.may_hold_beyond:
                mw = search.reach * (1 + 4 * _PRECISION) + _PRECISION_MW
                search.may_hold_beyond = try_output(cases, space, case, plants.node[plant], mw, ROUNDING)[0] <= ROUNDING
    for plant, search in enumerate(searches.by_plant):
        if search.may_hold_beyond and search.reach < search.goal and len(options) > 1:
            reach_mw = reach_by_any_tie(cases, space, plants, case, options, plants.node[plant], search.goal)[0]
            search.reach = max(search.reach, reach_mw)


@kernel
def _grow_for_pending(cases: Cases, space: FlowSpace, plants: Plants, searches: Searches, case: int, tie: int) -> bool:
    """Grow the state's tree for the plants that are short of their goals. False if there is none."""
    zones, is_needed = needed_zones(cases, space, case), False
    for plant, search in enumerate(searches.by_plant):
        plants.pending[plant] = search.reach < search.goal
        is_needed |= plants.pending[plant]
        if plants.pending[plant] and plants.undisturbed_mw[plant] < search.goal * (1 - 2 * _PRECISION):
            zones[space.layouts.zone[0, plants.node[plant]]] = True
    if is_needed:
        grow_tree(cases, space, plants, split_case(cases, case)[1], tie, zones)
    return is_needed


@kernel
def _search_tree(
    cases: Cases, space: FlowSpace, plants: Plants, searches: Searches, case: int, only_goal: bool
) -> bool:
    """Raise each pending plant's reach to that in the grown tree. False if the tree fails with no plant."""
    if evaluate_tree(cases, space, case, 1.0, NEAR) > ROUNDING:
        return False
    tree, sieve, room, count = space.tree, plants.sieve, searches.room, 0
    for plant, search in enumerate(searches.by_plant):
        node = plants.node[plant]
        if not plants.pending[plant]:
            continue
        if not space.wanted[space.layouts.zone[0, node]]:
            search.reach = max(search.reach, plants.undisturbed_mw[plant])
        elif path_impedance_pu(space, plants, node) == 0 or search.goal == 0:
            search.reach = search.goal
        else:
            search.holds, search.fails, search.last, search.last_share, search.steps = 0.0, np.inf, 0.0, 0.0, 0
            search.next = min(search.goal, WIDEST_SWING / path_impedance_pu(space, plants, node))
            searches.waiting[count], count = plant, count + 1
    if count:
        measure_room(cases, case, tree, room)
        link_tree(tree, sieve.block)
        fill_lanes(tree, sieve)
    while count:
        tried, count = count, 0
        for first in range(0, tried, WIDTH):
            in_lanes = searches.waiting[first : min(first + WIDTH, tried)]
            for lane, plant in enumerate(in_lanes):
                put_plant(
                    tree, plants.impedance_pu, sieve, room, lane, plants.node[plant], searches.by_plant[plant].next
                )
            solve_lanes(cases.grid, tree, sieve, room)
            for lane, plant in enumerate(in_lanes):
                node = plants.node[plant]
                sieve.demand[lane, node] = cases.demand[split_case(cases, case)[0], node]
                if _step(cases, space, plants, searches, case, plant, lane) and not only_goal:
                    searches.waiting[count], count = plant, count + 1
    return True


@inlined
def _step(cases: Cases, space: FlowSpace, plants: Plants, searches: Searches, case: int, plant: int, lane: int) -> bool:
    """Take in what a lane found. True if there is another size to try."""
    search, share = searches.by_plant[plant], share_used(plants.sieve, searches.room, lane)
    mw, node = search.next, plants.node[plant]
    if share > 1:
        search.fails, search.is_solved = mw, share < np.inf
    else:
        search.holds = _reach_alone(cases, space, plants, case, node, search.holds, mw, may_peak(searches.room, lane))
        search.may_hold_beyond |= search.holds < mw
        search.reach = max(search.reach, search.goal if search.holds == mw and search.steps == 0 else search.holds)
        if search.holds < mw or search.steps == 0 or share >= 1 - _PRECISION:
            return False
    gap = search.fails - search.holds
    if not search.is_solved and gap <= _NEAR_COLLAPSE * search.fails + _PRECISION_MW:
        search.reach = max(
            search.reach, _reach_alone(cases, space, plants, case, node, search.holds, search.goal, True)
        )
        return False
    if gap <= _PRECISION * search.holds + _PRECISION_MW:
        search.reach = max(search.reach, search.holds)
        return False
    search.next = mw + (1 - _PRECISION / 2 - share) * (mw - search.last) / (share - search.last_share)
    search.steps += 1
    if not search.holds < search.next < search.fails or search.steps > _MOST_SECANTS:
        search.next = search.holds + gap / 2
    if share < np.inf:
        search.last, search.last_share = mw, share
    return True


@kernel
def _reach_alone(
    cases: Cases, space: FlowSpace, plants: Plants, case: int, node: int, mw: float, goal_mw: float, in_doubt: bool
) -> float:
    if not in_doubt:
        return goal_mw
    return reach_from(cases, space, plants, case, node, mw, try_output(cases, space, case, node, mw, FAR)[1], goal_mw)[
        0
    ]
