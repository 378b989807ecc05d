"""Curtailment over a horizon that is too long for one program.

The allowance ties all periods together. So the plants are sized on a weighted sample of the periods that need it, and
a little too large. Then each such period is dispatched for those sizes, with its part of the allowance as a target.
Last, a plant that has lost too much shrinks until it has not. It feeds in no more than before, so little else changes.

A group is what is dispatched together: a day if energy is stored, or else a period.
"""

import math
from dataclasses import replace

import numpy as np

from hcopt.allocation.dispatch import Allowance, Dispatch, dispatch
from hcopt.allocation.resources import Resources
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.states import Operation, check
from hcopt.states.limits import ROUNDING

_ONE_PROGRAM_PERIODS = 200
_SAMPLE_PERIODS, _LEAST_GROUPS, _MOST_GROUPS = 150, 3, 48
_BATCH_PERIODS = 24
_PROBE = 1.1  # plants this much larger than the start's show which groups may need curtailing
_MOST_SAMPLES = 3
_MOST_VIOLATION = 10.0  # that counts in a group's severity
_SAMPLE_ERROR = 0.6  # over its groups: the part by which a sample may overstate the energy that is lost
_SPARES = 0.0, 0.01, 0.05, 0.25  # of the allowance, left by each shrinking for the groups that it makes fail
_INSIDE = 1 - 1e-7


def needs_a_sample(resources: Resources) -> bool:
    return bool(len(resources.curtailing)) and len(resources.system.study.horizon) > _ONE_PROGRAM_PERIODS


class LongCurtailment:
    """Makes one operation for given topologies. `ties` (periods, faults + 1) are the restorations to try first."""

    def __init__(
        self, resources: Resources, topologies: Bools, slot: Ints, ties: Ints | None, clock: Clock, threads: int
    ) -> None:
        self.resources, self.topologies, self.slot, self.ties = resources, topologies, slot, ties
        self.clock, self.threads, self.horizon = clock, threads, resources.system.study.horizon
        self.device = resources.system.curtailment
        self.group = self.horizon.day if resources.stores_energy else np.arange(len(slot))  # by period
        self.blame = np.zeros(len(slot))  # as an extension's

    def solve(self, start: Floats, core: Ints, may_give_up: bool) -> Operation | None:
        """From the settings `start` (periods, controls). The `core` periods are always in the sample."""
        sample, found, need, stretch = self._size(start, core)
        self.blame[sample] = found.dual if found.holds else found.violation
        if not found.holds:
            return None
        operation = self.resources.operation(found.settings, self.topologies, self.slot)
        stretch = np.where(operation.capacity_mw < _INSIDE * self.resources.caps_mw, stretch, 1.0)
        for spare in (*_SPARES, None):
            failing = np.unique(self.group[self._violation(operation) > ROUNDING])
            if not len(failing):
                return operation
            if spare is None:
                break
            operation.entries[self.device.field][np.isin(self.group, failing)] = 0.0
            need_left = need[failing].sum()
            for groups in self._batches(failing, need):
                if may_give_up and self.clock.expired:
                    return None
                periods, part = np.flatnonzero(np.isin(self.group, groups)), min(need[groups].sum() / need_left, 1.0)
                target = part * self._left_mwh_per_mw(operation, stretch)
                if not self._dispatch(operation, periods, self._like(found.settings, sample, periods), target):
                    return None
                need_left = max(need_left - need[groups].sum(), need.min())
            operation, stretch = self._shrunk(operation, spare), np.ones_like(stretch)
        self.blame = np.isin(self.group, failing).astype(float)
        return None

    def _size(self, start: Floats, core: Ints) -> tuple[Ints, Dispatch, Floats, Floats]:
        """The sample's periods and their dispatch; by group, about what it curtails; and the allowance's stretch."""
        resources, capacity_mw = self.resources, start[0, self.resources.capacity]
        size = np.bincount(self.group).max()
        count = min(max(_SAMPLE_PERIODS // size, _LEAST_GROUPS), _MOST_GROUPS)
        for _ in range(_MOST_SAMPLES):
            probe = resources.at_rest(np.minimum(_PROBE * capacity_mw, resources.caps_mw), 1)
            violation = self._violation(resources.operation(probe, self.topologies, self.slot)) - ROUNDING
            severity = np.bincount(self.group, violation.clip(0, _MOST_VIOLATION) * (self.horizon.pv > 0)).astype(float)
            weight = _strata(severity, count)
            stretch = np.full(len(capacity_mw), 1 + _SAMPLE_ERROR / count * (weight.max() > 1))
            periods = np.flatnonzero((weight[self.group] > 0) | np.isin(self.group, self.group[core]))
            allowance = Allowance(stretch * self.device.allowance_mwh_per_mw, weight[self.group[periods]])
            found = self._solve(resources.around(capacity_mw), periods, start[periods], allowance)
            capacity_mw = found.settings[0, resources.capacity]
            if not found.holds or capacity_mw.sum() <= probe.sum() / _INSIDE or self.clock.expired:
                break
        curtailed_mw = np.bincount(self.group[periods], found.entries[self.device.field].sum(axis=1), len(severity))
        chosen = np.flatnonzero(weight)[np.argsort(severity[weight > 0])]
        need = np.interp(severity, np.append(0, severity[chosen]), np.append(0, np.sort(curtailed_mw[chosen])))
        return periods, found, need + 1e-3 * need.max() + 1e-9, stretch

    def _batches(self, groups: Ints, need: Floats) -> list[Ints]:
        """Days stand alone, so that one can be planned again. The neediest come last, to even things out."""
        groups = groups[np.argsort(need[groups], kind="stable")]
        count = len(groups) if self.resources.stores_energy else math.ceil(len(groups) / _BATCH_PERIODS)
        return [groups[first::count] for first in range(count)]

    def _like(self, settings: Floats, sample: Ints, periods: Ints) -> Floats:
        """For each period, the settings of the sample's that is most like it in sun."""
        pv, slot = self.horizon.pv, self.slot
        unlike = np.abs(pv[periods, None] - pv[sample]) + 1e3 * (slot[periods, None] != slot[sample])
        return settings[unlike.argmin(axis=1)]

    def _dispatch(self, operation: Operation, periods: Ints, start: Floats, target_mwh_per_mw: Floats) -> bool:
        """Enter these periods' set points in the operation, or else their violations in the blame."""
        start[:, self.resources.capacity] = operation.capacity_mw
        own = self.resources.with_caps(operation.capacity_mw)
        found = self._solve(own, periods, start, Allowance(target_mwh_per_mw, is_target=True))
        if not found.holds:
            self.blame[:], self.blame[periods] = 0.0, found.violation
        for field, rows in found.entries.items():
            operation.entries[field][periods] = rows
        return found.holds

    def _solve(self, resources: Resources, periods: Ints, start: Floats, allowance: Allowance) -> Dispatch:
        ties, slot = None if self.ties is None else self.ties[periods], self.slot[periods]
        return dispatch(
            resources, periods, self.topologies, slot, start, self.clock, ties, allowance.is_target, allowance
        )

    def _violation(self, operation: Operation) -> Floats:
        return check(self.resources.system, operation, threads=self.threads).violation.max(axis=1)

    def _left_mwh_per_mw(self, operation: Operation, stretch: Floats) -> Floats:
        lost_mwh = self.horizon.step_hours * operation.entries[self.device.field].sum(axis=0)
        lost = lost_mwh / np.maximum(operation.capacity_mw, 1e-12)
        return (_INSIDE * stretch * self.device.allowance_mwh_per_mw - lost).clip(0)

    def _shrunk(self, operation: Operation, spare: float) -> Operation:
        """With each plant that has lost too much as large as its allowance, less the part `spare`, lets it be."""
        study, capacity_mw, pv = self.resources.system.study, operation.capacity_mw.copy(), self.horizon.pv.clip(0)
        curtailed_mw, allowed = operation.entries[self.device.field], study.max_curtailment * self.horizon.pv.sum()
        for site in np.flatnonzero(curtailed_mw.sum(axis=0) > allowed * capacity_mw):
            fed_mw = (pv * capacity_mw[site] - curtailed_mw[:, site]).clip(0)
            capacity_mw[site] = _largest_plant_mw(pv[pv > 0], fed_mw[pv > 0], _INSIDE * (1 - spare) * allowed)
        curtailed_mw = (curtailed_mw - np.outer(pv, operation.capacity_mw - capacity_mw)).clip(0)
        most_mvar = math.tan(math.acos(study.power_factor)) * (np.outer(pv, capacity_mw) - curtailed_mw).clip(0)
        entries = {
            self.device.field: curtailed_mw,
            "pv_q_mvar": operation.entries["pv_q_mvar"].clip(-most_mvar, most_mvar),
        }
        return replace(operation, capacity_mw=capacity_mw, entries={**operation.entries, **entries})


def _strata(severity: Floats, count: int) -> Floats:
    """By group, how many it stands for. Each stratum has an equal part of the severity, and its most typical member."""
    weight, failing = np.zeros(len(severity)), np.flatnonzero(severity > 0)
    failing = failing[np.argsort(severity[failing], kind="stable")]
    if len(failing) <= count:
        weight[failing] = 1.0
        return weight
    summed = severity[failing].cumsum()
    for stratum in np.split(failing, np.searchsorted(summed, summed[-1] * np.arange(1, count) / count)):
        if len(stratum):
            weight[stratum[np.abs(severity[stratum] - severity[stratum].mean()).argmin()]] = len(stratum)
    return weight


def _largest_plant_mw(pv: Floats, fed_mw: Floats, allowed: float) -> float:
    """The largest c with sum((c pv - fed)+) <= c allowed. The periods that count are those with the least fed / pv."""
    order = np.argsort(fed_mw / pv)
    beyond = pv[order].cumsum() - allowed
    return float((fed_mw[order].cumsum()[beyond > 0] / beyond[beyond > 0]).min())
