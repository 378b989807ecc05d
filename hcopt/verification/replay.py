"""Each state of a plan through pandapower, against its limits. `excess` says what an excess is."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.study import Plan, Study, unsolvable_period
from hcopt.verification.breach import Breach
from hcopt.verification.criteria import Criteria
from hcopt.verification.excess import ROUNDING, Replayed, change_breach
from hcopt.verification.regulating import band_edges
from hcopt.verification.solving import Solver
from hcopt.verification.staging import Stage, State, planned_state
from hcopt.verification.topology import Topologies

_BATCH_STATES = 450
_BATCH_BUSES = 1_000_000  # over its states, whose results are held at once


def replay(
    study: Study,
    plan: Plan,
    topologies: Topologies,
    periods: Iterable[int],
    progress: Callable[[int, int], None] | None = None,
) -> Replayed:
    """The limits that are broken. Raises `InputError` if a period as built, which sets the limits, has no solution.

    A state whose topology or restoration breaks a rule is left out. `progress` is told the states done and in all.
    """
    judge = _Judge(Stage(study, plan), topologies)
    periods = list(periods)
    judge.require_solutions_as_built(periods)
    count = sum(1 for _ in _states(plan, topologies, periods))
    states, done = _states(plan, topologies, periods), 0
    breaches: list[Breach] = []
    while batch := list(islice(states, judge.batch_size)):
        breaches += judge.breaches(batch)
        breaches += judge.voltage_changes([state for state in batch if not state.fault])
        done += len(batch)
        if progress:
            progress(done, count)
    return Replayed(breaches, count, judge.unjudged, judge.tolerated)


def _states(plan: Plan, topologies: Topologies, periods: Iterable[int]) -> Iterator[State]:
    for index in periods:
        period = plan.periods[index]
        refused = {breach.fault for breach in topologies.breaches(index, period)}
        if None not in refused:
            opened = topologies.of(period)
            yield State(index, opened)
            for fault in topologies.islands(opened):
                if fault not in refused:
                    yield planned_state(topologies.study, plan, index, opened, fault)


class _Judge:
    def __init__(self, stage: Stage, topologies: Topologies) -> None:
        self.solver, self.topologies, self.study = Solver(stage), topologies, stage.study
        self.buses = stage.net.bus.index.tolist()
        self.criteria = [Criteria(self.study, stage.net, after_fault) for after_fault in (False, True)]
        self.edges = band_edges(self.study)
        self.batch_size = max(1, min(_BATCH_STATES, _BATCH_BUSES // (len(self.buses) * len(self.edges))))
        self.unjudged: list[tuple[int, str | None]] = []
        self.tolerated = 0

    def require_solutions_as_built(self, periods: Sequence[int]) -> None:
        states = [state for period in periods for state in self._as_built(State(period, self.topologies.built))]
        for state, excess in zip(states, self._excesses(states), strict=True):
            if excess is None:
                raise unsolvable_period(self.study, state.period)

    def breaches(self, states: Sequence[State]) -> Iterator[Breach]:
        excesses = zip(states, self._excesses(states), strict=True)
        suspects = [(state, excess) for state, excess in excesses if excess is None or excess.max() > ROUNDING]
        baselines = [self._as_built(state) for state, _ in suspects]
        built_excesses = self._excesses([state for options in baselines for state in options])
        for (state, excess), options in zip(suspects, baselines, strict=True):
            criteria = self.criteria[bool(state.fault)]
            allowed = criteria.allowance(list(islice(built_excesses, len(options))))
            if excess is not None and (excess - allowed).max() > ROUNDING:
                yield criteria.breach(excess, allowed, state.period, state.fault)
            elif np.isinf(allowed).any():
                self.unjudged.append((state.period, state.fault))
            elif excess is None:
                yield Breach("no solution", "the power flow has no solution", state.period, state.fault)
            else:
                self.tolerated += 1

    def voltage_changes(self, normal_states: Sequence[State]) -> Iterator[Breach]:
        if (most_percent := self.study.voltage_change_percent) is None:
            return
        changes = self.solver.voltage_changes_pu([each for state in normal_states for each in self._at_edges(state)])
        for state in normal_states:
            found = [changes[each] for each in self._at_edges(state) if each in changes]
            if breach := change_breach(found, self.buses, most_percent, state.period):
                yield breach

    def _at_edges(self, state: State) -> list[State]:
        return [state if edge == state.band_edge else replace(state, band_edge=edge) for edge in self.edges]

    def _excesses(self, states: Sequence[State]) -> Iterator[Floats | None]:
        """Each limit's worst at the edges of the tap changers' bands. None unless each edge has a solution."""
        for first in range(0, len(states), self.batch_size):
            batch = states[first : first + self.batch_size]
            solutions = iter(self.solver.solutions([each for state in batch for each in self._at_edges(state)]))
            for state in batch:
                excess = self.criteria[bool(state.fault)].excess
                found = [excess(solution) for solution in islice(solutions, len(self.edges)) if solution]
                yield np.max(found, axis=0) if len(found) == len(self.edges) else None

    def _as_built(self, state: State) -> list[State]:
        """The same period and fault as built, once with each restoration; none if the limits are strict."""
        if not self.study.tolerate_existing:
            return []
        built = self.topologies.built
        islands = self.topologies.islands(built).get(state.fault or "")
        choices = islands.restorations() if islands else [()]
        return [State(state.period, built, state.fault, ties, pv_share=0.0, as_built=True) for ties in choices]
