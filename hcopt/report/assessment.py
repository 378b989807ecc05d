"""A plan from anywhere, through hcopt's own power flow."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.states import CompiledStudy, Operation, Verdict, check, from_plan
from hcopt.states.evaluation import NO_SOLUTION
from hcopt.states.wording import violation_words
from hcopt.study import Plan, Site, Study
from hcopt.study.feeder_study import AnyStudy
from hcopt.verification import Breach
from hcopt.verification.excess import ROUNDING

_NEAR = -0.015  # a violation: enough to tell which cases are tightest
_BINDS = -5e-4


class Assessed(ABC):
    """What the pages ask of either kind of plan."""

    @property
    @abstractmethod
    def study(self) -> AnyStudy: ...

    @property
    @abstractmethod
    def violation(self) -> Floats:
        """Shape (periods, faults + 1), with the normal state first; minus infinity where a fault cannot happen."""

    @abstractmethod
    def _breach(self, period: int, column: int) -> Breach: ...

    @property
    def faults_in_column(self) -> Ints:
        """How many states each column stands for."""
        return np.ones(self.violation.shape[1], np.int64)

    @property
    def strain(self) -> Floats:
        """The violation, with a state that has no solution just broken, as there is nothing to draw of it."""
        return np.where(self.violation == NO_SOLUTION, 2 * ROUNDING, self.violation)

    @property
    def broken(self) -> np.ndarray:
        """Shape (periods, faults + 1)."""
        return self.violation > ROUNDING

    def tightest(self) -> tuple[int, int]:
        """The period and fault that come nearest to a limit, or break it most; of those that bind, the sunniest."""
        strain = self.strain.max(axis=1)
        strain[(strain > _BINDS) & (strain <= ROUNDING)] = 0.0
        period = int(np.lexsort((self.study.horizon.pv, strain))[-1])
        return period, int(self.strain[period].argmax()) - 1

    def breaches(self, most: int) -> list[Breach]:
        """The worst states that break a limit."""
        periods, columns = np.nonzero(self.broken)
        worst = np.argsort(-self.strain[periods, columns], kind="stable")[:most]
        return [self._breach(int(periods[at]), int(columns[at])) for at in worst]

    @staticmethod
    def _beyond(kind: Any, element: str, amount: str, period: int, fault: str | None) -> Breach:
        return Breach(kind, f"{kind} at {element} is {amount} beyond what is allowed", period, fault)


@dataclass(frozen=True, eq=False)
class Assessment(Assessed):
    system: CompiledStudy
    operation: Operation
    verdict: Verdict

    @property
    def study(self) -> Study:
        return self.system.study

    @property
    def violation(self) -> Floats:
        return self.verdict.violation

    def _breach(self, period: int, column: int) -> Breach:
        fault = self.system.wiring.fault_name(column - 1) if column else None
        violation, limit = self.verdict.violation[period, column], int(self.verdict.limit[period, column])
        if limit < 0:
            return Breach("no solution", "the power flow has no solution", period, fault)
        kind, element = self.system.limit_name(limit)
        return self._beyond(kind, element, violation_words(self.system, limit, violation, digits=5), period, fault)


def assess(study: Study, plan: Plan, choose_ties: bool = False) -> Assessment:
    """Raises ValueError if the plan has a topology or a restoration that hcopt's power flow cannot take."""
    buses = dict.fromkeys([*(site.bus for site in study.sites), *plan.pv_mw])  # PV off its sites counts too
    system = CompiledStudy(replace(study, sites=tuple(Site(bus, np.inf) for bus in buses)), each_fault=True)
    operation, ties = from_plan(system, plan)
    return Assessment(system, operation, check(system, operation, _NEAR, None if choose_ties else ties))
