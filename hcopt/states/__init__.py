"""Periods, faults and restorations, evaluated against their limits."""

from hcopt.states.check import Verdict, check
from hcopt.states.compiled import CompiledStudy
from hcopt.states.operation import Operation, at_rest, from_plan, space_of, to_plan
from hcopt.states.snapshot import snapshot

__all__ = ["CompiledStudy", "Operation", "Verdict", "at_rest", "check", "from_plan", "snapshot", "space_of", "to_plan"]
