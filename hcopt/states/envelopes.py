"""The most that a site can take, whatever the plan."""

import numpy as np

from hcopt.devices.curtailment import feed_in_limit
from hcopt.errors import InputError, InputProblem
from hcopt.flow.strength import most_outflow_mw
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.compiled import CompiledStudy
from hcopt.states.limits import FORWARD_LOADING, HIGH_VOLTAGE, PER_VOLT_PU, REVERSE_LOADING

_PERIODS_AT_ONCE = 100


def site_caps_mw(system: CompiledStudy) -> Floats:
    """Each site's `max_mw`, or a bound on what its node could ever use and send away if that is less.

    Even a plant that is curtailed feeds in `sun` for each MW, in one of the sunniest periods at least.
    """
    study, pv = system.study, system.study.horizon.pv
    caps, sun = np.array([site.max_mw for site in study.sites], float), feed_in_limit(pv, study.max_curtailment)
    sunniest = np.union1d(np.flatnonzero(pv > sun), [pv.argmax()])
    used_mw, in_force = _most_used_and_allowed(system, sunniest)
    limits = system.limits.by_kind(in_force)
    loading = np.max([limits[FORWARD_LOADING], limits[REVERSE_LOADING]], initial=0.0)
    if sun > 0:
        outflow_mw = most_outflow_mw(system.grid, used_mw, limits[HIGH_VOLTAGE] / PER_VOLT_PU, loading)
        caps = np.minimum(caps, outflow_mw[system.site_nodes] / sun)
    _refuse_unlimited(system, np.isinf(caps))
    return caps


def _most_used_and_allowed(system: CompiledStudy, periods: Ints) -> tuple[Floats, Floats]:
    """Over these periods, with no fault: by node the most that is drawn, and by limit the loosest value."""
    used_mw, allowed = np.zeros(system.grid.graph.node_count), np.full(len(system.limits.kind), -np.inf)
    for first in range(0, len(periods), _PERIODS_AT_ONCE):
        cases = system.cases(periods[first : first + _PERIODS_AT_ONCE])
        used_mw = np.maximum(used_mw, np.abs(cases.demand).max(axis=0))
        for case in range(0, len(cases.unsolved), system.cases_per_period):
            allowed = np.maximum(allowed, cases.in_force(case))
    caps_mw = np.array([site.max_mw for site in system.study.sites], float)
    for device in system.flexible:
        if device is not system.curtailment:
            np.add.at(used_mw, device.nodes, device.most_power(periods, caps_mw)[0])
    return used_mw, allowed


def _refuse_unlimited(system: CompiledStudy, unlimited: np.ndarray) -> None:
    study = system.study
    cause = "no period has sun" if study.horizon.pv.max() <= 0 else "it can be fed straight from a source"
    if unlimited.any():
        raise InputError(
            InputProblem(study.name, "pv.sites", f"nothing limits bus {site.bus}, as {cause}: give it a max_mw")
            for site, refused in zip(study.sites, unlimited, strict=True)
            if refused
        )
