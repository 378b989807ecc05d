"""What each fault of a feeder takes out, and which ties can restore it."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hcopt.errors import refusal
from hcopt.flow.phases.model import PhaseFlow, Switches
from hcopt.numerics.arrays import Bools
from hcopt.study.feeder import GROUND
from hcopt.study.feeder_study import FeederStudy
from hcopt.study.grouping import groups

NORMAL = -1
"""In place of an outage's number."""

Opened = frozenset[int]
"""A topology: the branches that are open."""
Ties = tuple[int, ...]

_MOST_TIE_SETS = 2000


class FeederOutage(NamedTuple):
    faults: tuple[int, ...]  # the branches whose fault it is
    branches: tuple[int, ...]  # all that open; none of them can be a tie
    hanging: tuple[tuple[int, int], ...] = ()  # of those, the sound ones, each with the terminal that stays closed
    buses: frozenset[int] = frozenset()  # of its section


class FeederState(NamedTuple):
    opened: Opened
    outage: int = NORMAL
    ties: Ties = ()


def feeder_outages(study: FeederStudy) -> list[FeederOutage]:
    """Faults in one switch section share an outage."""
    branches = study.network.branches
    faults = sorted(study.network.branch_position[name] for name in study.faults.branches)
    if study.faults.isolation == "branch":
        return [FeederOutage((fault,), (fault,)) for fault in faults]
    parts = [branch.has_switch or branch.name in study.switching.branches for branch in branches]
    joints = ((each.buses[0], bus) for each, own in zip(branches, parts, strict=True) if not own for bus in each.buses)
    section_of, faults_in = groups(range(len(study.network.buses)), joints), defaultdict(list)
    at_bus = defaultdict(list)
    for position, branch in enumerate(branches):
        for bus in branch.buses:
            at_bus[bus].append(position)
    for fault in faults:
        faults_in[fault if parts[fault] else section_of[branches[fault].buses[0]]].append(fault)
    outages = []
    for section, own in faults_in.items():
        if isinstance(section, int):
            outages.append(FeederOutage((section,), (section,)))
            continue
        touching = sorted({position for bus in section for position in at_bus[bus]})
        outside = ((at, end) for at in touching for end, bus in enumerate(branches[at].buses) if bus not in section)
        outages.append(FeederOutage(tuple(own), tuple(touching), tuple(dict(outside).items()), section))
    return outages


def may_hang(study: FeederStudy, outages: list[FeederOutage]) -> list[tuple[int, int]]:
    """The branches that some state has closed at one terminal only, each with that terminal."""
    as_built = [(at, each.hangs_from) for at, each in enumerate(study.network.branches) if each.hangs_from is not None]
    return as_built + [end for outage in outages for end in outage.hanging]


class FeederSwitching:
    """The states of a feeder's switches."""

    def __init__(self, study: FeederStudy, outages: list[FeederOutage], flow: PhaseFlow) -> None:
        self.study, self.outages, self.flow = study, outages, flow
        feeder, wiring = study.network, flow.wiring
        self.built: Opened = frozenset(map(feeder.branch_position.__getitem__, feeder.open_as_built))
        self.fed_as_built = flow.fed_rows(self.switches(FeederState(self.built)).closed)
        switchable = (feeder.branch_position[name] for name in study.switching.branches)
        self._tie_ends = {
            at: [wiring.row[[n for n in end if n != GROUND and feeder.is_phase[n]]] for end in branch.nodes.tolist()]
            for at in switchable
            if feeder.bus_pairs(branch := feeder.branches[at]) and feeder.joins_fed_phases(branch)
        }
        self._beside = defaultdict(list)
        for position, branch in enumerate(feeder.branches):
            self._beside[frozenset(branch.buses)].append(position)

    def switches(self, state: FeederState) -> Switches:
        branches, outage = self.study.network.branches, self.outage(state.outage)
        closed = np.ones(len(branches), bool)
        closed[[*state.opened.difference(state.ties), *outage.branches]] = False
        as_in_file = (state.opened & self.built).difference(state.ties, outage.branches)
        hanging = [(at, end) for at in as_in_file if (end := branches[at].hangs_from) is not None]
        hanging += [
            (at, end)
            for at, end in outage.hanging
            if at not in state.opened or (at in self.built and branches[at].hangs_from == end)
        ]
        return Switches(closed, tuple(hanging))

    def outage(self, number: int) -> FeederOutage:
        return FeederOutage((), ()) if number == NORMAL else self.outages[number]

    def outages_in(self, opened: Opened) -> list[int]:
        """`NORMAL`, and those of which some branch is closed, and so can fault."""
        return [NORMAL, *(at for at, outage in enumerate(self.outages) if not opened.issuperset(outage.faults))]

    def fault_names(self, number: int, opened: Opened) -> list[str]:
        return [self.study.network.branches[at].name for at in self.outage(number).faults if at not in opened]

    def fault_name(self, number: int, opened: Opened = frozenset()) -> str | None:
        return next(iter(self.fault_names(number, opened)), None)

    def feeds_every_phase(self, opened: Opened) -> bool:
        return bool((self.flow.fed_rows(self.switches(FeederState(opened)).closed) == self.fed_as_built).all())

    def restorations(self, opened: Opened, number: int) -> list[Ties]:
        """Each set of ties that feeds all that can be fed, with no loop; only the empty one if nothing can."""
        ties = sorted(opened.intersection(self._tie_ends).difference(self.outage(number).branches))
        if number == NORMAL or not ties:
            return [()]
        closed = self.switches(FeederState(opened, number)).closed
        fed_by: dict[Ties, Bools] = {(): self.flow.fed_rows(closed)}
        pending: list[Ties] = [()]
        while pending:
            before = pending.pop()
            now = closed.copy()
            now[[*before]] = True
            for tie in ties:
                more = tuple(sorted((*before, tie)))
                if more not in fed_by and (fed := self._fed_through(tie, now, fed_by[before])) is not None:
                    fed_by[more] = fed
                    pending.append(more)
            if len(fed_by) > _MOST_TIE_SETS:
                message = f"the section of {self.fault_name(number)} has too many ways to be restored"
                raise refusal(self.study.name, "faults.isolation", f"{message}; let fewer branches switch")
        most = max(fed.sum() for fed in fed_by.values())
        return sorted(own for own, fed in fed_by.items() if fed.sum() == most)

    def _fed_through(self, tie: int, closed: Bools, fed: Bools) -> Bools | None:
        """None unless the tie feeds something, closes no loop, and leaves no bus that it reaches short of a phase."""
        near, far = (bool(fed[end].all()) for end in self._tie_ends[tie])
        if near == far:
            return None
        buses, row_bus = self.study.network.branches[tie].buses, self.flow.wiring.row_bus
        if fed[:-1][row_bus == buses[near]].any() and not closed[self._beside[frozenset(buses)]].any():
            return None
        closed = closed.copy()
        closed[tie] = True
        after = self.flow.fed_rows(closed)
        is_short = np.zeros(len(self.study.network.buses), bool)
        is_short[row_bus[(self.fed_as_built & ~after)[:-1]]] = True
        return None if is_short[row_bus[(after & ~fed)[:-1]]].any() else after
