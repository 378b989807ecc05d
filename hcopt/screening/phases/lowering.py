"""Lowering many deployments' capacities to what each case of a feeder allows."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hcopt.flow.lanes import WIDTH
from hcopt.flow.phases.model import PhaseSolution, one_lane
from hcopt.flow.phases.packing import by_point, in_lanes
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints
from hcopt.screening.phases.growth import LaneDeployments, grow, growth_space
from hcopt.states.phases.check import HOLDS, Checker
from hcopt.states.phases.compiled import NO_PLANTS, SolvedPeriods
from hcopt.states.phases.limits import COLLAPSE, NOT_REACHED, RUNAWAY, GaugeRange
from hcopt.states.phases.outages import NORMAL, FeederState, Opened

MOST_MW = 1e4
"""No plant is tried that is larger."""

_ROWS_A_TASK = 1_000_000  # a tenth of a second or so


@dataclass(frozen=True)
class Deployments:
    """Without `weights`, one plant alone at each place of the compiled feeder."""

    cap_mw: Floats  # by place
    weights: Floats | None = None  # (deployments, places)

    def __len__(self) -> int:
        return len(self.cap_mw if self.weights is None else self.weights)

    def in_lanes(self, which: Ints) -> tuple[Ints, Floats]:
        """The connections and the weights of `LaneDeployments`."""
        groups = -(-len(which) // WIDTH)
        if self.weights is None:
            return in_lanes(which, groups).astype(np.int64), np.tile(np.eye(WIDTH), (groups, 1, 1))
        return np.tile(np.arange(len(self.cap_mw)), (groups, 1)), in_lanes(self.weights[which], groups)


class Capacities:
    """By deployment: the scale that holds so far, and the case that ends it."""

    def __init__(self, ceiling: Floats, criterion: Callable[[GaugeRange], GaugeRange] = lambda whole: whole) -> None:
        """`criterion` gives the limits that count, from those in force."""
        self.scale, self.criterion = ceiling.astype(float), criterion
        self.limit = np.full(len(ceiling), NOT_REACHED)
        self.period, self.outage = np.full(len(ceiling), -1), np.full(len(ceiling), NORMAL)


class SolvedCase(NamedTuple):
    """With no new PV."""

    period: int
    outage: int
    in_force: GaugeRange
    options: list[PhaseSolution]  # by restoration
    may_collapse: bool  # it has no solution as built


class Grown(NamedTuple):
    """By deployment. The last two are empty unless they were asked for."""

    scale: Floats
    limit: Ints
    readings: Floats
    rows_pu: Complexes


class Lowering:
    """In one topology. With `at_full_output` a plant feeds all its MW, whatever the sun."""

    def __init__(
        self,
        checker: Checker,
        opened: Opened,
        deployments: Deployments,
        pool: Executor | None = None,
        stop: Bools | None = None,
        at_full_output: bool = False,
    ) -> None:
        self.checker, self.system, self.opened, self.deployments = checker, checker.system, opened, deployments
        self.stop, self.at_full_output = np.zeros(1, bool) if stop is None else stop, at_full_output
        self._map = pool.map if pool else map
        self._normal: list[SolvedPeriods] = []

    def case(self, period: int, outage: int) -> SolvedCase:
        system, periods = self.system, np.array([period])
        if not self._normal or self._normal[0].periods[0] != period:
            self._normal = system.solve(FeederState(self.opened), periods, NO_PLANTS)
        states = (FeederState(self.opened, outage, ties) for ties in system.switching.restorations(self.opened, outage))
        solved = [
            self._normal if outage == NORMAL else system.solve(s, periods, NO_PLANTS, self._normal) for s in states
        ]
        is_as_built = self.opened == system.switching.built
        as_built = self.checker.allowances.as_built(outage, periods, solved if is_as_built else None)[0]
        in_force = self.checker.allowances.in_force(outage, as_built)
        return SolvedCase(period, outage, in_force, [parts[0].solution for parts in solved], not as_built.is_solved)

    def lower(self, case: SolvedCase, capacities: Capacities, which: Ints | None = None) -> None:
        """A deployment may use whichever restoration lets it be the largest."""
        which = np.arange(len(capacities.scale)) if which is None else which
        which = which[capacities.scale[which] > 0]
        counted, ceiling = capacities.criterion(case.in_force), capacities.scale[which]
        best, best_limit = np.full(len(which), -1.0), np.full(len(which), COLLAPSE)
        for option in case.options:
            open_ = np.flatnonzero(best < ceiling)
            scale, limit = ceiling[open_], np.full(len(open_), NOT_REACHED)
            if not option.is_solved.all() and not case.may_collapse:
                scale, limit = np.zeros(len(open_)), np.full(len(open_), COLLAPSE)
            for edge in range(len(option.points)) if option.is_solved.all() and len(open_) else ():
                scale, own, *_ = self.grow(case, option, edge, counted, which[open_], scale)
                limit = np.where(own == NOT_REACHED, limit, own)
            is_better = scale > best[open_]
            best[open_[is_better]], best_limit[open_[is_better]] = scale[is_better], limit[is_better]
        is_lower = (best < ceiling) & ~self.stop[0]
        lowered = which[is_lower]
        capacities.scale[lowered], capacities.limit[lowered] = best[is_lower], best_limit[is_lower]
        capacities.period[lowered], capacities.outage[lowered] = case.period, case.outage

    def grow(
        self,
        case: SolvedCase,
        option: PhaseSolution,
        edge: int,
        counted: GaugeRange,
        which: Ints,
        ceiling: Floats,
        with_solutions: bool = False,
    ) -> Grown:
        flow, study, before = self.system.flow, self.system.study, option.readings[edge]
        violation, broken = self.checker.worst(counted, before[None])
        if violation > HOLDS:
            return Grown(np.zeros(len(which)), np.full(len(which), broken), np.zeros(0), np.zeros(0, complex))
        # A gauge that stands at its limit, as at a source, must not end a capacity by rounding.
        lower, upper = np.fmin(counted.lower, before - HOLDS / 2), np.fmax(counted.upper, before + HOLDS / 2)
        base, point = one_lane(option.lanes, edge), option.points.part(slice(edge, edge + 1))
        with_change = bool(np.isfinite(upper[flow.metering.span["voltage change"]]).any())
        base.readings[:, flow.metering.span["voltage change"]] = 0.0
        if self.at_full_output:
            share = np.array([1.0 if case.outage == NORMAL else study.faults.pv_share])
            point = replace(point, output=share, var_share=share)

        def task(part: slice) -> Grown:
            connection, weight = self.deployments.in_lanes(which[part])
            own, groups = replace(point, plant_mw=np.zeros((1, connection.shape[1]))), len(connection)
            scale, count = in_lanes(ceiling[part], groups), len(which[part])
            readings = np.empty((groups, len(before) * with_solutions, WIDTH))
            voltage = np.empty((groups, flow.wiring.row_count * with_solutions, 2 * WIDTH))
            found = LaneDeployments(
                connection, weight, self.deployments.cap_mw, scale, scale.astype(np.int64), readings, voltage, self.stop
            )
            space = growth_space(flow.lanes(own, with_change), flow.lanes(own, with_change))
            grow(flow.wiring.grid, flow.metering.gauges, option.circuit, base, lower, upper, found, space)
            limit = found.limit.ravel()[:count]
            limit = np.where(limit >= 0, 2 * self.system.limits.group[limit.clip(0) // 2] + limit % 2, limit)
            limit[(limit == COLLAPSE) & flow.has_runaway(option.circuit)] = RUNAWAY
            return Grown(scale.ravel()[:count], limit, by_point(readings, count), flow.rows_pu(voltage, count))

        parts = list(self._parts(len(which)))
        return Grown(*map(np.concatenate, zip(*(self._map if len(parts) > 1 else map)(task, parts), strict=True)))

    def _parts(self, count: int) -> Iterator[slice]:
        size = WIDTH * max(_ROWS_A_TASK // (WIDTH * self.system.flow.wiring.row_count), 1)
        return (slice(first, first + size) for first in range(0, count, size))


def sunny_periods(checker: Checker) -> Sequence[int]:
    """Those that differ, with the likeliest to bind first."""
    horizon, periods = checker.system.study.horizon, checker.system.distinct_periods
    periods = periods[horizon.pv[periods] > 0]
    return periods[np.lexsort((horizon.factors[periods, 0], -horizon.pv[periods]))].tolist()
