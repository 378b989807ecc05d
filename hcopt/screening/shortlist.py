"""The few sites, out of very many, on which topologies are compared.

Most sites get nothing or next to nothing, yet each brings limits that bind. Neighbours can stand in for one another,
so a search needs only some. Every plan is then spread over all of them.
"""

import math
from dataclasses import replace

import numpy as np

from hcopt.allocation.evaluator import USUAL_SITES, Allocation, Evaluator
from hcopt.allocation.multistart import subproblems_of
from hcopt.allocation.resources import Resources
from hcopt.allocation.subproblem import Subproblem
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.states.check import check_cases
from hcopt.states.layout import Layouts

_FEW_IN_A_ZONE = 6
_SUBSTANTIAL = 0.05  # of the largest plant in the zone


def shortlist(resources: Resources, layouts: Layouts, capacity_mw: Floats) -> Bools:
    """The strongest of each run of neighbours in each zone, and the sites that matter to these capacities."""
    nodes, caps_mw = resources.system.site_nodes, resources.caps_mw
    if len(nodes) <= USUAL_SITES:
        return np.ones(len(nodes), bool)
    strength_mw, chosen = resources.steps_mw, capacity_mw >= 0.99 * caps_mw
    for zone, enter in zip(layouts.zone, layouts.enter, strict=True):
        for sites in _by_zone(zone[nodes], enter[nodes]):
            runs = min(len(sites), max(_FEW_IN_A_ZONE, math.ceil(math.sqrt(len(sites)))))
            for run in np.array_split(sites, runs):
                chosen[run[np.lexsort((resources.scales_mw[run], strength_mw[run]))[-1]]] = True
            chosen[sites] |= capacity_mw[sites] > _SUBSTANTIAL * capacity_mw[sites].max()
    return chosen


def spread(evaluator: Evaluator, allocation: Allocation) -> Allocation:
    """Let all the evaluator's sites share in an allocation that holds. If stopped, it gives what it has so far."""
    subproblems: list[Subproblem | None] = [*subproblems_of(evaluator, allocation)]
    for subproblem in subproblems or [None]:
        cutoff = allocation.score + 1e-7
        found = evaluator.evaluate(
            allocation.topologies, allocation.outcome, cutoff, 0, has_held=True, within=subproblem
        )
        allocation = found or allocation
    return replace(allocation, subproblem=None)


def fill(evaluator: Evaluator, topologies: Bools) -> Allocation | None:
    """A first allocation for a large network, zone by zone from rest, so that it can be stopped at any time."""
    outcome = evaluator.fresh_outcome()
    found = Allocation(topologies, 0.0, outcome, complete=False)
    if not (subproblems := subproblems_of(evaluator, found)):
        return None
    if not (at_rest := check_cases(evaluator.cases, evaluator.space_at(found))).holds:
        return None
    outcome.tie[:] = at_rest.tie.ravel()
    for subproblem in subproblems:
        found = evaluator.evaluate(topologies, found.outcome, found.score, 1, has_held=True, within=subproblem) or found
    return replace(found, subproblem=None) if found.score > 0 else None


def _by_zone(zone: Ints, position: Ints) -> list[Ints]:
    """Each zone's sites, in depth-first order."""
    order = np.lexsort((position, zone))
    return np.split(order, np.flatnonzero(np.diff(zone[order])) + 1)
