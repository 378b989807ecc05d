"""The proof by the MISOCP, from its first region to its facts."""

import math
from collections import Counter
from contextlib import suppress
from typing import Any

from hcopt.certification.bounds import Bounds
from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.model.compile import OutOfTime
from hcopt.certification.misocp.outline.bound import outline_bound
from hcopt.certification.misocp.region import Region
from hcopt.certification.misocp.replay import first_period
from hcopt.certification.misocp.search import RegionSearch
from hcopt.certification.misocp.solvers import load_solver
from hcopt.numerics.arrays import Bools
from hcopt.runtime.clock import Clock
from hcopt.states import CompiledStudy
from hcopt.trees import enumerate_trees

FEW_TREES = 200
"""Up to this many topologies are quicker to go through one by one than to leave to the solver."""

_MANY_SWITCHES = 60  # with more, the whole model gets nowhere, and the outline has all the time that it can use
_OUTLINE_SHARE, _OUTLINE_S = 0.3, 60.0


def prove_with_misocp(
    system: CompiledStudy, bounds: Bounds, solver: str, threads: int = 1, trees: tuple[Bools, int | None] | None = None
) -> dict[str, Any]:
    """Lower the bound until the gap is closed, the clock runs out, or the model has no more to give.

    `trees` is the topologies (trees, edges) that are left to cover, and their period if each period has its own.
    The caller has proven that no other exceeds the target.
    """
    backend, model, clock = load_solver(solver, threads), Model(system, bounds.clock), bounds.clock
    floor_mw = -math.inf if trees is None else bounds.target_mw
    counts = Counter(rounds=0, states_modelled=0)
    with suppress(OutOfTime):
        survivors, period = trees or (_few_trees(model), None)
        period = first_period(model, bounds.best, clock) if period is None else period
        if survivors is None or len(survivors) > FEW_TREES:
            outline_bound(model, backend, bounds, period, _outline_clock(model, survivors, clock), counts)
        known = [{}] if survivors is None else [{model.slot(period): closed} for closed in survivors]
        search = RegionSearch(model, backend, bounds, period, floor_mw, counts)
        search.run(Region(bounds.bound_mw, topologies) for topologies in known)
    return {**backend.facts(), **counts, "states_built": model.states_built}


def _few_trees(model: Model) -> Bools | None:
    graph = model.grid.graph
    if not model.free.any():
        return graph.built[None]
    some = next(enumerate_trees(graph, model.study.switching.max_changes, FEW_TREES + 1))
    return some if len(some) <= FEW_TREES else None


def _outline_clock(model: Model, survivors: Bools | None, clock: Clock) -> Clock:
    if survivors is None and model.free.sum() > _MANY_SWITCHES:
        return clock
    return clock.part(min(_OUTLINE_SHARE * clock.remaining_s, _OUTLINE_S))
