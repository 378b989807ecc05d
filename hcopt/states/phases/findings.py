"""What a planner wants to know about a three-phase plan, in the form of `states.findings`."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.states.findings import (
    BINDS,
    MOST_BINDING_CASES,
    MOST_EXISTING,
    AsBuilt,
    ExistingViolation,
    LimitFinding,
    PlanFindings,
    UnsolvedState,
    UnsuppliedLoad,
)
from hcopt.states.phases.check import Checker, FeederVerdict
from hcopt.states.phases.existing import NO_VIOLATION
from hcopt.states.phases.limits import GaugeRange
from hcopt.states.phases.outages import FeederState

_MOST_BINDING_OF_A_KIND = 20  # in one state: a whole lateral can stand at one voltage


def feeder_findings(checker: Checker, plant_mw: Floats, verdict: FeederVerdict) -> PlanFindings:
    """The verdict is of every distinct period."""
    return PlanFindings(
        binding=_binding(checker, plant_mw, verdict),
        **feeder_as_built(checker),
        dark_load=sorted(_unsupplied_load(checker, verdict), key=lambda load: -load["load_mw"]),
        unrated=[],
    )


def _finding(
    checker: Checker, limit: int, period: int, fault: str | None, violation: float, allowed: GaugeRange, states: int
) -> LimitFinding:
    limits = checker.system.limits
    kind, element = limits.name(limit)
    return LimitFinding(
        limit=kind,
        element=element,
        value=round(limits.in_users_unit(limit, limits.beyond(allowed, limit, violation)), 6),
        allowed=round(limits.in_users_unit(limit, limits.bound(allowed, limit)), 6),
        period=period,
        time=checker.system.study.horizon.labels[period],
        fault=fault,
        states=states,
    )


def _binding(checker: Checker, plant_mw: Floats, verdict: FeederVerdict) -> list[LimitFinding]:
    """The limits that are reached while the sun shines. A source's voltage is given, not reached."""
    system, limits, metering = checker.system, checker.system.limits, checker.system.flow.metering
    is_given = np.zeros(metering.gauges.total, bool)
    is_given[metering.span["voltage"]] = np.isin(metering.element, [*system.study.network.source_buses])[
        metering.span["voltage"]
    ]
    cases = [case for case in verdict.worst_first(BINDS) if system.study.horizon.pv[verdict.periods[case[2]]] > 0]
    worst: dict[int, tuple[float, int, int]] = {}
    states: Counter[int] = Counter()
    for _, outage, at in cases[:MOST_BINDING_CASES]:
        period, ties = int(verdict.periods[at]), verdict.by_outage[outage].ties[at]
        state = FeederState(verdict.opened, outage, ties)
        (solved,), in_force = system.solve(state, np.array([period]), plant_mw), checker.in_force(outage, period)
        nearly = GaugeRange(in_force.lower - BINDS, in_force.upper + BINDS)
        violation = limits.excesses(nearly, np.where(is_given, np.nan, solved.readings[0])) + BINDS
        reached, of_kind = np.flatnonzero(violation > BINDS), Counter[str]()
        for limit in reached[np.argsort(-violation[reached], kind="stable")].tolist():
            of_kind[kind := limits.name(limit)[0]] += 1
            if of_kind[kind] <= _MOST_BINDING_OF_A_KIND:
                states[limit] += 1
                worst[limit] = max(worst.get(limit, (-np.inf, 0, 0)), (float(violation[limit]), period, outage))
    findings = []
    for limit, (over, period, outage) in sorted(worst.items(), key=lambda item: -item[1][0]):
        fault, in_force = system.switching.fault_name(outage, verdict.opened), checker.in_force(outage, period)
        findings.append(_finding(checker, limit, period, fault, over, in_force, states[limit]))
    return findings


def feeder_as_built(checker: Checker, periods: Sequence[int] | None = None) -> AsBuilt:
    """In these periods, or in all."""
    system, allowances = checker.system, checker.allowances
    distinct = system.distinct_periods if periods is None else np.unique(system.same_as[[*periods]])
    system.settle(distinct)
    outages, alike = system.switching.outages_in(system.switching.built), np.bincount(system.same_as)
    rows: dict[int, list[np.ndarray]] = defaultdict(list)  # by outage: violation, limit, period, states
    unsolved: dict[int, list[int]] = defaultdict(list)
    for chunk in system.chunks(distinct) if system.study.tolerate_existing else ():
        by_outage = checker.each(lambda outage, chunk=chunk: allowances.as_built(outage, chunk), outages)  # type: ignore[misc]
        for outage, cases in zip(outages, by_outage, strict=True):
            for period, case in zip(chunk.tolist(), cases, strict=True):
                if not case.is_solved:
                    unsolved[outage] += np.flatnonzero(system.same_as == period).tolist()
                if (is_real := case.violation > NO_VIOLATION).any():
                    own = np.broadcast_arrays(case.violation[is_real], case.limits[is_real], period, alike[period])
                    rows[outage].append(np.column_stack(own))
            if rows.get(outage):
                rows[outage] = [_worst_of_each_limit(np.concatenate(rows[outage]))]
    return AsBuilt(
        existing_violations=_listed(checker, {outage: own[0] for outage, own in rows.items() if own}),
        existing_violation_count=sum(len(own[0]) for own in rows.values() if own),
        unsolved_as_built=[
            UnsolvedState(fault=name, periods=sorted(own))
            for outage, own in unsolved.items()
            for name in system.switching.fault_names(outage, system.switching.built)
        ],
    )


def _worst_of_each_limit(rows: Floats) -> Floats:
    """Worst first."""
    rows = rows[np.argsort(-rows[:, 0], kind="stable")]
    _, first, group = np.unique(rows[:, 1], return_index=True, return_inverse=True)
    worst = rows[first]
    worst[:, 3] = np.bincount(group, rows[:, 3])
    return worst[np.argsort(-worst[:, 0], kind="stable")]


def _listed(checker: Checker, by_outage: dict[int, Floats]) -> list[ExistingViolation]:
    """The worst `MOST_EXISTING`, and the worst of each kind for each fault."""
    system, found = checker.system, []
    every = np.sort(np.concatenate([np.zeros(1), *(rows[:, 0] for rows in by_outage.values())]))
    least = every[max(len(every) - 1 - MOST_EXISTING, 0)]
    starts = [span.start for span in system.flow.metering.span.values()]
    for outage, rows in by_outage.items():
        limit = rows[:, 1].astype(int)
        kind = np.searchsorted(starts, system.limits.first_gauge[limit // 2], "right")
        kind = 2 * kind + (limit % 2) * (kind == 1)  # only a voltage's two sides are told apart
        _, first, group, elements = np.unique(kind, return_index=True, return_inverse=True, return_counts=True)
        fault, strict = system.switching.fault_name(outage, system.switching.built), checker.allowances.strict(outage)
        for at in np.union1d(first, np.flatnonzero(rows[:, 0] > least)).tolist():
            violation, _, period, states = rows[at].tolist()
            finding = _finding(checker, limit[at], int(period), fault, violation, strict, int(states))
            found.append((violation, ExistingViolation(**finding, elements=int(elements[group[at]]))))
    return [finding for _, finding in sorted(found, key=lambda item: -item[0])]


def _unsupplied_load(checker: Checker, verdict: FeederVerdict) -> Iterator[UnsuppliedLoad]:
    system, switching, wiring = checker.system, checker.system.switching, checker.system.flow.wiring
    study, legs = system.study, wiring.grid.legs
    peak = study.conditions[int(study.horizon.factors[:, 0].argmax())]
    demand_mw = system.demand_mva(study.settled[peak], peak.load).real * study.network.injections.is_load
    leg_mw = demand_mw[legs["injection"]] * legs["share"]
    for outage, results in verdict.by_outage.items():
        closed = switching.switches(FeederState(verdict.opened, outage, results.ties[0])).closed
        is_dark = switching.fed_as_built & ~system.flow.fed_rows(closed)
        dark = set(wiring.row_bus[is_dark[:-1]].tolist())
        load_mw = round(float(leg_mw[is_dark[legs["node"]] | is_dark[legs["other"]]].sum()), 6)
        if load_mw or dark - switching.outage(outage).buses:  # a section's own buses are no news if they have no load
            buses = [study.network.buses[bus].name for bus in sorted(dark)]
            for name in switching.fault_names(outage, verdict.opened):
                yield UnsuppliedLoad(fault=name, buses=buses, load_mw=load_mw)
