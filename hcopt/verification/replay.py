"""Each state of a plan through pandapower, against its limits.

An excess is voltage in units of 0.1 p.u., or loading in units of 100 %. A state has one for each limit: high voltage
by bus, low voltage by bus, loading by branch with the active power forward, and the same in reverse.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.study import SWITCH_TYPE, Limits, Plan, Study, unsolvable_period
from hcopt.verification.breach import Breach, Rule
from hcopt.verification.solving import Solver
from hcopt.verification.stacking import Solution
from hcopt.verification.staging import Stage, State, planned_state
from hcopt.verification.topology import Topologies

ROUNDING = 1e-4  # 0.00001 p.u., or 0.01 % loading
_GROWTH = 1e-2  # of a violation that exists as built: 0.001 p.u., or 1 % loading
_NO_VIOLATION = 1e-8  # an excess as built
_EQUAL_SUMS = 1e-4
_NO_DIRECTION_MW = 1e-7  # a power below this is rounding, and counts as forward
_BATCH_STATES = 450
_BATCH_BUSES = 1_000_000  # over its states, whose results are held at once


class Replayed(NamedTuple):
    breaches: list[Breach]
    states: int
    unjudged: list[State]  # they keep only their upper voltage limit, and would otherwise break another
    tolerated: int  # states that break a limit, but no more than is tolerated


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
            for fault in topologies.restorations(opened):
                if fault not in refused:
                    yield planned_state(topologies.study, plan, index, opened, fault)


class _Judge:
    def __init__(self, stage: Stage, topologies: Topologies) -> None:
        self.solver, self.topologies, self.study = Solver(stage), topologies, stage.study
        self.buses = stage.net.bus.index.tolist()
        self.branches = [f"{kind} {index}" for kind in SWITCH_TYPE for index in stage.net[kind].index]
        self.batch_size = max(1, min(_BATCH_STATES, _BATCH_BUSES // len(self.buses)))
        self.unjudged: list[State] = []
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
            allowed = self._allowance(list(islice(built_excesses, len(options))))
            if excess is not None and (excess - allowed).max() > ROUNDING:
                yield self._breach(state, excess, allowed)
            elif np.isinf(allowed).any():
                self.unjudged.append(state)
            elif excess is None:
                yield Breach("no solution", "the power flow has no solution", state.period, state.fault)
            else:
                self.tolerated += 1

    def _limits(self, state: State) -> Limits:
        return self.study.faults.limits if state.fault else self.study.limits

    def _excesses(self, states: Sequence[State]) -> Iterator[Floats | None]:
        for first in range(0, len(states), self.batch_size):
            batch = states[first : first + self.batch_size]
            for state, solution in zip(batch, self.solver.solutions(batch), strict=True):
                yield None if solution is None else _excess(solution, self._limits(state))

    def _as_built(self, state: State) -> list[State]:
        """The same period and fault as built, once with each restoration; none if the limits are strict."""
        if not self.study.tolerate_existing:
            return []
        built = self.topologies.built
        ties = self.topologies.restorations(built).get(state.fault or "") or (None,)
        return [State(state.period, built, state.fault, tie, pv_share=0.0, as_built=True) for tie in ties]

    def _allowance(self, as_built: Sequence[Floats | None]) -> Floats:
        allowed = np.zeros(2 * (len(self.buses) + len(self.branches)))
        if solved := [excess.clip(0) for excess in as_built if excess is not None]:
            least = min(excess.sum() for excess in solved)
            worst = np.max([excess for excess in solved if excess.sum() <= least + _EQUAL_SUMS], axis=0)
            return np.where(worst > _NO_VIOLATION, worst + _GROWTH, 0.0)
        if as_built:  # no solution as built: only the upper voltage limit is left
            allowed[len(self.buses) :] = np.inf
        return allowed

    def _breach(self, state: State, excess: Floats, allowed: Floats) -> Breach:
        limits, worst = self._limits(state), int((excess - allowed).argmax())
        side, bus = divmod(worst, len(self.buses))
        rule: Rule
        if side < 2:
            rule, limit, unit = (
                ("low voltage", limits.vm_min_pu, -0.1) if side else ("high voltage", limits.vm_max_pu, 0.1)
            )
            element, form = f"bus {self.buses[bus]}", "{:.5f} p.u."
        else:
            rule, limit, unit = "loading", limits.loading_percent, 100.0
            element, form = self.branches[(worst - 2 * len(self.buses)) % len(self.branches)], "{:.2f} %"
        value, most = (form.format(limit + unit * amounts[worst]) for amounts in (excess, allowed))
        message = f"{rule} at {element} is {value}, and {most} is {'tolerated' if allowed[worst] else 'the limit'}"
        if others := int((excess - allowed > ROUNDING).sum()) - 1:
            message += f" ({others} more broken in this state)"
        return Breach(rule, message, state.period, state.fault)


def _excess(solution: Solution, limits: Limits) -> Floats:
    overload = (solution.loading_percent - limits.loading_percent) / 100
    forward = solution.p_mw >= -_NO_DIRECTION_MW
    parts = (
        10 * (solution.vm_pu - limits.vm_max_pu),
        10 * (limits.vm_min_pu - solution.vm_pu),
        np.where(forward, overload, -1.0),
        np.where(forward, -1.0, overload),
    )
    return np.nan_to_num(np.concatenate(parts), nan=-1.0)
