"""A three-phase plan from anywhere, through hcopt's own power flow."""

import os
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.report.assessment import Assessed
from hcopt.screening.phases.answer import planned
from hcopt.states.evaluation import NO_SOLUTION
from hcopt.states.phases.check import CaseResults, Checker, FeederVerdict
from hcopt.states.phases.compiled import CompiledFeeder, SolvedPeriods
from hcopt.states.phases.outages import FeederState, Opened, Ties
from hcopt.states.wording import unit_of
from hcopt.study import Plan, PlanPeriod
from hcopt.study.feeder_study import FeederStudy
from hcopt.verification import Breach


@dataclass(frozen=True, eq=False)
class FeederAssessment(Assessed):
    """Its faults are the outages: those of one switch section are one."""

    checker: Checker
    plant_mw: Floats
    verdict: FeederVerdict  # of the distinct periods

    @property
    def study(self) -> FeederStudy:
        return self.checker.system.study

    @cached_property
    def violation(self) -> Floats:
        found = np.full((len(self.verdict.periods), len(self.checker.system.switching.outages) + 1), -np.inf)
        for outage, results in self.verdict.by_outage.items():
            found[:, outage + 1] = results.violation.clip(-NO_SOLUTION, NO_SOLUTION)
        return found[self._positions]

    @cached_property
    def faults_in_column(self) -> Ints:
        switching = self.checker.system.switching
        counts = (len(switching.fault_names(at, self.verdict.opened)) for at in range(len(switching.outages)))
        return np.array([1, *counts])

    @cached_property
    def _positions(self) -> Ints:
        return np.searchsorted(self.verdict.periods, self.checker.system.same_as)

    def state(self, period: int, outage: int) -> FeederState:
        return FeederState(self.verdict.opened, outage, self.verdict.by_outage[outage].ties[self._positions[period]])

    def solve(self, period: int, outage: int) -> SolvedPeriods:
        """From the normal state, as the check does."""
        system, alone = self.checker.system, np.array([period])
        normal = self._normal(period)
        return normal if outage < 0 else system.solve(self.state(period, outage), alone, self.plant_mw, [normal])[0]

    def _normal(self, period: int) -> SolvedPeriods:
        if period not in self._last_normal:
            self._last_normal.clear()
            solved = self.checker.system.solve(FeederState(self.verdict.opened), np.array([period]), self.plant_mw)
            self._last_normal[period] = solved[0]
        return self._last_normal[period]

    @cached_property
    def _last_normal(self) -> dict[int, SolvedPeriods]:
        return {}

    def _breach(self, period: int, column: int) -> Breach:
        system, results, at = self.checker.system, self.verdict.by_outage[column - 1], self._positions[period]
        fault, limit = system.switching.fault_name(column - 1, self.verdict.opened), int(results.limit[at])
        if limit < 0:
            return Breach("no solution", "the power flow has no solution", period, fault)
        kind, element = system.limits.name(limit)
        unit, beyond = unit_of(kind), system.limits.in_users_unit(limit, results.violation[at])
        return self._beyond(kind, element, f"{beyond:.{2 if unit == '%' else 5}f} {unit}", period, fault)


def assess_feeder(study: FeederStudy, plan: Plan, choose_ties: bool = False) -> FeederAssessment:
    """Raises ValueError if the plan has several topologies, or restores one switch section in several ways."""
    if len({frozenset(period.open) for period in plan.periods}) > 1:
        raise ValueError("a three-phase plan has one topology")
    system = CompiledFeeder(study, [str(site) for site, mw in plan.pv_mw.items() if mw])
    checker, (opened, plant_mw) = Checker(system, os.cpu_count() or 1), planned(system, plan)
    if choose_ties:
        return FeederAssessment(checker, plant_mw, checker.check(opened, plant_mw, system.distinct_periods))
    # Periods that are alike in the study may differ in the plan's restorations.
    first: dict[object, int] = {}
    restored = [frozenset(period.restorations.items()) for period in plan.periods]
    alike = enumerate(zip(system.same_as.tolist(), restored, strict=True))
    system.same_as = np.array([first.setdefault(key, period) for period, key in alike])
    system.distinct_periods = periods = np.array([*first.values()])
    groups = defaultdict(list)
    for period in periods.tolist():
        groups[restored[period]].append(period)
    system.settle(periods)
    parts = [
        checker.check(opened, plant_mw, np.array(own), given=_given_ties(system, opened, plan.periods[own[0]]))
        for own in groups.values()
    ]
    return FeederAssessment(checker, plant_mw, _merged(parts))


def _given_ties(system: CompiledFeeder, opened: Opened, period: PlanPeriod) -> dict[int, Ties]:
    position, switching, given = system.study.network.branch_position, system.switching, {}
    for outage in switching.outages_in(opened)[1:]:
        ties, *others = {frozenset(period.ties(fault)) for fault in switching.fault_names(outage, opened)}
        if others:
            raise ValueError("the faults of one section have different restorations")
        given[outage] = tuple(sorted(position[tie] for tie in ties))
    return given


def _merged(parts: list[FeederVerdict]) -> FeederVerdict:
    """Of verdicts on different periods, one in which those are in order."""
    periods = np.concatenate([part.periods for part in parts])
    order, by_outage = periods.argsort(), {}
    for outage in parts[0].by_outage:
        own = [part.by_outage[outage] for part in parts]
        ties = [each for results in own for each in results.ties]
        violation = np.concatenate([results.violation for results in own])
        limit = np.concatenate([results.limit for results in own])
        by_outage[outage] = CaseResults(violation[order], limit[order], [ties[at] for at in order])
    return FeederVerdict(parts[0].opened, periods[order], by_outage)
