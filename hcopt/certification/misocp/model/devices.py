"""The constraint families of any device, from its description (8-35). Lists are by period, then by unit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from hcopt.certification.misocp.model.compile import Cone, Linear, add_family, add_variables
from hcopt.devices.device import Device, SetPoint
from hcopt.numerics.arrays import Ints


class Decisions(NamedTuple):
    """A device's variables in some neighbouring periods."""

    device: Device
    periods: Ints
    values: list[list[Linear]]  # by set point

    def at(self, period: int) -> list[list[Linear]]:
        first = (period - self.periods[0]) * len(self.device.nodes)
        return [values[first : first + len(self.device.nodes)] for values in self.values]


def add_device(block: pyo.Block, device: Device, periods: Ints, capacity: list[Linear]) -> Decisions:
    """Each set point stays within its envelope, and the unit within its converter's circle and its store."""
    values, sizes, flows = [], [], []
    for point, (up, down) in zip(device.set_points, device.room(periods, _caps_mw(capacity)), strict=True):
        values.append(add_variables(block, point.name, -down, up))
        size, flow = _directions(block, point, values[-1])
        sizes.append(size)
        flows += [flow] if point.stored else []
    for unit, (_, mva) in zip(zip(*sizes, strict=True), list(device.converters) * len(periods), strict=False):
        block.cones.append(Cone(*power_of(device, unit), mva, mva, is_limit=True))
    if flows:
        _energy_balance(block, device, periods, capacity, flows)
    if device.allowance_mwh_per_mw:
        _allowance(block, device, capacity, values[0])
    return Decisions(device, periods, values)


def power_of(device: Device, values: Sequence[Linear]) -> tuple[Linear, Linear]:
    """The active and reactive demand of one unit whose set points have these values."""
    terms = [(point.demand, value) for point, value in zip(device.set_points, values, strict=True)]
    return sum(mva.real * x for mva, x in terms if mva.real), sum(mva.imag * x for mva, x in terms if mva.imag)


def plant_limits(block: pyo.Block, own: Decisions, period: int, capacity: list[Linear], output: list[Linear]) -> None:
    """A set point at a site is limited by its plant's output, as by a power factor, or else by the plant's size."""
    rooms = own.device.room(np.array([period]), np.ones(len(capacity)))
    for point, values, room in zip(own.device.set_points, own.at(period), rooms, strict=True):
        by_size = zip(np.maximum(*room)[0].tolist(), capacity, strict=True)
        limits = by_size if point.per_output is None else ((point.per_output, mw) for mw in output)
        rows = (side * x <= per_mw * mw for x, (per_mw, mw) in zip(values, limits, strict=True) for side in (1, -1))
        add_family(block, f"{point.name}_within_plant", rows)


def _directions(block: pyo.Block, point: SetPoint, values: list[Linear]) -> tuple[list[Linear], list[Linear]]:
    """Each value, or its size, and what it stores. A store with losses may not go both ways at once (8)."""
    if point.stored is None or (np.array(point.stored) == 1).all():
        return values, values
    above = add_variables(block, f"{point.name}_up", 0, [value.ub for value in values])
    below = add_variables(block, f"{point.name}_down", 0, [-value.lb for value in values])
    modes = add_variables(block, f"{point.name}_is_up", 0, np.ones(len(values)), binary=True)
    gains, losses = (np.resize(each, len(values)).tolist() for each in point.stored)
    one_way, sizes, flows = [], [], []
    for value, up, down, mode, gained, lost in zip(values, above, below, modes, gains, losses, strict=True):
        one_way += [value == up - down, up <= up.ub * mode, down <= down.ub * (1 - mode)]
        sizes.append(up + down)
        flows.append(gained * up - lost * down)
    add_family(block, f"{point.name}_one_way", one_way)
    return sizes, flows


def _energy_balance(
    block: pyo.Block, device: Device, periods: Ints, capacity: list[Linear], flows: list[list[Linear]]
) -> None:
    store, units = device.store(periods, _caps_mw(capacity), for_bound=True), len(device.nodes)
    level = [0] * units + add_variables(block, f"{device.field}_level", store.lower_mwh, store.upper_mwh)
    gained = [device.study.horizon.step_hours * sum(flow) for flow in zip(*flows, strict=True)]
    add_family(block, f"{device.field}_energy", (level[at + units] == level[at] + mwh for at, mwh in enumerate(gained)))


def _allowance(block: pyo.Block, device: Device, capacity: list[Linear], values: list[Linear]) -> None:
    """These periods may use all of it, as a plan may leave the others at rest."""
    most = device.allowance_mwh_per_mw / device.study.horizon.step_hours
    rows = (sum(values[site :: len(capacity)]) <= most * mw for site, mw in enumerate(capacity))
    add_family(block, f"{device.field}_allowance", rows)


def _caps_mw(capacity: list[Linear]) -> np.ndarray:
    return np.array([mw.ub for mw in capacity], float)
