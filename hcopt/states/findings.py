"""What a planner wants to know about a plan, as plain JSON values."""

from collections import defaultdict
from typing import TypedDict

import numpy as np

from hcopt.flow.grid import NO_FAULT, fault_edges
from hcopt.flow.tree import empty_tree
from hcopt.numerics.arrays import Ints, record
from hcopt.states.check import check
from hcopt.states.compiled import CompiledStudy
from hcopt.states.contingencies import grow_state
from hcopt.states.criteria import limit_weights
from hcopt.states.evaluation import evaluate, find_violated_zones
from hcopt.states.existing import GROWTH
from hcopt.states.layout import NO_TIE, make_layouts
from hcopt.states.limits import KINDS
from hcopt.states.operation import Operation, space_of
from hcopt.states.unrated import unrated_in_plan
from hcopt.study.network import BusLabel

BINDS = -5e-4  # a violation: within 0.00005 p.u., or 0.05 % loading
MOST_BINDING_CASES = 400
MOST_EXISTING = 5000  # a large network can have a million: each low bus after each fault

_VIOLATION = record(limit="i8", column="i8", violation="f8", period="i8", states="i8")


class LimitFinding(TypedDict):
    """One limit, in the state where it is worst. Values are in p.u. for a voltage, MW for an export, else percent."""

    limit: str  # "high voltage", "low voltage", "loading", "export", "voltage change" or "voltage unbalance"
    element: str
    value: float
    allowed: float
    period: int
    time: str
    fault: str | None
    states: int  # in how many states it is so


class ExistingViolation(LimitFinding):
    elements: int  # the buses or branches that break this kind of limit with this fault


class UnsuppliedLoad(TypedDict):
    fault: str
    buses: list[BusLabel]
    load_mw: float  # the most over the periods


class UnsolvedState(TypedDict):
    fault: str | None
    periods: list[int]


class AsBuilt(TypedDict):
    existing_violations: list[ExistingViolation]  # tolerated: one for each limit and fault, worst first
    existing_violation_count: int  # listed or not
    unsolved_as_built: list[UnsolvedState]


class PlanFindings(AsBuilt):
    binding: list[LimitFinding]  # one for each limit
    dark_load: list[UnsuppliedLoad]
    unrated: list[str]  # branches that carry new PV


def find(system: CompiledStudy, operation: Operation, ties: Ints, threads: int | None = None) -> PlanFindings:
    return PlanFindings(
        binding=_binding(system, operation, ties, threads),
        **find_as_built(system),
        dark_load=_unsupplied_load(system, operation, ties),
        unrated=unrated_in_plan(system, operation, ties),
    )


def _finding(
    system: CompiledStudy, limit: int, period: int, fault: str | None, value: float, allowed: float, states: int
) -> LimitFinding:
    (kind, element), scale = system.limit_name(limit), system.limit_scale(limit)
    return LimitFinding(
        limit=kind,
        element=element,
        value=round(float(value) / scale, 6),
        allowed=round(float(allowed) / scale, 6),
        period=period,
        time=system.study.horizon.labels[period],
        fault=fault,
        states=states,
    )


def _binding(system: CompiledStudy, operation: Operation, ties: Ints, threads: int | None) -> list[LimitFinding]:
    """The limits that are reached while the sun shines. A source's voltage is given, not reached."""
    violation = check(system, operation, BINDS, ties, threads).violation
    violation[system.study.horizon.pv <= 0] = -np.inf
    closest = np.argsort(-violation, axis=None, kind="stable")[:MOST_BINDING_CASES]
    closest = closest[violation.ravel()[closest] > BINDS]
    if not len(closest):
        return []
    each, sources = system.cases_per_period, {source.node for source in system.study.network.sources}
    periods, place = np.unique(closest // each, return_inverse=True)
    cases = system.cases(periods)
    space = space_of(system, operation, cases, periods)
    for position in range(len(periods)):
        find_violated_zones(cases, space, position)
    reached: dict[int, dict[int, tuple[float, float]]] = defaultdict(
        dict
    )  # limit: case: violation, and the value in force
    for case, own_case in zip(closest.tolist(), (place * each + closest % each).tolist(), strict=True):
        evaluate(cases, space, own_case, ties.ravel()[case], BINDS)
        in_force, readings = cases.in_force(own_case), space.readings[: space.reading_count[0]]
        for limit, terminal, position, over, _ in np.sort(readings, order="violation").tolist():
            if terminal >= 0 or space.tree.steps[position]["node"] not in sources:
                reached[limit][case] = over, in_force[limit]
    findings = []
    for limit, by_case in reached.items():
        case, (over, allowed) = max(by_case.items(), key=lambda item: item[1])
        period, fault = case // each, case % each - 1
        closed = operation.topologies[operation.slot[period]]
        name = None if fault == NO_FAULT else system.wiring.fault_name(fault, closed)
        findings.append((-over, _finding(system, limit, period, name, allowed + over, allowed, len(by_case))))
    return [finding for _, finding in sorted(findings, key=lambda item: item[0])]


def find_as_built(system: CompiledStudy) -> AsBuilt:
    each, worst = system.cases_per_period, np.zeros(0, _VIOLATION)
    unsolved: dict[int, list[int]] = defaultdict(list)
    for chunk in system.chunks():
        cases = system.cases(chunk)
        for case in np.flatnonzero(cases.unsolved).tolist():
            unsolved[case % each - 1].append(int(chunk[case // each]))
        period, column = np.divmod(np.repeat(np.arange(len(cases.unsolved)), np.diff(cases.first_allowance)), each)
        found = np.ones(len(period), _VIOLATION)
        found["limit"], found["violation"] = cases.allowances["limit"], cases.allowances["violation"] - GROWTH
        found["period"], found["column"] = chunk[period], column
        found = np.concatenate([worst, found[found["violation"] > 0]])
        found = found[np.argsort(-found["violation"], kind="stable")]
        _, first, group = np.unique(found["limit"] * each + found["column"], return_index=True, return_inverse=True)
        worst = found[first]
        worst["states"] = np.bincount(group, found["states"])
    return AsBuilt(
        existing_violations=_listed(system, worst[np.argsort(-worst["violation"], kind="stable")]),
        existing_violation_count=len(worst),
        unsolved_as_built=[
            UnsolvedState(fault=name, periods=periods)
            for fault, periods in unsolved.items()
            for name in system.wiring.fault_names(fault, system.grid.graph.built) or [system.wiring.fault_name(fault)]
        ],
    )


def _listed(system: CompiledStudy, violations: np.ndarray) -> list[ExistingViolation]:
    """Of violations that come worst first, the first `MOST_EXISTING`, and the worst of each kind for each fault."""
    limits, limit, names = system.limits, violations["limit"], [kind.name for kind in KINDS]
    kind = np.array([names.index(name) for name in names])[limits.kind[limit]]  # loading counts once, either way
    _, first, group = np.unique(len(KINDS) * violations["column"] + kind, return_index=True, return_inverse=True)
    once = np.unique(group * len(limits.kind) + limits.element[limit], return_index=True)[1]
    elements = np.bincount(group[once], limit_weights(system.study)[limit[once]].clip(min=1))[group]
    findings = []
    for at in np.union1d(first, np.arange(min(len(violations), MOST_EXISTING))):
        own_limit, column, violation, period, states = violations[at].tolist()
        allowed = system.limits.value[int(column > 0), own_limit]
        fault = system.wiring.fault_name(column - 1) if column else None
        finding = _finding(system, own_limit, period, fault, allowed + violation, allowed, states)
        findings.append(ExistingViolation(**finding, elements=int(elements[at])))
    return findings


def _unsupplied_load(system: CompiledStudy, operation: Operation, ties: Ints) -> list[UnsuppliedLoad]:
    grid, network, horizon = system.grid, system.study.network, system.study.horizon
    layouts, tree = make_layouts(grid, operation.topologies, operation.slot), empty_tree(grid)
    injections, every_zone = network.injections, np.ones(network.node_count, bool)
    is_load = np.array([not name.startswith(("sgen", "gen", "storage")) for name in injections.names], bool)
    found, ever_closed = [], operation.topologies[np.unique(operation.slot)].any(axis=0)
    for fault in range(len(grid.faults)):
        dark, load_mw = np.zeros(network.node_count, bool), 0.0
        for slot in np.unique(operation.slot).tolist():
            periods = np.flatnonzero(operation.slot == slot)
            for tie in np.unique(ties[periods, fault + 1]).tolist():
                if tie != NO_TIE and len(fault_edges(grid, fault)) == 1:  # a tie feeds all that one edge did
                    continue
                grow_state(grid, layouts, slot, fault, tie, every_zone, tree)
                lost = is_load & (tree.position[injections.node] < 0)
                factors = horizon.factors[
                    np.ix_(periods[ties[periods, fault + 1] == tie], horizon.injection_column[lost])
                ]
                load_mw = max(load_mw, float((factors @ injections.demand_mva[lost].real).max()))
                dark |= tree.position < 0
        buses = sorted(bus for node in np.flatnonzero(dark) for bus in network.node_buses[node])
        dark[list(system.wiring.outages[fault].nodes)] = False
        if buses and (load_mw or dark.any()):  # a section's own buses are no news if they have no load
            names = system.wiring.fault_names(fault, np.asarray(ever_closed))
            found += [UnsuppliedLoad(fault=name, buses=buses, load_mw=round(load_mw, 6)) for name in names]
    return sorted(found, key=lambda load: -load["load_mw"])
