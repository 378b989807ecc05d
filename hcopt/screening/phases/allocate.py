"""The best plants and restorations for one topology of a feeder."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.screening.phases.lowering import Capacities, Deployments, Lowering
from hcopt.screening.phases.successive_lp import ActiveState, maximise
from hcopt.states.phases.check import HOLDS, CaseResults, Checker, FeederVerdict
from hcopt.states.phases.outages import NORMAL, FeederState, Opened

_NEW_CASES, _WATCHED_CASES = 3, 12
_MOST_ROUNDS, _MOST_SCALED_CASES = 8, 40
_LAST_CHECKS = 2.5  # whole ones to keep time for: one finds how far to scale down, and one shows that this holds
_TIMED_OUTAGES = 8
_NEAR_ENOUGH = 0.998  # a scale at which every case holds: then another round of the LP is not worth its time
_MOST_SLOPES = 400_000_000  # of all active states, at four bytes each
# Of the plants, tried in turn: near a load's jump, what held may fail when it is solved anew.
_SHARES = 1.0, 1.0, 1.0, 0.999, 0.99, 0.9, 0.5, 0.0
_BINDS = -1e-3  # a violation
_NEAR = -0.02  # a violation: a case with more room than this leaves the active set
_WORTH_OTHER_TIES = 0.97  # of the best total
_FEW_PERIODS = 8  # of more, those that have failed are checked first


class FeederCase(NamedTuple):
    outage: int
    period: int


@dataclass(frozen=True)
class FeederAllocation:
    """One that `allocate` gives with a verdict holds in every case; one without is only an estimate."""

    opened: Opened
    plant_mw: Floats
    verdict: FeederVerdict | None = None
    is_rough: bool = False  # time ran out, and it was scaled down until it held

    @property
    def total_mw(self) -> float:
        return float(self.plant_mw.sum())


class FeederAllocator:
    """It remembers which cases bind or fail, and tries them first in the next topology."""

    def __init__(self, checker: Checker, clock: Clock) -> None:
        self.checker, self.system, self.clock = checker, checker.system, clock
        self.cap_mw = np.array([site.max_mw for site in self.system.study.sites], float)
        self.watched: dict[FeederCase, None] = {}  # the latest last
        self.sunniest = FeederCase(NORMAL, int(self.system.same_as[self.system.sunniest]))
        self.critical = {self.sunniest.period}
        self.system.settle(self.system.distinct_periods)
        slopes = len(self.cap_mw) * self.system.flow.metering.gauges.total * len(self.system.band_edges)
        self.most_active = max(_MOST_SLOPES // max(slopes, 1), 2)
        self.check_s = self._guess_check_s()  # what a whole check takes
        self.failure: FeederVerdict | None = None  # the first that ended a topology

    def allocate(self, opened: Opened, start_mw: Floats, best_mw: float | None) -> FeederAllocation | None:
        """None if nothing holds. What cannot beat `best_mw` is left as an estimate.

        While there is no best, it goes on past the time limit until it has a plan.
        """
        reserves: list[tuple[float, FeederAllocation]] = []
        found = self._by_rounds(opened, start_mw, best_mw, reserves)
        # A limit that comes as a jump, as where a regulator runs away, can lead later rounds astray.
        promised_mw, reserve = max(reserves, key=lambda each: each[0], default=(0.0, None))
        held_mw = found.total_mw if found and found.verdict else best_mw
        if promised_mw * _NEAR_ENOUGH > (held_mw or 0.0) and self.clock.remaining_s > self.check_s:
            other = self._shrunk(reserve, held_mw)
            return other if other and other.verdict else found
        return found

    def _by_rounds(
        self, opened: Opened, start_mw: Floats, best_mw: float | None, reserves: list[tuple[float, FeederAllocation]]
    ) -> FeederAllocation | None:
        """Each round adds failing cases to the LP. A failed one joins `reserves`, with its MW scaled down."""
        if (active := self._watched_states(opened, start_mw)) is None:
            return None
        plant_mw, cutoff_mw, is_first = start_mw, -np.inf if best_mw is None else best_mw, best_mw is None
        for round_ in range(_MOST_ROUNDS):
            turn = self.clock.part(self.clock.remaining_s - _LAST_CHECKS * self.check_s * is_first)
            wanted_mw, holds = self._with_best_ties(active, opened, plant_mw, cutoff_mw, turn)
            if (held_mw := wanted_mw if holds else self._scaled_down(opened, wanted_mw, list(active))) is None:
                return None
            plant_mw = held_mw
            found = self._judged(FeederAllocation(opened, plant_mw, None, is_first and turn.expired), best_mw)
            if found is None or found.total_mw <= cutoff_mw:
                return found
            violations = {case: state.solve(plant_mw) for case, state in active.items()}
            self._watch([case for case, violation in violations.items() if violation > _BINDS])
            if found.verdict is None or found.verdict.holds:
                return found
            active = {case: active[case] for case in active if case == self.sunniest or violations[case] > _NEAR}
            failing = _failing(found.verdict)
            new = _unlike(failing, found.verdict)[: min(_NEW_CASES << round_, self.most_active - len(active))]
            if (is_first and turn.remaining_s < self.check_s) or self.clock.interrupted:
                return self._shrunk(replace(found, is_rough=True), best_mw)
            if not new or (scale := self._scale(opened, plant_mw, failing[:_NEW_CASES])) > _NEAR_ENOUGH:
                break
            reserves.append((scale * found.total_mw, found))
            for case in new:
                self._activate(active, opened, plant_mw, case)
        return self._shrunk(found, best_mw)

    def _watched_states(self, opened: Opened, plant_mw: Floats) -> dict[FeederCase, ActiveState] | None:
        """None if a case fails on which the plants have no bearing."""
        possible = set(self.system.switching.outages_in(opened))
        cases = [case for case in reversed(self.watched) if case.outage in possible]
        if self._first_failure(opened, plant_mw, [case for case in cases if not self._feels_pv(case)]):
            return None
        active: dict[FeederCase, ActiveState] = {}
        for case in list(dict.fromkeys([self.sunniest, *filter(self._feels_pv, cases)]))[: self.most_active // 2]:
            self._activate(active, opened, plant_mw, case)
        return active

    def _judged(self, found: FeederAllocation, best_mw: float | None) -> FeederAllocation | None:
        """With a verdict, if it could be the best. None if a case fails on which the plants have no bearing."""
        if best_mw is not None and found.total_mw <= best_mw:
            return found
        verdict = self._check(found.opened, found.plant_mw, may_stop=best_mw is not None)
        failing = _failing(verdict) if verdict else []
        if hopeless := [case for case in failing if not self._feels_pv(case)][:1]:
            self._watch(hopeless)
            self.failure = self.failure or self._first_failure(found.opened, found.plant_mw, hopeless) or verdict
            return None
        self.critical.update(case.period for case in failing[:_NEW_CASES])
        return replace(found, verdict=verdict)

    def _shrunk(self, found: FeederAllocation | None, best_mw: float | None) -> FeederAllocation | None:
        """The plants keep their proportions, and shrink until every case holds."""
        for share in _SHARES:
            if found is None or found.verdict is None or found.verdict.holds:
                return found
            plant_mw = self._scaled_down(
                found.opened, share * found.plant_mw, _failing(found.verdict)[:_MOST_SCALED_CASES]
            )
            found = None if plant_mw is None else self._judged(replace(found, plant_mw=plant_mw, verdict=None), best_mw)
        return found if found and found.verdict and found.verdict.holds else None

    def _scaled_down(self, opened: Opened, plant_mw: Floats, cases: list[FeederCase]) -> Floats | None:
        """None if these cases fail even with no plants."""
        plant_mw = plant_mw * self._scale(opened, plant_mw, cases)
        for share in dict.fromkeys(_SHARES if plant_mw.any() else [0.0]):
            if not (failure := self._first_failure(opened, share * plant_mw, cases)):
                return share * plant_mw
        self.failure = self.failure or failure
        return None

    def _guess_check_s(self) -> float:
        """From a few faults in a few periods. The guess only counts under a time limit."""
        system, built, started_s = self.system, self.system.switching.built, self.clock.elapsed_s
        outages, periods = system.switching.outages_in(built), next(system.chunks(system.distinct_periods))
        timed = outages[:: max(len(outages) // _TIMED_OUTAGES, 1)]
        self.checker.check(built, np.zeros(len(self.cap_mw)), periods, timed)
        cases, timed_cases = len(outages) * len(system.distinct_periods), len(timed) * len(periods)
        return (self.clock.elapsed_s - started_s) * cases / timed_cases / 2  # each was solved as built too

    def _feels_pv(self, case: FeederCase) -> bool:
        study = self.system.study
        return bool(study.horizon.pv[case.period] > 0 and (case.outage == NORMAL or study.faults.pv_share > 0))

    def _watch(self, cases: list[FeederCase]) -> None:
        for case in cases:
            self.watched.pop(case, None)
            self.watched[case] = None
        self.watched = dict.fromkeys(list(self.watched)[-_WATCHED_CASES:])

    def _one_case(self, opened: Opened, plant_mw: Floats, case: FeederCase) -> FeederVerdict:
        return self.checker.check(opened, plant_mw, np.array([case.period]), [case.outage])

    def _first_failure(self, opened: Opened, plant_mw: Floats, cases: list[FeederCase]) -> FeederVerdict | None:
        return next((each for case in cases if not (each := self._one_case(opened, plant_mw, case)).holds), None)

    def _activate(
        self, active: dict[FeederCase, ActiveState], opened: Opened, plant_mw: Floats, case: FeederCase
    ) -> None:
        """With the restoration that suits these plants best."""
        ties, *others = self.system.switching.restorations(opened, case.outage)
        if others:
            ties = self._one_case(opened, plant_mw, case).by_outage[case.outage].ties[0]
        if case not in active or active[case].state.ties != ties:
            active[case] = ActiveState(self.checker, FeederState(opened, case.outage, ties), case.period)

    def _with_best_ties(
        self, active: dict[FeederCase, ActiveState], opened: Opened, plant_mw: Floats, cutoff_mw: float, clock: Clock
    ) -> tuple[Floats, bool]:
        """Each other restoration of each binding case is tried, and kept if it gains."""
        worth_mw = _WORTH_OTHER_TIES * cutoff_mw
        plant_mw, holds = maximise(list(active.values()), plant_mw, self.cap_mw, worth_mw, clock)
        for case in list(active):
            for ties in self.system.switching.restorations(opened, case.outage):
                if ties == active[case].state.ties or clock.expired or active[case].solve(plant_mw) < _BINDS:
                    continue
                other = active | {case: ActiveState(self.checker, FeederState(opened, case.outage, ties), case.period)}
                least_mw = max(plant_mw.sum() * (1 + 1e-4), worth_mw) if holds else worth_mw
                other_mw, other_holds = maximise(list(other.values()), plant_mw, self.cap_mw, least_mw, clock)
                if other_holds and (not holds or other_mw.sum() > plant_mw.sum() * (1 + 1e-4)):
                    active[case], plant_mw, holds = other[case], other_mw, True
        return plant_mw, holds

    def _scale(self, opened: Opened, plant_mw: Floats, cases: list[FeederCase]) -> float:
        """How much of the plants these cases allow, up to all."""
        lowering = Lowering(self.checker, opened, Deployments(self.cap_mw, plant_mw[None]))
        found = Capacities(np.ones(1))
        for case in cases if plant_mw.any() else ():
            lowering.lower(lowering.case(case.period, case.outage), found)
        return float(found.scale[0])

    def _check(self, opened: Opened, plant_mw: Floats, may_stop: bool) -> FeederVerdict | None:
        """Of every case, unless it fails. None if the time is up, and it `may_stop`."""
        system, failures = self.system, 0
        outages, watched = system.switching.outages_in(opened), {case.outage for case in self.watched}
        outages.sort(key=lambda outage: (outage != NORMAL, outage not in watched))

        def should_stop(results: CaseResults) -> bool:
            nonlocal failures
            failures += bool(results.violation.max() > HOLDS)
            return may_stop and (self.clock.expired or failures >= _MOST_SCALED_CASES)

        stages: list[Ints] = [system.distinct_periods]
        if len(system.distinct_periods) > _FEW_PERIODS:
            stages.insert(0, np.array(sorted(self.critical)))
        for periods in stages:
            started_s = self.clock.elapsed_s
            verdict = self.checker.check(opened, plant_mw, periods, outages, should_stop=should_stop)
            if len(verdict.by_outage) == len(outages) and periods is system.distinct_periods:
                self.check_s = self.clock.elapsed_s - started_s
            if not verdict.holds or len(verdict.by_outage) < len(outages):
                return None if verdict.holds else verdict
        return verdict


def _failing(verdict: FeederVerdict) -> list[FeederCase]:
    """The worst first."""
    return [FeederCase(outage, int(verdict.periods[at])) for _, outage, at in verdict.worst_first(HOLDS)]


def _unlike(failing: list[FeederCase], verdict: FeederVerdict) -> list[FeederCase]:
    """First the worst that breaks each limit, and then the rest; one period of each fault."""
    position = {period: at for at, period in enumerate(verdict.periods.tolist())}
    by_limit: dict[int, FeederCase] = {}
    by_outage: dict[int, FeederCase] = {}
    for case in failing:
        by_limit.setdefault(int(verdict.by_outage[case.outage].limit[position[case.period]]), case)
        by_outage.setdefault(case.outage, case)
    return list(dict.fromkeys([*by_limit.values(), *by_outage.values()]))
