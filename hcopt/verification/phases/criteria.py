"""The limits of a feeder's state, phase by phase."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from hcopt.numerics.arrays import Bools, Complexes, Floats
from hcopt.study import Plan
from hcopt.verification.excess import ExcessTable, LimitGroup, network_limits, network_values
from hcopt.verification.phases.stage import Gauges, PlantLegs, Readings, Setting
from hcopt.verification.phases.switching import FeederTopologies
from hcopt.verification.phases.wires import GROUND

_SEQUENCES = np.exp(2j * np.pi / 3 * np.array([[0, 0], [1, 2], [2, 1]]))


class FeederCriteria:
    """`tables` has the limits of the normal state, and those after a fault."""

    def __init__(self, topologies: FeederTopologies) -> None:
        self.study, self.wires = study, wires = topologies.study, topologies.wires
        self._buses = {bus.name: bus for bus in study.network.buses}
        self._phases: dict[str, dict[str, int]] = defaultdict(dict)
        named = [(wires.node_names[node].rpartition("."), node) for node in np.flatnonzero(topologies.fed_as_built)]
        for (bus, _, number), node in sorted(named, key=lambda each: int(each[0][2])):
            self._phases[bus][number] = int(node)
        pairs = [pair for bus in self._phases for pair in self._pairs(bus)]
        self.gauges, names = self._gauges(pairs), wires.node_names
        self.gauge_names = [
            names[node] + ("" if other == GROUND else f".{names[other].rpartition('.')[2]}") for node, other in pairs
        ]
        self._whole = [bus for bus, own in self._phases.items() if len(own) == 3 and any(study.unbalance_percent)]
        self._whole_nodes = np.array([[*self._phases[bus].values()] for bus in self._whole], int).reshape(-1, 3)
        self._rated = [at for at, branch in enumerate(wires.branches) if branch.rating_a > 0]
        self._rating_a = np.array([wires.branches[at].rating_a for at in self._rated])
        rated, first = [], []  # pairs of a place in `_rated` and a conductor
        for place, branch in enumerate(wires.branches[at] for at in self._rated):
            conductors = branch.first_conductor + np.arange(branch.nodes.size).reshape(branch.nodes.shape)
            ends = 2 if branch.name.startswith("line ") else 1
            rated += [(place, conductor) for conductor in conductors[:ends, : branch.phases].ravel().tolist()]
            first += [(place, conductor) for conductor in conductors[0].tolist()]
        self._rated_wires, self._first_wires = (np.array(own, int).reshape(-1, 2).T for own in (rated, first))
        self.tables = [self._table(after_fault) for after_fault in (False, True)]

    def plants(self, plan: Plan) -> PlantLegs:
        curve, sites = self.study.volt_var, {str(site): mw for site, mw in plan.pv_mw.items() if mw}
        legs = [(plant, pair) for plant, site in enumerate(sites) for pair in self._pairs(site)]
        return PlantLegs(
            legs=self._gauges(pair for _, pair in legs),
            plant=np.array([plant for plant, _ in legs], int),
            installed_mw=np.array([*sites.values()]),
            volt_var=(curve.vm_pu, curve.mvar_per_mw) if curve else None,
        )

    def voltages_pu(self, volts: Complexes, is_fed: Bools) -> Floats:
        """By gauge; NaN where a phase is not fed."""
        return np.where(self.gauges.are_fed(is_fed), self.gauges.read_pu(volts), np.nan)

    def excess(self, setting: Setting, readings: Readings, after_fault: bool) -> Floats:
        amps, (place, conductor) = np.zeros(len(self._rated)), self._rated_wires
        np.maximum.at(amps, place, readings.amps[conductor])
        amps[np.isin(self._rated, [at for at, _ in setting.open_ends])] = np.nan
        p_mw = np.bincount(self._first_wires[0], readings.kw[self._first_wires[1]], len(amps)) / 1000
        is_whole = setting.is_fed[self._whole_nodes].all(axis=1)
        # A bus's phases may be numbered in either order of rotation.
        smaller, larger = np.sort(abs(readings.volts[self._whole_nodes] @ _SEQUENCES)).T
        unbalance_percent = np.divide(100 * smaller, larger, np.full(len(larger), np.nan), where=is_whole)
        vm_pu = self.voltages_pu(readings.volts, setting.is_fed)
        values = network_values(vm_pu, 100 * amps / self._rating_a, p_mw, readings.export_mw)
        return self.tables[after_fault].excess_of([*values, unbalance_percent])

    def _pairs(self, site: str) -> list[tuple[int, int]]:
        """Where a plant at "48", "114.1" or "701.1.2" is connected, and where a bus's voltage counts."""
        bus, *numbers = site.split(".")
        phases = self._phases[bus]
        nodes = [phases[number] for number in numbers or phases]
        if self._buses[bus].is_grounded or len(phases) == 1:
            return [(node, GROUND) for node in nodes]
        return [(nodes[at], nodes[(at + 1) % len(nodes)]) for at in range(len(nodes) if len(nodes) > 2 else 1)]

    def _gauges(self, pairs: Iterable[tuple[int, int]]) -> Gauges:
        nodes, buses = np.array([*pairs], int).reshape(-1, 2), self.wires.node_buses
        base_v = 1000 * np.array([self._buses[buses[node]].base_kv for node in nodes[:, 0]])
        return Gauges(nodes, base_v * np.where(nodes[:, 1] == GROUND, 1, 3**0.5))

    def _table(self, after_fault: bool) -> ExcessTable:
        study = self.study
        holder = study.faults if after_fault else study
        general, own = holder.limits, holder.own_limits
        buses = [name.partition(".")[0] for name in self.gauge_names]
        branches = [self.wires.branches[at].name for at in self._rated]

        def in_force(key: str, names: list[str]) -> Floats:
            given = dict(getattr(own, key))
            return np.array([given.get(name, getattr(general, key)) for name in names], float)

        groups = network_limits(
            [f"bus {name}" for name in self.gauge_names],
            (in_force("vm_min_pu", buses), in_force("vm_max_pu", buses)),
            branches,
            in_force("loading_percent", branches),
            [f"the source at bus {source.bus}" for source in self.wires.sources],
            (own.max_export_mw, own.export_rating_mw if own.max_export_mw < np.inf else 1.0),
        )
        most_percent = np.full(len(self._whole), study.unbalance_percent[after_fault] or np.inf)
        whole = [f"bus {bus}" for bus in self._whole]
        return ExcessTable([*groups, LimitGroup("voltage unbalance", whole, most_percent, 10.0, "{:.3f} %")])
