"""What a plan decides, as the columns of a linear program.

Every column is zero at rest and can only grow, so a set point has one column for each direction. A small cost on
each then keeps it at rest unless capacity is gained.
"""

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hcopt.allocation.scales import site_scales_mw
from hcopt.kernels.bundles import bundle
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints
from hcopt.states import System
from hcopt.states.envelopes import battery_envelope_mw, site_caps_mw, station_envelope_mw
from hcopt.study import Battery

EXCESS_PENALTY_MW = 1e5
"""What a unit of excess costs. A topology that breaks limits gets a score too, so a search can climb out of it."""

_MOST_EXCESS = 1e3
_USUAL_SCALE_MW = 1e3  # where a site can be larger, an excess weighs more, or breaking a limit would pay
_COST_PER_MWH, _COST_PER_MVARH = 1e-4, 2e-5  # in MW of capacity


@bundle
class Controls(NamedTuple):
    """Each period has the same controls: the capacities, which all periods share, its set points, and its excess."""

    node: Ints  # (controls,)
    effect: Complexes  # (periods, 2, controls): demand added by one unit, in the normal state and after a fault
    column: Ints  # (periods, controls): -1 for a control that cannot move
    upper: Floats  # (columns,)
    objective: Floats  # (columns,)
    site_count: int
    rules: Floats  # (periods, rules, controls): rules . controls <= rule_bound
    rule_bound: Floats  # (rules,)
    step: Floats  # (columns,): how far one linearisation may be followed at first
    excess_weight: float  # an excess column holds the excess times this


class Trust(NamedTuple):
    """The part of the envelopes of active power that a period may count on, when it is looked at by itself."""

    drawing: float
    feeding: float


FULL_TRUST = Trust(1.0, 1.0)


@dataclass(frozen=True)
class Parts:
    """Where each kind of control stands among a period's controls. The last control is the excess."""

    capacity: slice
    pv_inject: slice
    pv_absorb: slice
    charge: slice
    discharge: slice
    battery_absorb: slice
    battery_inject: slice
    station_more: slice
    station_less: slice

    @property
    def count(self) -> int:
        return self.station_less.stop + 1


class Resources:
    """The controls of a study, for any of its periods."""

    def __init__(self, system: System) -> None:
        self.system = system
        study, horizon = system.study, system.study.horizon
        self.caps_mw = site_caps_mw(system)
        graph = system.grid.graph
        self.scales_mw = site_scales_mw(system, graph.built)
        strongest_mw = np.minimum(site_scales_mw(system, graph.built | graph.switchable), self.caps_mw)
        self._excess_weight = max(1.0, float(strongest_mw.max(initial=0.0)) / _USUAL_SCALE_MW)
        self.tangent = math.tan(math.acos(study.power_factor))
        self.batteries = study.batteries if study.flexible else ()
        self.station_count = len(system.station_nodes) if study.flexible else 0
        inverters = system.site_nodes[: len(system.site_nodes) if self.tangent else 0]
        battery_nodes = system.battery_nodes[: len(self.batteries)]
        station_nodes = system.station_nodes[: self.station_count]
        nodes = [system.site_nodes, *[inverters] * 2, *[battery_nodes] * 4, *[station_nodes] * 2]
        stops = np.cumsum([0, *map(len, nodes)]).tolist()
        self.parts = Parts(*map(slice, stops[:-1], stops[1:]))
        self._node = np.concatenate([*nodes, [0]])
        sizes = [*map(len, nodes), 1]
        self._unit = np.repeat([-1, -1j, 1j, 1, -1, 1j, -1j, 1, -1, 0], sizes)
        active, reactive = -_COST_PER_MWH * horizon.step_hours, -_COST_PER_MVARH * horizon.step_hours
        gains = [1, reactive, reactive, active, active, reactive, reactive, active, active, -EXCESS_PENALTY_MW]
        self._gain = np.repeat(gains, sizes)
        self._battery_mw = [battery_envelope_mw(battery, horizon) for battery in self.batteries]
        self.rest_mw = system.station_mw(system.uncontrolled_kw)[:, : self.station_count]
        self._station_mw = [envelope[:, : self.station_count] for envelope in station_envelope_mw(system)]

    @property
    def stores_energy(self) -> bool:
        """Whether anything ties one period to the next."""
        return bool(self.batteries or self.station_count)

    @property
    def steps_mw(self) -> Floats:
        """Each site's scale, or its cap if that is less."""
        return np.minimum(self.scales_mw, self.caps_mw)

    def controls_of(self, sites: Bools) -> Bools:
        """Which controls can move when only these sites get a plant."""
        kept = np.ones(self.parts.count, bool)
        kept[: self.parts.pv_absorb.stop] = np.tile(sites, 3 if self.tangent else 1)
        return kept

    def around(self, capacity_mw: Floats) -> "Resources":
        """The same, with caps no more than one step above these capacities."""
        narrowed = copy.copy(self)
        narrowed.caps_mw = np.minimum(self.caps_mw, capacity_mw + self.scales_mw)
        return narrowed

    def controls(self, periods: Ints, corners: int = 6, outside: bool = False, trust: Trust = FULL_TRUST) -> Controls:
        """The controls of some periods, each period's within its envelopes.

        A converter's circle becomes a polygon with `corners` sides a quadrant: inside it for a plan, `outside` it
        for a bound.
        """
        parts, study = self.parts, self.system.study
        pv, sites = study.horizon.pv[periods], len(self.caps_mw)
        effect = np.tile(self._unit, (len(periods), 2, 1))
        effect[:, :, parts.capacity] *= pv[:, None, None]
        effect[:, 1, : parts.pv_absorb.stop] *= study.faults.pv_share

        upper = self._upper(periods, trust, self.caps_mw)
        moves = upper[:, sites:] > 0
        column = np.tile(np.arange(parts.count), (len(periods), 1))
        column[:, sites:] = np.where(moves, sites + moves.cumsum().reshape(moves.shape) - 1, -1)
        gain = np.broadcast_to(self._gain, upper.shape)
        rules, rule_bound = self._rules(corners, outside)
        by_period = np.tile(rules, (len(periods), 1, 1))
        by_period[:, :, parts.capacity] *= np.maximum(pv, 0)[:, None, None]
        return Controls(
            node=self._node,
            effect=effect,
            column=column,
            upper=np.concatenate([self.caps_mw, upper[:, sites:][moves]]),
            objective=np.concatenate([self._gain[:sites], gain[:, sites:][moves]]),
            site_count=sites,
            rules=by_period,
            rule_bound=rule_bound,
            step=np.concatenate([self.steps_mw, self._upper(periods, trust, self.steps_mw)[:, sites:][moves]]),
            excess_weight=self._excess_weight,
        )

    def _upper(self, periods: Ints, trust: Trust, caps_mw: Floats) -> Floats:
        parts = self.parts
        upper = np.zeros((len(periods), parts.count))
        if self.tangent:
            most_mvar = self.tangent * np.outer(self.system.study.horizon.pv[periods], caps_mw)
            upper[:, parts.pv_inject] = upper[:, parts.pv_absorb] = most_mvar
        for index, (charge_mw, discharge_mw) in enumerate(self._battery_mw):
            upper[:, parts.charge.start + index] = trust.drawing * charge_mw[periods]
            upper[:, parts.discharge.start + index] = trust.feeding * discharge_mw[periods]
        upper[:, parts.battery_absorb] = upper[:, parts.battery_inject] = [unit.rating_mva for unit in self.batteries]
        least_mw, most_mw = self._station_mw
        upper[:, parts.station_more] = trust.drawing * (most_mw[periods] - self.rest_mw[periods])
        upper[:, parts.station_less] = trust.feeding * (self.rest_mw[periods] - least_mw[periods])
        upper[:, -1] = _MOST_EXCESS * self._excess_weight
        return upper

    def _rules(self, corners: int, outside: bool) -> tuple[Floats, Floats]:
        """The inverters' power factor, at full sun, and the converters' ratings (18-19)."""
        parts = self.parts
        inverters = np.arange(parts.pv_inject.stop - parts.pv_inject.start)
        rules = np.zeros((len(inverters) + corners * len(self.batteries), parts.count))
        bound = np.zeros(len(rules))
        rules[inverters, inverters] = -self.tangent
        rules[inverters, parts.pv_inject.start + inverters] = rules[inverters, parts.pv_absorb.start + inverters] = 1
        for index, battery in enumerate(self.batteries):
            rows = len(inverters) + corners * index + np.arange(corners)
            angle, reach_mva = _polygon(battery, corners)
            rules[rows, parts.charge.start + index] = rules[rows, parts.discharge.start + index] = np.cos(angle)
            rules[rows, parts.battery_absorb.start + index] = np.sin(angle)
            rules[rows, parts.battery_inject.start + index] = np.sin(angle)
            bound[rows] = battery.rating_mva if outside else reach_mva
        return rules, bound


def _polygon(battery: Battery, corners: int) -> tuple[Floats, float]:
    """The normals and the distance of chords of the arc from full active power to pure reactive power."""
    first = math.acos(battery.power_mw / battery.rating_mva) if battery.power_mw < battery.rating_mva else 0.0
    half = (math.pi / 2 - first) / corners / 2
    return first + half * (1 + 2 * np.arange(corners)), battery.rating_mva * math.cos(half)


def narrow(controls: Controls, kept: Bools) -> tuple[Controls, Ints]:
    """The `kept` controls and the excess, and which of the columns they have."""
    kept = np.append(kept[:-1], True)
    column = controls.column[:, kept]
    columns = np.unique(column[column >= 0])
    rules = controls.rules[:, :, kept]
    applies = rules.any(axis=(0, 2))
    narrowed = controls._replace(
        node=controls.node[kept],
        effect=np.ascontiguousarray(controls.effect[:, :, kept]),
        column=np.ascontiguousarray(np.where(column >= 0, np.searchsorted(columns, column), -1)),
        upper=controls.upper[columns],
        objective=controls.objective[columns],
        site_count=int(kept[: controls.site_count].sum()),
        rules=np.ascontiguousarray(rules[:, applies]),
        rule_bound=controls.rule_bound[applies],
        step=controls.step[columns],
    )
    return narrowed, columns


def by_period(controls: Controls, point: Floats) -> Floats:
    """A point of the columns as (periods, controls)."""
    return np.where(controls.column >= 0, point[controls.column], 0.0)


def by_column(controls: Controls, settings: Floats) -> Floats:
    """The inverse of `by_period`, within the columns' bounds."""
    point = np.zeros(len(controls.upper))
    point[controls.column[controls.column >= 0]] = settings[controls.column >= 0]
    return point.clip(0, controls.upper)
