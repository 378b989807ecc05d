"""What a planner wants to know about a plan, as plain JSON values."""

from collections import defaultdict
from typing import TypedDict

import numpy as np

from hcopt.arrays import Ints
from hcopt.flow.tree import empty_tree
from hcopt.states.check import check
from hcopt.states.existing import GROWTH
from hcopt.states.judge import find_loud_zones, judge, make_probe
from hcopt.states.layout import NO_FAULT, NO_TIE, grow_state, list_restorations
from hcopt.states.limits import in_user_units, limit_name
from hcopt.states.operation import Operation, probe_of
from hcopt.states.system import System

_BINDS = -5e-4  # an excess: within 0.00005 p.u., or 0.05 % loading
_MOST_BINDING_CASES = 400


class LimitFinding(TypedDict):
    """One limit, in the state where it is worst. Values are in percent for a loading, else in per unit."""

    limit: str  # "high voltage", "low voltage" or "loading"
    element: str
    value: float
    allowed: float
    period: int
    time: str
    fault: str | None
    states: int  # in how many states it is so


class DarkLoad(TypedDict):
    fault: str
    buses: list[int]
    load_mw: float  # the most over the periods


class UnsolvedState(TypedDict):
    fault: str | None
    periods: list[int]


class Findings(TypedDict):
    binding: list[LimitFinding]  # one for each limit
    existing_violations: list[LimitFinding]  # as built, and tolerated: one for each limit and fault
    unsolved_as_built: list[UnsolvedState]
    dark_load: list[DarkLoad]


def find(system: System, operation: Operation, ties: Ints, threads: int | None = None) -> Findings:
    existing, unsolved = _existing(system)
    return Findings(
        binding=_binding(system, operation, ties, threads),
        existing_violations=existing,
        unsolved_as_built=unsolved,
        dark_load=_dark_load(system, operation, ties),
    )


def _finding(
    system: System, limit: int, period: int, fault: int, value: float, allowed: float, states: int
) -> LimitFinding:
    kind, element = limit_name(system.study.network, limit)
    return LimitFinding(
        limit=kind,
        element=element,
        value=round(in_user_units(kind, float(value)), 6),
        allowed=round(in_user_units(kind, float(allowed)), 6),
        period=period,
        time=system.study.horizon.labels[period],
        fault=None if fault == NO_FAULT else system.wiring.fault_name(fault),
        states=states,
    )


def _binding(system: System, operation: Operation, ties: Ints, threads: int | None) -> list[LimitFinding]:
    """The limits that are reached while the sun shines. A source's voltage is given, not reached."""
    excess = check(system, operation, _BINDS, ties, threads).excess
    excess[system.study.horizon.pv <= 0] = -np.inf
    closest = np.argsort(-excess, axis=None, kind="stable")[:_MOST_BINDING_CASES]
    closest = closest[excess.ravel()[closest] > _BINDS]
    if not len(closest):
        return []
    each, sources = system.cases_per_period, {source.node for source in system.study.network.sources}
    periods, place = np.unique(closest // each, return_inverse=True)
    cases = system.cases(periods)
    probe = probe_of(system, operation, cases, periods)
    for position in range(len(periods)):
        find_loud_zones(cases, probe, position)
    reached: dict[int, dict[int, tuple[float, float]]] = defaultdict(dict)  # limit: case: excess and ceiling
    for case, own_case in zip(closest.tolist(), (place * each + closest % each).tolist(), strict=True):
        judge(cases, probe, own_case, ties.ravel()[case], _BINDS)
        tolerated = dict(
            cases.allowances[cases.first_allowance[own_case] : cases.first_allowance[own_case + 1]].tolist()
        )
        for limit, terminal, position, over in np.sort(
            probe.readings[: probe.reading_count[0]], order="excess"
        ).tolist():
            if terminal >= 0 or probe.tree.steps[position]["node"] not in sources:
                reached[limit][case] = over, cases.ceiling[int(case % each > 0), limit] + tolerated.get(limit, 0.0)
    findings = []
    for limit, by_case in reached.items():
        case, (over, ceiling) = max(by_case.items(), key=lambda item: item[1])
        findings.append(
            (-over, _finding(system, limit, case // each, case % each - 1, ceiling + over, ceiling, len(by_case)))
        )
    return [finding for _, finding in sorted(findings, key=lambda item: item[0])]


def _existing(system: System) -> tuple[list[LimitFinding], list[UnsolvedState]]:
    each = system.cases_per_period
    worst: dict[tuple[int, int], tuple[float, int]] = {}  # by limit and fault: excess and period
    counts: dict[tuple[int, int], int] = defaultdict(int)
    unsolved: dict[int, list[int]] = defaultdict(list)
    for chunk in system.chunks():
        cases = system.chunk_cases(chunk)
        for case in np.flatnonzero(cases.unsolved).tolist():
            unsolved[case % each - 1].append(int(chunk[case // each]))
        of_case = np.repeat(np.arange(len(cases.unsolved)), np.diff(cases.first_allowance))
        order = np.argsort(-cases.allowances["excess"], kind="stable")
        order = order[cases.allowances["excess"][order] > GROWTH]
        keys = (cases.allowances["limit"] * each + of_case % each)[order]
        for key, first, count in zip(*np.unique(keys, return_index=True, return_counts=True), strict=True):
            found = float(cases.allowances["excess"][order[first]]) - GROWTH, int(chunk[of_case[order[first]] // each])
            at = int(key // each), int(key % each) - 1
            worst[at], counts[at] = max(worst.get(at, found), found, key=lambda pair: pair[0]), counts[at] + int(count)
    findings = []
    for (limit, fault), (excess, period) in sorted(worst.items(), key=lambda item: -item[1][0]):
        ceiling = system.ceiling[int(fault != NO_FAULT), limit]
        findings.append(_finding(system, limit, period, fault, ceiling + excess, ceiling, counts[limit, fault]))
    names = {fault: None if fault == NO_FAULT else system.wiring.fault_name(fault) for fault in unsolved}
    return findings, [UnsolvedState(fault=names[fault], periods=periods) for fault, periods in unsolved.items()]


def _dark_load(system: System, operation: Operation, ties: Ints) -> list[DarkLoad]:
    grid, network, horizon = system.grid, system.study.network, system.study.horizon
    probe = make_probe(system.cases(np.zeros(1, np.int64)), operation.topologies, np.zeros(1, np.int64))
    tree, injections = empty_tree(grid), network.injections
    is_load = np.array([not name.startswith(("sgen", "gen", "storage")) for name in injections.names], bool)
    dark_loads = []
    for fault in range(len(grid.faults)):
        dark, load_mw = np.zeros(network.node_count, bool), 0.0
        for slot in np.unique(operation.slot).tolist():
            list_restorations(grid, probe.layouts, slot, fault, probe.options)
            if len(set(grid.faults[fault]["edges"])) == 1 and probe.options[0] != NO_TIE:
                continue  # only a three-winding transformer can leave more parts than one tie can feed
            periods = np.flatnonzero(operation.slot == slot)
            for tie in np.unique(ties[periods, fault + 1]).tolist():
                probe.wanted[:] = True
                grow_state(grid, probe.layouts, slot, fault, tie, probe.wanted, tree)
                lost = is_load & (tree.position[injections.node] < 0)
                factors = horizon.factors[
                    np.ix_(periods[ties[periods, fault + 1] == tie], horizon.injection_column[lost])
                ]
                load_mw = max(load_mw, float((factors @ injections.demand_mva[lost].real).max()))
                dark |= tree.position < 0
        if buses := sorted(bus for node in np.flatnonzero(dark) for bus in network.node_buses[node]):
            dark_loads.append(DarkLoad(fault=system.wiring.fault_name(fault), buses=buses, load_mw=round(load_mw, 6)))
    return sorted(dark_loads, key=lambda dark_load: -dark_load["load_mw"])
