"""A harder look at the same topologies: for better restorations, and for other local optima of the split."""

import numpy as np

from hcopt.arrays import Ints
from hcopt.screening.allocate import Outcome
from hcopt.screening.evaluator import QUICK_NODES, Allocation, Evaluator
from hcopt.screening.window import Window
from hcopt.states.layout import NO_TIE

RESTARTS = 6
"""For topologies that may become the plan."""

_THOROUGH_NODES = 400


def refine(evaluator: Evaluator, best: Allocation, rng: np.random.Generator, restarts: int) -> Allocation:
    """Refine where `best` is new. A network of many zones is taken one window at a time."""
    if not evaluator.holds(best):
        return _refine_in(evaluator, None, best, rng, restarts)
    if best.window is not None:
        return _refine_in(evaluator, best.window, best, rng, restarts)
    windows = [evaluator.window(best.topologies, seed) for seed in _one_node_a_zone(evaluator, best)]
    if not windows or None in windows:
        return _refine_in(evaluator, None, best, rng, restarts)
    for window in windows:
        best = _refine_in(evaluator, window, best, rng, min(restarts, 1))
    return best


def _one_node_a_zone(evaluator: Evaluator, allocation: Allocation) -> Ints:
    """As (zones, 1), without the sources' zone."""
    _, nodes = np.unique(evaluator.probe_at(allocation).layouts.zone[0], return_index=True)
    return nodes[1:, None]


def _refine_in(
    evaluator: Evaluator, window: Window | None, best: Allocation, rng: np.random.Generator, restarts: int
) -> Allocation:
    def better(start: Outcome, most_nodes: int) -> Allocation | None:
        cutoff = best.score + 1e-4 * share * abs(best.score) + 1e-7
        return evaluator.evaluate_in(window, best.topologies, start, cutoff, most_nodes)

    controls, grid = evaluator.controls, evaluator.cases.grid
    core = np.ones(grid.graph.node_count, bool) if window is None else window.core
    share, sites = core.mean(), np.flatnonzero(core[controls.node[: controls.site_count]])
    for restart in range(restarts):
        point = best.outcome.point.copy()
        if restart and len(sites):  # losses reward concentration, so each corner of the split can be a local optimum
            point[sites] = point[sites].sum() * rng.dirichlet(np.full(len(sites), 0.3))
        loose = best.outcome._replace(point=np.minimum(point, controls.upper), dual=np.zeros_like(best.outcome.dual))
        best = better(loose, _THOROUGH_NODES) or best
    tried = {NO_TIE, *np.flatnonzero(~core[grid.graph.ends[grid.ties["edge"]]].any(axis=1)).tolist()}
    while not best.complete and not evaluator.stop[0]:
        # Reconsider one tie at a time, with all the faults that it restores, and keep the rest.
        untried = set(best.outcome.tie[best.outcome.dual > 0].tolist()) - tried
        if not untried:
            break
        tried.add(tie := min(untried))
        loose = best.outcome._replace(dual=np.where(best.outcome.tie == tie, 0.0, best.outcome.dual))
        best = better(loose, QUICK_NODES) or best
    return best
