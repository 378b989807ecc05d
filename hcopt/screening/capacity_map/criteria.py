"""Every bus of a balanced network in each of some periods, for each kind of limit apart."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from threading import Event
from typing import NamedTuple

import numpy as np

from hcopt.devices.pv import share_on
from hcopt.flow.grid import NO_FAULT
from hcopt.flow.lanes import WIDTH
from hcopt.kernels.cores import thread_count
from hcopt.numerics.arrays import Floats, Ints
from hcopt.screening.capacity_map.hours import AFTER_A_FAULT, CriterionCapacities
from hcopt.screening.capacity_map.reach import Plants, empty_plants, lower_capacities
from hcopt.screening.capacity_map.secants import Searches, empty_searches, lower_by_secants
from hcopt.screening.capacity_map.survey import NODES_SOLVED_A_CALL, require_holds_without_pv, run_on_threads
from hcopt.screening.swings import SunnyPeriods
from hcopt.states import CompiledStudy
from hcopt.states.cases import Cases, strict_cases
from hcopt.states.contingencies import restorations_of
from hcopt.states.evaluation import FlowSpace, make_space
from hcopt.states.layout import make_layouts
from hcopt.states.limits import HIGH_VOLTAGE, KINDS, LOW_VOLTAGE, PER_VOLT_PU
from hcopt.study import Study

TOGETHER = "all limits"
CEILING_LOADING = 2.5  # times the limit
CEILING_VM_PU = 0.7, 1.3


class _Criterion(NamedTuple):
    name: str
    is_after_fault: bool
    value: Floats  # of the table of limits, where all others are infinite


class _CriterionSpace(NamedTuple):
    sunny: SunnyPeriods
    space: FlowSpace
    plants: Plants
    searches: Searches


def capacities_by_criterion(
    study: Study, periods: Ints, threads: int | None, progress: Callable[[int, int], None] | None
) -> CriterionCapacities:
    """Raises `NoPlanError` if strict limits are broken with no new PV. `progress` is told periods done and in all."""
    system = CompiledStudy(study)
    require_holds_without_pv(system, threads)
    network, criteria = study.network, list(_criteria(system))
    buses = sorted(network.node_of_bus)
    nodes, node_of_row = np.unique([network.node_of_bus[bus] for bus in buses], return_inverse=True)
    demands = np.column_stack([study.horizon.factors[periods], system.vehicles.rest_mw(periods)])
    _, firsts, alike = np.unique(demands, axis=0, return_index=True, return_inverse=True)
    survey = _PeriodSurvey(system, criteria, nodes, periods[firsts])

    def tell() -> None:
        if progress:
            progress(int(survey.is_done[alike].sum()), len(periods))

    rows, count = range(len(firsts)), thread_count(threads)
    size = min(WIDTH, math.ceil(len(rows) / count))
    run_on_threads(
        [partial(survey.find, rows[first : first + size]) for first in rows[::size]], count, survey.stop, tell
    )
    found_mw = np.where(survey.found_mw < survey.ceiling_mw[:, None, None], survey.found_mw, np.inf)
    names = tuple(criterion.name + AFTER_A_FAULT * criterion.is_after_fault for criterion in criteria)
    return CriterionCapacities(
        tuple(buses), names, found_mw[np.ix_(node_of_row, alike)], survey.ceiling_mw[node_of_row]
    )


def _criteria(system: CompiledStudy) -> Iterator[_Criterion]:
    """Those for which the study has a limit. After a fault each may prefer its own tie, so all together come last."""
    limits = system.limits
    name_of_limit = np.array([kind.name for kind in KINDS])[limits.kind]
    has_faults = system.cases_per_period > 1 and share_on(system.study)[1] > 0
    for is_after_fault in (False, True)[: 1 + int(has_faults)]:
        for name in dict.fromkeys(kind.name for kind in KINDS):
            value = np.where(name_of_limit == name, limits.value, np.inf)
            if np.isfinite(value[int(is_after_fault)]).any():
                yield _Criterion(name, is_after_fault, value)
    if has_faults:
        yield _Criterion(TOGETHER, True, limits.value)


class _PeriodSurvey:
    def __init__(self, system: CompiledStudy, criteria: list[_Criterion], nodes: Ints, periods: Ints) -> None:
        self._system, self._criteria, self._nodes, self._periods = system, criteria, nodes, periods
        self.found_mw = np.zeros((len(nodes), len(periods), len(criteria)))
        self.is_done, self.stop = np.zeros(len(periods), bool), Event()
        self.ceiling_mw = self._find_ceilings()
        # In a random order few faults are worse than all before them, and only those need a search.
        self._faults = np.random.default_rng(0).permutation(system.cases_per_period - 1)
        layouts = make_layouts(system.grid, system.grid.graph.built[None], np.zeros(1, np.int64))
        self._has_choice = np.array(
            [len(restorations_of(system.grid, layouts, 0, at)) > 1 for at in self._faults], bool
        )

    def find(self, rows: range) -> None:
        """Fill in some of the periods."""
        if self.stop.is_set():
            return
        periods = self._periods[rows.start : rows.stop]
        cases = self._system.cases(periods)._replace(pv=np.ones(len(periods)))
        spaces = [self._workspace(cases, criterion.value, periods) for criterion in self._criteria]
        is_after_fault = np.array([criterion.is_after_fault for criterion in self._criteria])
        for period, row in enumerate(rows):
            found_mw = self.found_mw[:, row]
            for column, (criterion, work) in enumerate(zip(self._criteria, spaces, strict=True)):
                order = self._order(criterion, cases, work.plants, period)
                work.plants.capacity_mw[:], work.plants.fault[:] = self.ceiling_mw, NO_FAULT
                if criterion.name == TOGETHER:
                    work.plants.capacity_mw[:] = found_mw[:, :column][:, is_after_fault[:column]].min(axis=1)
                found_mw[:, column] = self._lower(work, order)
            self.is_done[row] = True

    def _lower(self, work: _CriterionSpace, order: Ints) -> Floats:
        sunny, space, plants, searches = work
        in_lanes = ~sunny.cases.unsolved[order] & (not sunny.cases.grid.regulation.is_active)
        for part in self._parts(order[in_lanes]):
            lower_by_secants(sunny, space, plants, searches, part)
        for part in self._parts(order[~in_lanes]):
            lower_capacities(sunny, space, plants, part)
        return plants.capacity_mw

    def _order(self, criterion: _Criterion, cases: Cases, plants: Plants, period: int) -> Ints:
        """A period's cases. The faults that bound the most plants in the period before come first."""
        normal = period * self._system.cases_per_period
        if not criterion.is_after_fault:
            return np.array([normal])
        faults = self._faults[self._has_choice] if criterion.name == TOGETHER else self._faults
        bound = np.bincount(plants.fault + 1, minlength=self._system.cases_per_period)[1:]
        order = normal + 1 + faults[np.argsort(-bound[faults], kind="stable")]
        # A case with no solution as built keeps only its upper voltage limits.
        return order if criterion.name == KINDS[HIGH_VOLTAGE].name else order[~cases.unsolved[order]]

    def _parts(self, order: Ints) -> Iterator[Ints]:
        stride = max(1, NODES_SOLVED_A_CALL // len(self._nodes) ** 2)
        return (order[first : first + stride] for first in range(0, len(order), stride) if not self.stop.is_set())

    def _find_ceilings(self) -> Floats:
        """Far beyond its ratings a bus's other criteria tell a planner nothing, and are slow to find near collapse."""
        system, limits = self._system, self._system.limits
        value = np.full_like(limits.value, np.inf)
        is_loading = np.array([kind.name == "loading" for kind in KINDS])[limits.kind]
        value[:, is_loading] = CEILING_LOADING * limits.value[0, is_loading]
        for kind, widest in ((LOW_VOLTAGE, -CEILING_VM_PU[0]), (HIGH_VOLTAGE, CEILING_VM_PU[1])):
            value[:, limits.kind == kind] = PER_VOLT_PU * widest
        demand, first = np.zeros((1, system.study.network.node_count), complex), np.zeros(1, np.int64)
        return self._lower(self._workspace(strict_cases(system.grid, demand, np.ones(1), limits), value, first), first)

    def _workspace(self, cases: Cases, value: Floats, periods: Ints) -> _CriterionSpace:
        """For plants at full output, under other values of the limits."""
        own = cases._replace(limits=cases.limits._replace(value=value))
        sun = np.outer(np.ones(len(periods)), share_on(self._system.study))
        space = make_space(own, own.grid.graph.built[None], np.zeros(len(periods), np.int64))
        plants = empty_plants(self._nodes, own.demand.shape[1])
        return _CriterionSpace(
            SunnyPeriods(own, cases.strict(value), periods, sun), space, plants, empty_searches(own, plants)
        )
