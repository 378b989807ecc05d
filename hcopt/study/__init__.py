"""Frozen data: the question and its answer."""

from hcopt.study.horizon import Horizon
from hcopt.study.limits import Limits, LimitsInForce, OwnLimits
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
from hcopt.study.regulation import VOLT_VAR_CURVES, TapChanger, TapWinding, VoltVar
from hcopt.study.resources import Battery, Fleet, Site, Stay
from hcopt.study.study import Faults, Study, Switching
from hcopt.study.switchgear import Switch, Switchgear
from hcopt.study.unsolvable import load_words, unsolvable_period

__all__ = [
    "BUS_COLUMNS",
    "NO_NODE",
    "PLAN_FORMAT",
    "ROOT",
    "SWITCH_TYPE",
    "VISIBLE_MW",
    "VOLT_VAR_CURVES",
    "Battery",
    "Branch",
    "Faults",
    "Fleet",
    "Horizon",
    "Injections",
    "Inventory",
    "Limits",
    "LimitsInForce",
    "Network",
    "OwnLimits",
    "Plan",
    "PlanPeriod",
    "Section",
    "Site",
    "Source",
    "Stay",
    "Study",
    "Switch",
    "Switchgear",
    "Switching",
    "TapChanger",
    "TapWinding",
    "VoltVar",
    "load_words",
    "unsolvable_period",
]
