"""A relaxation's solution, put through the true power flow to see which case it needs next."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.program import ConeProgram
from hcopt.certification.misocp.region import Region
from hcopt.numerics.arrays import Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.states import Operation, at_rest, probe_of
from hcopt.states.check import check_cases
from hcopt.states.judge import Cases


class ViolatedCase(NamedTuple):
    excess: float
    period: int
    fault: int


def operation_at(
    model: Model, region: Region, program: ConeProgram, point: Floats, best: Operation | None
) -> Operation:
    """A period that is not modelled keeps the topology before it, and the set points of the best plan."""
    system, periods = model.system, np.arange(len(model.study.horizon))

    def value(columns: Ints) -> Floats:
        return point[program.at(columns)]

    slots = sorted({model.slot(period) for period in region.periods} | set(region.topologies))
    topologies = [
        region.topologies[slot] if slot in region.topologies else value(model.topology(slot).part.named["closed"]) > 0.5
        for slot in slots
    ] or [model.grid.graph.built]
    slot = (np.searchsorted(slots, periods, "right") - 1) % len(topologies)
    operation = at_rest(system, value(model.sites.part.named["capacity"]).clip(0), np.array(topologies), slot)
    if best is not None:
        pv_q_mvar = best.pv_q_mvar * operation.capacity_mw / np.maximum(best.capacity_mw, 1e-6)
        operation = replace(
            operation, pv_q_mvar=pv_q_mvar, storage_mva=best.storage_mva.copy(), ev_kw=best.ev_kw.copy()
        )
    for period in region.periods:
        if inverters := model.inverters(period):
            operation.pv_q_mvar[period] = value(inverters.part.named["pv_q"])
        if model.is_flexible:
            day = model.day_periods(period)
            charge, discharge, reactive, station_mw = (
                value(model.day(period).part.named[name]).reshape(len(day), -1)
                for name in ("charge", "discharge", "battery_q", "station")
            )
            operation.storage_mva[day] = charge - discharge + 1j * reactive
            sessions = np.bincount(system.session_station, minlength=station_mw.shape[1])
            operation.ev_kw[day] = (1000 * station_mw / sessions)[:, system.session_station]  # only the sums count
    return operation


def breaches_in(model: Model, operation: Operation, periods: list[int]) -> list[ViolatedCase]:
    """The cases of these periods that no restoration saves, worst first."""
    found = [_breaches(model, operation, model.cases(period), np.array([period])) for period in periods]
    return sorted((breach for some in found for breach in some), reverse=True)


def all_breaches(model: Model, operation: Operation, clock: Clock) -> list[ViolatedCase]:
    """As `breaches_in`, for as much of the horizon as there is time for."""
    found = []
    for chunk in model.system.chunks():
        if not clock.expired:
            found += _breaches(model, operation, model.system.chunk_cases(chunk), chunk)
    return sorted(found, reverse=True)


def first_period(model: Model, best: Operation | None, clock: Clock) -> int:
    """Where a little more than the best plan does the most harm; without one, the sunniest period."""
    pv = model.study.horizon.pv
    if best is not None and len(pv) > 1:
        more = replace(best, capacity_mw=1.2 * best.capacity_mw)
        if breaches := all_breaches(model, more, clock):
            return breaches[0].period
    return int(pv.argmax())


def _breaches(model: Model, operation: Operation, cases: Cases, periods: Ints) -> list[ViolatedCase]:
    excess = check_cases(cases, probe_of(model.system, operation, cases, periods)).excess
    broken = np.argwhere((excess > 1e-7) & ~cases.unsolved.reshape(excess.shape))
    return [ViolatedCase(float(excess[at, case]), int(periods[at]), case - 1) for at, case in broken.tolist()]
