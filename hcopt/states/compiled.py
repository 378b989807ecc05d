"""A study, compiled."""

from collections.abc import Iterator

import numpy as np

from hcopt.devices import DEVICE_KINDS, Curtailment, Vehicles
from hcopt.flow import Grid, wire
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
        self._chunks: dict[int, Cases] = {}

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
        """The cases of these periods, with the violations that the study tolerates.

        Raises `InputError` if one has no solution as built even with no fault, as that would lift its limits.
        """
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

    def chunks(self) -> Iterator[Ints]:
        """The whole horizon, in runs of periods that fit in memory and give threads their shares."""
        count = len(self.study.horizon)
        size = max(1, _CHUNK_NODE_PERIODS // self.study.network.node_count)
        return (np.arange(first, min(first + size, count)) for first in range(0, count, size))

    def chunk_cases(self, chunk: Ints) -> Cases:
        """As `cases` for one of `chunks`, but remembered where there is room."""
        if (cases := self._chunks.get(chunk[0])) is None:
            cases = self.cases(chunk)
            if chunk[-1] * self.study.network.node_count < _KEPT_NODE_PERIODS:
                self._chunks[chunk[0]] = cases
        return cases
