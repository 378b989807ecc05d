"""A batch of draws through every case: the sieve settles most of them in most states, and the rest are grown singly."""

from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import NO_FAULT
from hcopt.flow.lanes import WIDTH
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.screening.sampling.growth import (
    BEYOND,
    FLOOR,
    PIECES,
    Deployment,
    is_straight,
    reach,
    size_mw,
    swing_between,
    take_state,
    try_scale,
)
from hcopt.screening.swings import UNSEEN, SunnyPeriods, bulge, worst_rise
from hcopt.states.cases import Cases, add_allowances, split_case
from hcopt.states.contingencies import can_happen
from hcopt.states.evaluation import FlowSpace, case_restorations
from hcopt.states.layout import NO_TIE
from hcopt.states.limits import ROUNDING
from hcopt.states.sieve import Sieve, fill_lanes, is_clear, set_up, sieve_follows, sift, sift_for_peaks


@bundle
class Draws(NamedTuple):
    """Arrays have shape (draws,), unless they say otherwise."""

    weights: Floats  # (draws, sites)
    scale: Floats  # the least over the cases so far
    period: Ints  # the case and the limit that set it; -1 until one does
    fault: Ints
    limit: Ints  # -1 where the power flow loses its solution
    undisturbed: Floats  # the scale up to which the zones that a fault leaves alone hold, in one period
    prepared: Ints  # (1,): that period, in the study
    pending: Bools
    in_lane: Ints  # (WIDTH, 2): a draw, and which piece of its way
    stop: Bools  # (1,)


def fresh_draws(weights: Floats, scale: Floats, stop: Bools) -> Draws:
    count = len(weights)
    return Draws(
        weights=weights,
        scale=scale,
        period=np.full(count, -1),
        fault=np.full(count, NO_FAULT),
        limit=np.full(count, -1),
        undisturbed=np.zeros(count),
        prepared=np.full(1, -1),
        pending=np.zeros(count, bool),
        in_lane=np.zeros((WIDTH, 2), np.int64),
        stop=stop,
    )


@kernel
def lower_scales(
    sunny: SunnyPeriods, space: FlowSpace, sites: Deployment, sieve: Sieve, draws: Draws, order: Ints
) -> None:
    """Lower each draw's scale to what the cases in `order` allow. Those of one period should stand together."""
    cases = sunny.cases
    for case in order:
        period, fault = split_case(cases, case)
        slot, sites.sun[0] = space.layouts.slot[period], sunny.sun[period, int(fault != NO_FAULT)]
        if draws.stop[0] or sites.sun[0] <= 0 or not can_happen(cases.grid, space.layouts, slot, fault):
            continue
        has_zones = fault != NO_FAULT and space.layouts.zone_count[slot] > 2
        if has_zones and sunny.period[period] != draws.prepared[0]:
            draws.prepared[0] = sunny.period[period]
            _find_undisturbed(sunny.strict, space, sites, sieve, draws, case)
        for is_whole in (False, True):
            waiting = 0
            for draw, scale in enumerate(draws.scale):
                draws.pending[draw] = scale > 0 and is_whole != (has_zones and scale <= draws.undisturbed[draw])
                waiting += draws.pending[draw]
            for tie in case_restorations(cases, space, case):
                if waiting:
                    take_state(cases, space, sites, period, fault, tie, is_whole)
                    waiting -= _clear(cases, space, sites, sieve, draws, case)
            if waiting:
                _lower_pending(sunny, space, sites, draws, case, is_whole)


@kernel
def _find_undisturbed(
    strict: Cases, space: FlowSpace, sites: Deployment, sieve: Sieve, draws: Draws, case: int
) -> None:
    take_state(strict, space, sites, split_case(strict, case)[0], NO_FAULT, NO_TIE, True)
    draws.pending[:] = True
    _clear(strict, space, sites, sieve, draws, case)
    for draw, scale in enumerate(draws.scale):
        if draws.pending[draw]:
            scale = reach(strict, space, sites, case, draws.weights[draw], 0.0, scale)[0]
        draws.undisturbed[draw] = scale


@kernel
def _lower_pending(
    sunny: SunnyPeriods, space: FlowSpace, sites: Deployment, draws: Draws, case: int, is_whole: bool
) -> None:
    """Each tie that holds takes over from the one before."""
    cases, (period, fault) = sunny.cases, split_case(sunny.cases, case)
    options, grown = case_restorations(cases, space, case), -1
    for draw in range(len(draws.scale)):
        scale, limit, option, untried = 0.0, -1, max(grown, 0), len(options) * draws.pending[draw]
        while untried and scale < draws.scale[draw]:
            if option != grown:
                take_state(cases, space, sites, period, fault, options[option], is_whole)
            further, its_limit = reach(cases, space, sites, case, draws.weights[draw], scale, draws.scale[draw])
            if further > scale or scale == 0:
                scale, limit, untried = further, its_limit, len(options) if further > scale else untried
            grown, option, untried = option, (option + 1) % len(options), untried - 1
        if draws.pending[draw] and scale < draws.scale[draw]:
            draws.scale[draw], draws.limit[draw] = scale, limit
            draws.period[draw], draws.fault[draw] = sunny.period[period], fault


@kernel
def _clear(cases: Cases, space: FlowSpace, sites: Deployment, sieve: Sieve, draws: Draws, case: int) -> int:
    """Settle the pending draws that clearly hold all the way in the grown state, and count them."""
    faulted = int(split_case(cases, case)[1] != NO_FAULT)
    if cases.unsolved[case] or not sieve_follows(cases, space, faulted):
        return 0
    if try_scale(cases, space, sites, case, draws.weights[0], 0.0, 0.0, 0.0) > ROUNDING:
        return 0
    high_without, filled, cleared = worst_rise(cases, space, FLOOR), 0, 0
    add_allowances(cases, case, 1.0, space.allowed)
    set_up(cases, space, faulted, ROUNDING, sieve)
    add_allowances(cases, case, -1.0, space.allowed)
    fill_lanes(space.tree, sieve)
    for draw, scale in enumerate(draws.scale):
        if draws.pending[draw] and scale < np.inf:
            pieces = 1 if is_straight(sites, draws.weights[draw], scale) else PIECES
            if filled + pieces > WIDTH:
                cleared, filled = cleared + _sift_lanes(space, sites, sieve, draws, filled, high_without), 0
            for piece in range(pieces):
                draws.in_lane[filled, 0], draws.in_lane[filled, 1] = draw, -1 if pieces == 1 else piece
                filled += 1
    return cleared + (_sift_lanes(space, sites, sieve, draws, filled, high_without) if filled else 0)


@kernel
def _sift_lanes(space: FlowSpace, sites: Deployment, sieve: Sieve, draws: Draws, filled: int, high: float) -> int:
    _place(space, sites, sieve, draws, filled, 0.0)
    sift(sieve, sieve.demand, 0)
    may_peak = False
    for lane in range(filled):
        draw = draws.in_lane[lane, 0]
        most = bulge(swing_between(sites, draws.weights[draw], 0.0, draws.scale[draw]))
        is_low = draws.in_lane[lane, 1] < 0 and high + most <= UNSEEN and is_clear(sieve, lane, most)
        may_peak |= is_clear(sieve, lane, 0.0) and not is_low
    if may_peak:
        _place(space, sites, sieve, draws, filled, BEYOND)
        sift_for_peaks(sieve, 1 / BEYOND)
    cleared, holds = 0, True
    for lane in range(filled):
        holds = is_clear(sieve, lane, 0.0) and (holds or draws.in_lane[lane, 1] <= 0)
        if holds and draws.in_lane[lane, 1] in (-1, PIECES - 1):
            draws.pending[draws.in_lane[lane, 0]], cleared = False, cleared + 1
    return cleared


@inlined
def _place(space: FlowSpace, sites: Deployment, sieve: Sieve, draws: Draws, filled: int, beyond: float) -> None:
    """The tree holds the demand without plants."""
    for lane in range(WIDTH):
        for node in sites.node:
            sieve.demand[lane, node] = space.tree.steps[max(space.tree.position[node], 0)].demand
        if lane < filled:
            draw, piece = draws.in_lane[lane, 0], draws.in_lane[lane, 1]
            length = draws.scale[draw] / (1 if piece < 0 else PIECES)
            start = length * max(piece, 0)
            for site, node in enumerate(sites.node):
                mw = size_mw(sites, draws.weights[draw], site, start, start + length, beyond)
                sieve.demand[lane, node] -= sites.sun[0] * mw
