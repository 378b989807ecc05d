"""The power flows of states: each period's net whole, and after a fault the part of it that can change."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hcopt.numerics.arrays import Ints
from hcopt.study import SWITCH_TYPE
from hcopt.verification.parts import SubNet, SubNets
from hcopt.verification.stacking import Flow, Solution, solve
from hcopt.verification.staging import Columns, Stage, State


class Solver:
    """Gives what pandapower gives for the whole net in each state."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.parts = stage, SubNets(stage.net)
        self._switched = lru_cache(maxsize=8)(self._switching_and_feeders)

    def solutions(self, states: Sequence[State]) -> list[Solution | None]:
        """None for a state that has no solution."""
        intact = list(dict.fromkeys(map(_before_the_fault, states)))
        faulted = {state: self._changed(state) for state in states if state.fault}
        solved = solve(self.stage.net, [*map(self._whole, intact), *faulted.values()])
        found = dict(zip([*intact, *faulted], solved, strict=True))
        unsolved_before = []
        for state, flow in faulted.items():
            before, after = found[_before_the_fault(state)], found[state]
            if before and after:
                found[state] = _joined(before, after, flow.part)
            elif after:  # the other feeders may or may not be the ones without a solution
                unsolved_before.append(state)
        found |= zip(unsolved_before, solve(self.stage.net, [*map(self._whole, unsolved_before)]), strict=True)
        return [found[state] for state in states]

    def _whole(self, state: State) -> Flow:
        return Flow(self.stage.columns(state), self.parts.whole)

    def _changed(self, state: State) -> Flow:
        before, feeders = self._switched(state.opened)
        after = self.stage.switching(state)
        return Flow(self.stage.powers(state) | after, self.parts.changed(feeders, before, after))

    def _switching_and_feeders(self, opened: frozenset[str]) -> tuple[Columns, Ints]:
        switching = self.stage.switching(State(0, opened))
        return switching, self.parts.feeders(switching)


def _before_the_fault(state: State) -> State:
    """With the powers that there are after it."""
    return replace(state, fault=None, tie=None)


def _joined(before: Solution, after: Solution, part: SubNet) -> Solution:
    branches = np.concatenate([part.rows[kind] for kind in SWITCH_TYPE])
    return Solution(*map(np.where, (part.own_buses, branches, branches), after, before))
