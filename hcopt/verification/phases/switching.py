"""A feeder's topologies, what each fault takes out, and which ties restore it."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import networkx as nx
import numpy as np

from hcopt.errors import refusal
from hcopt.numerics.arrays import Bools
from hcopt.study import PlanPeriod
from hcopt.study.feeder_study import FeederStudy
from hcopt.verification.phases.stage import OpenEnds
from hcopt.verification.phases.supply import Supply
from hcopt.verification.phases.wires import Wires
from hcopt.verification.topology import TopologyRules, listed

Names = frozenset[str]
"""Of branches. A topology is all that are open, switchable or not."""

_MOST_TIE_SETS = 20_000
_MOST_OPTIONS_NAMED = 6


class Isolation(NamedTuple):
    """What is opened to clear a fault."""

    ends: OpenEnds = frozenset()
    buses: frozenset[str] = frozenset()  # of its switch section


class FeederTopologies(TopologyRules):
    study: FeederStudy

    def __init__(self, study: FeederStudy, wires: Wires) -> None:
        self.study, self.wires, self.supply = study, wires, Supply(wires)
        self.position = {branch.name: at for at, branch in enumerate(wires.branches)}
        self.built = frozenset(branch.name for branch in wires.branches if branch.open_ends)
        self.fed_as_built = self.supply.fed(self._positions(self.built))
        self._ties = {name for name in study.switching.branches if self._joins_fed_phases(name)}
        self._isolations = self._find_isolations()
        self.flaw, self.restorations = cache(self._flaw), cache(self._restorations)
        self._known_wrong = cache(self._find_wrong)

    def faults(self, opened: Names) -> dict[str, Isolation]:
        """Those that can happen, in the order of the branches."""
        return {fault: isolation for fault, isolation in self._isolations.items() if fault not in opened}

    def state(self, opened: Names, isolation: Isolation, ties: Names) -> tuple[OpenEnds, Bools]:
        """The terminals that are open, and the nodes that are fed. What the file opens stays as the file has it."""
        ends = set(isolation.ends)
        for at in self._positions(opened - ties):
            branch = self.wires.branches[at]
            ends.update((at, end) for end in branch.open_ends or range(len(branch.buses)))
        return frozenset(ends), self.supply.fed({at for at, _ in ends}, isolation.buses)

    def _positions(self, names: Names) -> set[int]:
        return {self.position[name] for name in names}

    def _joins_fed_phases(self, name: str) -> bool:
        return all(self.fed_as_built[end].all() for end in self.supply.phase_ends[self.position[name]])

    def _find_isolations(self) -> dict[str, Isolation]:
        study, branches = self.study, self.wires.branches
        joined, ends_at = nx.Graph(), defaultdict(list)
        alone = {each.name for each in branches if each.has_switch} | self.built | study.switching.branches
        for at, branch in enumerate(branches if study.faults.isolation == "switches" else ()):
            for end, bus in enumerate(branch.buses):
                ends_at[bus].append((at, end))
            if branch.name not in alone:
                nx.add_path(joined, branch.buses)
        section_of: dict[str, Isolation] = {}
        for buses in nx.connected_components(joined):
            section = Isolation(frozenset(end for bus in buses for end in ends_at[bus]), frozenset(buses))
            section_of |= dict.fromkeys(buses, section)
        return {
            branch.name: section_of[branch.buses[0]]
            if section_of and branch.name not in alone
            else Isolation(frozenset((at, end) for end in range(len(branch.buses))))
            for at, branch in enumerate(branches)
            if branch.name in study.faults.branches
        }

    def _flaw(self, opened: Names) -> str:
        """Why this is no topology of the feeder; empty if it is one."""
        supply, out, built = self.supply, self._positions(opened), self._positions(self.built)
        if no_ties := self.built - opened - self._ties:
            return f"closes {listed(no_ties)}, which is no tie: it names a phase that is not fed as built"
        if dark := np.flatnonzero(self.fed_as_built & ~supply.fed(out)).tolist():
            more = f" and {len(dark) - 1} more" if len(dark) > 1 else ""
            return f"leaves phase {self.wires.node_names[dark[0]]}{more} unfed"
        loops, closed = supply.loops(built), supply.edges[~np.isin(supply.edges[:, 0], [*built])]
        for name in sorted(opened - self.built):
            if supply.loops(built | {self.position[name]}) < loops:
                return f"opens {name}, which lies on a loop that is closed as built, and stays closed"
            for ends in closed[closed[:, 0] == self.position[name], 1:]:
                beside = {self.wires.branches[at].name for at in closed[(closed[:, 1:] == ends).all(axis=1), 0]}
                if beside - opened:
                    return f"{listed(beside)} are parallel, and must switch as one"
        if supply.loops(out) > loops:
            return "is not radial: the closed branches form a loop, or join two sources"
        return ""

    def _wrong_restorations(self, period: PlanPeriod) -> list[tuple[str, str]]:
        given = frozenset((fault, frozenset(period.ties(fault))) for fault in period.restorations)
        return self._known_wrong(self.of(period), given)

    def _find_wrong(self, opened: Names, given: frozenset[tuple[str, Names]]) -> list[tuple[str, str]]:
        ties_of = dict(given)
        options = {fault: self.restorations(opened, isolation) for fault, isolation in self.faults(opened).items()}
        return [(fault, _wanted(own)) for fault, own in options.items() if ties_of.get(fault, frozenset()) not in own]

    def _restorations(self, opened: Names, isolation: Isolation) -> list[Names]:
        """Each set of ties that may be closed; only the empty one if none can feed anything."""
        touched = {self.wires.branches[at].name for at, _ in isolation.ends}
        nothing: Names = frozenset()
        if not (ties := sorted((opened & self._ties) - touched)):
            return [nothing]
        out = self._positions(opened | touched)
        if self.study.faults.isolation == "branch":
            steps = self._steps(ties, out, isolation, self.supply.fed(out))
            return [frozenset([tie]) for tie, is_fed in steps if (is_fed == self.fed_as_built).all()] or [nothing]
        pending, seen, complete = [(nothing, self.supply.fed(out, isolation.buses))], {nothing}, []
        while pending:
            closed, is_fed = pending.pop()
            further = list(self._steps(ties, out - self._positions(closed), isolation, is_fed))
            complete += [] if further else [closed]
            pending += [(closed | {tie}, after) for tie, after in further if closed | {tie} not in seen]
            seen.update(closed | {tie} for tie, _ in further)
            if len(seen) > _MOST_TIE_SETS:
                message = f"the section of bus {min(isolation.buses)} has too many ways to be restored"
                raise refusal(self.study.name, "faults.isolation", f"{message}; let fewer branches switch")
        return sorted(complete, key=sorted)

    def _steps(
        self, ties: list[str], out: set[int], isolation: Isolation, is_fed: Bools
    ) -> Iterator[tuple[str, Bools]]:
        """Each tie that feeds something, with no loop and no bus that it reaches short of a phase, and what is fed."""
        supply = self.supply
        for tie in ties:
            at = self.position[tie]
            if sum(is_fed[end].all() for end in supply.phase_ends[at]) != 1:
                continue
            after = supply.fed(out - {at}, isolation.buses)
            is_short = np.isin(supply.node_bus[after & ~is_fed], supply.node_bus[self.fed_as_built & ~after])
            if len(is_short) and not is_short.any() and supply.loops(out - {at}) == supply.loops(out):
                yield tie, after


def _wanted(options: list[Names]) -> str:
    if not options[0]:
        return "no branch is to be closed"
    if all(len(ties) == 1 for ties in options):
        return f"must close one of {listed(frozenset().union(*options))}"
    sets = "; or ".join(map(listed, options[:_MOST_OPTIONS_NAMED]))
    return f"must close ties that feed all that can be fed, with no loop, such as {sets}"
