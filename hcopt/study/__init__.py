"""Frozen data: the question and its answer."""

from hcopt.study.horizon import Horizon
from hcopt.study.network import (
    BUS_COLUMNS,
    NO_NODE,
    ROOT,
    SWITCH_TYPE,
    Branch,
    Injections,
    Inventory,
    Network,
    Section,
    Source,
)
from hcopt.study.plan import PLAN_FORMAT, VISIBLE_MW, Plan, PlanPeriod
from hcopt.study.resources import Battery, Fleet, Site, Stay
from hcopt.study.study import Faults, Limits, Study, Switching
from hcopt.study.unsolvable import load_words, unsolvable_period

__all__ = [
    "BUS_COLUMNS",
    "NO_NODE",
    "PLAN_FORMAT",
    "ROOT",
    "SWITCH_TYPE",
    "VISIBLE_MW",
    "Battery",
    "Branch",
    "Faults",
    "Fleet",
    "Horizon",
    "Injections",
    "Inventory",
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
    "load_words",
    "unsolvable_period",
]
