"""Each state of a plan through OpenDSS, against its limits. Each solve is one job for the engine."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from hcopt.errors import refusal
from hcopt.numerics.arrays import Floats
from hcopt.opendss.engine import Engine
from hcopt.study import Plan
from hcopt.study.feeder_study import FeederStudy
from hcopt.verification.breach import Breach
from hcopt.verification.excess import ROUNDING, Replayed, change_breach
from hcopt.verification.phases.criteria import FeederCriteria
from hcopt.verification.phases.stage import FeederStage, Readings, Setting, on_stage, open_stage
from hcopt.verification.phases.switching import FeederTopologies, Isolation, Names

_Outcome = Breach | Literal["clear", "tolerated", "unjudged"]
_Solved = list[tuple[Setting, Readings]]  # by band edge


def staged(study: FeederStudy, engine: Engine) -> FeederTopologies:
    """The engine must have run the script, and nothing else."""
    return FeederTopologies(study, engine.run(open_stage, {bus.name: bus.base_kv for bus in study.network.buses}))


def replay_feeder(
    plan: Plan,
    topologies: FeederTopologies,
    engine: Engine,
    periods: Sequence[int],
    progress: Callable[[int, int], None] | None = None,
) -> Replayed:
    """As `verification.replay`, in the engine of `staged`."""
    judge, done, tolerated = _FeederJudge(plan, topologies, engine), 0, 0
    count = sum(1 for period in periods for _ in _faults(plan, topologies, period))
    breaches: list[Breach] = []
    unjudged = []
    for period in periods:
        planned, known = plan.periods[period], {}  # the faults of a section are one state
        opened = topologies.of(planned)
        for fault, isolation in _faults(plan, topologies, period):
            if fault is None:
                judge.settle(period)
            if (key := (isolation, frozenset(planned.ties(fault or "")))) not in known:
                known[key] = judge.outcome(opened, fault, *key)
            if isinstance(outcome := known[key], Breach):
                breaches.append(replace(outcome, fault=fault))
            unjudged += [(period, fault)] * (outcome == "unjudged")
            tolerated += outcome == "tolerated"
            done += 1
            if progress:
                progress(done, count)
    return Replayed(breaches + judge.changes, count, unjudged, tolerated)


def _faults(plan: Plan, topologies: FeederTopologies, period: int) -> Iterator[tuple[str | None, Isolation]]:
    """The normal state comes first. A state whose topology or restoration breaks a rule is left out."""
    refused = {breach.fault for breach in topologies.breaches(period, plan.periods[period])}
    if None not in refused:
        yield None, Isolation()
        faults = topologies.faults(topologies.of(plan.periods[period]))
        yield from ((fault, isolation) for fault, isolation in faults.items() if fault not in refused)


class _FeederJudge:
    """Of the states of the period that was settled last."""

    def __init__(self, plan: Plan, topologies: FeederTopologies, engine: Engine) -> None:
        self.study, self.topologies, self.engine = topologies.study, topologies, engine
        self.criteria, self.period = FeederCriteria(topologies), 0
        self.band_edges = (1, -1) if self.study.controls == "regulating" and self.study.network.regulators else (0,)
        self.changes: list[Breach] = []
        engine.run(on_stage, FeederStage.equip, self.criteria.plants(plan), self.criteria.gauges)

    def settle(self, period: int) -> None:
        study, topologies, self.period = self.study, self.topologies, period
        is_solved = self.engine.run(on_stage, FeederStage.settle, *study.conditions[period], topologies.fed_as_built)
        if not (is_solved and self._solve(topologies.built, Isolation(), frozenset())):
            when = f"in period {period}, at {study.horizon.labels[period]}"
            message = f"as built, {when}, OpenDSS finds no power flow solution, even with no fault"
            raise refusal(study.name, "network", message)

    def outcome(self, opened: Names, fault: str | None, isolation: Isolation, ties: Names) -> _Outcome:
        study, table, pv = self.study, self.criteria.tables[bool(fault)], float(self.study.horizon.pv[self.period])
        share = study.faults.pv_share if fault else 1.0
        most_change_percent = None if fault else study.voltage_change_percent
        solved = self._solve(opened, isolation, ties, pv * share, (pv > 0) * share, most_change_percent is not None)
        if solved and most_change_percent is not None:
            self._check_change(solved, most_change_percent)
        excess = self._excess(solved, fault)
        if excess is not None and excess.max() <= ROUNDING:
            return "clear"
        allowed = table.allowance([self._excess(each, fault) for each in self._as_built(fault, isolation)])
        if excess is not None and (excess - allowed).max() > ROUNDING:
            return table.breach(excess, allowed, self.period, fault)
        if np.isinf(allowed).any():
            return "unjudged"
        if excess is None:
            return Breach("no solution", "the power flow has no solution", self.period, fault)
        return "tolerated"

    def _solve(
        self,
        opened: Names,
        isolation: Isolation,
        ties: Names,
        output: float = 0.0,
        var_share: float = 0.0,
        with_change: bool = False,
    ) -> _Solved:
        """Nothing, unless each edge has a solution."""
        open_ends, is_fed = self.topologies.state(opened, isolation, ties)
        solved = []
        for edge in self.band_edges:
            setting = Setting(open_ends, is_fed, output, var_share, edge, with_change)
            if (readings := self.engine.run(on_stage, FeederStage.solve, setting)) is None:
                return []
            solved.append((setting, readings))
        return solved

    def _excess(self, solved: _Solved, fault: str | None) -> Floats | None:
        return np.max([self.criteria.excess(*each, bool(fault)) for each in solved], axis=0) if solved else None

    def _as_built(self, fault: str | None, isolation: Isolation) -> list[_Solved]:
        """The same fault as built, once with each restoration; none if the limits are strict."""
        if not self.study.tolerate_existing:
            return []
        built = self.topologies.built
        if fault is None or fault in built:
            return [self._solve(built, Isolation(), frozenset())]
        return [self._solve(built, isolation, ties) for ties in self.topologies.restorations(built, isolation)]

    def _check_change(self, solved: _Solved, most_percent: float) -> None:
        read = self.criteria.voltages_pu
        changes_pu = [
            None if own.dropped_volts is None else read(own.volts, at.is_fed) - read(own.dropped_volts, at.is_fed)
            for at, own in solved
        ]
        if breach := change_breach(changes_pu, self.criteria.gauge_names, most_percent, self.period):
            self.changes.append(breach)
