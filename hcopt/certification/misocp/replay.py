"""A relaxation's solution, put through the true power flow to see which case it needs next."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.program import ConeProgram
from hcopt.certification.misocp.region import Region
from hcopt.numerics.arrays import Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.states import Operation, at_rest, space_of
from hcopt.states.cases import Cases
from hcopt.states.check import check_cases


class ViolatedCase(NamedTuple):
    violation: float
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
        scale = operation.capacity_mw / np.maximum(best.capacity_mw, 1e-6)
        for device in system.flexible:
            operation.entries[device.field][:] = best.entries[device.field] * (scale if device.at_sites else 1)
    for block, part in (built for period in region.periods for built in model.set_points(period)):
        for device, own, _ in block.decisions:
            demand_mva = np.sum([each.demand * value(part.named[each.name]) for each in device.set_points], axis=0)
            operation.entries[device.field][own] = device.entries(demand_mva.reshape(len(own), -1), own)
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
            found += _breaches(model, operation, model.system.cases(chunk), chunk)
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
    violation = check_cases(cases, space_of(model.system, operation, cases, periods)).violation
    broken = np.argwhere((violation > 1e-7) & ~cases.unsolved.reshape(violation.shape))
    return [ViolatedCase(float(violation[at, case]), int(periods[at]), case - 1) for at, case in broken.tolist()]
