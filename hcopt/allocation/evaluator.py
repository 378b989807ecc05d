"""The evaluation of topologies by AC power flows on a few periods, spread over threads."""

import copy
import math
import threading
from dataclasses import dataclass

import numpy as np

from hcopt.allocation.active_set import ROW, ROWS, empty_active_set
from hcopt.allocation.allocate import AllocationWorkspace, Branching, Outcome, allocate, binding_rows, empty_branching
from hcopt.allocation.controls import Controls, by_period, narrow
from hcopt.allocation.linear_program import empty_lazy_program
from hcopt.allocation.linearise import apply_point, solve_row
from hcopt.allocation.resources import FULL_TRUST, Resources, Trust
from hcopt.allocation.subproblem import Subproblem
from hcopt.allocation.successive_lp import empty_trust_region
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.ranker import BindingState, Situation
from hcopt.states.evaluation import FlowSpace, make_space, set_topologies
from hcopt.states.layout import NO_TIE

QUICK_NODES, CANDIDATE_NODES = 60, 20
"""How long an evaluation may look for better restorations. A candidate that gains is then looked at again."""

USUAL_SITES = 50
"""With more, a node costs so much that fewer are allowed."""

_FEW_ZONES = 5  # a subproblem of so few is most of the network
_MARGIN = 1e-4
_FEASIBLE_VIOLATION = 1e-8


@dataclass(frozen=True, eq=False)
class Allocation:
    """Topologies with their best capacities, as far as the evaluator's periods can tell."""

    topologies: Bools  # (slots, edges)
    score: float  # MW, less a large penalty for any violation
    outcome: Outcome
    complete: bool  # no other choice of restorations scores more
    subproblem: Subproblem | None = None  # where it differs from the allocation that it was made from


class Evaluator:
    """Allocates for `periods`, each run in the topology of its `slot`. Any thread may call it."""

    def __init__(self, resources: Resources, periods: Ints, slot: Ints, stop: Bools, trust: Trust = FULL_TRUST) -> None:
        self.system, self.periods, self.slot = resources.system, periods, slot
        self.slot_count = int(slot.max()) + 1
        self.cases = self.system.cases(periods)
        self.controls = resources.controls(periods, trust=trust)
        self.trust = trust
        self.stop = stop
        self.movable = np.ones(len(self.controls.node), bool)  # by control; the others stay at zero
        self._is_still = ((self.controls.column < 0) | (self.controls.effect[:, 0] == 0)).all(axis=1)  # by period
        self._local = threading.local()
        self._has_many_zones = self._workspace().space.layouts.zone_count[0] > _FEW_ZONES

    def restricted_to(self, movable: Bools) -> "Evaluator":
        """The same, with only these controls. Its allocations are this one's too."""
        restricted = copy.copy(self)
        restricted.movable = movable
        return restricted

    def evaluate(
        self,
        topologies: Bools,
        start: Outcome | None = None,
        cutoff: float = -np.inf,
        most_nodes: int = QUICK_NODES,
        has_held: bool = False,
        within: Subproblem | None = None,
    ) -> Allocation | None:
        """The allocation for `topologies` (slots, edges), or None if it scores no more than `cutoff`.

        `has_held` says that the start's ties have held in these topologies: a period in which nothing moves still does.
        Outside the subproblem `within` the start is kept, and must hold in these topologies.
        """
        start, work = start or self.fresh_outcome(), self._workspace_for(topologies, has_held)
        point = start.point.copy() if within else np.zeros_like(start.point)  # for the controls that cannot move
        controls, columns = self.controls, np.arange(len(point))
        if within or not self.movable.all():
            apply_point(self.cases, controls, point, work.space)
            controls, columns = narrow(controls, self.movable & within.nodes[controls.node] if within else self.movable)
            work = self._new_workspace(controls, work.space, work.branching)
        if within:
            within.put_the_rest_to_sleep(work.space.layouts, start, work.branching.asleep)
        outside = float(self.controls.objective @ point - controls.objective @ point[columns])
        found = Outcome._make(array.copy() for array in start._replace(point=start.point[columns]))
        most_nodes = math.ceil(most_nodes * USUAL_SITES / max(controls.site_count, USUAL_SITES))
        score, complete = allocate(self.cases, controls, cutoff - outside, most_nodes, work, found)
        if score == -np.inf:
            return None
        point[columns] = found.point
        outcome = (within.widen(start, found) if within else found)._replace(point=point)
        return Allocation(topologies, score + outside, outcome, complete and not within, within)

    def near(self, topologies: Bools, start: Allocation) -> Subproblem | None:
        """The subproblem around the edges in which these topologies differ from the start's."""
        changed = self.cases.grid.graph.ends[(topologies != start.topologies).any(axis=0)]
        return self.subproblem(topologies, changed.ravel()) if self.holds(start) else None

    def subproblem(self, topologies: Bools, seeds: Ints) -> Subproblem | None:
        """The subproblem around some nodes, if that saves work."""
        if not self._has_many_zones:
            return None
        layouts = self._workspace_for(topologies).space.layouts
        subproblem = Subproblem.around(self.cases.grid, layouts, topologies, seeds)
        return subproblem if subproblem.is_small else None

    def settings(self, allocation: Allocation) -> Floats:
        """The allocation's controls, shape (periods, controls)."""
        return by_period(self.controls, allocation.outcome.point)

    def holds(self, allocation: Allocation) -> bool:
        return bool(self.settings(allocation)[:, -1].max() <= _FEASIBLE_VIOLATION)

    def space_at(self, allocation: Allocation) -> FlowSpace:
        space = make_space(self.cases, allocation.topologies, self.slot)
        apply_point(self.cases, self.controls, allocation.outcome.point, space)
        return space

    def situation(self, allocation: Allocation, threads: int = 1) -> Situation:
        """An allocation as a ranker sees it."""
        space, rows, sites = self.space_at(allocation), binding_rows(allocation.outcome), self.controls.site_count
        active = empty_active_set(self.cases, self.controls, len(rows), _MARGIN)
        active.rows[:], active.tie[:], active.counts[ROWS] = rows, allocation.outcome.tie, len(rows)
        binding = []
        for index, (case, limit, dual) in enumerate(rows[["case", "limit", "dual"]].tolist()):
            size = solve_row(self.cases, space, active, index)
            period, after_normal = divmod(case, self.system.cases_per_period)
            steps, adjoints = space.tree.steps[:size].copy(), active.adjoints[:size].copy()
            binding.append(BindingState(period, after_normal - 1, int(active.tie[case]), limit, dual, steps, adjoints))
        return Situation(
            system=self.system,
            cases=self.cases,
            space=space,
            periods=self.periods,
            topologies=allocation.topologies,
            capacity_mw=allocation.outcome.point[:sites],
            caps_mw=self.controls.upper[:sites] * self.movable[:sites],
            binding=tuple(binding),
            threads=threads,
        )

    def fresh_outcome(self) -> Outcome:
        count, columns = len(self.cases.unsolved), len(self.controls.upper)
        return Outcome(
            point=np.zeros(columns),
            tie=np.full(count, NO_TIE),
            dual=np.zeros(count),
            warm=np.zeros(count, bool),
            rows=np.zeros(columns + 1, ROW),
        )

    def _workspace_for(self, topologies: Bools, has_held: bool = False) -> AllocationWorkspace:
        work = self._workspace()
        set_topologies(self.cases, work.space, topologies)
        work.branching.asleep[:] = False
        work.branching.cleared[:] = has_held & self._is_still
        return work

    def _workspace(self) -> AllocationWorkspace:
        if not hasattr(self._local, "work"):
            built = np.tile(self.system.grid.graph.built, (self.slot_count, 1))
            branching = empty_branching(self.cases, len(self.cases.unsolved))
            space = make_space(self.cases, built, self.slot, is_exact=False)  # a plan is made exact afterwards
            self._local.work = self._new_workspace(self.controls, space, branching)
        return self._local.work

    def _new_workspace(self, controls: Controls, space: FlowSpace, branching: Branching) -> AllocationWorkspace:
        active = empty_active_set(self.cases, controls, 600 + 4 * len(controls.upper), _MARGIN)
        lp, region = empty_lazy_program(controls, active), empty_trust_region(controls)
        return AllocationWorkspace(space, active, lp, region, branching, self.stop)
