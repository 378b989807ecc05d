"""The range in which each gauge of a feeder must read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hcopt.flow.phases.metering import GaugeKind, Metering
from hcopt.flow.phases.tables import PER_PU
from hcopt.numerics.arrays import Floats, Ints
from hcopt.study.feeder_study import FeederStudy

COLLAPSE, NOT_REACHED, RUNAWAY = -1, -2, -3
"""In place of the limit that ends a capacity."""

_NO_LIMIT_WORDS = {COLLAPSE: "voltage collapse", RUNAWAY: "a regulator that is fed backwards runs away"}
_PER_PERCENT = PER_PU / 100


class GaugeRange(NamedTuple):
    """By gauge, in the unit of a violation."""

    lower: Floats
    upper: Floats

    def violations(self, readings: Floats) -> Floats:
        """NaN where a gauge is not fed."""
        return np.maximum(readings - self.upper, self.lower - readings)


def export_rating_mw(study: FeederStudy) -> float | None:
    """The excess export that counts as 100 % of overload; None if no export is capped."""
    capped = [own for own in (study.own_limits, study.faults.own_limits) if own.max_export_mw < np.inf]
    return min((own.export_rating_mw for own in capped), default=None)


class FeederLimits:
    """A limit is one side of a group of gauges: the conductors of one branch are a group, and any other is alone.

    Limit `2 * group` is the upper side, and the next the lower.
    """

    def __init__(self, study: FeederStudy, metering: Metering) -> None:
        self.study, self.metering = study, metering
        starts = np.ones(metering.gauges.total, bool)
        loading = metering.span["loading"]
        starts[loading][1:] = np.diff(metering.element[loading]) != 0
        self.first_gauge, self.group = np.flatnonzero(starts), np.cumsum(starts) - 1
        self.normal, self.after_fault = self._range(False), self._range(True)

    def _range(self, after_fault: bool) -> GaugeRange:
        study, span, element = self.study, self.metering.span, self.metering.element
        holder = study.faults if after_fault else study
        general, own, feeder = holder.limits, holder.own_limits, study.network
        lower, upper = np.full(len(element), -np.inf), np.full(len(element), np.inf)

        def by_gauge(kind: GaugeKind, position: Mapping[str, int], pairs: Any, value: float) -> Floats:
            values = np.full(len(position), value)
            values[[position[name] for name, _ in pairs]] = [each for _, each in pairs]
            return values[element[span[kind]]]

        lower[span["voltage"]] = PER_PU * by_gauge("voltage", feeder.bus_position, own.vm_min_pu, general.vm_min_pu)
        upper[span["voltage"]] = PER_PU * by_gauge("voltage", feeder.bus_position, own.vm_max_pu, general.vm_max_pu)
        loading = by_gauge("loading", feeder.branch_position, own.loading_percent, general.loading_percent) / 100
        lower[span["loading"]], upper[span["loading"]] = -loading, loading
        upper[span["export"]] = own.max_export_mw / (export_rating_mw(study) or 1.0)
        upper[span["voltage unbalance"]] = _PER_PERCENT * (study.unbalance_percent[after_fault] or np.inf)
        if study.voltage_change_percent and not after_fault:
            change = _PER_PERCENT * study.voltage_change_percent
            lower[span["voltage change"]], upper[span["voltage change"]] = -change, change
        return GaugeRange(lower, upper)

    def excesses(self, strict: GaugeRange, readings: Floats) -> Floats:
        """By limit, and 0 where it is kept. Readings have a first axis of band edges, of which the worst counts."""
        sides = np.fmax.reduce(readings) - strict.upper, strict.lower - np.fmin.reduce(readings)
        return np.fmax(np.fmax.reduceat(np.column_stack(sides), self.first_gauge), 0).ravel()

    def widened(self, strict: GaugeRange, limits: Ints, allowance: Floats) -> GaugeRange:
        by_limit = np.zeros(2 * len(self.first_gauge))
        by_limit[limits] = allowance
        return GaugeRange(strict.lower - by_limit[1::2][self.group], strict.upper + by_limit[::2][self.group])

    def upper_voltage_alone(self, strict: GaugeRange) -> GaugeRange:
        upper, voltages = np.full_like(strict.upper, np.inf), self.metering.span["voltage"]
        upper[voltages] = strict.upper[voltages]
        return GaugeRange(np.full_like(upper, -np.inf), upper)

    def limit_of(self, gauge: int, is_lower: bool) -> int:
        return 2 * int(self.group[gauge]) + int(is_lower)

    def kind(self, gauge: int) -> GaugeKind:
        return next(kind for kind, span in self.metering.span.items() if span.start <= gauge < span.stop)

    def name(self, limit: int) -> tuple[str, str]:
        """Such as ("high voltage", "bus 114.1")."""
        gauge, feeder = int(self.first_gauge[limit // 2]), self.study.network
        kind, element = self.kind(gauge), self.metering.element[gauge]
        if kind == "loading":
            return kind, feeder.branches[element].name
        if kind in ("export", "voltage unbalance"):
            return kind, f"bus {feeder.buses[element].name}"
        place = f"bus {self.metering.voltage_names[gauge - self.metering.span[kind].start]}"
        return f"{'low' if limit % 2 else 'high'} voltage" if kind == "voltage" else kind, place

    def words(self, limit: int) -> str:
        """What ends a capacity."""
        return " at ".join(self.name(limit)) if limit >= 0 else _NO_LIMIT_WORDS[limit]

    def in_users_unit(self, limit: int, reading: float) -> float:
        """P.u. for a voltage, MW for an export, and else percent."""
        kind = self.kind(int(self.first_gauge[limit // 2]))
        if kind == "export":
            return reading * (export_rating_mw(self.study) or 1.0)
        return abs(reading) * {"voltage": 1 / PER_PU, "loading": 100.0}.get(kind, 1 / _PER_PERCENT)

    def bound(self, in_force: GaugeRange, limit: int) -> float:
        return float(in_force[1 - limit % 2][self.first_gauge[limit // 2]])

    def beyond(self, in_force: GaugeRange, limit: int, violation: float) -> float:
        """The reading that has this violation."""
        return self.bound(in_force, limit) + (-violation if limit % 2 else violation)
