"""The violations that a feeder has as built, which a plan may keep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hcopt.errors import refusal
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.existing import EQUAL_SUMS, GROWTH
from hcopt.states.phases.compiled import NO_PLANTS, CompiledFeeder, SolvedPeriods
from hcopt.states.phases.limits import GaugeRange
from hcopt.states.phases.outages import NORMAL, FeederState
from hcopt.study.feeder_study import Condition

NO_VIOLATION = 1e-6  # the power flow cannot tell one up to this from none, so it may stay, but not grow
_NO_VIOLATION_BY_A_JUMP = 2e-4  # nor one that the feeder's other solution may lack
_MOST_KEPT = 30_000_000  # limits, and 30 for each case


class AsBuiltCase(NamedTuple):
    limits: Ints  # that are broken
    violation: Floats
    is_solved: bool = True


_Options = Sequence[Sequence[SolvedPeriods]]  # by restoration
_CLEAR = AsBuiltCase(np.zeros(0, np.int64), np.zeros(0))


class Allowances:
    """Worked out when first asked for."""

    def __init__(self, system: CompiledFeeder) -> None:
        self.system = system
        self._known: dict[tuple[int, Condition], AsBuiltCase] = {}
        self._kept = 0
        self._least_to_grow = _NO_VIOLATION_BY_A_JUMP if system.flow.wiring.has_jumps else NO_VIOLATION
        self._normal: tuple[bytes, Sequence[SolvedPeriods]] = b"", ()

    def strict(self, outage: int) -> GaugeRange:
        return self.system.limits.normal if outage == NORMAL else self.system.limits.after_fault

    def in_force(self, outage: int, case: AsBuiltCase) -> GaugeRange:
        limits, strict = self.system.limits, self.strict(outage)
        if not case.is_solved:
            return limits.upper_voltage_alone(strict)
        if not len(case.limits):
            return strict
        return limits.widened(strict, case.limits, case.violation + GROWTH * (case.violation > self._least_to_grow))

    def as_built(self, outage: int, periods: Ints, solved: _Options | None = None) -> list[AsBuiltCase]:
        """By period, of one chunk. With strict limits nothing is tolerated. The caller may have `solved` it already."""
        if not self.system.study.tolerate_existing:
            return [_CLEAR] * len(periods)
        keys, known = [(outage, self.system.study.conditions[period]) for period in periods.tolist()], self._known
        if not all(key in known for key in keys):
            found = self._cases(outage, periods, solved or self._solve(outage, periods))
            self._kept += sum(30 + len(case.limits) for case in found)
            if self._kept > _MOST_KEPT:
                self._known, self._kept = {}, 0
            self._known.update(zip(keys, found, strict=True))
            return found
        return [known[key] for key in keys]

    def _solve(self, outage: int, periods: Ints) -> _Options:
        system, switching, built = self.system, self.system.switching, self.system.switching.built
        key, normal = self._normal
        if key != periods.tobytes():
            self._normal = _, normal = periods.tobytes(), system.solve(FeederState(built), periods, NO_PLANTS)
        if built.issuperset(switching.outage(outage).faults):  # a branch that is open as built cannot fault there
            return [normal]
        states = (FeederState(built, outage, ties) for ties in switching.restorations(built, outage))
        return [system.solve(state, periods, NO_PLANTS, normal) for state in states]

    def _cases(self, outage: int, periods: Ints, options: _Options) -> list[AsBuiltCase]:
        system = self.system
        by_period = zip(*(self._excesses(outage, parts) for parts in options), strict=True)
        cases = [_tolerated([each for each in own if each is not None]) for own in by_period]
        for period, case in zip(periods.tolist(), cases, strict=True):
            if outage == NORMAL and not case.is_solved:
                when = f"in period {period}, at {system.study.horizon.labels[period]}"
                message = f"as built, {when}, the power flow has no solution even with no fault"
                raise refusal(
                    system.study.name, "network", f"{message}. {system.study.network.grounding_words}".strip()
                )
        return cases

    def _excesses(self, outage: int, parts: Sequence[SolvedPeriods]) -> list[Floats | None]:
        """By period and limit; None with no solution, and empty with no violation."""
        strict, found = self.strict(outage), []
        for part in parts:
            readings = part.readings
            is_broken = ((readings > strict.upper) | (readings < strict.lower)).any(axis=(1, 2))
            for own, is_solved, broken in zip(readings, part.is_solved, np.array(is_broken), strict=True):
                excesses = self.system.limits.excesses(strict, own) if is_solved and broken else _CLEAR.violation
                found.append(excesses if is_solved else None)
        return found


def _tolerated(by_restoration: list[Floats]) -> AsBuiltCase:
    """That of the restoration with the least sum; among sums that are all but equal, each limit's worst."""
    if not by_restoration:
        return _CLEAR._replace(is_solved=False)
    least = min(each.sum() for each in by_restoration)
    if not (equal := [each for each in by_restoration if len(each) and each.sum() <= least + EQUAL_SUMS]):
        return _CLEAR
    worst = np.max(equal, axis=0)
    return AsBuiltCase(limits := np.flatnonzero(worst), worst[limits])
