"""Frozen data: the question and its answer."""

from hcopt.study.horizon import Horizon
from hcopt.study.network import NO_NODE, ROOT, Branch, Injections, Network, Section, Source
from hcopt.study.plan import PLAN_FORMAT, Plan, PlanPeriod
from hcopt.study.resources import Battery, Fleet, Site, Stay
from hcopt.study.study import Faults, Limits, Study, Switching

__all__ = [
    "NO_NODE",
    "PLAN_FORMAT",
    "ROOT",
    "Battery",
    "Branch",
    "Faults",
    "Fleet",
    "Horizon",
    "Injections",
    "Limits",
    "Network",
    "Plan",
    "PlanPeriod",
    "Section",
    "Site",
    "Source",
    "Stay",
    "Study",
    "Switching",
]
