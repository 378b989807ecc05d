"""Periods, faults and restorations, judged against their limits."""

from hcopt.states.check import Verdict, check
from hcopt.states.operation import Operation, at_rest, from_plan, probe_of, to_plan
from hcopt.states.snapshot import Snapshot, snapshot
from hcopt.states.system import System

__all__ = [
    "Operation",
    "Snapshot",
    "System",
    "Verdict",
    "at_rest",
    "check",
    "from_plan",
    "probe_of",
    "snapshot",
    "to_plan",
]
