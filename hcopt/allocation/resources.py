"""A study's sites and devices, laid out as controls."""

import copy
import math
from typing import NamedTuple

import numpy as np

from hcopt.allocation.controls import VIOLATION_PENALTY_MW, Controls
from hcopt.devices import Device
from hcopt.devices.curtailment import feed_in_limit
from hcopt.devices.pv import pv_output, share_on
from hcopt.flow.strength import strongest_paths_pu
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.states import CompiledStudy, Operation, at_rest
from hcopt.states.envelopes import site_caps_mw

_STEP_PU = 0.1  # of voltage, in size or in angle: about as far as a tangent of the power flow can be trusted
_MOST_VIOLATION = 1e3
_USUAL_SCALE_MW = 1e3  # where a site can be larger, a violation weighs more, or breaking a limit would pay
_COST_PER_MWH, _COST_PER_MVARH = 1e-4, 2e-5  # in MW of capacity
_COST_PER_LOST_MWH = 5e-4  # more than a battery's cycle, so that energy is stored before it is curtailed
_UP_AND_DOWN = np.array([[1], [-1]])


class Trust(NamedTuple):
    """The part of the envelopes of stored energy that a period may count on, when it is looked at by itself."""

    drawing: float
    feeding: float


FULL_TRUST = Trust(1.0, 1.0)


class Resources:
    """The controls of a study, for any of its periods: the capacities, each device's set points, and the violation."""

    def __init__(self, system: CompiledStudy) -> None:
        self.system, graph = system, system.grid.graph
        self.caps_mw = site_caps_mw(system)
        self.scales_mw = site_scales_mw(system, graph.built)
        strongest_mw = np.minimum(site_scales_mw(system, graph.built | graph.switchable), self.caps_mw)
        self._violation_weight = max(1.0, float(strongest_mw.max(initial=0.0)) / _USUAL_SCALE_MW)
        self.capacity = slice(sites := len(self.caps_mw))
        count = sites + sum(2 * len(device.set_points) * len(device.nodes) for device in system.flexible) + 1
        self._node, self._demand = np.zeros(count, np.int64), np.zeros(count, complex)
        self.site = np.full(count, -1)  # by control: the site whose plant it belongs to
        self.stored = np.zeros(count)  # by control: the MWh that one MWh of it adds to its unit's store
        self._node[:sites], self.site[:sites] = system.site_nodes, np.arange(sites)
        self.of_device: dict[Device, Ints] = {}  # its controls, shape (set points, 2, units): up, then down
        for device in system.flexible:
            first = sites + sum(controls.size for controls in self.of_device.values())
            shape = len(device.set_points), 2, len(device.nodes)
            self.of_device[device] = own = first + np.arange(math.prod(shape)).reshape(shape)
            self._node[own], self.site[own] = device.nodes, np.arange(shape[2]) if device.at_sites else -1
            for point, controls in zip(device.set_points, own, strict=True):
                self._demand[controls] = _UP_AND_DOWN * point.demand
                self.stored[controls] = _UP_AND_DOWN * np.array(point.stored or 0.0)
        self.curtailing: Ints = self.of_device.get(system.curtailment, np.zeros((1, 1, 0), int))[0, 0]  # by site
        self.feed_in_limit: float | None = None  # for each MW; see `with_feed_in_limit`

    @property
    def stores_energy(self) -> bool:
        """Whether stored energy ties one period to the next."""
        return bool(self.stored.any())

    @property
    def ties_periods(self) -> bool:
        return any(device.ties_periods for device in self.of_device)

    @property
    def steps_mw(self) -> Floats:
        """Each site's scale, or its cap if that is less."""
        return np.minimum(self.scales_mw, self.caps_mw)

    def controls_of(self, sites: Bools) -> Bools:
        """Which controls can move when only these sites get a plant."""
        return np.append(sites, True)[self.site]

    def around(self, capacity_mw: Floats) -> "Resources":
        """The same, with caps no more than one step above these capacities."""
        return self.with_caps(np.minimum(self.caps_mw, capacity_mw + self.scales_mw))

    def with_caps(self, caps_mw: Floats) -> "Resources":
        changed = copy.copy(self)
        changed.caps_mw = caps_mw
        return changed

    def with_feed_in_limit(self, share: float | None = None) -> "Resources":
        """The same, where a plant may lose only what lies above one level, so that all periods keep its allowance.

        A period can then be looked at by itself. `share` stands for the study's `max_curtailment`.
        """
        study, changed = self.system.study, copy.copy(self)
        if len(self.curtailing):
            changed.feed_in_limit = feed_in_limit(study.horizon.pv, share or study.max_curtailment)
        return changed

    def curtail_to_limit(self, settings: Floats, periods: Ints) -> None:
        """Change the settings (periods, controls) so that each plant loses what lies above the feed-in limit."""
        if self.feed_in_limit is not None:
            [(above, _)] = self._room(self.system.curtailment, periods, np.ones(1))
            settings[:, self.curtailing] = above * settings[:, self.capacity]

    def at_rest(self, capacity_mw: Floats, period_count: int) -> Floats:
        """Settings (periods, controls) with these capacities and no set point."""
        return np.tile(np.pad(capacity_mw, (0, len(self.site) - len(capacity_mw))), (period_count, 1))

    def operation(self, settings: Floats, topologies: Bools, slot: Ints) -> Operation:
        """The capacities of these settings (periods, controls), with every device at rest."""
        return at_rest(self.system, _without_dust(settings[0, self.capacity]), topologies, slot)

    def entries(self, settings: Floats, periods: Ints) -> dict[str, np.ndarray]:
        """What a plan says of each device, from the settings (periods, controls)."""
        settings = _without_dust(settings)
        return {
            device.field: device.entries((settings[:, own] * self._demand[own]).sum(axis=(1, 2)), periods)
            for device, own in self.of_device.items()
        }

    def settings(self, operation: Operation, periods: Ints) -> Floats:
        """The inverse of `entries`, with the operation's capacities."""
        settings = self.at_rest(operation.capacity_mw, len(periods))
        for device, own in self.of_device.items():
            demand_mva = device.demand_mva(operation.entries[device.field][periods], periods)
            settings[:, own] = (demand_mva[:, None, None] * self._demand[own].conj()).real.clip(0)
        return settings

    def controls(self, periods: Ints, corners: int = 6, outside: bool = False, trust: Trust = FULL_TRUST) -> Controls:
        """The controls of some periods, each period's within its envelopes.

        A converter's circle becomes a polygon with `corners` sides a quadrant: inside it for a plan, `outside` it
        for a bound.
        """
        study, sites = self.system.study, len(self.caps_mw)
        effect = np.tile(self._demand, (len(periods), 2, 1))
        effect[:, :, self.site >= 0] *= share_on(study)[:, None]
        effect[:, :, :sites] = -pv_output(study, periods)[..., None]
        cost = np.where(self._demand.imag, _COST_PER_MVARH, _COST_PER_MWH) * study.horizon.step_hours
        cost[self.curtailing], cost[-1] = _COST_PER_LOST_MWH * study.horizon.step_hours, VIOLATION_PENALTY_MW
        upper, step = (self._upper(periods, trust, caps_mw)[:, sites:] for caps_mw in (self.caps_mw, self.steps_mw))
        moves = upper > 0
        column = np.tile(np.arange(len(self.site)), (len(periods), 1))
        column[:, sites:] = np.where(moves, sites + moves.cumsum().reshape(moves.shape) - 1, -1)
        fed_mw = -effect[:, 0].real
        fed_mw[:, :sites] = fed_mw[:, :sites].clip(0)
        rules, rule_bound = self._rules(periods, fed_mw, corners, outside)
        return Controls(
            node=self._node,
            of_plant=self.site >= 0,
            effect=effect,
            column=column,
            upper=np.concatenate([self.caps_mw, upper[moves]]),
            objective=np.concatenate([np.ones(sites), -np.broadcast_to(cost[sites:], upper.shape)[moves]]),
            site_count=sites,
            rules=rules,
            rule_bound=rule_bound,
            step=np.concatenate([self.steps_mw, step[moves]]),
            violation_weight=self._violation_weight,
        )

    def _room(self, device: Device, periods: Ints, caps_mw: Floats) -> list[tuple[Floats, Floats]]:
        if device is not self.system.curtailment or self.feed_in_limit is None:
            return device.room(periods, caps_mw)
        above_mw = np.outer((self.system.study.horizon.pv[periods] - self.feed_in_limit).clip(0), caps_mw)
        return [(above_mw, np.zeros_like(above_mw))]

    def _upper(self, periods: Ints, trust: Trust, caps_mw: Floats) -> Floats:
        upper = np.zeros((len(periods), len(self.site)))
        for device, own in self.of_device.items():
            upper[:, own] = np.moveaxis(np.array(self._room(device, periods, caps_mw)), 2, 0)
        upper[:, -1] = _MOST_VIOLATION * self._violation_weight
        return upper * np.select([self.stored > 0, self.stored < 0], trust, 1.0)

    def _rules(self, periods: Ints, fed_mw: Floats, corners: int, outside: bool) -> tuple[Floats, Floats]:
        """The limits by a plant's output or size, and the ratings (18-19). `fed_mw` is by period and control."""
        rules, bounds = [np.zeros((len(fed_mw), 0, len(self.site)))], [np.zeros(0)]
        for device, own in self.of_device.items():
            units = np.arange(len(device.nodes))
            rooms = self._room(device, periods, np.ones(len(units))) if device.at_sites else []  # for 1 MW
            for point, controls, room in zip(device.set_points, own, rooms, strict=False):
                rule = -(point.per_output or 0.0) * fed_mw[:, None] * (self.site == units[:, None])
                rule[:, units, controls] += 1
                if point.per_output is None:
                    rule[:, units, units] = -np.maximum(*room)
                rules.append(rule)
                bounds.append(np.zeros(len(units)))
            for unit, (power_mw, rating_mva) in enumerate(device.converters):
                (angle, reach_mva), controls = _polygon(power_mw, rating_mva, corners), own[..., unit].ravel()
                rules.append(np.zeros((len(fed_mw), corners, len(self.site))))
                rules[-1][..., controls] = np.where(self._demand[controls].imag, np.sin(angle), np.cos(angle))
                bounds.append(np.full(corners, rating_mva if outside else reach_mva))
        return np.ascontiguousarray(np.concatenate(rules, axis=1)), np.concatenate(bounds)


def site_scales_mw(system: CompiledStudy, closed: Bools) -> Floats:
    """The capacity that would move a site's voltage by a tenth, on its strongest path over the `closed` edges."""
    path_pu = strongest_paths_pu(system.grid, closed)[system.site_nodes]
    with np.errstate(divide="ignore"):
        return _STEP_PU / (path_pu * max(system.study.horizon.pv.max(), 0.0))


def _polygon(power_mw: float, rating_mva: float, corners: int) -> tuple[Floats, float]:
    """The normals, as a column, and the distance of chords of the arc from full active to pure reactive power."""
    first = math.acos(power_mw / rating_mva) if power_mw < rating_mva else 0.0
    half = (math.pi / 2 - first) / corners / 2
    return first + half * (1 + 2 * np.arange(corners)[:, None]), rating_mva * math.cos(half)


def _without_dust(values: Floats) -> Floats:
    """Without a solver's rounding around zero. None of these values is negative."""
    return np.where(values > 1e-11, values, 0.0)
