"""The proof by the MISOCP, from its first region to its facts."""

import math
from typing import Any

from hcopt.arrays import Bools
from hcopt.certification.ledger import Ledger
from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.region import Region
from hcopt.certification.misocp.replay import first_period
from hcopt.certification.misocp.search import Search
from hcopt.certification.misocp.solvers import load_solver
from hcopt.states import System
from hcopt.trees import enumerate_trees

FEW_TREES = 200
"""Up to this many topologies are quicker to go through one by one than to leave to the solver."""


def prove_with_misocp(
    system: System, ledger: Ledger, solver: str, threads: int = 1, trees: tuple[Bools, int | None] | None = None
) -> dict[str, Any]:
    """Lower the ledger's bound until the gap is closed, the clock runs out, or the model has no more to give.

    `trees` is the topologies (trees, edges) that are left to cover, and their period if each period has its own.
    The caller has proven that no other exceeds the ledger's target.
    """
    backend, model = load_solver(solver, threads), Model(system)
    ledger.prove(float(model.sites.part.upper[model.sites.part.named["capacity"]].sum()), "site caps")
    counts = {"rounds": 0, "states_modelled": 0}
    if not (ledger.closed or ledger.clock.expired):
        floor_mw = -math.inf if trees is None else ledger.target_mw
        survivors, period = trees or (None, None)
        period = first_period(model, ledger.best, ledger.clock) if period is None else period
        search = Search(model, backend, ledger, period, floor_mw)
        search.run(_first_regions(model, period, survivors, ledger.bound_mw))
        counts |= search.counts
    return {**backend.facts(), **counts, "states_built": model.states_built}


def _first_regions(model: Model, period: int, survivors: Bools | None, bound_mw: float) -> list[Region]:
    graph, slot = model.grid.graph, model.slot(period)
    if survivors is None and not model.free.any():
        survivors = graph.built[None]
    if survivors is None:
        some = next(enumerate_trees(graph, model.study.switching.max_changes, FEW_TREES + 1))
        survivors = some if len(some) <= FEW_TREES else None
    return [Region(bound_mw)] if survivors is None else [Region(bound_mw, {slot: closed}) for closed in survivors]
