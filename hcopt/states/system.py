"""A study, compiled."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hcopt.flow import Grid, wire
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.existing import with_allowances
from hcopt.states.judge import ALLOWANCE, Cases
from hcopt.states.limits import limit_ceilings, limit_weights
from hcopt.study import Study, unsolvable_period

_CHUNK_NODE_PERIODS = 20_000
_KEPT_NODE_PERIODS = 20_000_000


class System:
    """A study's grid, the nodes of its resources, and the cases of any of its periods."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.wiring = wire(study.network, study.switching.branches, study.faults.branches)
        self.grid: Grid = self.wiring.grid
        node_of = study.network.node_of_bus
        self.site_nodes: Ints = np.array([node_of[site.bus] for site in study.sites], np.int64)
        self.battery_nodes: Ints = np.array([node_of[battery.bus] for battery in study.batteries], np.int64)
        buses = study.fleet.station_buses
        self.station_nodes: Ints = np.array([node_of[bus] for bus in buses], np.int64)
        self.session_station: Ints = np.searchsorted(buses, study.fleet.session_buses).astype(np.int64)
        self.ceiling = np.array([limit_ceilings(study.network, each) for each in (study.limits, study.faults.limits)])
        self._chunks: dict[int, Cases] = {}

    @property
    def cases_per_period(self) -> int:
        return len(self.grid.faults) + 1

    @cached_property
    def uncontrolled_kw(self) -> Floats:
        """Each session at full power from arrival; shape (periods, sessions)."""
        horizon, fleet = self.study.horizon, self.study.fleet
        power = np.zeros((len(horizon), len(fleet.session_buses)))
        cells = fleet.cells
        np.add.at(power, (cells["period"], cells["session"]), cells["uncontrolled_kwh"] / horizon.step_hours)
        return power

    def station_mw(self, session_kw: Floats) -> Floats:
        """Sum (periods, sessions) into (periods, stations)."""
        return session_kw @ (self.session_station[:, None] == np.arange(len(self.station_nodes))) / 1000

    def cases(self, periods: Ints) -> Cases:
        """The cases of these periods, with the violations that the study tolerates.

        Raises `InputError` if one has no solution as built even with no fault, as that would lift its limits.
        """
        study = self.study
        demand = study.horizon.demand_mva(study.network, periods)
        np.add.at(demand, self.station_nodes, self.station_mw(self.uncontrolled_kw[periods]).T)
        count = len(periods) * self.cases_per_period
        strict = Cases(
            grid=self.grid,
            demand=np.ascontiguousarray(demand.T),
            ceiling=self.ceiling,
            first_allowance=np.zeros(count + 1, np.int64),
            allowances=np.zeros(0, ALLOWANCE),
            unsolved=np.zeros(count, bool),
        )
        if not study.tolerate_existing:
            return strict
        cases = with_allowances(strict, limit_weights(study.network))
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
