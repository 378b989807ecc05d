"""The part of a large network in which a change is worth answering.

A change is felt in its own zones, and after a fault in those that a tie joins to them. The controls further out keep
their values, so an evaluation costs what these few zones cost. Every state that it can alter is still evaluated.
"""

from dataclasses import dataclass

import numpy as np

from hcopt.allocation.allocate import Outcome, binding_rows
from hcopt.flow.grid import Grid
from hcopt.numerics.arrays import Bools, Ints
from hcopt.states.contingencies import outages_on, restorations_on
from hcopt.states.layout import Layouts

_MOST_NODES = 700


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Whole zones in every slot, as masks of the nodes. Sources belong to neither."""

    grid: Grid
    core: Bools  # where the change is
    nodes: Bools  # the core, and its neighbours unless they are too large

    @classmethod
    def around(cls, grid: Grid, layouts: Layouts, topologies: Bools, seeds: Ints) -> "Subproblem":
        """The subproblem around the nodes `seeds`, for `layouts` of `topologies`."""
        core = _whole_zones(layouts, seeds)
        edges = grid.ties["edge"]
        ends = grid.graph.ends[edges[~topologies[:, edges].all(axis=0)]]
        reached = ends[core[ends].any(axis=1)].ravel()
        nodes = _whole_zones(layouts, np.concatenate([seeds, reached]))
        return cls(grid, core, nodes if nodes.sum() <= _MOST_NODES else core)

    @property
    def is_small(self) -> bool:
        return bool(self.nodes.mean() <= 0.5)

    def put_the_rest_to_sleep(self, layouts: Layouts, start: Outcome, asleep: Bools) -> None:
        """Mark the other zones, and in `asleep` the cases that the start restores without touching this subproblem."""
        layouts.awake[:, 1:] = False
        for awake, zone in zip(layouts.awake, layouts.zone, strict=True):
            awake[zone[self.nodes]] = True
        tie_touches = restorations_on(self.grid, self.grid.graph.edges_at(self.nodes), start.tie)
        asleep[:] = ~self._faults_in(self.nodes, len(asleep)) & ~tie_touches
        asleep[:: len(self.grid.faults) + 1] = False

    def widen(self, start: Outcome, found: Outcome) -> Outcome:
        """What was found in the subproblem, with the start's binding rows outside it."""
        new, old, rows = binding_rows(found), binding_rows(start), np.zeros_like(start.rows)
        as_before = (found.tie == start.tie) & ~self._faults_in(self.core, len(start.tie))
        renewed = np.isin(old[["case", "limit"]], new[["case", "limit"]])
        kept = np.concatenate([new, old[~self.nodes[old["node"]] & as_before[old["case"]] & ~renewed]])[: len(rows) - 1]
        rows[: len(kept)] = kept
        dual = np.bincount(kept["case"], kept["dual"], len(start.dual)).astype(float)
        return found._replace(dual=dual, rows=rows)

    def _faults_in(self, nodes: Bools, case_count: int) -> Bools:
        """For each case, whether its fault is among these nodes."""
        inside = outages_on(self.grid, self.grid.graph.edges_at(nodes))
        return np.resize(np.append(False, inside), case_count)


def _whole_zones(layouts: Layouts, seeds: Ints) -> Bools:
    """The fewest nodes that hold `seeds` and are whole zones in every slot."""
    nodes = np.zeros(layouts.zone.shape[1], bool)
    nodes[seeds] = True
    while True:
        before = nodes
        for zone in layouts.zone:
            chosen = np.zeros(len(zone), bool)
            chosen[zone[nodes]], chosen[0] = True, False
            nodes = chosen[zone]
        if np.array_equal(nodes, before):
            return nodes
