"""Which buses a set of open branches leaves fed, and what can feed the others."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order

from hcopt.numerics.arrays import Bools
from hcopt.study import NO_NODE, ROOT, PlanPeriod, Study
from hcopt.study.feeder_study import AnyStudy
from hcopt.verification.breach import Breach
from hcopt.verification.sections import Islands, Sections


class TopologyRules(ABC):
    """Of either kind of study. A topology is the set of all open branches, switchable or not."""

    study: AnyStudy
    built: frozenset[str]
    flaw: Callable[[frozenset[str]], str]  # why it is no topology of the study; empty if it is one

    def of(self, period: PlanPeriod) -> frozenset[str]:
        return frozenset(period.open) | (self.built - self.study.switching.branches)

    def breaches(self, index: int, period: PlanPeriod) -> Iterator[Breach]:
        if fixed := set(period.open) - self.study.switching.branches:
            yield Breach("topology", f"opens {listed(fixed)}, which cannot switch", index)
        elif flaw := self.flaw(self.of(period)):
            yield Breach("topology", flaw, index)
        else:
            for fault, wanted in self._wrong_restorations(period):
                yield Breach(
                    "restoration", f"closes {listed(period.ties(fault)) or 'nothing'}, but {wanted}", index, fault
                )

    @abstractmethod
    def _wrong_restorations(self, period: PlanPeriod) -> Iterable[tuple[str, str]]:
        """Each fault that is not restored as it must be, and what is wanted."""


class Topologies(TopologyRules):
    study: Study

    def __init__(self, study: Study) -> None:
        self.study, network = study, study.network
        self.built = frozenset(network.open_as_built)
        self._unfed = network.node_count  # one node for all that is not fed as built
        rows = [(-1, ROOT, source.node) for source in network.sources]
        branches = [(at, branch) for at, branch in enumerate(network.branches) if not branch.fuses]
        rows += [(at, section.from_node, section.to_node) for at, branch in branches for section in branch.sections]
        table, busbar = np.array(rows), np.array(network.busbar)  # closed couplers fuse, switch sections or not
        self._branch = table[:, 0]
        self._ends = np.sort(np.where(table[:, 1:] == NO_NODE, self._unfed, busbar[table[:, 1:]]), axis=1)
        self._has_bus = np.array([*map(bool, network.node_buses), False])
        self._has_bus[:-1] &= busbar == np.arange(network.node_count)
        parallel: dict[tuple[int, int], set[str]] = {}
        for position, start, end in zip(self._branch, *self._ends.T, strict=True):
            if position >= 0 and end != self._unfed and network.branches[position].closed:
                parallel.setdefault((start, end), set()).add(network.branches[position].name)
        self._parallel = [names for names in parallel.values() if len(names) > 1]
        # A line beside a closed coupler, or to a bus that is out of service, ends at a node that has no bus.
        dead_end = (
            (self._ends[:, 0] != ROOT) & (self._ends[:, 1] != self._unfed) & ~self._has_bus[self._ends].all(axis=1)
        )
        self._stay_closed = {network.branches[position].name for position in self._branch[dead_end]}
        self._sections = Sections(study) if study.faults.isolation == "switches" else None
        self.flaw, self.restorations, self.islands = cache(self._flaw), cache(self._restorations), cache(self._islands)

    def _wrong_restorations(self, period: PlanPeriod) -> Iterator[tuple[str, str]]:
        for fault, islands in self.islands(self.of(period)).items():
            if not islands.is_restored_by(period.ties(fault)):
                yield fault, _wanted(islands)

    def _islands(self, opened: frozenset[str]) -> Mapping[str, Islands]:
        """For each fault that can happen in a tree, what ties can feed again."""
        if self._sections:
            names = (branch.name for branch in self.study.network.branches)
            faults = self.study.faults.branches - opened
            return self._sections.islands(opened, [name for name in names if name in faults])
        return {
            fault: Islands(int(bool(ties)), tuple((tie, 0, 1) for tie in ties))
            for fault, ties in self.restorations(opened).items()
        }

    def _flaw(self, opened: frozenset[str]) -> str:
        """Why this is not a tree over the buses that are fed as built; empty if it is."""
        if staying := self._stay_closed & opened:
            return f"opens {listed(staying)}, which stays closed: it is bypassed, or leads to a bus that is not fed"
        for names in self._parallel:
            if names & opened and names - opened:
                return f"{listed(names)} are parallel, and must switch as one"
        closed = self._closed(opened)
        part = connected_components(self._links(closed), directed=False)[1]
        fed = part == part[ROOT]
        if fed[self._unfed]:
            return "closes a branch to a bus that is not fed as built"
        if len(dark := np.flatnonzero(self._has_bus & ~fed)):
            more = f" and {len(dark) - 1} more" if len(dark) > 1 else ""
            return f"leaves bus {self.study.network.node_buses[dark[0]][0]}{more} unfed"
        if len(np.unique(self._ends[closed & fed[self._ends[:, 0]]], axis=0)) >= fed.sum():
            return "is not radial: the closed branches form a loop, or join two sources"
        return ""

    def _restorations(self, opened: frozenset[str]) -> Mapping[str, tuple[str, ...]]:
        """For each faulted branch that goes out alone, the open switchable ones that feed some of what it cuts off."""
        branches, closed = self.study.network.branches, self._closed(opened)
        order, parent = depth_first_order(self._links(closed), ROOT, directed=False)
        rank, size = np.full(len(parent), -1), np.ones(len(parent), int)
        rank[order] = np.arange(len(order))  # a node and all below it have consecutive ranks
        for node in order[:0:-1]:
            size[parent[node]] += size[node]
        fed = (rank[self._ends] >= 0).all(axis=1)
        lower = order[rank[self._ends[closed & fed]].max(axis=1)]
        feeders = np.bincount(lower, minlength=len(parent))
        cut_off = defaultdict(list)
        for position, node in zip(self._branch[closed & fed], lower, strict=True):
            if position >= 0 and feeders[node] == 1 and branches[position].circuits == 1:
                cut_off[position].append(node)
        spare = ~closed & fed & ~self._closed(self.study.switching.branches)
        ties, tie_ranks = self._branch[spare], rank[self._ends[spare]]
        found = {}
        for position, branch in enumerate(branches):
            if branch.name in self.study.faults.branches and branch.name not in opened:
                dark = np.zeros(tie_ranks.shape, bool)
                for node in cut_off[position]:
                    dark |= (rank[node] <= tie_ranks) & (tie_ranks < rank[node] + size[node])
                found[branch.name] = tuple(branches[tie].name for tie in ties[dark[:, 0] != dark[:, 1]])
        return found

    def _closed(self, opened: frozenset[str]) -> Bools:
        return ~np.isin(self._branch, [self.study.network.branch_position[name] for name in opened])

    def _links(self, closed: Bools) -> sparse.csr_array:
        return sparse.csr_array((np.ones(closed.sum()), tuple(self._ends[closed].T)), shape=(self._unfed + 1,) * 2)


def _wanted(islands: Islands) -> str:
    ties = listed(name for name, _, _ in islands.ties)
    if islands.cut_off > 1:
        example = listed(next(islands.restorations()))
        return f"must close {islands.cut_off} of {ties} that feed all with no loop, such as {example}"
    return f"must close one of {ties}" if ties else "no branch is to be closed"


def listed(names: Iterable[str]) -> str:
    return ", ".join(sorted(names, key=lambda name: (name.split()[0], len(name), name)))
