"""The exact evaluation of topologies on a few periods, spread over threads."""

import copy
import math
import threading
from dataclasses import dataclass

import numpy as np

from hcopt.allocation.active_set import ROW, ROWS, ActiveSet, empty_active_set
from hcopt.allocation.allocate import AllocationWorkspace, Outcome, allocate, binding_rows, empty_branching
from hcopt.allocation.controls import FULL_TRUST, Controls, Resources, Trust, by_period, narrow
from hcopt.allocation.linear_program import empty_lazy_program
from hcopt.allocation.linearise import apply_point, grow_active, price_row
from hcopt.allocation.subproblem import Subproblem
from hcopt.allocation.successive_lp import empty_trust_region
from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.ranker import BindingState, Situation
from hcopt.states.judge import NEAR, Cases, Probe, judge_grown, make_probe
from hcopt.states.layout import NO_TIE, lay_out

QUICK_NODES = 60
"""How long the evaluation of one candidate may look for better restorations."""

USUAL_SITES = 50
"""With more, a node costs so much that fewer are allowed."""

_FEW_ZONES = 5  # a subproblem of so few is most of the network
_MARGIN = 1e-4
_FEASIBLE_EXCESS = 1e-8


@dataclass(frozen=True, eq=False)
class Allocation:
    """Topologies with their best capacities, as far as the evaluator's periods can tell."""

    topologies: Bools  # (slots, edges)
    score: float  # MW, less a large penalty for any excess
    outcome: Outcome
    complete: bool  # no other choice of restorations scores more
    subproblem: Subproblem | None = None  # where it differs from the allocation that it was made from


class Evaluator:
    """Allocates for `periods`, each run in the topology of its `slot`. Any thread may call it."""

    def __init__(self, resources: Resources, periods: Ints, slot: Ints, stop: Bools, trust: Trust = FULL_TRUST) -> None:
        self.system, self.periods, self.slot = resources.system, periods, slot
        self.slot_count = int(slot.max()) + 1
        is_chunk = np.array_equal(periods, next(self.system.chunks()))  # which every check then finds ready
        self.cases = self.system.chunk_cases(periods) if is_chunk else self.system.cases(periods)
        self.controls = resources.controls(periods, trust=trust)
        self.trust = trust
        self.stop = stop
        self.movable = np.ones(len(self.controls.node), bool)  # by control; the others stay at zero
        self._is_still = ((self.controls.column < 0) | (self.controls.effect[:, 0] == 0)).all(axis=1)  # by period
        self._local = threading.local()
        self._has_many_zones = self._workspace().probe.layouts.zone_count[0] > _FEW_ZONES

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
    ) -> Allocation | None:
        """The allocation for `topologies` (slots, edges), or None if it scores no more than `cutoff`.

        `has_held` says that the start's ties have held in these topologies: a period in which nothing moves still does.
        """
        outcome = self.fresh_outcome() if start is None else Outcome._make(array.copy() for array in start)
        work = self._workspace_for(topologies, has_held)
        if self.movable.all():
            score, complete = _allocate(self.cases, self.controls, cutoff, most_nodes, work, outcome)
        else:
            controls, columns = narrow(self.controls, self.movable)
            found = outcome._replace(point=outcome.point[columns])
            work.probe.added[:] = 0
            score, complete = _allocate(
                self.cases, controls, cutoff, most_nodes, _fitted(work, self.cases, controls), found
            )
            outcome.point[:] = 0.0
            outcome.point[columns] = found.point
        return Allocation(topologies, score, outcome, complete) if score > -np.inf else None

    def evaluate_near(self, topologies: Bools, start: Allocation, cutoff: float = -np.inf) -> Allocation | None:
        """As `evaluate`, for topologies that differ little from the start's. It may change only what lies near."""
        changed = (topologies != start.topologies).any(axis=0)
        subproblem = (
            self.subproblem(topologies, self.cases.grid.graph.ends[changed].ravel()) if self.holds(start) else None
        )
        return self.evaluate_in(subproblem, topologies, start.outcome, cutoff)

    def subproblem(self, topologies: Bools, seeds: Ints) -> Subproblem | None:
        """The subproblem around some nodes, if that saves work."""
        if not self._has_many_zones:
            return None
        subproblem = Subproblem.around(
            self.cases.grid, self._workspace_for(topologies).probe.layouts, topologies, seeds
        )
        return subproblem if subproblem.is_small else None

    def evaluate_in(
        self,
        subproblem: Subproblem | None,
        topologies: Bools,
        start: Outcome,
        cutoff: float,
        most_nodes: int = QUICK_NODES,
        has_held: bool = False,
    ) -> Allocation | None:
        """As `evaluate`, keeping all that is outside the subproblem. There the start must hold, in these topologies."""
        if subproblem is None:
            return self.evaluate(topologies, start, cutoff, most_nodes, has_held)
        work = self._workspace_for(topologies, has_held)
        apply_point(self.cases, self.controls, start.point, work.probe)
        subproblem.put_the_rest_to_sleep(work.probe.layouts, start, work.branching.asleep)
        controls, columns = narrow(self.controls, subproblem.nodes[self.controls.node] & self.movable)
        found = Outcome._make(array.copy() for array in start._replace(point=start.point[columns]))
        outside = float(self.controls.objective @ start.point - controls.objective @ found.point)
        work = _fitted(work, self.cases, controls)
        score, _ = _allocate(self.cases, controls, cutoff - outside, most_nodes, work, found)
        if score == -np.inf:
            return None
        return Allocation(topologies, score + outside, subproblem.widen(start, found, columns), False, subproblem)

    def settings(self, allocation: Allocation) -> Floats:
        """The allocation's controls, shape (periods, controls)."""
        return by_period(self.controls, allocation.outcome.point)

    def holds(self, allocation: Allocation) -> bool:
        return bool(self.settings(allocation)[:, -1].max() <= _FEASIBLE_EXCESS)

    def probe_at(self, allocation: Allocation) -> Probe:
        probe = make_probe(self.cases, allocation.topologies, self.slot)
        apply_point(self.cases, self.controls, allocation.outcome.point, probe)
        return probe

    def situation(self, allocation: Allocation, threads: int = 1) -> Situation:
        """An allocation as a ranker sees it."""
        probe, rows, sites = self.probe_at(allocation), binding_rows(allocation.outcome), self.controls.site_count
        active = empty_active_set(self.cases, self.controls, len(rows), _MARGIN)
        active.rows[:], active.tie[:], active.counts[ROWS] = rows, allocation.outcome.tie, len(rows)
        binding = []
        for index, (case, limit, dual) in enumerate(rows[["case", "limit", "dual"]].tolist()):
            size = _solve_row(self.cases, probe, active, index)
            period, after_normal = divmod(case, self.system.cases_per_period)
            steps, prices = probe.tree.steps[:size].copy(), active.prices[:size].copy()
            binding.append(BindingState(period, after_normal - 1, int(active.tie[case]), limit, dual, steps, prices))
        return Situation(
            system=self.system,
            cases=self.cases,
            probe=probe,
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
        if not lay_out(self.cases.grid, topologies, work.probe.tree, work.probe.layouts):
            raise ValueError("the closed branches do not form a tree that feeds every bus")
        work.branching.asleep[:] = False
        work.branching.cleared[:] = has_held & self._is_still
        return work

    def _workspace(self) -> AllocationWorkspace:
        if not hasattr(self._local, "work"):
            built = np.tile(self.system.grid.graph.built, (self.slot_count, 1))
            active = _active_set_for(self.cases, self.controls)
            probe, lp = make_probe(self.cases, built, self.slot), empty_lazy_program(self.controls, active)
            branching = empty_branching(self.cases, len(active.level))
            self._local.work = AllocationWorkspace(
                probe, active, lp, empty_trust_region(self.controls), branching, self.stop
            )
        return self._local.work


def _active_set_for(cases: Cases, controls: Controls) -> ActiveSet:
    return empty_active_set(cases, controls, 600 + 4 * len(controls.upper), _MARGIN)


def _fitted(work: AllocationWorkspace, cases: Cases, controls: Controls) -> AllocationWorkspace:
    """The workspace, with memory for other controls."""
    active = _active_set_for(cases, controls)
    return work._replace(active=active, lp=empty_lazy_program(controls, active), region=empty_trust_region(controls))


def _allocate(
    cases: Cases, controls: Controls, cutoff: float, most_nodes: int, work: AllocationWorkspace, outcome: Outcome
) -> tuple[float, bool]:
    most_nodes = math.ceil(most_nodes * USUAL_SITES / max(controls.site_count, USUAL_SITES))
    return allocate(cases, controls, cutoff, most_nodes, work, outcome)


@kernel
def _solve_row(cases: Cases, probe: Probe, active: ActiveSet, index: int) -> int:
    grow_active(cases, probe, active, active.rows[index].case)
    judge_grown(cases, probe, active.rows[index].case, 1.0, NEAR)
    price_row(cases, probe, active, index, 0, probe.tree.size[0])
    return probe.tree.size[0]
