"""On a large feeder: for each bus, the few faults worth solving among those that only cut something off.

Such a fault leaves the impedances as they were, so a plant moves each gauge much as it does with no fault. The fault
only sets how much room the gauge has.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hcopt.flow.phases.model import PhaseFlow
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints
from hcopt.screening.phases.lowering import Capacities, Lowering, SolvedCase
from hcopt.states.phases.limits import GaugeRange

_LEAST_ROOM = 2e-5  # so that its inverse fits in two bytes
_GAUGES_OF_A_KIND, _WORST_FAULTS = 12, 8
_LEAST_SHARE = 0.6  # of its room, or of the worst fault's share, that a plant must take for a fault to be solved
_NEAR_RATING = 0.95
_BUSES_AT_ONCE = 128


class FaultRooms:
    """In one period. Its tables have a column for each fault, and keep two bytes an entry."""

    def __init__(self, lowering: Lowering, normal: SolvedCase, outages: Sequence[int]) -> None:
        self.lowering, self.normal, self.outages = lowering, normal, np.array(outages)
        flow, grid = lowering.system.flow, lowering.system.flow.wiring.grid
        self.per_room = np.zeros((2 * flow.metering.gauges.total, len(outages)), np.float16)  # upper sides, then lower
        self.is_fed = np.zeros((len(lowering.deployments), len(outages)), bool)
        self.powers = _ConductorPowers(flow, flow.rows_pu(normal.options[0].lanes.voltage, 2)[1], len(outages))
        for column, outage in enumerate(outages):
            case = lowering.case(normal.period, outage)
            readings, in_force = case.options[0].readings, case.in_force
            rooms = np.concatenate([in_force.upper - readings.max(axis=0), readings.min(axis=0) - in_force.lower])
            self.per_room[:, column] = np.fmax(1 / np.maximum(rooms, _LEAST_ROOM), 0)
            fed_legs = case.options[0].circuit.is_fed[grid.plant_legs["row"]]
            self.is_fed[:, column] = np.logical_or.reduceat(fed_legs, grid.first_plant_leg[:-1])
            self.powers.add(column, flow.rows_pu(case.options[0].lanes.voltage, 2)[1], in_force, readings[-1])
        self.most_per_room = self.per_room.max(axis=1).astype(np.float32)

    def shortlists(self, capacities: Capacities) -> dict[int, Ints]:
        """By outage: the buses that it may limit."""
        lowering, found, (option,) = self.lowering, defaultdict(list), self.normal.options
        counts = np.isfinite(np.concatenate(capacities.criterion(lowering.system.limits.after_fault)[::-1]))
        unlimited = GaugeRange(*np.outer([-np.inf, np.inf], np.ones(len(counts) // 2)))
        live = np.flatnonzero(capacities.scale > 0)
        for first in range(0, len(live), _BUSES_AT_ONCE):
            buses = live[first : first + _BUSES_AT_ONCE]
            size = capacities.scale[buses] * lowering.system.study.faults.pv_share
            moves = np.zeros((len(buses), len(counts)), np.float32)
            for edge, before in enumerate(option.readings):
                grown = lowering.grow(self.normal, option, edge, unlimited, buses, size, with_solutions=True)
                moves = np.fmax(moves, np.hstack([grown.readings - before, before - grown.readings], dtype=np.float32))
            for bus, own, rows_pu in zip(buses.tolist(), moves * counts, grown.rows_pu, strict=True):
                by_power = self.powers.worst(rows_pu, self.is_fed[bus], counts)
                for column in {*self._worst(own, self.is_fed[bus]), *by_power}:
                    found[int(self.outages[column])].append(bus)
        return {outage: np.array(buses) for outage, buses in found.items()}

    def _worst(self, moves: Floats, is_fed: Bools) -> list[int]:
        at_most, gauges, nearest = moves * self.most_per_room, len(moves) // 2, []
        for span in self.lowering.system.flow.metering.span.values():
            for first in (span.start, span.start + gauges):
                nearest.append(first + _largest(at_most[first : first + span.stop - span.start], _GAUGES_OF_A_KIND))
        rows = np.concatenate(nearest)
        if not len(rows := rows[at_most[rows] > _LEAST_SHARE]):
            return []
        shares = moves[rows, None] * self.per_room[rows] * is_fed
        by_fault = shares.max(axis=0)
        chosen = np.union1d(shares.argmax(axis=1), _largest(by_fault, _WORST_FAULTS))
        return chosen[by_fault[chosen] > _LEAST_SHARE * max(by_fault.max(), 1.0)].tolist()


class _ConductorPowers:
    """A loading is better foreseen by its complex power, which adds up, and by the voltage, which a fault lowers.

    It is at the lower edge of the regulators' bands, and in units of each conductor's rating.
    """

    def __init__(self, flow: PhaseFlow, normal_pu: Complexes, faults: int) -> None:
        gauges, ground = flow.metering.gauges, flow.wiring.row[-1]
        wires = gauges.conductors
        terms = gauges.term_admittance_pu, gauges.term_row, np.append(wires["first_term"], len(gauges.term_row))
        is_kept = (wires["gauge"] >= 0) & (wires["row"] != ground)
        currents = sparse.csr_array(terms, shape=(len(wires), len(normal_pu)))[np.flatnonzero(is_kept)]
        self.currents = sparse.diags_array(wires["per_rating"][is_kept]) @ currents
        self.gauge, self.row = wires["gauge"][is_kept], wires["row"][is_kept]
        self.power, self.vm_pu = self._read(normal_pu)
        self.changes = np.zeros((len(self.row), 3, faults), np.float16)  # of P, of Q, and of the most that may flow
        self.reach = np.zeros(len(self.row))  # how far any fault can bring it nearer to that

    def _read(self, rows_pu: Complexes) -> tuple[Complexes, Floats]:
        return rows_pu[self.row] * (self.currents @ rows_pu).conj(), abs(rows_pu[self.row])

    def add(self, column: int, rows_pu: Complexes, in_force: GaugeRange, readings: Floats) -> None:
        """A plant drives the flow backwards. An overload that is tolerated is left to the gauges' rooms."""
        power, vm_pu = self._read(rows_pu)
        allowed = -in_force.lower[self.gauge]
        counts = (abs(readings[self.gauge]) < allowed) & (vm_pu > 0.1)
        change, more = np.where(counts, power - self.power, 0), np.where(counts, allowed * vm_pu - self.vm_pu, 1e3)
        self.changes[:, :, column] = np.column_stack([change.real, change.imag, more]).clip(-1e3, 1e3)
        self.reach = np.maximum(self.reach, abs(change) - more)

    def worst(self, rows_pu: Complexes, is_fed: Bools, counts: Bools) -> list[int]:
        """`rows_pu` are with the plant, and no fault."""
        power, vm_pu = self._read(rows_pu)
        is_moved = (abs(power - self.power) > 0.05) & counts[self.gauge]
        wires = _largest(np.where(is_moved, abs(power) + self.reach, 0.0), _GAUGES_OF_A_KIND)
        if not len(wires := wires[is_moved[wires]]):
            return []
        p_change, q_change, more = self.changes[wires].astype(float).transpose(1, 0, 2)
        share = abs(power[wires, None] + p_change + 1j * q_change) / (vm_pu[wires, None] + more) * is_fed
        by_fault = share.max(axis=0)
        chosen = np.union1d(share.argmax(axis=1), _largest(by_fault, _WORST_FAULTS))
        return chosen[by_fault[chosen] > _NEAR_RATING * max(by_fault.max(), 1.0)].tolist()


def _largest(values: Floats, count: int) -> Ints:
    return np.argpartition(-values, count)[:count] if len(values) > count else np.arange(len(values))
