"""A study, compiled."""

from collections.abc import Iterator

import numpy as np

from hcopt.devices import DEVICE_KINDS, Curtailment, Vehicles
from hcopt.flow import Grid, wire
from hcopt.flow.lanes import WIDTH
from hcopt.numerics.arrays import Ints
from hcopt.states.cases import Cases, strict_cases
from hcopt.states.criteria import limit_table, limit_weights, outages
from hcopt.states.existing import with_allowances
from hcopt.states.export import export_meters, with_meters
from hcopt.states.limits import EXPORT_CAP, KINDS, LimitName
from hcopt.states.sections import require_listable
from hcopt.study import Study, unsolvable_period

_CHUNK_NODE_PERIODS = 20_000
_KEPT_NODE_PERIODS = 20_000_000


class CompiledStudy:
    """A study's grid, its sites and devices, and the cases of any of its periods.

    The faults of one switch section share a case. A plan from elsewhere may tell them apart, and needs `each_fault`.
    """

    def __init__(self, study: Study, each_fault: bool = False) -> None:
        self.study, self.outages = study, outages(study, each_fault)
        wiring = wire(study.network, study.switching.branches, self.outages, study.tap_changers, study.volt_var)
        self.wiring = with_meters(wiring, export_meters(study))
        require_listable(study.name, self.wiring)
        self.grid: Grid = self.wiring.grid
        node_of = study.network.node_of_bus
        self.site_nodes: Ints = np.array([node_of[site.bus] for site in study.sites], np.int64)
        self.devices = [kind(study) for kind in DEVICE_KINDS]
        self.flexible = [device for device in self.devices if device.set_points and len(device.nodes)]
        self.vehicles = next(device for device in self.devices if isinstance(device, Vehicles))
        self.curtailment = next(device for device in self.devices if isinstance(device, Curtailment))
        self.limits = limit_table(study)
        self._weights = limit_weights(study)
        self._kept: dict[bytes, Cases] = {}
        self._kept_node_periods = 0

    @property
    def cases_per_period(self) -> int:
        return len(self.grid.faults) + 1

    def limit_name(self, limit: int) -> tuple[LimitName, str]:
        """What a limit is on, and its bus or branch."""
        network, kind, element = self.study.network, KINDS[self.limits.kind[limit]], self.limits.element[limit]
        if self.limits.kind[limit] == EXPORT_CAP:
            node = self.grid.terminals["node"][self.grid.meters[element]]
            return kind.name, f"the source at bus {network.node_buses[node][0]}"
        if not kind.at_buses:
            return kind.name, network.branches[element].name
        return kind.name, f"bus {network.node_buses[element][0]}" if network.node_buses[element] else "an inner node"

    def limit_scale(self, limit: int) -> float:
        """The signed value of one of the user's units: 1 p.u., 1 %, or 1 MW."""
        if (kind := self.limits.kind[limit]) == EXPORT_CAP:
            return float(self.grid.terminals["per_rating"][self.grid.meters[self.limits.element[limit]]])
        return KINDS[kind].scale

    def cases(self, periods: Ints) -> Cases:
        """The cases of these periods, with the violations that the study tolerates. They are kept if there is room.

        Raises `InputError` if one has no solution as built even with no fault, as that would lift its limits.
        """
        if (cases := self._kept.get(key := np.asarray(periods, np.int64).tobytes())) is None:
            cases = self._find_cases(periods)
            if self._kept_node_periods + cases.demand.size <= _KEPT_NODE_PERIODS:
                self._kept[key] = cases
                self._kept_node_periods += cases.demand.size
        return cases

    def _find_cases(self, periods: Ints) -> Cases:
        study = self.study
        demand = study.horizon.demand_mva(study.network, periods)
        np.add.at(demand, self.vehicles.nodes, self.vehicles.rest_mw(periods).T)
        strict = strict_cases(self.grid, np.ascontiguousarray(demand.T), study.horizon.pv[periods], self.limits)
        if not study.tolerate_existing:
            return strict
        cases = with_allowances(strict, self._weights)
        if (unsolved := cases.unsolved[:: self.cases_per_period]).any():
            raise unsolvable_period(study, int(periods[unsolved.argmax()]))
        return cases

    def chunks(self, periods: Ints | None = None) -> Iterator[Ints]:
        """These periods, or all, in runs that fit in memory, fill whole vectors and give threads their shares."""
        every = np.arange(len(self.study.horizon)) if periods is None else periods
        size = WIDTH * max(1, _CHUNK_NODE_PERIODS // self.study.network.node_count // WIDTH)
        return (every[first : first + size] for first in range(0, len(every), size))
