"""Where a feeder is gauged."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hcopt.flow.phases.tables import METERED, METERED_CONDUCTOR, PER_PU, VOLTAGE_GAUGE, PhaseGauges
from hcopt.flow.phases.wiring import PhaseWiring, rated_pu
from hcopt.numerics.arrays import Ints
from hcopt.study.feeder import GROUND, FeederBranch

GaugeKind = Literal["voltage", "loading", "export", "voltage unbalance", "voltage change"]
_NO_CHARGING = 1e-7  # of its rating: a line with less carries the same current at both ends


@dataclass(frozen=True, eq=False)
class Metering:
    gauges: PhaseGauges
    span: dict[GaugeKind, slice]  # of the readings
    element: Ints  # by gauge: its bus, or for a loading its branch
    voltage_names: tuple[str, ...]  # "114.1", or between phases "701.1.2"


def meter(wiring: PhaseWiring, export_rating_mw: float | None, with_unbalance: bool, with_change: bool) -> Metering:
    """Exports are gauged if they have a rating, which is the export that reads 1."""
    feeder, row = wiring.feeder, wiring.row.tolist()
    pairs = [(at, pair) for at, bus in enumerate(feeder.buses) if bus.is_fed for pair in feeder.connection(bus.name)]
    voltages = [(row[pair[0]], row[pair[1]], PER_PU / rated_pu(pair)) for _, pair in pairs]
    flows = _MeteredCurrents(wiring, len(voltages))
    for position, branch in enumerate(feeder.branches):
        flows.add_branch(position, branch)
    first_export = flows.next_gauge
    if export_rating_mw is not None:
        flows.add_sources(export_rating_mw)
    whole = [at for at, bus in enumerate(feeder.buses) if with_unbalance and len(bus.phases) == 3]
    first_change = flows.next_gauge + len(whole)
    total = first_change + len(voltages) * with_change
    gauges = PhaseGauges(
        voltages=np.array(voltages, VOLTAGE_GAUGE),
        metered=np.array(flows.metered, METERED),
        conductors=np.array(flows.conductors, METERED_CONDUCTOR),
        term_row=np.array(flows.term_row, np.int32),
        term_admittance_pu=np.array(flows.term_admittance_pu, complex),
        unbalanced=wiring.row[np.array([[*feeder.buses[at].phases.values()] for at in whole], int).reshape(-1, 3)],
        first_unbalance=flows.next_gauge,
        first_change=first_change,
        total=total,
    )
    span: dict[GaugeKind, slice] = {
        "voltage": slice(0, len(voltages)),
        "loading": slice(len(voltages), first_export),
        "export": slice(first_export, flows.next_gauge),
        "voltage unbalance": slice(flows.next_gauge, first_change),
        "voltage change": slice(first_change, total),
    }
    buses = [at for at, _ in pairs]
    names = tuple(
        feeder.node_names[node] + ("" if other == GROUND else f".{feeder.node_number[other]}")
        for _, (node, other) in pairs
    )
    return Metering(gauges, span, np.array([*buses, *flows.element, *whole, *buses * with_change], np.int64), names)


class _MeteredCurrents:
    """Each conductor's current is a sum of terms: an admittance times a row of the voltage array."""

    def __init__(self, wiring: PhaseWiring, first_gauge: int) -> None:
        self.wiring, self.first_gauge, self.ground = wiring, first_gauge, int(wiring.row[GROUND])
        self.regulator = {each.branch: at for at, each in enumerate(wiring.feeder.regulators)}
        self.metered: list[tuple[float, ...]] = []
        self.conductors: list[tuple[float, ...]] = []
        self.term_row: list[int] = []
        self.term_admittance_pu: list[complex] = []
        self.element: list[int] = []

    @property
    def next_gauge(self) -> int:
        return self.first_gauge + len(self.element)

    def add_branch(self, position: int, branch: FeederBranch) -> None:
        """Its phases are rated at a transformer's first winding, and at both ends of a line."""
        if not branch.rating_a:
            return
        wires, first, first_gauge = branch.nodes.shape[1], len(self.conductors), self.next_gauge
        rows, admittance_pu = self.wiring.row[branch.nodes.ravel()].tolist(), branch.admittance_pu.tolist()
        for conductor in range(wires * (2 if branch.kind == "line" else 1)):
            terminal, wire = divmod(conductor, wires)
            per_rating = 1000 / self.wiring.feeder.buses[branch.buses[terminal]].base_kv / branch.rating_a
            is_rated, terms = wire < branch.phases, zip(rows, admittance_pu[conductor], strict=True)
            if terminal:
                both_ends = zip(admittance_pu[wire], admittance_pu[conductor], strict=True)
                is_rated &= sum(abs(one + other) for one, other in both_ends) * per_rating > _NO_CHARGING
            if position in self.regulator:
                grid = self.wiring.grid
                own = grid.tap_conductors[grid.regulators[self.regulator[position]]["first"] + conductor]
                terms = zip([own["current_row"]], [1.0], strict=True)
            if is_rated or (terminal == 0 and rows[conductor] != self.ground):
                at = self.ground if terminal else rows[conductor]
                self._add_conductor(list(terms), at, self.next_gauge if is_rated else -1, per_rating)
                self.element += [position] * is_rated
        self.metered.append((first, len(self.conductors), first_gauge, self.next_gauge, position, 0.0))

    def add_sources(self, rating_mw: float) -> None:
        first_emf = self.ground + 1
        for source in self.wiring.feeder.sources:
            rows, first = self.wiring.row[source.nodes.ravel()].tolist(), len(self.conductors)
            emf_rows = range(first_emf, first_emf := first_emf + len(rows))
            for row, own in zip(rows, source.admittance_pu, strict=True):
                self._add_conductor([*zip(rows, own, strict=True), *zip(emf_rows, -own, strict=True)], row, -1, 0.0)
            self.metered.append((first, len(self.conductors), self.next_gauge, self.next_gauge + 1, -1, 1 / rating_mw))
            self.element.append(source.buses[0])

    def _add_conductor(self, terms: list[tuple[int, complex]], row: int, gauge: int, per_rating: float) -> None:
        first = len(self.term_row)
        for own_row, admittance_pu in terms:
            if admittance_pu and own_row != self.ground:
                self.term_row.append(own_row)
                self.term_admittance_pu.append(admittance_pu)
        self.conductors.append((first, len(self.term_row), row, gauge, per_rating))
