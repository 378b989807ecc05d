"""States and limits in a planner's words."""

import numpy as np

from hcopt.states.check import Verdict
from hcopt.states.compiled import CompiledStudy
from hcopt.study import load_words


def state_words(period_label: str, fault: str | None) -> str:
    return f"at {period_label}, " + (f"after a fault on {fault}" if fault else "with no fault")


def unit_of(limit_name: str) -> str:
    return {"loading": "%", "voltage change": "%", "voltage unbalance": "%", "export": "MW"}.get(limit_name, "p.u.")


def limit_words(system: CompiledStudy, limit: int) -> str:
    """What ends a capacity. A limit of -1 means that the power flow loses its solution."""
    return " at ".join(system.limit_name(limit)) if limit >= 0 else "voltage collapse"


def violation_words(system: CompiledStudy, limit: int, violation: float, digits: int) -> str:
    """In the user's unit. A percentage has two digits."""
    unit = unit_of(system.limit_name(limit)[0])
    return f"{violation / abs(system.limit_scale(limit)):.{2 if unit == '%' else digits}f} {unit}"


def describe_failure(system: CompiledStudy, verdict: Verdict) -> str:
    """The worst case of a verdict that does not hold: its period, fault and limit."""
    at = np.unravel_index(verdict.violation.argmax(), verdict.violation.shape)
    period, fault = int(at[0]), int(at[1]) - 1
    state = state_words(system.study.horizon.labels[period], system.wiring.fault_name(fault) if fault >= 0 else None)
    if verdict.limit[at] < 0:
        cause = f". {load_words(system.study, period)}" if fault < 0 else ""
        return f"in period {period}, {state}, the voltage collapses (the power flow has no solution){cause}"
    kind, element = system.limit_name(int(verdict.limit[at]))
    beyond = violation_words(system, int(verdict.limit[at]), verdict.violation[at], digits=4)
    return f"in period {period}, {state}, {kind} at {element} is {beyond} beyond its limit"
