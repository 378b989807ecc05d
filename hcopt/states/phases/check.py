"""A topology and its plants, through every period and fault of a feeder."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.phases.compiled import CompiledFeeder, SolvedPeriods
from hcopt.states.phases.existing import Allowances
from hcopt.states.phases.limits import GaugeRange
from hcopt.states.phases.outages import NORMAL, FeederState, Opened, Ties
from hcopt.states.wording import state_words, unit_of

HOLDS = 1e-5
"""The largest violation that is only rounding: 0.000001 p.u., or 0.001 % loading."""

_Result = TypeVar("_Result")
_LEAST_ROWS_FOR_THREADS = 1000  # below this the time goes into Python


class CaseResults(NamedTuple):
    """Of one outage, by period: the restoration that does best, and its worst limit."""

    violation: Floats  # infinite where there is no solution
    limit: Ints  # -1 where there is no solution
    ties: list[Ties]


@dataclass(frozen=True)
class FeederVerdict:
    opened: Opened
    periods: Ints
    by_outage: dict[int, CaseResults]

    @property
    def holds(self) -> bool:
        return all(case.violation.max() <= HOLDS for case in self.by_outage.values())

    def worst_first(self, above: float) -> list[tuple[float, int, int]]:
        """The violation, the outage and the position among the periods, of each case that has more than that."""
        cases = [
            (float(own.violation[at]), outage, at)
            for outage, own in self.by_outage.items()
            for at in np.flatnonzero(own.violation > above).tolist()
        ]
        return sorted(cases, key=lambda case: -case[0])


class Checker:
    def __init__(self, system: CompiledFeeder, threads: int = 1) -> None:
        self.system, self.allowances = system, Allowances(system)
        self.threads = threads if system.flow.wiring.row_count >= _LEAST_ROWS_FOR_THREADS else 1

    def check(
        self,
        opened: Opened,
        plant_mw: Floats,
        periods: Ints,
        outages: Sequence[int] | None = None,
        given: Mapping[int, Ties] | None = None,
        should_stop: Callable[[CaseResults], bool] = lambda _: False,
    ) -> FeederVerdict:
        """In these periods, and by default after every fault. Any restoration may be used, unless it is `given`.

        It leaves out the outages that follow one for which it `should_stop`.
        """
        system = self.system
        parts: dict[int, list[CaseResults]] = {}
        outages = system.switching.outages_in(opened) if outages is None else outages
        system.settle(periods)
        for chunk in system.chunks(periods):
            normal, done = system.solve(FeederState(opened), chunk, plant_mw), []

            def judge(outage: int, chunk: Ints = chunk, normal: list[SolvedPeriods] = normal) -> CaseResults:
                options = system.switching.restorations(opened, outage) if given is None else [given.get(outage, ())]
                return self._best(opened, outage, options, plant_mw, chunk, normal)

            for outage, results in zip(outages, self.each(judge, outages), strict=False):
                parts.setdefault(outage, []).append(results)
                done.append(outage)
                if should_stop(results):
                    break
            outages = done
        return FeederVerdict(opened, periods, {outage: _joined(parts[outage]) for outage in outages})

    def each(self, work: Callable[[int], _Result], items: Sequence[int]) -> Iterator[_Result]:
        """In order, and a few at a time, so that little is wasted if the caller stops."""
        if self.threads == 1:
            yield from map(work, items)
            return
        with ThreadPoolExecutor(self.threads) as pool:
            for first in range(0, len(items), size := 8 * self.threads):
                yield from pool.map(work, items[first : first + size])

    def _best(
        self,
        opened: Opened,
        outage: int,
        options: Sequence[Ties],
        plant_mw: Floats,
        periods: Ints,
        normal: list[SolvedPeriods],
    ) -> CaseResults:
        cases = self.allowances.as_built(outage, periods)
        in_force = [self.allowances.in_force(outage, case) for case in cases]
        found = []
        for ties in options:
            state = FeederState(opened, outage, ties)
            parts = normal if outage == NORMAL else self.system.solve(state, periods, plant_mw, normal)
            solved = (each for part in parts for each in zip(part.readings, part.is_solved.tolist(), strict=True))
            found.append(
                [
                    self.worst(own, readings) if is_solved else (np.inf if case.is_solved else -np.inf, -1)
                    for (readings, is_solved), own, case in zip(solved, in_force, cases, strict=True)
                ]
            )
        violation, limit = np.array(found).transpose(2, 0, 1)
        best, every = violation.argmin(axis=0), np.arange(len(periods))
        return CaseResults(violation[best, every], limit[best, every].astype(np.int64), [options[at] for at in best])

    def worst(self, in_force: GaugeRange, readings: Floats) -> tuple[float, int]:
        """The largest violation at any band edge, and its limit."""
        highest, lowest = np.fmax.reduce(readings), np.fmin.reduce(readings)
        sides = np.fmax([highest - in_force.upper, in_force.lower - lowest], -np.inf)
        is_lower, gauge = divmod(int(sides.argmax()), sides.shape[1])
        return float(sides[is_lower, gauge]), self.system.limits.limit_of(gauge, bool(is_lower))

    def in_force(self, outage: int, period: int) -> GaugeRange:
        return self.allowances.in_force(outage, self.allowances.as_built(outage, np.array([period]))[0])

    def describe_failure(self, verdict: FeederVerdict) -> str:
        """The worst case of a verdict that does not hold: its period, fault and limit."""
        system, (violation, outage, at) = self.system, verdict.worst_first(HOLDS)[0]
        period, limit = int(verdict.periods[at]), int(verdict.by_outage[outage].limit[at])
        state = state_words(system.study.horizon.labels[period], system.switching.fault_name(outage, verdict.opened))
        if limit < 0:
            return f"in period {period}, {state}, the voltage collapses (the power flow has no solution)"
        unit, beyond = unit_of(system.limits.name(limit)[0]), system.limits.in_users_unit(limit, violation)
        amount = f"{beyond:.{2 if unit == '%' else 4}f} {unit}"
        return f"in period {period}, {state}, {system.limits.words(limit)} is {amount} beyond its limit"


def _joined(chunks: list[CaseResults]) -> CaseResults:
    violation, limit, ties = zip(*chunks, strict=True)
    return CaseResults(np.concatenate(violation), np.concatenate(limit), [each for own in ties for each in own])
