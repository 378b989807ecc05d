"""The three-phase power flow as the rest of hcopt knows it: `solve`, its readings, and `sensitivities`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hcopt.flow.lanes import WIDTH
from hcopt.flow.phases.iteration import MOST_SWING_PU, STALLED_PU, solve_groups
from hcopt.flow.phases.matrix import assemble, factorise, value_count
from hcopt.flow.phases.metering import Metering
from hcopt.flow.phases.packing import by_point, in_lanes, phasors_in_lanes
from hcopt.flow.phases.reach import reached
from hcopt.flow.phases.tables import SPARE_ROWS, PhaseCircuit, PhaseLanes
from hcopt.flow.phases.taps import read_sensed
from hcopt.flow.phases.wiring import PhaseWiring, turns
from hcopt.numerics.arrays import Bools, Complexes, Floats

TOLERANCE_PU = 1e-9

_MOST_ITERATIONS = 200
_LEAK_PU = 1e-10  # to ground, at a node that nothing feeds
_TAP_STEP, _LEAST_RESPONSE, _WEAK_RESPONSE = 0.01, 1e-3, 0.2
_PLANT_STEP_MW = 1e-4
_LANE_ROWS_A_CALL = 4_000_000


class Switches(NamedTuple):
    closed: Bools  # by branch
    hanging: tuple[tuple[int, int], ...] = ()  # open branches, each with a terminal that is closed


@dataclass(frozen=True, eq=False)
class Points:
    """Operating points. Each array's first axis has one entry a point, or one for all."""

    demand_mva: Complexes  # (., injections): nominal
    tap: Floats  # (., regulators): held, or where they start
    band_edge: Floats  # 1 or -1; or 0 in every point, and then the taps are held
    output: Floats  # of the new plants, per MW installed
    var_share: Floats
    plant_mw: Floats  # (., plants): installed, at the first of the wiring's connections

    def __len__(self) -> int:
        return max(map(len, vars(self).values()))

    def part(self, points: slice) -> "Points":
        return Points(*(array[points] if len(array) > 1 else array for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class PhaseSolution:
    circuit: PhaseCircuit
    points: Points
    lanes: PhaseLanes

    @property
    def is_solved(self) -> Bools:
        return self.lanes.change_pu.ravel()[: len(self.points)] <= STALLED_PU

    @cached_property
    def readings(self) -> Floats:
        """(points, gauges), in the unit of a violation; NaN where a gauge is not fed."""
        return by_point(self.lanes.readings, len(self.points))

    @property
    def taps(self) -> Floats:
        return by_point(self.lanes.tap, len(self.points))


@dataclass(frozen=True, eq=False)
class PhaseFlow:
    wiring: PhaseWiring
    metering: Metering

    def fed_rows(self, closed: Bools) -> Bools:
        return reached(self.wiring.feeding, closed)

    def circuit(
        self, switches: Switches, points: Points, response: Floats | None = None, stamps_loads: bool = False
    ) -> PhaseCircuit:
        """Factorise a state. If it has any `stamped_pu`, it suits only the demand of the first point.

        A leg is in the matrix where nothing else holds its node's voltage. With `stamps_loads` every load is, which
        is slower but still converges where the voltage has all but collapsed.
        """
        wiring, grid, closed = self.wiring, self.wiring.grid, switches.closed
        is_fed, is_live = self.fed_rows(closed), reached(wiring.joining, closed)[wiring.row_bus]
        is_in = np.concatenate([closed, np.zeros(len(wiring.hanging), bool), [True]])
        is_in[[wiring.hanging[end] for end in switches.hanging]] = True
        values = np.empty(value_count(grid.pattern), complex)
        assemble(wiring.stamps, is_in, values)
        is_loose = np.append(is_live & ~is_fed[:-1], False)
        values[np.flatnonzero(is_loose)] += _LEAK_PU
        stamped_pu, is_dark = np.zeros(len(grid.legs), complex), is_loose & wiring.is_phase
        share = self._shares_without_tripped(is_dark) if is_dark.any() else np.ascontiguousarray(grid.legs["share"])
        if stamps_loads or is_dark.any() or wiring.is_floating.any():
            stamped_pu = self._stamped(is_dark, points.demand_mva[0, grid.legs["injection"]] * share, stamps_loads)
            np.add.at(values, wiring.leg_targets, stamped_pu[:, None] * [1, 1, -1, -1])
        factorise(grid.pattern, is_live, values)
        is_running = closed[[regulator.branch for regulator in wiring.feeder.regulators]]
        circuit = PhaseCircuit(
            values, closed, is_fed, wiring.watch * is_fed[:-1], share, stamped_pu, is_running, np.eye(len(is_running))
        )
        if not points.band_edge.any():
            return circuit
        return circuit._replace(response=self._tap_response(circuit, points) if response is None else response)

    def _shares_without_tripped(self, is_dark: Bools) -> Floats:
        """An existing plant that loses a phase trips, or it could feed that phase as an island."""
        legs, injections = self.wiring.grid.legs, self.wiring.feeder.injections
        has_tripped = np.zeros(len(injections.names), bool)
        has_tripped[legs["injection"][is_dark[legs["node"]] | is_dark[legs["other"]]]] = True
        return np.where((has_tripped & injections.is_plant)[legs["injection"]], 0.0, legs["share"])

    def _stamped(self, is_dark: Bools, leg_mva: Complexes, stamps_loads: bool) -> Complexes:
        legs, laws = self.wiring.grid.legs, self.wiring.grid.laws
        drawn = leg_mva / legs["rated_pu"] ** 2
        below = laws["below"][legs["law"]]
        is_unfed = is_dark[legs["node"]] | is_dark[legs["other"]]
        is_nominal = self.wiring.is_floating | (stamps_loads & (drawn.real > 0))
        return np.where(is_unfed, drawn.real * below[:, 0] - 1j * drawn.imag * below[:, 1], drawn.conj() * is_nominal)

    @staticmethod
    def has_runaway(circuit: PhaseCircuit) -> bool:
        """Whether some regulator cannot move the voltage that it senses."""
        return bool((circuit.is_running & (abs(circuit.response.diagonal()) < _WEAK_RESPONSE)).any())

    def _tap_response(self, circuit: PhaseCircuit, points: Points) -> Floats:
        """A regulator that is fed from the side that it senses cannot move that voltage, and so runs to an end."""
        regulators, zero = self.wiring.feeder.regulators, np.zeros(1)
        taps = points.tap[0] + _TAP_STEP * np.eye(len(regulators) + 1, len(regulators), -1)
        # With no load where that can be, as a load's jump would swamp the step.
        demand_mva = points.demand_mva[:1] * circuit.stamped_pu.any()
        lanes = self.lanes(Points(demand_mva, taps, zero, zero, zero, np.zeros((1, 0))), False)
        solve_groups(self.wiring.grid, self.metering.gauges, circuit, lanes, 0.0, 6)
        read_sensed(self.wiring.grid, lanes, sensed := np.zeros_like(lanes.tap))
        sensed = by_point(sensed, len(taps))
        response = np.ascontiguousarray(np.nan_to_num((sensed[1:] - sensed[0]).T / _TAP_STEP).clip(-3, 3))
        direction = np.array([regulator.direction for regulator in regulators])
        own = direction * response.diagonal()
        # A weak response is roughly known, and a tap would swing if it were taken too low.
        np.fill_diagonal(response, direction * np.where(own < _WEAK_RESPONSE, np.fmax(2 * own, _LEAST_RESPONSE), own))
        return response

    def lanes(self, points: Points, with_change: bool) -> PhaseLanes:
        """At zero voltage, from which an iteration first finds that at no load."""
        count, rows, gauges = len(points), self.wiring.row_count, self.metering.gauges
        groups, plants, regulators = -(-count // WIDTH), points.plant_mw.shape[1], points.tap.shape[1]
        voltage, emf_pu = np.zeros((groups, rows, 2 * WIDTH)), self.wiring.grid.emf_pu
        voltage[:, len(self.wiring.row) : len(self.wiring.row) + len(emf_pu)] = phasors_in_lanes(emf_pu[None], 1)
        readings = np.empty((groups, gauges.total, WIDTH))
        readings[:, gauges.first_change :] = np.nan
        return PhaseLanes(
            voltage=voltage,
            dropped=voltage.copy() if with_change else np.zeros((groups, 0, 2 * WIDTH)),
            demand_mva=phasors_in_lanes(points.demand_mva, groups if len(points.demand_mva) > 1 else 1),
            tap=in_lanes(points.tap, groups),
            band_edge=in_lanes(points.band_edge, groups),
            output=in_lanes(points.output, groups),
            var_share=in_lanes(points.var_share, groups),
            connection=np.tile(np.arange(plants), (groups, 1)),
            plant_mw=in_lanes(points.plant_mw, groups),
            plant_mvar=np.zeros((groups, plants, WIDTH)),
            readings=readings,
            change_pu=np.zeros((groups, WIDTH)),
            iterations=np.zeros(groups, np.int64),
            regulates=bool(points.band_edge.any()),
            leans=self.wiring.has_jumps and plants > 0,
            injected=np.zeros((rows, 2 * WIDTH)),
            tap_step=np.zeros((regulators, WIDTH)),
            tap_error=np.zeros((regulators, WIDTH)),
            mvar_error=np.zeros((plants, WIDTH)),
            spare=np.ones((SPARE_ROWS, WIDTH)),
        )

    def solve(
        self,
        circuit: PhaseCircuit,
        points: Points,
        with_change: bool = False,
        start: PhaseSolution | None = None,
        tolerance_pu: float = TOLERANCE_PU,
    ) -> PhaseSolution:
        """A `start` has as many points, or one for all. Regulators and volt-var settle in here."""
        lanes = self.lanes(points, with_change)
        if start is not None and start.is_solved.all():
            _start_from(lanes, start)
        solve_groups(self.wiring.grid, self.metering.gauges, circuit, lanes, tolerance_pu, _MOST_ITERATIONS)
        if self.wiring.has_jumps:  # with regulators, the swing at a jump need never repeat
            lanes.change_pu[lanes.change_pu < MOST_SWING_PU] = 0.0
        return PhaseSolution(circuit, points, lanes)

    def sensitivities(self, solution: PhaseSolution, point: int) -> Floats:
        """Of each gauge to each plant's MW, shape (plants, gauges), with one lane for each plant."""
        own = solution.points.part(slice(point, point + 1))
        start = replace(solution, points=own, lanes=one_lane(solution.lanes, point))
        plants, with_change = own.plant_mw.shape[1], solution.lanes.dropped.shape[1] > 0
        found = np.empty((plants, self.metering.gauges.total), np.float32)
        for first in range(0, plants, size := self.points_a_call - 1):
            steps = _PLANT_STEP_MW * np.eye(min(size, plants - first) + 1, plants, first - 1)
            steps[0] = 0
            lanes = self.lanes(replace(own, plant_mw=own.plant_mw + steps), with_change)._replace(leans=False)
            _start_from(lanes, start)
            solve_groups(self.wiring.grid, self.metering.gauges, solution.circuit, lanes, TOLERANCE_PU, 12)
            readings = by_point(lanes.readings, len(steps))
            found[first : first + size] = _differences(readings[1:], readings[0], self.metering.span["loading"])
        return np.nan_to_num(found / np.float32(_PLANT_STEP_MW), copy=False)

    @property
    def points_a_call(self) -> int:
        """As many as fit in some hundred MB."""
        return WIDTH * int(np.clip(_LANE_ROWS_A_CALL // (WIDTH * 4 * self.wiring.row_count), 2, 64))

    def voltages_pu(self, solution: PhaseSolution) -> Complexes:
        """(points, nodes)."""
        return self.rows_pu(solution.lanes.voltage, len(solution.points))[:, self.wiring.row[:-1]]

    @staticmethod
    def rows_pu(voltage: Floats, points: int) -> Complexes:
        """Of the first points of a voltage array: (points, rows)."""
        return by_point(voltage[..., :WIDTH], points) + 1j * by_point(voltage[..., WIDTH:], points)

    def start_at(self, circuit: PhaseCircuit, points: Points, voltage_pu: Complexes) -> PhaseSolution:
        """Voltages from elsewhere, by node, as a start for one point."""
        lanes = self.lanes(points, False)
        lanes.voltage[:, self.wiring.row[:-1]] = phasors_in_lanes(voltage_pu[None], 1)
        return PhaseSolution(circuit, points, lanes)

    def losses_mw(self, solution: PhaseSolution, point: int = 0) -> float:
        """In the closed branches, as OpenDSS counts them."""
        feeder, voltage_pu = self.wiring.feeder, np.append(self.voltages_pu(solution)[point], 0)
        tapped = {
            each.branch: (each.terminal, 1 / tap)
            for each, tap in zip(feeder.regulators, solution.taps[point], strict=True)
        }
        total_mw = 0.0
        for position in np.flatnonzero(solution.circuit.closed).tolist():
            branch = feeder.branches[position]
            seen = voltage_pu[branch.nodes.ravel()] * (turns(branch, *tapped[position]) if position in tapped else 1)
            total_mw += np.vdot(branch.admittance_pu @ seen, seen).real
        return float(total_mw)


def one_lane(lanes: PhaseLanes, point: int) -> PhaseLanes:
    """One group, with what is solved in one point in each of its lanes."""
    group, lane = divmod(point, WIDTH)

    def spread(array: Floats) -> Floats:
        return array[min(group, len(array) - 1), ..., lane::WIDTH].repeat(WIDTH, axis=-1)[None]

    given = "demand_mva", "band_edge", "output", "var_share", "plant_mw"
    solved = "voltage", "dropped", "tap", "plant_mvar", "readings", "change_pu"
    own: dict[str, Any] = {name: spread(getattr(lanes, name)) for name in (*given, *solved)}
    return lanes._replace(**own, connection=lanes.connection[:1])


def _start_from(lanes: PhaseLanes, start: PhaseSolution) -> None:
    lanes.voltage[:] = start.lanes.voltage
    if lanes.dropped.shape[1]:
        lanes.dropped[:] = start.lanes.dropped if start.lanes.dropped.shape[1] else start.lanes.voltage
    if lanes.regulates:
        lanes.tap[:] = start.lanes.tap
    if lanes.plant_mvar.shape[1] == start.lanes.plant_mvar.shape[1]:
        lanes.plant_mvar[:] = start.lanes.plant_mvar


def _differences(after: Floats, before: Floats, loadings: slice) -> Floats:
    """A loading's sign flips with its branch's active power, though its size hardly moves."""
    found = after - before
    found[:, loadings] = np.sign(after[:, loadings]) * (abs(after[:, loadings]) - abs(before[loadings]))
    return found
