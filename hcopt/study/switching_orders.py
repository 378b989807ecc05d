"""The switches that carry out a plan, by the names that they have in the network's file."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import TypedDict

from hcopt.study.outages import IsolatedSection, find_outages
from hcopt.study.plan import Plan
from hcopt.study.study import Study


class SwitchingOrder(TypedDict):
    """What to operate after any of some faults, which lie in one section."""

    faults: list[str]
    open: list[str]  # those that isolate the section, and are not open already
    close: list[str]
    ties: list[str]
    periods: list[list[int]]  # the first and the last of each run


def switch_details(study: Study, plan: Plan) -> dict[str, object]:
    """For the details of a plan; nothing unless the study has switch sections."""
    if study.faults.isolation != "switches":
        return {}
    return {"switches": moved_switches(study, plan), "switching_orders": switching_orders(study, plan)}


def moved_switches(study: Study, plan: Plan) -> dict[str, list[str]]:
    """By each branch that the plan ever has otherwise than as built, the switches that do that."""
    network, gear = study.network, study.network.switchgear
    built = study.switching.branches.intersection(network.open_as_built)
    moved = {name for opened in {period.open for period in plan.periods} for name in built.symmetric_difference(opened)}
    names = (branch.name for branch in network.branches if branch.name in moved)
    return {name: list(map(str, gear.closing(name))) for name in names} if gear else {}


def switching_orders(study: Study, plan: Plan) -> list[SwitchingOrder]:
    """In the order of the network's branches. There are none unless the study has switch sections."""
    network, gear = study.network, study.network.switchgear
    if gear is None or study.faults.isolation != "switches":
        return []
    isolations, first = _Isolations(study), 0
    runs: dict[tuple[tuple[str, ...], ...], list[list[int]]] = defaultdict(list)
    for _, alike in itertools.groupby(plan.periods, lambda period: (period.open, period.restorations)):
        period, *later = alike
        for faults, opens in isolations.in_topology(period.open):
            by_ties = defaultdict(list)  # a plan from elsewhere may restore one section in several ways
            for fault in faults:
                by_ties[period.ties(fault)].append(fault)
            for ties, own in by_ties.items():
                earlier = runs[tuple(own), opens, ties]
                start = earlier.pop()[0] if earlier and earlier[-1][1] == first - 1 else first
                earlier.append([start, first + len(later)])
        first += 1 + len(later)
    closing = functools.cache(lambda tie: list(map(str, gear.closing(tie))) or [tie])
    orders = (
        SwitchingOrder(
            faults=list(faults),
            open=list(opens),
            close=[switch for tie in ties for switch in closing(tie)],
            ties=list(ties),
            periods=periods,
        )
        for (faults, opens, ties), periods in runs.items()
    )
    return sorted(orders, key=lambda order: network.branch_position[order["faults"][0]])


class _Isolations:
    def __init__(self, study: Study) -> None:
        assert study.network.switchgear is not None
        self.network, self.gear, self.switchable = study.network, study.network.switchgear, study.switching.branches
        self.built, self.outages = frozenset(self.network.open_as_built), find_outages(study)
        self.in_topology = functools.cache(self._in_topology)

    def _in_topology(self, open_names: tuple[str, ...]) -> list[tuple[list[str], tuple[str, ...]]]:
        """For each section in which a closed branch can fault: those branches, and what isolates it."""
        opened, sections = (self.built - self.switchable).union(open_names), defaultdict(list)
        for branch in self.network.branches:
            if branch.name in self.outages and branch.name not in opened:
                sections[id(self.outages[branch.name])].append(branch.name)
        return [(faults, tuple(self._isolating(self.outages[faults[0]], opened))) for faults in sections.values()]

    def _isolating(self, outage: IsolatedSection, opened: frozenset[str]) -> Iterator[str]:
        for switch in outage.switches:
            if switch.branch not in opened and (switch.closed or switch.branch in self.built):
                yield str(switch)
        # A switchable branch with no switch in the file counts as having one at each end.
        for name in dict.fromkeys([*outage.branches, *(end.branch for end in outage.open_ends)]):
            at = self.network.branch_position[name]
            if name in self.switchable and name not in opened and not self.network.branches[at].has_switch:
                ends = (bus for bus in self.gear.branch_buses[at] if bus in outage.buses or not outage.buses)
                yield from (f"{name} at bus {bus}" for bus in ends)
        yield from (f"the source at bus {bus}" for bus in outage.buses if bus in self.gear.source_buses)
