"""Between an allocation of a feeder and the plan that a user gets."""

import itertools
from collections.abc import Iterator

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.screening.phases.allocate import FeederAllocation
from hcopt.states.phases.check import Checker, FeederVerdict
from hcopt.states.phases.compiled import CompiledFeeder
from hcopt.states.phases.findings import feeder_findings
from hcopt.states.phases.outages import Opened, Ties
from hcopt.study import Plan, PlanPeriod
from hcopt.study.assumptions import study_notes
from hcopt.study.switching_orders import SwitchingOrder


def feeder_plan(checker: Checker, allocation: FeederAllocation) -> Plan:
    system, verdict, study = checker.system, allocation.verdict, checker.system.study
    assert verdict is not None and verdict.holds
    names = [branch.name for branch in study.network.branches]
    opened = tuple(names[at] for at in sorted(verdict.opened) if names[at] in study.switching.branches)
    restored = {outage: own for outage, own in sorted(verdict.by_outage.items()) if own.ties[0]}
    periods = {}
    for at, period in enumerate(verdict.periods.tolist()):
        restorations: dict[str, str | tuple[str, ...]] = {}
        for outage, results in restored.items():
            ties = tuple(names[tie] for tie in results.ties[at])
            faults = system.switching.fault_names(outage, verdict.opened)
            restorations |= dict.fromkeys(faults, ties if len(ties) > 1 else ties[0])
        periods[period] = PlanPeriod(opened, restorations)
    orders = {"switching_orders": list(feeder_orders(system, verdict))} if study.faults.isolation == "switches" else {}
    return Plan(
        pv_mw=dict(zip(system.places, allocation.plant_mw.tolist(), strict=True)),
        periods=tuple(periods[first] for first in system.same_as.tolist()),
        details={**feeder_findings(checker, allocation.plant_mw, verdict), **orders, "notes": study_notes(study)},
    )


def planned(system: CompiledFeeder, plan: Plan) -> tuple[Opened, Floats]:
    """The first period's topology, and the plants by site."""
    position, switchable = system.study.network.branch_position, system.study.switching.branches
    staying = system.switching.built - {position[name] for name in switchable}
    opened = staying.union(position[name] for name in plan.periods[0].open)
    return opened, np.array([plan.pv_mw.get(place, 0.0) for place in system.places])


def feeder_orders(system: CompiledFeeder, verdict: FeederVerdict) -> Iterator[SwitchingOrder]:
    branches, at_period = system.study.network.branches, np.searchsorted(verdict.periods, system.same_as).tolist()
    for number, results in sorted(verdict.by_outage.items())[1:]:
        outage, first = system.switching.outage(number), 0
        runs: dict[Ties, list[list[int]]] = {}
        isolating = [at for at, _ in outage.hanging] or outage.faults * (not outage.buses)
        for ties, alike in itertools.groupby(results.ties[at] for at in at_period):
            runs.setdefault(ties, []).append([first, (first := first + len(list(alike))) - 1])
        for ties, periods in runs.items():
            yield SwitchingOrder(
                faults=system.switching.fault_names(number, verdict.opened),
                open=[branches[at].name for at in isolating if at not in verdict.opened],
                close=[branches[at].name for at in ties],
                ties=[branches[at].name for at in ties],
                periods=periods,
            )
