"""The power flows of states: each period's net whole, and after a fault the part of it that can change."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.study import SWITCH_TYPE
from hcopt.verification.parts import SubNet, SubNets
from hcopt.verification.regulating import Regulated, Settling
from hcopt.verification.stacking import Flow, Solution, solve
from hcopt.verification.staging import Columns, Stage, State


class Solver:
    """Gives what pandapower gives for the whole net in each state, with its taps and inverters at rest."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.parts, self._regulation = stage, SubNets(stage.net), Settling(stage)
        self._switched = lru_cache(maxsize=8)(self._switching_and_feeders)
        self._needs_whole = stage.study.faults.own_limits.max_export_mw < np.inf  # an export is of all feeders

    def solutions(self, states: Sequence[State]) -> list[Solution | None]:
        """None for a state that has no solution."""
        intact = {state: self._whole(state) for state in dict.fromkeys(map(_before_the_fault, states))}
        faulted = {state: self._changed(state) for state in states if state.fault}
        if self._regulation.is_needed:
            solved = self._solve(intact)
            starts = {
                state: solved[before].settings for state in faulted if (before := _before_the_fault(state)) in solved
            }
            solved |= self._regulation.solve(faulted, starts)
        else:
            solved = self._solve(intact | faulted)
        found = {state: each.solution for state, each in solved.items()}
        unsolved_before = {}
        for state, flow in faulted.items():
            if state in found and flow.part is not self.parts.whole:
                after = found.pop(state)
                if solution := found.get(_before_the_fault(state)):
                    found[state] = _joined(solution, after, flow.part)
                else:  # the other feeders may or may not be the ones without a solution
                    unsolved_before[state] = self._whole(state)
        found |= {state: each.solution for state, each in self._solve(unsolved_before).items()}
        return [found.get(state) for state in states]

    def settled_columns(self, state: State) -> Columns | None:
        """With the taps and the inverters' Q, if the study has such controls. None if they have no solution."""
        flow = self._whole(state)
        if not self._regulation.is_needed:
            return flow.columns
        found = self._solve({state: flow}).get(state)
        return self._regulation.columns(flow.columns, found.settings) if found else None

    def voltage_changes_pu(self, states: Sequence[State]) -> dict[State, Floats | None]:
        """By bus, when all new PV drops out and no tap moves; None if that leaves no solution.

        A state that has none with its PV is left out.
        """
        flows = {state: self._whole(state) for state in states}
        before = self._solve(flows)
        dropped = [
            Flow(self.stage.without_pv(self._regulation.columns(flows[state].columns, each.settings)), self.parts.whole)
            for state, each in before.items()
        ]
        return {
            state: None if after is None else after.vm_pu - each.solution.vm_pu
            for (state, each), after in zip(before.items(), solve(self.stage.net, dropped), strict=True)
        }

    def _solve(self, flows: Mapping[State, Flow]) -> dict[State, Regulated]:
        if self._regulation.is_needed:
            return self._regulation.solve(flows, {})
        solved = zip(flows, solve(self.stage.net, list(flows.values())), strict=True)
        return {state: Regulated(solution, np.empty(0)) for state, solution in solved if solution}

    def _whole(self, state: State) -> Flow:
        return Flow(self.stage.columns(state), self.parts.whole)

    def _changed(self, state: State) -> Flow:
        if self._needs_whole:
            return self._whole(state)
        before, feeders = self._switched(state.opened)
        after = self.stage.switching(state)
        return Flow(self.stage.powers(state) | after, self.parts.changed(feeders, before, after))

    def _switching_and_feeders(self, opened: frozenset[str]) -> tuple[Columns, Ints]:
        switching = self.stage.switching(State(0, opened))
        return switching, self.parts.feeders(switching)


def _before_the_fault(state: State) -> State:
    """With the powers that there are after it."""
    return replace(state, fault=None, ties=())


def _joined(before: Solution, after: Solution, part: SubNet) -> Solution:
    branches = np.concatenate([part.rows[kind] for kind in SWITCH_TYPE])
    return Solution(
        vm_pu=np.where(part.own_buses, after.vm_pu, before.vm_pu),
        loading_percent=np.where(branches, after.loading_percent, before.loading_percent),
        p_mw=np.where(branches, after.p_mw, before.p_mw),
        export_mw=np.full_like(after.export_mw, np.nan),
    )
