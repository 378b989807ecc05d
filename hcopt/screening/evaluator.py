"""The exact evaluation of topologies on a few periods, spread over threads."""

import threading
from dataclasses import dataclass

import numpy as np

from hcopt.arrays import Bools, Floats, Ints
from hcopt.jit import kernel
from hcopt.ranker import BindingState, Situation
from hcopt.screening.allocate import Bench, Outcome, allocate, empty_branching
from hcopt.screening.controls import FULL_TRUST, Controls, Resources, Trust, by_period
from hcopt.screening.rows import ROW, ROWS, Pool, apply_point, empty_pool, grow_held, price_row
from hcopt.screening.settle import empty_solver
from hcopt.states.judge import NEAR, Cases, Probe, judge_grown, make_probe
from hcopt.states.layout import NO_TIE

QUICK_NODES = 60
"""How long the evaluation of one candidate may look for better restorations."""

_THOROUGH_NODES = 400
_USUAL_SITES = 50  # with more, a node costs so much that fewer are allowed
_MARGIN = 1e-4
_FEASIBLE_EXCESS = 1e-8


@dataclass(frozen=True, eq=False)
class Allocation:
    """Topologies with their best capacities, as far as the evaluator's periods can tell."""

    topologies: Bools  # (slots, edges)
    score: float  # MW, less a large penalty for any excess
    outcome: Outcome
    complete: bool  # no other choice of restorations scores more

    @property
    def binding_rows(self) -> np.ndarray:
        return self.outcome.rows[: int(np.argmax(self.outcome.rows["dual"] == 0))]


class Evaluator:
    """Allocates for `periods`, each run in the topology of its `slot`. Any thread may call it."""

    def __init__(self, resources: Resources, periods: Ints, slot: Ints, stop: Bools, trust: Trust = FULL_TRUST) -> None:
        self.system, self.periods, self.slot = resources.system, periods, slot
        self.slot_count = int(slot.max()) + 1
        self.cases = self.system.cases(periods)
        self.controls = resources.controls(periods, trust=trust)
        self.trust = trust
        self._stop = stop
        self._local = threading.local()

    def evaluate(
        self,
        topologies: Bools,
        start: Outcome | None = None,
        cutoff: float = -np.inf,
        most_nodes: int = QUICK_NODES,
    ) -> Allocation | None:
        """The allocation for `topologies` (slots, edges), or None if it scores no more than `cutoff`."""
        outcome = self.fresh_outcome() if start is None else Outcome._make(array.copy() for array in start)
        most_nodes = max(1, most_nodes * _USUAL_SITES // max(self.controls.site_count, _USUAL_SITES))
        score, complete = allocate(self.cases, self.controls, topologies, cutoff, most_nodes, self._bench(), outcome)
        return Allocation(topologies, score, outcome, complete) if score > -np.inf else None

    def refine(self, best: Allocation, rng: np.random.Generator, restarts: int = 2) -> Allocation:
        """Look harder at the same topologies: for better restorations, and for other local optima of the split."""

        def better(start: Outcome, most_nodes: int) -> Allocation | None:
            return self.evaluate(best.topologies, start, best.score + 1e-4 * abs(best.score) + 1e-7, most_nodes)

        for restart in range(restarts):
            point, sites = best.outcome.point.copy(), self.controls.site_count
            if restart and sites:  # losses reward concentration, so each corner of the split can be a local optimum
                point[:sites] = point[:sites].sum() * rng.dirichlet(np.full(sites, 0.3))
            point = np.minimum(point, self.controls.upper)
            loose = best.outcome._replace(point=point, dual=np.zeros_like(best.outcome.dual))
            best = better(loose, _THOROUGH_NODES) or best
        tried: set[int] = set()
        while not best.complete and not self._stop[0]:
            # Reconsider one tie at a time, with all the faults that it restores, and keep the rest.
            binding = best.outcome.dual > 0
            untried = set(best.outcome.tie[binding].tolist()) - tried - {NO_TIE}
            if not untried:
                break
            tried.add(tie := min(untried))
            loose = best.outcome._replace(dual=np.where(best.outcome.tie == tie, 0.0, best.outcome.dual))
            best = better(loose, QUICK_NODES) or best
        return best

    def settings(self, allocation: Allocation) -> Floats:
        """The allocation's controls, shape (periods, controls)."""
        return by_period(self.controls, allocation.outcome.point)

    def holds(self, allocation: Allocation) -> bool:
        return bool(self.settings(allocation)[:, -1].max() <= _FEASIBLE_EXCESS)

    def probe_at(self, allocation: Allocation) -> Probe:
        probe = make_probe(self.cases, allocation.topologies, self.slot)
        apply_point(self.cases, self.controls, allocation.outcome.point, probe)
        return probe

    def situation(self, allocation: Allocation) -> Situation:
        """An allocation as a ranker sees it."""
        probe, rows, sites = self.probe_at(allocation), allocation.binding_rows, self.controls.site_count
        pool = empty_pool(self.cases, self.controls, len(rows), _MARGIN)
        pool.rows[:], pool.tie[:], pool.counts[ROWS] = rows, allocation.outcome.tie, len(rows)
        binding = []
        for index, (case, limit, dual) in enumerate(rows[["case", "limit", "dual"]].tolist()):
            size = _solve_row(self.cases, probe, pool, index)
            period, after_normal = divmod(case, self.system.cases_per_period)
            steps, prices = probe.tree.steps[:size].copy(), pool.prices[:size].copy()
            binding.append(BindingState(period, after_normal - 1, int(pool.tie[case]), limit, dual, steps, prices))
        return Situation(
            system=self.system,
            cases=self.cases,
            probe=probe,
            periods=self.periods,
            topologies=allocation.topologies,
            capacity_mw=allocation.outcome.point[:sites],
            caps_mw=self.controls.upper[:sites],
            binding=tuple(binding),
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

    def _bench(self) -> Bench:
        if not hasattr(self._local, "bench"):
            built = np.tile(self.system.grid.graph.built, (self.slot_count, 1))
            pool = empty_pool(self.cases, self.controls, _most_rows(self.controls), _MARGIN)
            probe, solver = make_probe(self.cases, built, self.slot), empty_solver(self.controls, pool)
            self._local.bench = Bench(probe, pool, solver, empty_branching(self.cases, len(pool.level)), self._stop)
        return self._local.bench


def _most_rows(controls: Controls) -> int:
    return 600 + 4 * len(controls.upper)


@kernel
def _solve_row(cases: Cases, probe: Probe, pool: Pool, index: int) -> int:
    grow_held(cases, probe, pool, pool.rows[index].case)
    judge_grown(cases, probe, pool.rows[index].case, 1.0, NEAR)
    price_row(cases, probe, pool, index)
    return probe.tree.size[0]
