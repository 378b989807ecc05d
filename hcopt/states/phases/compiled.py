"""A three-phase study as tables, and any of its states solved."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hcopt.errors import refusal
from hcopt.flow.phases.metering import meter
from hcopt.flow.phases.model import PhaseFlow, PhaseSolution, Points
from hcopt.flow.phases.tables import PER_PU
from hcopt.flow.phases.wiring import wire_feeder
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints
from hcopt.readers.feeders.settling import settle
from hcopt.states.phases.limits import FeederLimits, export_rating_mw
from hcopt.states.phases.outages import NORMAL, FeederState, FeederSwitching, Opened, feeder_outages, may_hang
from hcopt.study.feeder import Settled
from hcopt.study.feeder_study import FeederStudy

NO_PLANTS = np.zeros(0)

_TOLERANCE_PU = 2e-8
_MOST_MISMATCH_PU = 1e-4  # OpenDSS's own solution is rarely worse than a hundredth of this


class SolvedPeriods(NamedTuple):
    """One state in some periods. Its points are each period at each band edge in turn."""

    periods: Ints
    solution: PhaseSolution

    @property
    def readings(self) -> Floats:
        """(periods, edges, gauges)."""
        readings = self.solution.readings
        return readings.reshape(len(self.periods), -1, readings.shape[1])

    @property
    def is_solved(self) -> Bools:
        return np.logical_and.reduce(self.solution.is_solved.reshape(len(self.periods), -1), axis=1)


class CompiledFeeder:
    def __init__(self, study: FeederStudy, places: Sequence[str] | None = None) -> None:
        """New plants can be at `places`, which by default are the study's sites."""
        self.study, feeder = study, study.network
        self.places = [site.bus for site in study.sites] if places is None else list(places)
        self.sunniest = int(np.lexsort((study.horizon.factors[:, 0], -study.horizon.pv))[0])
        settle(study, [self.sunniest], may_fail=True)  # for the taps in the matrix, which only bear on speed
        usual, outages = study.settled.get(study.conditions[self.sunniest]), feeder_outages(study)
        taps = usual.taps if usual else np.ones(len(feeder.regulators))
        connections = list(map(feeder.connection, self.places))
        wiring = wire_feeder(feeder, taps, connections, study.volt_var, may_hang(study, outages))
        has_change = study.voltage_change_percent is not None
        self.flow = PhaseFlow(wiring, meter(wiring, export_rating_mw(study), any(study.unbalance_percent), has_change))
        self.limits = FeederLimits(study, self.flow.metering)
        self.switching = FeederSwitching(study, outages, self.flow)
        self.band_edges = np.array([1.0, -1.0] if study.controls == "regulating" and feeder.regulators else [0.0])
        first: dict[object, int] = {}
        alike = zip(study.conditions, study.horizon.pv.tolist(), strict=True)
        self.same_as = np.array([first.setdefault(key, period) for period, key in enumerate(alike)])
        self.distinct_periods = np.array(list(first.values()))
        self._responses: dict[Opened, Floats] = {}  # of the regulators, by topology
        self._require_model_matches()

    def settle(self, periods: Sequence[int] | Ints) -> None:
        """Ask OpenDSS about periods, which must be done before they are solved. Many at once cost least."""
        settle(self.study, map(int, periods))

    def demand_mva(self, settled: Settled, load: float) -> Complexes:
        injections = self.study.network.injections
        nominal = injections.demand_mva
        demand_mva = nominal.real * np.where(injections.p_scales, load, 1.0).astype(complex)
        demand_mva.imag = nominal.imag * np.where(injections.q_scales, load, 1.0)
        demand_mva[settled.metered] = settled.metered_mva
        return demand_mva

    def held_point(self, settled: Settled, load: float) -> Points:
        """With no new PV, and the taps where OpenDSS left them."""
        zero = np.zeros(1)
        return Points(self.demand_mva(settled, load)[None], settled.taps[None], zero, zero, zero, np.zeros((1, 0)))

    def _points(self, periods: Ints, plant_mw: Floats, after_fault: bool, start: Sequence[SolvedPeriods]) -> Points:
        study, edges = self.study, len(self.band_edges)
        if len(start) == 1:
            demand_mva, tap = start[0].solution.points.demand_mva, start[0].solution.points.tap
        else:
            conditions = [study.conditions[period] for period in periods.tolist()]
            demand_mva = np.array([self.demand_mva(study.settled[each], each.load) for each in conditions])
            demand_mva = demand_mva.repeat(edges, axis=0) if len(periods) > 1 else demand_mva
            tap = np.array([study.settled[each].taps for each in conditions]).repeat(edges, axis=0)
        share, pv = study.faults.pv_share if after_fault else 1.0, study.horizon.pv[periods].repeat(edges)
        band_edge = np.tile(self.band_edges, len(periods))
        return Points(demand_mva, tap, band_edge, pv * share, np.where(pv > 0, share, 0.0), plant_mw[None])

    def chunks(self, periods: Ints) -> Iterator[Ints]:
        """As many periods at a time as `solve` should be given."""
        size = self.flow.points_a_call // len(self.band_edges)
        return (periods[first : first + size] for first in range(0, len(periods), size))

    def solve(
        self, state: FeederState, periods: Ints, plant_mw: Floats, start: Sequence[SolvedPeriods] = ()
    ) -> list[SolvedPeriods]:
        """In one part, or in one for each period. `start` is what it gave for a like state in the same periods."""
        flow, switches = self.flow, self.switching.switches(state)
        points = self._points(periods, plant_mw, state.outage != NORMAL, start)
        with_change = self.study.voltage_change_percent is not None and state.outage == NORMAL and len(plant_mw) > 0
        # A fault that only cuts something off leaves the other regulators as they stand to one another.
        is_cut = state.outage != NORMAL and not state.ties
        circuit = flow.circuit(switches, points, self._responses.get(state.opened) if is_cut else None)
        if state.outage == NORMAL:
            self._responses[state.opened] = circuit.response
        if len(periods) == 1 or not circuit.stamped_pu.any():
            solution = flow.solve(
                circuit, points, with_change, start[0].solution if len(start) == 1 else None, _TOLERANCE_PU
            )
            if solution.is_solved.all():
                return [SolvedPeriods(periods, solution)]
        if len(periods) > 1:
            return [part for at in range(len(periods)) for part in self.solve(state, periods[at : at + 1], plant_mw)]
        circuit = flow.circuit(switches, points, stamps_loads=True)
        return [SolvedPeriods(periods, flow.solve(circuit, points, with_change, None, _TOLERANCE_PU))]

    def solve_settled(self, settled: Settled, load: float) -> PhaseSolution:
        """As built, from OpenDSS's own voltages: a load at a jump in its law can have a solution on each side."""
        point = self.held_point(settled, load)
        switches = self.switching.switches(FeederState(self.switching.built))
        for stamps_loads in (False, True):
            circuit = self.flow.circuit(switches, point, stamps_loads=stamps_loads)
            start = None if settled.voltage_pu is None else self.flow.start_at(circuit, point, settled.voltage_pu)
            solution = self.flow.solve(circuit, point, start=start)
            if solution.is_solved[0]:
                break
        return solution

    def _require_model_matches(self) -> None:
        """A property that hcopt does not know of must not change an answer unseen."""
        study, voltages = self.study, self.flow.metering.gauges.voltages
        checked = [(study.network.as_filed, study.network.load_multiplier)]
        checked += [(settled, condition.load) for condition, settled in list(study.settled.items())[:2]]
        for settled, load in checked:
            if settled is None or settled.voltage_pu is None:
                continue
            by_row = np.zeros(len(self.flow.wiring.row), complex)
            by_row[self.flow.wiring.row[:-1]] = settled.voltage_pu
            theirs = abs(by_row[voltages["row"]] - by_row[voltages["other"]]) * voltages["scale"]
            mismatch_pu = abs(self.solve_settled(settled, load).readings[0, : len(voltages)] - theirs) / PER_PU
            if not mismatch_pu.max() <= _MOST_MISMATCH_PU:
                where = self.flow.metering.voltage_names[np.nan_to_num(mismatch_pu, nan=np.inf).argmax()]
                message = (
                    f"hcopt's voltage at bus {where} is {mismatch_pu.max():.2g} p.u. from OpenDSS's, so the feeder "
                    "has something that hcopt does not model, such as a growth of its loads or an unusual load there"
                )
                raise refusal(study.network.script.path, "", message)
