"""The topologies of a feeder, as the spanning trees of what its switches join."""

from collections import defaultdict

import numpy as np

from hcopt.numerics.arrays import Bools
from hcopt.readers.feeders.branches import branches_on_loops
from hcopt.states.phases.compiled import CompiledFeeder
from hcopt.states.phases.outages import Opened
from hcopt.study import Plan
from hcopt.study.grouping import groups
from hcopt.trees import count_trees, enumerate_trees, make_graph

_MOST_TRIED = 20_000


class FeederTrees:
    """Branches between the same two buses switch as one. A tree need not feed every phase."""

    def __init__(self, system: CompiledFeeder) -> None:
        self.switching, feeder = system.switching, system.study.network
        movable = system.study.switching.branches.difference(branches_on_loops(feeder))
        closed, ties = defaultdict(list), defaultdict(list)
        for position, branch in enumerate(feeder.branches):
            for pair in feeder.bus_pairs(branch) if all(feeder.buses[bus].is_fed for bus in branch.buses) else ():
                if branch.closed:
                    closed[pair].append(position)
                elif branch.name in movable and feeder.is_tie(branch):
                    ties[pair].append(position)
        edges = {pair: own for pair, own in closed.items() if all(feeder.branches[at].name in movable for at in own)}
        joined, root = groups(range(len(feeder.buses)), closed.keys() - edges.keys()), min(feeder.source_buses)
        edges |= {pair: own for pair, own in ties.items() if pair not in closed}
        node = {joined[root]: 0}
        ends = [[node.setdefault(joined[bus], len(node)) for bus in pair] for pair in edges]
        self.branches = list(edges.values())
        self.graph = make_graph(
            len(node),
            np.array(ends, np.int64).reshape(-1, 2),
            np.array([pair in closed for pair in edges], bool),
            np.ones(len(edges), bool),
            np.array(list(map(len, self.branches)), np.int64),
        )

    def opened(self, closed: Bools) -> Opened:
        moved = (at for edge in np.flatnonzero(closed != self.graph.built) for at in self.branches[edge])
        return self.switching.built.symmetric_difference(moved)

    def closed(self, opened: Opened) -> Bools:
        return np.array([own[0] not in opened for own in self.branches], bool)

    def why_not(self, plan: Plan, opened: Opened) -> str:
        """Why a plan, whose first period has these branches open, has no topology of this study; or nothing."""
        closed = self.closed(opened)
        if len({frozenset(period.open) for period in plan.periods}) > 1:
            return "a three-phase study has one topology for all its periods"
        if self.opened(closed) != opened:
            return "it moves a branch that cannot switch, or only some of those that switch as one"
        if closed.sum() != self.graph.built.sum() or not self.switching.feeds_every_phase(opened):
            return "its closed branches do not feed every phase with no loop"
        return ""

    def count(self) -> tuple[int, bool]:
        """Those that feed every phase; or, with False, all trees, where they are too many to try."""
        if (trees := count_trees(self.graph)) == 1 or trees > _MOST_TRIED:
            return trees, trees == 1
        every = (closed for batch in enumerate_trees(self.graph) for closed in batch)
        return sum(self.switching.feeds_every_phase(self.opened(closed)) for closed in every), True
