"""On a large feeder: for each bus, the few faults worth solving among those that only cut something off.

Such a fault leaves the impedances as they were, so a plant moves each gauge much as it does with no fault. The fault
only sets how much room the gauge has.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.screening.phases.lowering import Capacities, Lowering, SolvedCase
from hcopt.states.phases.limits import GaugeRange

_LEAST_ROOM = 2e-5  # so that its inverse fits in two bytes
_GAUGES_OF_A_KIND, _WORST_FAULTS = 12, 8
_LEAST_SHARE = 0.6  # of its room, or of the worst fault's share, that a plant must take for a fault to be solved
_BUSES_AT_ONCE = 256


class FaultRooms:
    """In one period."""

    def __init__(self, lowering: Lowering, period: int, outages: Sequence[int]) -> None:
        self.lowering, self.outages = lowering, np.array(outages)
        wiring, gauges = lowering.system.flow.wiring, lowering.system.flow.metering.gauges.total
        self.per_room = np.zeros((2 * gauges, len(outages)), np.float16)  # upper sides, and then lower
        plant_rows = wiring.grid.plant_legs["row"]
        self.is_fed = np.zeros((len(lowering.deployments), len(outages)), bool)
        for column, outage in enumerate(outages):
            if lowering.stop[0]:
                return
            case = lowering.case(period, outage)
            (option,) = case.options
            rooms = case.in_force.upper - option.readings.max(axis=0), option.readings.min(axis=0) - case.in_force.lower
            self.per_room[:, column] = np.fmax(1 / np.maximum(np.concatenate(rooms), _LEAST_ROOM), 0)
            fed_legs = option.circuit.is_fed[plant_rows]
            self.is_fed[:, column] = np.logical_or.reduceat(fed_legs, wiring.grid.first_plant_leg[:-1])
        self.most_per_room = self.per_room.max(axis=1).astype(np.float32)

    def shortlists(self, normal: SolvedCase, capacities: Capacities) -> dict[int, Ints]:
        """By outage: the buses that it may limit."""
        lowering, found = self.lowering, defaultdict(list)
        counts = np.isfinite(np.concatenate(capacities.criterion(lowering.system.limits.after_fault)[::-1]))
        unlimited = GaugeRange(*np.outer([-np.inf, np.inf], np.ones(len(counts) // 2)))
        (option,), live = normal.options, np.flatnonzero(capacities.scale > 0)
        for first in range(0, len(live), _BUSES_AT_ONCE):
            buses = live[first : first + _BUSES_AT_ONCE]
            size = capacities.scale[buses] * lowering.system.study.faults.pv_share
            moves = []
            for edge, before in enumerate(option.readings):
                after = lowering.grow(normal, option, edge, unlimited, buses, size, with_readings=True)[2]
                moves.append(self._moves(after, before))
            for bus, own in zip(buses.tolist(), np.fmax.reduce(moves), strict=True):
                for outage in self._worst(bus, np.fmax(own, 0) * counts):
                    found[outage].append(bus)
        return {outage: np.array(buses) for outage, buses in found.items()}

    def _moves(self, after: Floats, before: Floats) -> Floats:
        """Towards the upper limits, and then towards the lower."""
        return np.hstack([after - before, before - after], dtype=np.float32)

    def _worst(self, bus: int, moves: Floats) -> list[int]:
        at_most, gauges, nearest = moves * self.most_per_room, len(moves) // 2, []
        for span in self.lowering.system.flow.metering.span.values():
            for first in (span.start, span.start + gauges) if span.stop > span.start else ():
                own = at_most[first : first + span.stop - span.start]
                nearest.append(first + np.argpartition(-own, min(_GAUGES_OF_A_KIND, len(own)) - 1)[:_GAUGES_OF_A_KIND])
        rows = np.concatenate(nearest)
        if not len(rows := rows[at_most[rows] > _LEAST_SHARE]):
            return []
        shares = moves[rows, None] * self.per_room[rows] * self.is_fed[bus]
        by_fault = shares.max(axis=0)
        chosen = np.union1d(shares.argmax(axis=1), np.argsort(-by_fault)[:_WORST_FAULTS])
        return self.outages[chosen[by_fault[chosen] > _LEAST_SHARE * max(by_fault.max(), 1.0)]].tolist()
