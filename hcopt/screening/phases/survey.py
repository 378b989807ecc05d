"""Every bus of a feeder through every case: the map, and the map by hour and criterion."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from hcopt.errors import NoPlanError
from hcopt.flow.phases.tables import PER_PU
from hcopt.kernels.cores import thread_count
from hcopt.numerics.arrays import Ints
from hcopt.screening.capacity_map import BusCapacity
from hcopt.screening.capacity_map.criteria import CEILING_LOADING, CEILING_VM_PU, TOGETHER
from hcopt.screening.capacity_map.hours import AFTER_A_FAULT, CriterionCapacities
from hcopt.screening.phases.lowering import MOST_MW, Capacities, Deployments, Lowering, sunny_periods
from hcopt.screening.phases.shortlist import FaultRooms
from hcopt.states.phases.check import Checker
from hcopt.states.phases.compiled import NO_PLANTS, CompiledFeeder
from hcopt.states.phases.limits import NOT_REACHED, GaugeRange
from hcopt.states.phases.outages import NORMAL, Opened
from hcopt.study.feeder_study import FeederStudy

MOST_ROWS_SOLVED = 5e8
"""Buses times faults times nodes, over all periods and band edges, up to which every fault is solved for every bus."""

_SHORT_OF_COLLAPSE = 0.8  # near it the power flow is slow, and in another hour may have no solution
_SHORTLISTED = (
    "Each fault that a tie restores was solved for every bus. Of the {count:,} that only cut something off, each bus "
    "was solved for those that a first-order estimate finds worst for it."
)
_Progress = Callable[[int, int], None] | None
_Criterion = Callable[[GaugeRange], GaugeRange]


class BusSurvey:
    def __init__(self, study: FeederStudy, threads: int | None) -> None:
        """Raises `NoPlanError` if strict limits are broken with no new PV."""
        feeder = study.network
        self.buses = [bus.name for bus in feeder.buses if bus.is_fed]
        self.is_source = np.array([feeder.bus_position[name] in feeder.source_buses for name in self.buses])
        self.threads = thread_count(threads)
        self.system = system = CompiledFeeder(study, self.buses)
        self.checker, built = Checker(system, self.threads), system.switching.built
        if not study.tolerate_existing:
            require_holds_without_pv(self.checker, built, "no bus has any capacity, as the network")
        faults = system.switching.outages_in(built)[1:] if study.faults.pv_share else []
        self.cuts = [outage for outage in faults if system.switching.restorations(built, outage) == [()]]
        self.restored = sorted(set(faults) - set(self.cuts))
        self.periods: Sequence[int] = ()  # those that were surveyed
        self.cautions: tuple[str, ...] = ()

    def capacities(self, progress: _Progress) -> tuple[BusCapacity, ...]:
        periods, found = sunny_periods(self.checker), Capacities(np.where(self.is_source, 0.0, MOST_MW))
        with self._lowering(periods, 1, False, progress) as lower:
            for period in periods:
                lower(period, [found], [found])
        return tuple(self._rows(found))

    def by_criterion(self, periods: Ints, progress: _Progress) -> CriterionCapacities:
        system, conditions = self.system, self.system.study.conditions
        distinct = {conditions[period]: period for period in periods.tolist()}
        normal = dict(self._criteria(system.limits.normal))
        after_fault = dict(self._criteria(system.limits.after_fault)) if self.cuts or self.restored else {}
        after_fault |= {TOGETHER: lambda whole: whole} if after_fault else {}
        found_mw = {}
        with self._lowering([*distinct.values()], len(after_fault), True, progress) as lower:
            lower(system.sunniest, [far := Capacities(np.where(self.is_source, 0.0, MOST_MW), self._far_beyond)], [])
            far.scale[far.limit < 0] *= _SHORT_OF_COLLAPSE
            for condition, period in distinct.items():
                own = [[Capacities(far.scale, each) for each in kind.values()] for kind in (normal, after_fault)]
                lower(period, *own)
                found_mw[condition] = [np.where(c.limit == NOT_REACHED, np.inf, c.scale) for c in (*own[0], *own[1])]
        capacity_mw = np.array([found_mw[conditions[period]] for period in periods.tolist()]).transpose(2, 0, 1)
        names = (*normal, *(name + AFTER_A_FAULT for name in after_fault))
        return CriterionCapacities(tuple(self.buses), names, capacity_mw, np.where(self.is_source, np.inf, far.scale))

    @contextmanager
    def _lowering(
        self, periods: Sequence[int], criteria: int, at_full_output: bool, progress: _Progress
    ) -> Iterator[Callable[[int, Sequence[Capacities], Sequence[Capacities]], None]]:
        """Gives a function that lowers, in one period, some capacities with no fault and some after each."""
        system, done, stop = self.system, [0], np.zeros(1, bool)
        system.settle([*periods, system.sunniest])
        self.periods = periods
        work = len(self.buses) * len(self.cuts) * system.flow.wiring.row_count * len(system.band_edges) * len(periods)
        is_shortlisted = work * criteria > MOST_ROWS_SOLVED
        self.cautions = (_SHORTLISTED.format(count=len(self.cuts)),) * is_shortlisted
        each = 1 + len(self.cuts) + len(self.restored)

        def tell(cases: int) -> None:
            done[0] += cases
            if progress:
                progress(min(done[0], each * len(periods)), each * len(periods))

        def lower(period: int, with_no_fault: Sequence[Capacities], after_faults: Sequence[Capacities]) -> None:
            normal = lowering.case(period, NORMAL)
            for capacities in with_no_fault:
                lowering.lower(normal, capacities)
            tell(1)
            for outage in (*self.restored, *self.cuts * (not is_shortlisted)) if after_faults else ():
                case = lowering.case(period, outage)
                for capacities in after_faults:
                    lowering.lower(case, capacities)
                tell(1)
            if is_shortlisted and after_faults:
                rooms = FaultRooms(lowering, normal, self.cuts)
                lists = [rooms.shortlists(capacities) for capacities in after_faults]
                for outage in sorted({outage for own in lists for outage in own}):
                    case = lowering.case(period, outage)
                    for capacities, own in zip(after_faults, lists, strict=True):
                        lowering.lower(case, capacities, own.get(outage, np.zeros(0, np.int64)))
                tell(len(self.cuts))

        with ThreadPoolExecutor(self.threads) as pool:
            deployments = Deployments(np.full(len(self.buses), np.inf))
            lowering = Lowering(self.checker, system.switching.built, deployments, pool, stop, at_full_output)
            try:
                yield lower
            finally:
                stop[0] = True

    def _criteria(self, strict: GaugeRange) -> Iterator[tuple[str, _Criterion]]:
        """Those for which the study has a limit."""
        for kind, span in self.system.flow.metering.span.items():
            sides = {"high voltage": [1], "low voltage": [0]} if kind == "voltage" else {kind: [0, 1]}
            for name, own in sides.items():
                counts = np.zeros((2, len(strict.lower)), bool)
                counts[own, span] = True
                if np.isfinite(np.array(strict)[counts]).any():
                    yield name, lambda whole, counts=counts: GaugeRange(*np.where(counts, whole, [[-np.inf], [np.inf]]))  # type: ignore[misc]

    def _far_beyond(self, in_force: GaugeRange) -> GaugeRange:
        """Where the search for one criterion alone is given up."""
        span = self.system.flow.metering.span
        lower, upper = np.full_like(in_force.lower, -np.inf), np.full_like(in_force.upper, np.inf)
        lower[span["voltage"]] = np.minimum(PER_PU * CEILING_VM_PU[0], in_force.lower[span["voltage"]])
        upper[span["voltage"]] = np.maximum(PER_PU * CEILING_VM_PU[1], in_force.upper[span["voltage"]])
        for wide, own in zip((lower, upper), in_force, strict=True):
            wide[span["loading"]] = CEILING_LOADING * own[span["loading"]]
        return GaugeRange(lower, upper)

    def _rows(self, found: Capacities) -> Iterator[BusCapacity]:
        system = self.system
        nothing = "no period has sun" if system.study.horizon.pv.max() <= 0 else "no limit is reached"
        for at, bus in enumerate(self.buses):
            if found.period[at] < 0:
                yield BusCapacity(
                    bus, np.inf, f"none: {'the bus is a source' if self.is_source[at] else nothing}", None, None
                )
                continue
            fault = system.switching.fault_name(found.outage[at], system.switching.built)
            yield BusCapacity(
                bus, float(found.scale[at]), system.limits.words(found.limit[at]), int(found.period[at]), fault
            )


def require_holds_without_pv(checker: Checker, opened: Opened, subject: str) -> None:
    """`subject` ends with what fails."""
    system = checker.system
    if not (verdict := checker.check(opened, NO_PLANTS, system.distinct_periods)).holds:
        hint = "" if system.study.tolerate_existing else ' To allow for that, set existing_violations = "tolerate".'
        raise NoPlanError(
            f"{system.study.name}: {subject} fails with no new PV: {checker.describe_failure(verdict)}.{hint}"
        )
