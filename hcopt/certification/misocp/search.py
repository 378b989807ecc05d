"""Best-first search: add the case that is broken, decide topologies and ties, narrow and split intervals."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hcopt.certification.bounds import Bounds
from hcopt.certification.misocp import cuts
from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.program import ConeProgram, Rows, stack
from hcopt.certification.misocp.propagate import propagate
from hcopt.certification.misocp.region import Region, formulate, with_case, with_topology, without_topology
from hcopt.certification.misocp.replay import ViolatedCase, all_breaches, breaches_in, operation_at
from hcopt.certification.misocp.solvers import MipSolver, Result
from hcopt.certification.misocp.tighten import Relaxation
from hcopt.flow.grid import NO_FAULT
from hcopt.numerics.arrays import Floats
from hcopt.states import Operation

SOURCE = "misocp"

_NEARLY_HOLDS = 0.02  # a violation: 0.002 p.u., or 2 % loading
_HOLDS = 2e-6
_ROOM = 1e-4
_PROGRESS = 0.1  # of the distance to the target, for a round of tightening to earn another
_MOST_SWITCHED_ARCS = 1500
_FIRST_SOLVE_S = 10.0
_OFFERING_SHARE = 0.15  # of the time, for making plans of solutions that may not hold


class RegionSearch:
    """`floor_mw` bounds all plans outside the regions, each of which begins with the normal state of `period`."""

    def __init__(
        self, model: Model, solver: MipSolver, bounds: Bounds, period: int, floor_mw: float, counts: Counter[str]
    ) -> None:
        self.model, self.solver, self.bounds, self.clock = model, solver, bounds, bounds.clock
        self.period, self.floor_mw, self.counts = period, floor_mw, counts
        self._began_s, self._offering_s = self.clock.elapsed_s, 0.0
        self._solve_s = _FIRST_SOLVE_S
        self._order = itertools.count()
        self._queue: list[tuple[float, int, Region]] = []

    def run(self, regions: Iterable[Region]) -> None:
        self._push(regions)
        self._prove()
        while self._queue and not self.bounds.closed and not self.clock.expired:
            _, _, region = heapq.heappop(self._queue)
            self.counts["rounds"] += 1
            self.counts["states_modelled"] = max(self.counts["states_modelled"], len(region.states))
            self._push(self._branch(region))
            self._prove()

    def _prove(self) -> None:
        self.bounds.prove(max(self.floor_mw, -self._queue[0][0] if self._queue else -math.inf), SOURCE)

    def _push(self, regions: Iterable[Region]) -> None:
        for region in regions:
            if region.bound_mw <= self.bounds.target_mw:
                self._prune(region.bound_mw)
            else:
                heapq.heappush(self._queue, (-region.bound_mw, -next(self._order), region))

    def _prune(self, bound_mw: float) -> list[Region]:
        """Look no further into a region."""
        self.floor_mw = max(self.floor_mw, bound_mw)
        return []

    def _branch(self, region: Region) -> list[Region]:
        """Regions that cover all the plans of this one which exceed the floor."""
        cutoff_mw = self.bounds.target_mw
        if region.bound_mw <= cutoff_mw:
            return self._prune(region.bound_mw)
        if not region.states and (regions := with_case(self.model, region, self.period, NO_FAULT)):
            return regions
        self._prune(cutoff_mw)  # from here on, only totals above the cutoff are looked at
        program, rows = formulate(self.model, region, cutoff_mw)
        if not propagate(program, rows):
            return []
        relaxation = Relaxation(self.solver, program, rows, self.clock)
        result = relaxation.solve(cutoff_mw, tolerance=1e-3)
        if result.bound == math.inf and not self.clock.expired:  # it failed on its numbers: give it more room
            self.counts["linear_programs_repeated"] += 1
            program.widen(_ROOM)
            relaxation = Relaxation(self.solver, program, rows, self.clock)
            result = relaxation.solve(cutoff_mw, tolerance=1e-3)
        region = _bounded(region.within(program), result)
        if region.bound_mw <= cutoff_mw or self.clock.expired:
            return [region]
        if region.is_switched:
            return self._branch_switched(region, program, rows, cutoff_mw)
        if result.point is None:
            return self._prune(region.bound_mw)
        return self._branch_known(region, relaxation, rows, result, cutoff_mw)

    def _branch_switched(self, region: Region, program: ConeProgram, rows: Rows, cutoff_mw: float) -> list[Region]:
        """The solver chooses topologies and ties. Where it cheats, its topology is set apart to be looked at alone."""
        model, result = self.model, self._solve_whole(program, rows, cutoff_mw)
        region = _bounded(region, result)
        if region.bound_mw <= cutoff_mw or self.clock.expired:
            return [region]
        if result.point is None:
            self._solve_s *= 2
            return [region] if self._solve_s < 1e9 else self._prune(region.bound_mw)
        cuts.new_tangents(program, result.point, 1e-3)
        operation = operation_at(model, region, program, result.point, self.bounds.best)
        self._offer(operation)
        slots = sorted({model.slot(period) for period in region.periods} - set(region.topologies))
        breaches = breaches_in(model, operation, region.periods)
        room = sum(len(state.shape.arcs) for state in region.states if state.tie is None) < _MOST_SWITCHED_ARCS
        if room and breaches and (regions := self._add(region, breaches[0])):
            return regions
        slot = next((slot for breach in breaches if (slot := model.slot(breach.period)) in slots), slots[0])
        closed = operation.topologies[operation.slot[slot]]
        self.counts["topologies_set_apart"] += 1
        return [without_topology(region, slot, closed), with_topology(model, region, slot, closed)]

    def _branch_known(
        self, region: Region, relaxation: Relaxation, rows: Rows, result: Result, cutoff_mw: float
    ) -> list[Region]:
        """Every state is a known tree, so the solution can cheat only in its currents and in the cases left out."""
        assert result.point is not None
        program = relaxation.program
        operation = operation_at(self.model, region, program, result.point, self.bounds.best)
        breaches = self._breaches(region, operation)
        worst = breaches[0].violation if breaches else 0.0
        if worst < _NEARLY_HOLDS or self.bounds.best is None:
            self._offer(operation, surely=worst < _HOLDS)
        if self.clock.expired or region.bound_mw <= self.bounds.target_mw:
            return [region]
        if worst < _HOLDS:
            return self._split_binary(region, program, result.point) or self._prune(region.bound_mw)
        if regions := self._add(region, breaches[0]):
            return regions
        gains = relaxation.gains(result, _suspicion(region, program, breaches))
        if not relaxation.tighten(gains):
            return []
        narrowed = Relaxation(self.solver, program, rows, self.clock)
        after = narrowed.solve(cutoff_mw, tolerance=min(1e-3, 0.1 * worst))
        distance_mw = region.bound_mw - max(cutoff_mw, 0.0)
        tightened = _bounded(region.within(program), after)
        if tightened.bound_mw < region.bound_mw - _PROGRESS * distance_mw or after.point is None:
            return [tightened]
        return self._split(tightened, narrowed, after, breaches)

    def _split(
        self, region: Region, relaxation: Relaxation, result: Result, breaches: list[ViolatedCase]
    ) -> list[Region]:
        """Tightening has stalled. Add a case that is nearly the worst, or else make the secants piecewise."""
        assert result.point is not None
        program, point = relaxation.program, result.point
        for breach in breaches:
            if breach.violation > 0.5 * breaches[0].violation and (regions := self._add(region, breach)):
                return regions
        tolerated = np.array([column for state in region.states for column in state.part.named["tolerated"]], np.int64)
        if regions := _halves_of_binary(region, program, point, program.at(tolerated)):
            return regions
        gains = relaxation.gains(result, _suspicion(region, program, breaches))
        if gains.max() > 1e-9:
            column = int(gains.argmax())
            at = (program.lower[column] + program.upper[column] + 2 * point[column]) / 4
            self.counts["splits"] += 1
            return _halves(region, program, column, at, at)
        if len(cuts.new_tangents(program, point).lower):
            return [region]
        added = next(filter(None, (self._add(region, breach) for breach in breaches)), None)
        return added or self._prune(region.bound_mw)

    def _split_binary(self, region: Region, program: ConeProgram, point: Floats) -> list[Region]:
        """The power flow holds, but a battery may still burn energy by charging and discharging at once."""
        for _, part in (built for period in region.periods for built in self.model.set_points(period)):
            for name in (name.removesuffix("_is_up") for name in part.named if name.endswith("_is_up")):
                up, down, mode = (program.at(part.named[f"{name}_{end}"]) for end in ("up", "down", "is_up"))
                if regions := _halves_of_binary(
                    region, program, point, mode[np.minimum(point[up], point[down]) > 1e-6]
                ):
                    return regions
        return []

    def _offer(self, operation: Operation, surely: bool = False) -> None:
        """Try a solution as the start of a plan, if it `surely` holds, or there is time to spare."""
        before_s = self.clock.elapsed_s
        if surely or self._offering_s <= _OFFERING_SHARE * (before_s - self._began_s):
            topologies, slot = np.unique(operation.topologies, axis=0, return_inverse=True)
            self.bounds.offer(topologies, slot.ravel()[operation.slot], operation.capacity_mw, self.clock.part(None))
            self._offering_s += self.clock.elapsed_s - before_s

    def _breaches(self, region: Region, operation: Operation) -> list[ViolatedCase]:
        """Those of other periods count only once the modelled ones nearly hold, as their set points are a guess."""
        model = self.model
        breaches = breaches_in(model, operation, region.periods)
        worst = breaches[0].violation if breaches else 0.0
        if worst < _NEARLY_HOLDS and len(region.periods) < len(model.study.horizon):
            guessed = model.system.flexible or model.slot(1) > 0
            others = all_breaches(model, operation, self.clock)
            if others and others[0].violation > (100 if guessed else 2) * worst:
                return others
        return breaches

    def _add(self, region: Region, breach: ViolatedCase) -> list[Region]:
        if region.has(breach.period, breach.fault):
            return []
        if breach.period not in region.periods and (regions := with_case(self.model, region, breach.period, NO_FAULT)):
            return regions
        return with_case(self.model, region, breach.period, breach.fault)

    def _solve_whole(self, program: ConeProgram, rows: Rows, cutoff_mw: float) -> Result:
        """The solver gets the secants but not their intervals, which can be as narrow as its tolerances."""
        self.counts["solver_runs"] += 1
        with_cuts = stack([rows, cuts.secant_rows(program), cuts.known_tangents(program)])
        clock, gap = self.clock.part(self._solve_s), max(self.bounds.gap / 4, 1e-6)
        return self.solver.solve(ConeProgram(program.parts), with_cuts, clock, gap, cutoff_mw)


def _bounded(region: Region, result: Result) -> Region:
    return replace(region, bound_mw=min(region.bound_mw, result.bound))


def _suspicion(region: Region, program: ConeProgram, breaches: list[ViolatedCase]) -> Floats:
    """A small price on the squared currents of the states that the true power flow breaks."""
    broken, price = {breach[1:] for breach in breaches}, np.zeros(len(program.columns))
    for state in region.states:
        if (state.period, state.fault) in broken:
            price[program.at(state.part.named["current"])] = 1e-6
    return price


def _halves(region: Region, program: ConeProgram, column: int, up_to: float, down_to: float) -> list[Region]:
    low, high = region.within(program), region.within(program)
    assert low.box is not None and high.box is not None
    low.box.upper[column], high.box.lower[column] = up_to, down_to
    return [low, high]


def _halves_of_binary(region: Region, program: ConeProgram, point: Floats, columns: np.ndarray) -> list[Region]:
    fraction = np.minimum(point[columns], 1 - point[columns])
    return _halves(region, program, int(columns[fraction.argmax()]), 0, 1) if (fraction > 1e-6).any() else []
