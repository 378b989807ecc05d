"""A state of a plan as values in pandapower's tables."""

import copy
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp

from hcopt.arrays import Floats
from hcopt.study import Plan, PlanPeriod, Study
from hcopt.verification.rules import uncontrolled_kw

Columns = dict[tuple[str, str], np.ndarray]
"""Whole columns of a net, by table and name."""

SWITCH_TYPE = {"line": "l", "trafo": "t", "trafo3w": "t3"}


@dataclass(frozen=True)
class State:
    period: int
    opened: frozenset[str]  # after the restoration, and without the fault
    fault: str | None = None
    as_built: bool = False  # no new PV, idle batteries, and vehicles at full power from arrival


class Stage:
    """A copy of the study's net, with an element for each new plant, battery and charging station."""

    def __init__(self, study: Study, plan: Plan) -> None:
        self.study, self.plan = study, plan
        self.net = net = copy.deepcopy(study.network.net)
        self._built = frozenset(branch.name for branch in study.network.branches if not branch.closed)
        self._pv_buses = list(dict.fromkeys([*plan.pv_mw, *(b for p in plan.periods for b in p.pv_q_mvar)]))
        stations = study.fleet.station_buses
        self._station_of_session = np.searchsorted(stations, study.fleet.session_buses)
        self._pv = [pp.create_sgen(net, bus, 0.0, name=f"new PV at bus {bus}") for bus in self._pv_buses]
        self._stations = [pp.create_load(net, bus, 0.0, name=f"charging at bus {bus}") for bus in stations]
        self._batteries = [
            pp.create_storage(net, unit.bus, 0.0, unit.energy_mwh, name=f"battery at bus {unit.bus}")
            for unit in study.batteries
        ]
        profiled = defaultdict(list)
        for name, column in zip(study.network.injections.names, study.horizon.injection_column, strict=True):
            kind, index = name.split()
            profiled[kind].append((net[kind].index.get_loc(int(index)), column))
        self._profiled = {kind: np.array(pairs).T for kind, pairs in profiled.items()}
        self._switches = defaultdict(list)
        for row, key in enumerate(zip(net.switch.et, net.switch.element, strict=True)):
            self._switches[key].append(row)
        self._last_powers: tuple[object, Columns] = None, {}

    def net_in(self, state: State) -> Any:
        """A net of its own, ready for `pandapower.runpp`."""
        net = copy.deepcopy(self.net)
        for (table, column), values in self.columns(state).items():
            net[table][column] = values.copy()
        return net

    def columns(self, state: State) -> Columns:
        """The same keys for every state."""
        key = state.period, self.study.faults.pv_share if state.fault else 1.0, state.as_built
        if self._last_powers[0] != key:
            self._last_powers = key, self._powers(*key)
        return self._last_powers[1] | self._switching(state)

    @cached_property
    def _uncontrolled_kw(self) -> Floats:
        return uncontrolled_kw(self.study)

    def _powers(self, index: int, pv_share: float, as_built: bool) -> Columns:
        horizon, period, columns = self.study.horizon, self.plan.periods[index], {}
        if as_built:
            pv_share, period = 0.0, PlanPeriod((), {}, {}, (0j,) * len(self._batteries), self._uncontrolled_kw[index])
        for kind, (rows, profile) in self._profiled.items():
            for column in ("ps_mw", "qs_mvar") if kind == "ward" else ("scaling",):
                columns[kind, column] = self.net[kind][column].to_numpy(float, copy=True)
                columns[kind, column][rows] *= horizon.factors[index, profile]
        pv_mva = [
            pv_share * complex(self.plan.pv_mw.get(bus, 0.0) * horizon.pv[index], period.pv_q_mvar.get(bus, 0.0))
            for bus in self._pv_buses
        ]
        station_mw = np.bincount(self._station_of_session, period.ev_kw, len(self._stations)) / 1000
        for kind, power in (("sgen", pv_mva), ("storage", period.storage_mva), ("load", station_mw)):
            table, added = self.net[kind], np.array(power, complex)
            rows = table.index.get_indexer({"sgen": self._pv, "storage": self._batteries, "load": self._stations}[kind])
            for column, values in (("p_mw", added.real), ("q_mvar", added.imag)):
                columns[kind, column] = table[column].to_numpy(float, copy=True)
                columns[kind, column][rows] = values
        return columns

    @cached_property
    def _switching_as_built(self) -> Columns:
        keys = [("switch", "closed"), ("line", "parallel"), ("trafo", "parallel")]
        keys += [(kind, "in_service") for kind in SWITCH_TYPE]
        return {(table, column): self.net[table][column].to_numpy() for table, column in keys}

    def _switching(self, state: State) -> Columns:
        """A branch that is open in the file stays as the file has it. Any other opens at both ends."""
        columns = {key: values.copy() for key, values in self._switching_as_built.items()}
        opened, network = state.opened, self.study.network
        if state.fault and state.fault not in opened:
            if network.branches[network.branch_position[state.fault]].circuits > 1:
                kind, index = state.fault.split()
                columns[kind, "parallel"][self.net[kind].index.get_loc(int(index))] -= 1
            else:
                opened = opened | {state.fault}
        for name in opened ^ self._built:
            kind, index = name.split()
            row, closes = self.net[kind].index.get_loc(int(index)), name not in opened
            if kind == "switch":
                columns[kind, "closed"][row] = closes
            else:
                columns[kind, "in_service"][row] = closes
                if closes:
                    columns["switch", "closed"][self._switches[SWITCH_TYPE[kind], int(index)]] = True
        return columns
