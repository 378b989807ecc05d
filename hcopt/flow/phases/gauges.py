"""Reading voltages, loadings, exports and unbalance from a solution."""

import math

from hcopt.flow.lanes import every_lane, larger, load, smaller, square_root, store, where_at_most
from hcopt.flow.phases.phasors import across, combined, get, plus_times, size, squared_size
from hcopt.flow.phases.tables import PER_PU, PhaseCircuit, PhaseGauges
from hcopt.kernels.jit import kernel
from hcopt.numerics.arrays import Floats
from hcopt.study.feeder import TURN


@kernel
def read_gauges(gauges: PhaseGauges, circuit: PhaseCircuit, voltage: Floats, readings: Floats) -> None:
    """A loading has the sign of the active power into its branch's first terminal."""
    unfed = every_lane(math.nan)
    for position in range(len(gauges.voltages)):
        gauge = gauges.voltages[position]
        is_fed = circuit.is_fed[gauge.row] and circuit.is_fed[gauge.other]
        store(readings, (position, 0), size(across(voltage, gauge.row, gauge.other)) * gauge.scale if is_fed else unfed)
    for metered in gauges.metered:
        if metered.branch >= 0 and not circuit.closed[metered.branch]:
            for position in range(metered.first_gauge, metered.last_gauge):
                store(readings, (position, 0), unfed)
            continue
        p_mw = every_lane(0.0)
        for position in range(metered.first, metered.last):
            wire = gauges.conductors[position]
            current = combined(voltage, gauges.term_row, gauges.term_admittance_pu, wire.first_term, wire.last_term)
            at_terminal = get(voltage, wire.row)
            p_mw = p_mw + at_terminal[0] * current[0] + at_terminal[1] * current[1]
            if wire.gauge >= 0:
                store(readings, (wire.gauge, 0), size(current) * wire.per_rating)
        if metered.branch < 0:
            store(readings, (metered.first_gauge, 0), p_mw * metered.per_mw)
            continue
        sign = where_at_most(0.0, p_mw, 1.0, -1.0)
        for position in range(metered.first_gauge, metered.last_gauge):
            store(readings, (position, 0), load(readings, (position, 0)) * sign)
    for position in range(len(gauges.unbalanced)):
        rows = gauges.unbalanced[position]
        first, second, third = get(voltage, rows[0]), get(voltage, rows[1]), get(voltage, rows[2])
        one_way = squared_size(plus_times(plus_times(first, second, TURN), third, TURN * TURN))
        other_way = squared_size(plus_times(plus_times(first, second, TURN * TURN), third, TURN))
        unbalance = square_root(smaller(one_way, other_way) / larger(one_way, other_way)) * PER_PU
        is_fed = circuit.is_fed[rows[0]] and circuit.is_fed[rows[1]] and circuit.is_fed[rows[2]]
        store(readings, (gauges.first_unbalance + position, 0), unbalance if is_fed else unfed)


@kernel
def read_changes(gauges: PhaseGauges, dropped: Floats, readings: Floats) -> None:
    """Of each voltage, which has been read, less that in `dropped`."""
    for position in range(len(gauges.voltages)):
        gauge = gauges.voltages[position]
        change = load(readings, (position, 0)) - size(across(dropped, gauge.row, gauge.other)) * gauge.scale
        store(readings, (gauges.first_change + position, 0), change)
