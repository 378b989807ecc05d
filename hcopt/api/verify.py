"""Any plan, judged by pandapower, or for a three-phase feeder by OpenDSS."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hcopt.api.inputs import PlanSource, StudySource, load_study
from hcopt.api.options import require_options
from hcopt.errors import InputError
from hcopt.opendss.engine import Engine
from hcopt.readers import read_plan
from hcopt.study import Plan, Study
from hcopt.study.feeder_study import AnyStudy, FeederStudy
from hcopt.verification import Breach, Topologies, broken_rules
from hcopt.verification.phases.replay import replay_feeder, staged
from hcopt.verification.replay import replay

_NEAREST_PERIODS = 24
_SAMPLED_PERIODS = 24
_FAR_FROM_LIMITS = -0.5  # a violation: 0.05 p.u., or 50 % loading


@dataclass(frozen=True)
class Verification:
    """What a plan breaks. The rules that need no power flow are checked in every period, replayed or not."""

    total_mw: float
    broken: tuple[Breach, ...]
    states: int  # normal and fault states that were replayed
    replayed_periods: tuple[int, ...]
    periods: int
    # The period and fault of each state that has no solution as built, and so was held to its upper voltage limit only.
    unjudged: tuple[tuple[int, str | None], ...] = ()
    tolerated_states: int = 0  # those that hold only as their violations exist as built
    power_flow: str = "pandapower"  # whose it was: for a three-phase feeder, "OpenDSS"

    @property
    def holds(self) -> bool:
        """Whether nothing is broken."""
        return not self.broken

    @property
    def complete(self) -> bool:
        """Whether every period was replayed."""
        return len(self.replayed_periods) == self.periods


def verify(
    study: StudySource,
    plan: PlanSource,
    *,
    all_periods: bool = False,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Verification:
    """Check a plan against every rule, and replay its periods and faults through pandapower or OpenDSS.

    A day is replayed whole. Of a longer horizon, the 24 periods that hcopt finds nearest their limits are, and 24 more.
    Raises `InputError` if existing violations are tolerated and a period as built has no solution even with no fault.

    Args:
        study: A study, or anything that `load_study` reads.
        plan: A plan, the path of its file, or that file's content.
        all_periods: Replay every period of a longer horizon too.
        seed: Draws the 24 further periods.
        progress: Is called with the states done, and those in all.
    """
    require_options(seed=seed)
    study = load_study(study)
    plan = read_plan(plan, study)
    periods = list(range(len(study.horizon))) if all_periods else _chosen_periods(study, plan, seed)
    if isinstance(study, FeederStudy):
        with Engine(study.network.script) as engine:
            switching = staged(study, engine)
            broken = broken_rules(study, plan, switching)
            replayed = replay_feeder(plan, switching, engine, periods, progress)
    else:
        topologies = Topologies(study)
        broken, replayed = broken_rules(study, plan, topologies), replay(study, plan, topologies, periods, progress)
    return Verification(
        total_mw=plan.total_mw,
        broken=(*broken, *replayed.breaches),
        states=replayed.states,
        replayed_periods=tuple(periods),
        periods=len(study.horizon),
        unjudged=tuple(replayed.unjudged),
        tolerated_states=replayed.tolerated,
        power_flow="OpenDSS" if isinstance(study, FeederStudy) else "pandapower",
    )


def _chosen_periods(study: AnyStudy, plan: Plan, seed: int) -> list[int]:
    periods = list(range(len(study.horizon)))
    if study.horizon.repeats or len(periods) <= _NEAREST_PERIODS + _SAMPLED_PERIODS:
        return periods
    nearest = _nearest_feeder_periods(study, plan) if isinstance(study, FeederStudy) else _nearest_periods(study, plan)
    others = np.random.default_rng(seed).permutation(np.setdiff1d(periods, nearest))
    return sorted(nearest + others[:_SAMPLED_PERIODS].tolist())


def _nearest_feeder_periods(study: FeederStudy, plan: Plan) -> list[int]:
    from hcopt.report.feeder_assessment import assess_feeder

    try:
        violation = assess_feeder(study, plan).violation.max(axis=1)
    except ValueError:  # hcopt's power flow cannot take the feeder or the plan, but OpenDSS can
        return _extreme_periods(study, plan)
    return np.lexsort((-study.horizon.pv, -violation))[:_NEAREST_PERIODS].tolist()


def _nearest_periods(study: Study, plan: Plan) -> list[int]:
    from hcopt.states import CompiledStudy, check, from_plan  # a day is verified without any kernel

    try:
        system = CompiledStudy(study, each_fault=True)
    except InputError:  # a switch section is beyond the search
        return _extreme_periods(study, plan)
    operation, ties = from_plan(system, plan)
    try:
        violation = check(system, operation, _FAR_FROM_LIMITS, ties).violation.max(axis=1)
    except InputError:
        raise
    except ValueError:  # hcopt's power flow takes only trees, so the sun must tell
        violation = np.zeros(len(study.horizon))
    return np.lexsort((-study.horizon.pv, -violation))[:_NEAREST_PERIODS].tolist()


def _extreme_periods(study: AnyStudy, plan: Plan) -> list[int]:
    """Those with the least net demand, the most new PV and the most net demand, in turn."""
    horizon = study.horizon
    pv_mw = plan.total_mw * horizon.pv - [sum(period.curtailed_mw.values()) for period in plan.periods]
    by_column = np.bincount(
        horizon.injection_column, study.network.injections.demand_mva.real, horizon.factors.shape[1]
    )
    flexible_mw = [sum(period.storage_mva).real + sum(period.ev_kw) / 1000 for period in plan.periods]
    demand_mw = horizon.factors @ by_column + flexible_mw - pv_mw
    in_turn = np.argsort([demand_mw, -pv_mw, -demand_mw], kind="stable").T.ravel()
    return list(dict.fromkeys(in_turn.tolist()))[:_NEAREST_PERIODS]
