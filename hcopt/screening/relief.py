"""What would buy more: each limit that binds is relieved, and the plants are sized again in the plan's topologies."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict

import numpy as np

from hcopt.allocation.allocate import binding_rows
from hcopt.allocation.controls import by_column
from hcopt.allocation.evaluator import USUAL_SITES, Allocation, Evaluator
from hcopt.allocation.resources import Resources
from hcopt.numerics.arrays import Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.screening.shortlist import spread
from hcopt.states import Operation, space_of
from hcopt.states.cases import Cases
from hcopt.states.check import check_cases
from hcopt.states.evaluation import NEAR
from hcopt.states.existing import GROWTH
from hcopt.states.limits import KINDS, PER_VOLT_PU
from hcopt.study import VISIBLE_MW

_MORE_RATING, _MORE_CAP, _MORE_CURTAILMENT = 0.25, 0.25, 0.01
_EVERYWHERE = {  # by the name of a limit: where it is relieved, by how much in words, and in units of violation
    "high voltage": ("every bus", "a limit 0.01 p.u. higher", 0.01 * PER_VOLT_PU),
    "low voltage": ("every bus", "a limit 0.01 p.u. lower", 0.01 * PER_VOLT_PU),
    "voltage change": ("every bus", "a limit one percentage point higher", 0.01 * PER_VOLT_PU),
    "export": ("every source", "a cap 10 % higher, 10 kW at least", 0.1),
}
_MORE_PERIODS = 2  # that bind, beside the critical ones
_BINDS = -1e-3  # a violation
_USED_UP = 0.99  # of the allowance
_LEAST_BRANCHES, _EVALUATIONS_A_BRANCH = 8, 10
_LEAST_S, _SHARE = 3.0, 0.1  # of the time so far


class Gain(TypedDict):
    limit: str
    element: str
    change: str
    gain_mw: float


class Relief(TypedDict):
    gains: list[Gain]  # the largest first, and then all of them together
    untried: int  # limits that bind, for which the time or the work did not last
    method: str  # in sentences: what was held fixed
    total_mw: float  # of the plan that it is for


class _Remedy(NamedTuple):
    words: tuple[str, str, str]  # the limit, where, and by how much
    wider: Floats  # (2, limits): added to the table
    raises_caps: bool = False
    more_curtailment: bool = False
    nodes: Ints | None = None  # where it is felt, unless that is everywhere


def what_would_buy_more(
    resources: Resources,
    operation: Operation,
    details: Mapping[str, Any],
    critical: Ints,
    evaluations: int,
    clock: Clock,
) -> Relief | None:
    """For a plan with these `details`, after a search of so many `evaluations`. None if nothing binds.

    It may use the clock's reserve.
    """
    binding = [finding["period"] for finding in details["binding"]]
    periods = np.union1d(critical, list(dict.fromkeys(binding))[:_MORE_PERIODS]).astype(np.int64)
    wide, branches = _changes(resources, operation, details)
    if not (count := len(wide) + len(branches)):
        return None
    turn = Clock(min(clock.remaining_s + clock.reserve_s, max(_LEAST_S, _SHARE * clock.elapsed_s)))
    gains, together = list[Gain](), list[Gain]()
    with turn.running():
        sizing = None if turn.expired or clock.interrupted else _Sizing(resources, operation, periods, turn)
        if sizing is not None and sizing.base is not None:
            most = max(_LEAST_BRANCHES, evaluations // _EVALUATIONS_A_BRANCH)
            tried = [*wide, *sorted(branches, key=sizing.worth, reverse=True)[:most]]
            for change in [_all_of([*wide, *branches])] * (count > 1) + tried:
                gain_mw = 0.0 if turn.expired else sizing.gain_mw(change)
                if turn.expired or clock.interrupted:
                    break
                limit, element, words = change.words
                found = Gain(limit=limit, element=element, change=words, gain_mw=round(gain_mw, 4))
                (together if count > 1 and not together else gains).append(found)
    return Relief(
        gains=sorted(gains, key=lambda gain: -gain["gain_mw"]) + together * bool(gains),
        untried=count - len(gains),
        method=" ".join(_method(resources, periods)),
        total_mw=operation.total_mw,
    )


def _changes(
    resources: Resources, operation: Operation, details: Mapping[str, Any]
) -> tuple[list[_Remedy], list[_Remedy]]:
    """Those that are felt everywhere, and those of one branch."""
    system, study = resources.system, resources.system.study
    table, nothing = system.limits, np.zeros_like(system.limits.value)
    names, binding = np.array([kind.name for kind in KINDS])[table.kind], details["binding"]
    wide = [
        _Remedy((name, where, words), nothing + amount * (names == name))
        for name, (where, words, amount) in _EVERYWHERE.items()
        if any(finding["limit"] == name for finding in binding)
    ]
    if reached := _reached_caps(resources, operation).sum():
        where = "1 site" if reached == 1 else f"{reached} sites"
        wide.append(_Remedy(("max_mw", where, f"a cap {100 * _MORE_CAP:g} % higher"), nothing, raises_caps=True))
    share, lost = study.max_curtailment, [site["lost_percent"] / 100 for site in details.get("curtailment", ())]
    if lost and max(lost) >= _USED_UP * share and share + _MORE_CURTAILMENT < 1:
        words = f"{100 * (share + _MORE_CURTAILMENT):g} % of the energy, not {100 * share:g} %"
        wide.append(_Remedy(("curtailment", "every site", words), nothing, more_curtailment=True))
    branches = []
    for name in dict.fromkeys(finding["element"] for finding in binding if finding["limit"] == "loading"):
        at = study.network.branch_position[name]
        wider = np.where((names == "loading") & (table.element == at), _MORE_RATING * table.value, 0.0)
        nodes = system.grid.terminals["node"][system.grid.terminals["branch"] == at]
        branches.append(_Remedy(("loading", name, f"a rating {100 * _MORE_RATING:g} % higher"), wider, nodes=nodes))
    return wide, branches


def _all_of(changes: Sequence[_Remedy]) -> _Remedy:
    return _Remedy(
        ("all that bind", "", "all of these changes"),
        np.sum([change.wider for change in changes], axis=0),
        any(change.raises_caps for change in changes),
        any(change.more_curtailment for change in changes),
    )


def _reached_caps(resources: Resources, operation: Operation) -> np.ndarray:
    most_mw = np.array([site.max_mw for site in resources.system.study.sites], float)
    return (most_mw > 0) & (operation.capacity_mw > most_mw - VISIBLE_MW)


def _method(resources: Resources, periods: Ints) -> Iterator[str]:
    horizon = resources.system.study.horizon
    yield "Each is solved again with the switching and the impedances held fixed; sizes and set points may change."
    if len(periods) < len(horizon) or resources.ties_periods:
        yield f"It is an estimate, from {', '.join(horizon.labels[period] for period in periods)} alone."
    if resources.stores_energy:
        yield "Stored energy is taken to last."
    if len(resources.curtailing):
        yield "Each plant is curtailed above one fixed level."


class _Sizing:
    """The plan's allocation on a few periods, and what it becomes after a change."""

    def __init__(self, resources: Resources, operation: Operation, periods: Ints, clock: Clock) -> None:
        used, self._slot = np.unique(operation.slot[periods], return_inverse=True)
        self._resources, self._operation, self._periods, self._stop = resources, operation, periods, clock.stop
        self._topologies = operation.topologies[used]
        self._evaluator = self._evaluator_for(raises_caps=False, more_curtailment=False)
        self.base = self._base()

    def worth(self, change: _Remedy) -> float:
        """By the duals, which only say what to try first."""
        assert self.base is not None
        rows = binding_rows(self.base.outcome)
        return float(rows["dual"] @ change.wider[0, rows["limit"]])

    def gain_mw(self, change: _Remedy) -> float:
        base, sites, evaluator = self.base, self._resources.capacity, copy.copy(self._evaluator)
        assert base is not None
        if change.raises_caps or change.more_curtailment:
            evaluator = self._evaluator_for(change.raises_caps, change.more_curtailment)
        evaluator.cases = _widened(evaluator.cases, change.wider)
        point = by_column(evaluator.controls, self._evaluator.settings(base))
        start = replace(base, outcome=base.outcome._replace(point=point, rows=evaluator.fresh_outcome().rows))
        before_mw = base.outcome.point[sites].sum()
        if not self._resources.ties_periods:  # the plan itself is then an allocation of these periods
            before_mw = max(before_mw, self._operation.total_mw)
        return max(float(self._improved(evaluator, start, change.nodes).outcome.point[sites].sum() - before_mw), 0.0)

    def _evaluator_for(self, raises_caps: bool, more_curtailment: bool) -> Evaluator:
        resources, study = self._resources, self._resources.system.study
        most_mw = np.array([site.max_mw for site in study.sites], float)
        most_mw[_reached_caps(resources, self._operation)] *= 1 + _MORE_CAP * raises_caps
        resources = resources.with_caps(np.minimum(most_mw, 2 * resources.caps_mw))  # the network's own caps grow too
        resources = resources.with_feed_in_limit(study.max_curtailment + _MORE_CURTAILMENT * more_curtailment)
        return Evaluator(resources, self._periods, self._slot, self._stop)

    def _base(self) -> Allocation | None:
        evaluator, resources, periods = self._evaluator, self._resources.with_feed_in_limit(), self._periods
        space = space_of(resources.system, self._operation, evaluator.cases, periods)
        verdict, settings = check_cases(evaluator.cases, space, NEAR), resources.settings(self._operation, periods)
        resources.curtail_to_limit(settings, periods)
        binds, point = verdict.violation.ravel() > _BINDS, by_column(evaluator.controls, settings)
        start = evaluator.fresh_outcome()._replace(
            point=point, tie=verdict.tie.ravel(), dual=binds.astype(float), warm=binds
        )
        if resources.ties_periods:
            found = evaluator.evaluate(self._topologies, start)
            return found if found is not None and evaluator.holds(found) else None
        score = float(evaluator.controls.objective @ point) * (1 + _BINDS)  # so that it is solved, and has duals
        return self._improved(evaluator, Allocation(self._topologies, score, start, complete=False), None)

    def _improved(self, evaluator: Evaluator, start: Allocation, nodes: Ints | None) -> Allocation:
        """`start` holds. A large network is taken a few feeders at a time."""
        within = None if nodes is None else evaluator.subproblem(self._topologies, nodes)
        if within is None and evaluator.controls.site_count > USUAL_SITES:
            return spread(evaluator, start)
        return evaluator.evaluate(self._topologies, start.outcome, start.score, has_held=True, within=within) or start


def _widened(cases: Cases, wider: Floats) -> Cases:
    """A violation that is tolerated stays so as far as it passes the new limit."""
    each, allowances = len(cases.grid.faults) + 1, cases.allowances.copy()
    is_faulted = np.repeat(np.arange(len(cases.unsolved)) % each > 0, np.diff(cases.first_allowance))
    by = wider[is_faulted.astype(int), allowances["limit"]]
    left = allowances["violation"] - by
    allowances["violation"] = np.where((by == 0) | (left > GROWTH), left, 0.0)
    return cases._replace(limits=cases.limits._replace(value=cases.limits.value + wider), allowances=allowances)
