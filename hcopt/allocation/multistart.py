"""A harder look at the same topologies: for better restorations, and for other local optima of the split."""

from collections.abc import Iterator

import numpy as np

from hcopt.allocation.allocate import Outcome
from hcopt.allocation.controls import Controls
from hcopt.allocation.evaluator import QUICK_NODES, USUAL_SITES, Allocation, Evaluator
from hcopt.allocation.subproblem import Subproblem
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.contingencies import restorations_on

RESTARTS = 6
"""For topologies that may become the plan."""

_THOROUGH_NODES = 400
_TELLING_DUAL = 0.1  # of the largest: among very many sites nearly every tie binds, but few matter
_FAR_STARTS, _FAR_STEPS = 24, 6.0


def multistart(evaluator: Evaluator, best: Allocation, rng: np.random.Generator, restarts: int) -> Allocation:
    """Start again where `best` is new. A network of many zones is taken one subproblem at a time."""
    within = best.subproblem if evaluator.holds(best) else None
    if within or not evaluator.holds(best) or not (subproblems := subproblems_of(evaluator, best)):
        return _multistart_in(evaluator, within, best, rng, restarts)
    for subproblem in subproblems:
        best = _multistart_in(evaluator, subproblem, best, rng, min(restarts, 1))
    return best


def subproblems_of(evaluator: Evaluator, allocation: Allocation) -> list[Subproblem]:
    """A subproblem around each zone; none unless they are all small."""
    _, nodes = np.unique(evaluator.space_at(allocation).layouts.zone[0], return_index=True)
    seeds = nodes[1:, None]  # zone 0 is the sources'
    subproblems = [evaluator.subproblem(allocation.topologies, seed) for seed in seeds]
    return [] if None in subproblems else [subproblem for subproblem in subproblems if subproblem]


def _multistart_in(
    evaluator: Evaluator, subproblem: Subproblem | None, best: Allocation, rng: np.random.Generator, restarts: int
) -> Allocation:
    def better(start: Outcome, most_nodes: int) -> Allocation | None:
        cutoff = best.score + 1e-4 * share * abs(best.score) + 1e-7
        return evaluator.evaluate(best.topologies, start, cutoff, most_nodes, evaluator.holds(best), subproblem)

    controls, grid = evaluator.controls, evaluator.cases.grid
    core = np.ones(grid.graph.node_count, bool) if subproblem is None else subproblem.core
    share, sites = core.mean(), np.flatnonzero((core[controls.node] & evaluator.movable)[: controls.site_count])
    if not evaluator.movable.all():  # what more restarts could gain is lost in the choice of sites
        restarts = restarts // 3
    for restart in range(restarts):
        point = best.outcome.point.copy()
        if restart and len(sites):  # losses reward concentration, so each corner of the split can be a local optimum
            point[sites] = point[sites].sum() * rng.dirichlet(np.full(len(sites), 0.3))
        loose = best.outcome._replace(point=np.minimum(point, controls.upper), dual=np.zeros_like(best.outcome.dual))
        best = better(loose, _THOROUGH_NODES) or best
    if restarts == RESTARTS and evaluator.holds(best) and 0 < len(sites) <= USUAL_SITES:
        for point in _far_points(controls, best.outcome.point, sites):
            start = best.outcome._replace(point=point)
            found = evaluator.evaluate(best.topologies, start, best.score / 2, has_held=True, within=subproblem)
            best = found if found and found.score > best.score * (1 + 1e-4) else best
    tried, in_core = set[int](), grid.graph.edges_at(core)
    while not best.complete and not evaluator.stop[0]:
        # Reconsider one tie at a time, with all the faults that it restores, and keep the rest.
        least_dual = _TELLING_DUAL * best.outcome.dual.max() if controls.site_count > USUAL_SITES else 0.0
        binding = best.outcome.tie[best.outcome.dual > least_dual]
        untried = set(binding[restorations_on(grid, in_core, binding)].tolist()) - tried
        if not untried:
            break
        tried.add(tie := min(untried))
        loose = best.outcome._replace(dual=np.where(best.outcome.tie == tie, 0.0, best.outcome.dual))
        best = better(loose, QUICK_NODES) or best
    return best


def _far_points(controls: Controls, point: Floats, sites: Ints) -> Iterator[Floats]:
    """Distant starts, for sites that no cap or rating keeps within one.

    A plant so large draws enough reactive power to lower the voltage again, which makes optima far from the first.
    The draws are always the same, so that a study with other limits tries the same starts.
    """
    if (controls.upper[sites] <= controls.step[sites]).all():
        return
    rng = np.random.default_rng(0)
    for draw in range(_FAR_STARTS):
        far, steps = point.copy(), rng.uniform(0, _FAR_STEPS) * rng.dirichlet(np.full(len(sites), 2 / len(sites)))
        # A fault can leave a site far weaker than its step says, so every other start goes by the total instead.
        unit_mw = controls.step[sites] if draw % 2 else point[sites].sum() / 2
        far[sites] = np.minimum(steps * unit_mw, controls.upper[sites])
        yield far
