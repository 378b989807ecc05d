"""From an allocation for a few critical periods to an operation that holds in every period."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hcopt.allocation.controls import by_column
from hcopt.allocation.dispatch import Dispatch, dispatch
from hcopt.allocation.evaluator import USUAL_SITES, Allocation, Evaluator
from hcopt.allocation.linearise import apply_point
from hcopt.allocation.long_curtailment import LongCurtailment, needs_a_sample
from hcopt.allocation.resources import Resources
from hcopt.allocation.schedule import daily_operations, fill_day, within_limits
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.states import Operation, check
from hcopt.states.check import check_cases
from hcopt.states.evaluation import make_space
from hcopt.states.limits import ROUNDING

_DAYS_AT_ONCE = 3  # that join the optimised ones when they cannot take the capacities


@dataclass(frozen=True, eq=False)
class Extension:
    operation: Operation | None  # None where some period could not be made to hold
    blame: Floats  # (periods,): how much each period fails, or else holds the capacity down


def extend_to_horizon(
    resources: Resources, evaluator: Evaluator, allocation: Allocation, clock: Clock, threads: int
) -> Extension:
    horizon, critical = resources.system.study.horizon, evaluator.periods
    settings = evaluator.settings(allocation)
    every = np.arange(len(horizon))
    core = every if horizon.repeats else _with_their_days(resources, critical)
    # A curtailed plant is at its limit for hours, so the time of a changeover matters all day.
    tried = np.flatnonzero(np.isin(horizon.day, horizon.day[core])) if len(resources.curtailing) else core
    slot = _choose_slots(resources.with_feed_in_limit(), evaluator, allocation.topologies, settings, tried)
    # A period starts from the critical one of its slot that is most like it in sun.
    unlike = np.abs(horizon.pv[:, None] - horizon.pv[critical]) + 1e3 * (slot[:, None] != evaluator.slot)
    model = unlike.argmin(axis=1)
    model[critical] = np.arange(len(critical))
    ties = allocation.outcome.tie.reshape(len(critical), -1)[model]
    start = _in_their_sun(resources.with_feed_in_limit(), settings[model], critical[model], every)
    if evaluator.controls.site_count > USUAL_SITES and not resources.ties_periods:
        # The day's program could only win back the evaluator's margin, and takes longer than a search.
        operation = resources.operation(start, allocation.topologies, slot)
        _enter(operation, every, resources.entries(start, every))
        is_allowed = _keeps_switching_limits(resources, allocation.topologies, slot)
        if is_allowed and check(resources.system, operation, threads=threads).holds:
            return Extension(operation, np.zeros(len(horizon)))
    return optimise_schedule(resources, allocation.topologies, slot, start, core, clock, threads, ties)


def optimise_schedule(
    resources: Resources,
    topologies: Bools,
    slot: Ints,
    start: Floats,
    core: Ints,
    clock: Clock,
    threads: int,
    ties: Ints | None = None,
    may_give_up: bool = False,  # once the clock has run out
) -> Extension:
    """Optimise the `core` periods together, and make every other hold with those capacities or join the core."""
    blame = np.zeros(len(slot))
    if not _keeps_switching_limits(resources, topologies, slot):
        return Extension(None, blame)
    if needs_a_sample(resources):
        long = LongCurtailment(resources, topologies, slot, ties, clock, threads)
        return Extension(long.solve(start, core, may_give_up), long.blame)
    if len(resources.curtailing):  # the allowance ties all periods together
        core = np.arange(len(slot))

    def solve(periods: Ints, keep_capacities: bool) -> Dispatch:
        first_ties = None if ties is None else ties[periods]
        nearby = resources.around(start[periods[0], resources.capacity])
        return dispatch(nearby, periods, topologies, slot[periods], start[periods], clock, first_ties, keep_capacities)

    start, core = start.copy(), _with_their_days(resources, core)
    while True:
        found = solve(core, keep_capacities=False)
        if not found.holds:
            blame[core] = found.violation
            return Extension(None, blame)
        start[core] = found.settings
        start[:, resources.capacity] = found.settings[0, resources.capacity]
        operation = resources.operation(start, topologies, slot)
        _enter(operation, core, found.entries)
        refusing = []
        for periods in _failing_days(resources, operation, core, threads):
            if may_give_up and clock.expired:
                return Extension(None, blame)
            if (own := solve(periods, keep_capacities=True)).holds:
                _enter(operation, periods, own.entries)
            else:
                refusing.append(periods[own.violation.argmax()])
                if len(refusing) == _DAYS_AT_ONCE:
                    break
        if not refusing:
            blame[core] = found.dual
            return Extension(operation, blame)
        core = np.union1d(core, _with_their_days(resources, np.array(refusing)))


def _keeps_switching_limits(resources: Resources, topologies: Bools, slot: Ints) -> bool:
    study, graph = resources.system.study, resources.system.grid.graph
    by_day = daily_operations(study.horizon, topologies, slot)
    return bool(within_limits(study.switching, graph, topologies[np.unique(slot)], by_day.max(axis=0)))


def _with_their_days(resources: Resources, periods: Ints) -> Ints:
    """Stored energy ties a period to the rest of its day."""
    day = resources.system.study.horizon.day
    return np.flatnonzero(np.isin(day, day[periods])) if resources.stores_energy else np.unique(periods)


def _failing_days(resources: Resources, operation: Operation, core: Ints, threads: int) -> list[Ints]:
    """The periods outside the core that need set points, day by day, worst first."""
    day = resources.system.study.horizon.day
    if len(core) == len(day):
        return []
    violation = check(resources.system, operation, threads=threads).violation.max(axis=1)
    violation[core] = 0.0
    failing = np.flatnonzero(violation > ROUNDING)
    days = dict.fromkeys(day[failing[np.argsort(-violation[failing])]].tolist())
    return [_with_their_days(resources, failing[day[failing] == each]) for each in days]


def _choose_slots(resources: Resources, evaluator: Evaluator, topologies: Bools, settings: Floats, core: Ints) -> Ints:
    """Try the core's periods in each slot's topology and set points, to see when to change over."""
    system, horizon = resources.system, resources.system.study.horizon
    if len(topologies) == 1:
        return np.zeros(len(horizon), np.int64)
    _, first_of_slot = np.unique(evaluator.slot, return_index=True)
    violation = np.zeros((len(topologies), len(horizon)))
    if (topologies != topologies[0]).any():
        cases, controls = system.cases(core), resources.controls(core)
        for slot, model in enumerate(first_of_slot):
            models = np.full(len(core), model)
            start = _in_their_sun(resources, settings[models], evaluator.periods[models], core)
            space = make_space(cases, topologies[slot][None], np.zeros(len(core), np.int64))
            apply_point(cases, controls, by_column(controls, start), space)
            violation[slot, core] = check_cases(cases, space).violation.max(axis=1) - ROUNDING
    return fill_day(horizon, horizon.clock_hours[evaluator.periods[first_of_slot]], violation)


def _in_their_sun(resources: Resources, settings: Floats, made_for: Ints, periods: Ints) -> Floats:
    """Settings of other periods, with the inverters' power factors and the feed-in limit kept."""
    pv, moved = np.minimum(resources.system.study.horizon.pv, resources.feed_in_limit or np.inf), settings.copy()
    ratio = np.divide(pv[periods], pv[made_for], out=np.zeros(len(periods)), where=pv[made_for] > 0)
    moved[:, resources.site >= 0] *= ratio[:, None]
    moved[:, resources.capacity] = settings[:, resources.capacity]
    resources.curtail_to_limit(moved, periods)
    return moved


def _enter(operation: Operation, periods: Ints, entries: Mapping[str, np.ndarray]) -> None:
    for field, rows in entries.items():
        operation.entries[field][periods] = rows
