"""A state of a plan as values in pandapower's tables."""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandapower as pp

from hcopt.numerics.arrays import Ints
from hcopt.study import SWITCH_TYPE, Plan, Study
from hcopt.study.feeder_study import AnyStudy
from hcopt.verification.charging import uncontrolled_kwh
from hcopt.verification.sections import Sections, SwitchSection

Columns = dict[tuple[str, str], np.ndarray]
"""Whole columns of a net, by table and name."""


@dataclass(frozen=True)
class State:
    """A period with its topology, and perhaps a fault with the ties that close after it."""

    period: int
    opened: frozenset[str]  # before the fault
    fault: str | None = None
    ties: tuple[str, ...] = ()
    pv_share: float = 1.0  # of the new PV's output
    as_built: bool = False  # idle batteries, and vehicles at full power from arrival
    band_edge: int = 1  # of the tap changers: 1 for the upper, -1 for the lower


def planned_state(study: Study, plan: Plan, period: int, opened: frozenset[str], fault: str | None = None) -> State:
    """`opened` is the period's whole topology."""
    if fault is None:
        return State(period, opened)
    return State(period, opened, fault, plan.periods[period].ties(fault), study.faults.pv_share)


def fed_mw(study: AnyStudy, plan: Plan, period: int, bus: int) -> float:
    """What a new plant feeds in."""
    return plan.pv_mw.get(bus, 0.0) * study.horizon.pv[period] - plan.periods[period].curtailed_mw.get(bus, 0.0)


class Stage:
    """A copy of the study's net, with an element for each new plant, battery and charging station."""

    def __init__(self, study: Study, plan: Plan) -> None:
        self.study, self.plan = study, plan
        self.net = net = copy.deepcopy(study.network.net)
        self._built = frozenset(study.network.open_as_built)
        self._sections = Sections(study) if study.faults.isolation == "switches" else None
        set_points = (bus for period in plan.periods for bus in (*period.pv_q_mvar, *period.curtailed_mw))
        self._pv_buses = list(dict.fromkeys([*plan.pv_mw, *set_points]))
        stations = study.fleet.station_buses
        self._station_of_session = np.searchsorted(stations, study.fleet.session_buses)
        self._added = {  # the indices of the new elements
            "sgen": _create_all(pp.create_sgens, net, self._pv_buses, "new PV"),
            "load": _create_all(pp.create_loads, net, stations, "charging"),
            "storage": [
                pp.create_storage(net, unit.bus, 0.0, unit.energy_mwh, name=f"battery at bus {unit.bus}")
                for unit in study.batteries
            ],
        }
        profiled = defaultdict(list)
        for name, column in zip(study.network.injections.names, study.horizon.injection_column, strict=True):
            kind, index = name.split()
            profiled[kind].append((net[kind].index.get_loc(int(index)), column))
        self._profiled = {kind: np.array(pairs).T for kind, pairs in profiled.items()}
        self._switches, self._switches_at = defaultdict(list), defaultdict(list)
        for row, (et, element, bus) in enumerate(net.switch[["et", "element", "bus"]].to_numpy().tolist()):
            self._switches[et, element].append(row)
            for end in (bus, element) if et == "b" else (bus,):
                self._switches_at[end].append(row)
        self._powers = lru_cache(maxsize=4)(self._find_powers)

    def net_with(self, columns: Columns) -> Any:
        """A net of its own, ready for `pandapower.runpp`."""
        net = copy.deepcopy(self.net)
        for (table, column), values in columns.items():
            net[table][column] = values.copy()
        return net

    def columns(self, state: State) -> Columns:
        """The same keys for every state."""
        return self.powers(state) | self.switching(state)

    def pv_rows(self, buses: Sequence[int]) -> Ints:
        """Of these buses' new plants, in the table `sgen`."""
        plant = dict(zip(self._pv_buses, self._added["sgen"], strict=True))
        return self.net.sgen.index.get_indexer([plant[bus] for bus in buses])

    def without_pv(self, columns: Columns) -> Columns:
        is_new = self.net.sgen.index.isin(self._added["sgen"])
        return columns | {("sgen", name): np.where(is_new, 0.0, columns["sgen", name]) for name in ("p_mw", "q_mvar")}

    def powers(self, state: State) -> Columns:
        """The columns that say what each element draws or feeds."""
        return self._powers(state.period, state.pv_share, state.as_built)

    @cached_property
    def _uncontrolled_kw(self) -> Any:
        return uncontrolled_kwh(self.study).tocsr() / self.study.horizon.step_hours

    def _find_powers(self, index: int, pv_share: float, as_built: bool) -> Columns:
        horizon, period, columns = self.study.horizon, self.plan.periods[index], {}
        if as_built:
            idle = (0j,) * len(self.study.batteries)
            period = replace(period, storage_mva=idle, ev_kw=self._uncontrolled_kw[[index]].toarray()[0])
        for kind, (rows, profile) in self._profiled.items():
            for column in ("ps_mw", "qs_mvar") if kind == "ward" else ("scaling",):
                columns[kind, column] = self.net[kind][column].to_numpy(float, copy=True)
                columns[kind, column][rows] *= horizon.factors[index, profile]
        pv_mva = [
            pv_share * complex(fed_mw(self.study, self.plan, index, bus), period.pv_q_mvar.get(bus, 0.0))
            for bus in self._pv_buses
        ]
        station_mw = np.bincount(self._station_of_session, period.ev_kw, len(self._added["load"])) / 1000
        for kind, power in (("sgen", pv_mva), ("storage", period.storage_mva), ("load", station_mw)):
            table, added = self.net[kind], np.array(power, complex)
            rows = table.index.get_indexer(self._added[kind])
            for column, values in (("p_mw", added.real), ("q_mvar", added.imag)):
                columns[kind, column] = table[column].to_numpy(float, copy=True)
                columns[kind, column][rows] = values
        return columns

    @cached_property
    def _switching_as_built(self) -> Columns:
        keys = [("switch", "closed"), ("line", "parallel"), ("trafo", "parallel")]
        keys += [(kind, "in_service") for kind in ("bus", *SWITCH_TYPE)]
        return {(table, column): self.net[table][column].to_numpy() for table, column in keys}

    def switching(self, state: State) -> Columns:
        """A branch that is open in the file stays as the file has it. Any other opens at both ends."""
        columns = {key: values.copy() for key, values in self._switching_as_built.items()}
        opened, network = state.opened.difference(state.ties), self.study.network
        out = SwitchSection((), ())
        if state.fault and state.fault not in opened:
            out = self._sections.of(state.fault) if self._sections else SwitchSection((), (state.fault,))
            if not out.buses and network.branches[network.branch_position[state.fault]].circuits > 1:
                kind, index = state.fault.split()
                columns[kind, "parallel"][self.net[kind].index.get_loc(int(index))] -= 1
                out = SwitchSection((), ())
        opened = opened.union(out.branches)
        for name in (opened ^ self._built).union(out.branches):  # those are dead at both ends, whatever the file has
            kind, index = name.split()
            row, closes = self.net[kind].index.get_loc(int(index)), name not in opened
            if kind == "switch":
                columns[kind, "closed"][row] = closes
            else:
                columns[kind, "in_service"][row] = closes
                if closes:
                    columns["switch", "closed"][self._switches[SWITCH_TYPE[kind], int(index)]] = True
        if out.buses:
            columns["bus", "in_service"][self.net.bus.index.get_indexer(out.buses)] = False
            columns["switch", "closed"][[row for bus in out.buses for row in self._switches_at[bus]]] = False
        return columns


def _create_all(create: Callable[..., Any], net: Any, buses: Sequence[int], what: str) -> list[int]:
    return list(create(net, buses, 0.0, name=[f"{what} at bus {bus}" for bus in buses])) if buses else []
