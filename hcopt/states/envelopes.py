"""The most that a site can take, whatever the plan."""

import numpy as np

from hcopt.errors import InputError, InputProblem
from hcopt.flow.strength import most_outflow_mw
from hcopt.numerics.arrays import Floats
from hcopt.states.compiled import CompiledStudy
from hcopt.states.limits import FORWARD_LOADING, HIGH_VOLTAGE, PER_VOLT_PU, REVERSE_LOADING


def site_caps_mw(system: CompiledStudy) -> Floats:
    """Each site's `max_mw`, or a bound on what its node could ever use and send away if that is less."""
    study, sunniest = system.study, int(system.study.horizon.pv.argmax())
    caps, cases = np.array([site.max_mw for site in study.sites], float), system.cases(np.array([sunniest]))
    used_mw, limits = np.abs(cases.demand[0]), system.limits.by_kind(cases.in_force(0))
    for device in system.flexible:
        np.add.at(used_mw, device.nodes, device.most_power(sunniest, caps)[0])
    loading = np.max([limits[FORWARD_LOADING], limits[REVERSE_LOADING]], initial=0.0)
    if (sun := study.horizon.pv[sunniest]) > 0:
        outflow_mw = most_outflow_mw(system.grid, used_mw, limits[HIGH_VOLTAGE] / PER_VOLT_PU, loading)
        caps = np.minimum(caps, outflow_mw[system.site_nodes] / sun)
    _refuse_unlimited(system, np.isinf(caps))
    return caps


def _refuse_unlimited(system: CompiledStudy, unlimited: np.ndarray) -> None:
    study = system.study
    cause = "no period has sun" if study.horizon.pv.max() <= 0 else "it can be fed straight from a source"
    if unlimited.any():
        raise InputError(
            InputProblem(study.name, "pv.sites", f"nothing limits bus {site.bus}, as {cause}: give it a max_mw")
            for site, refused in zip(study.sites, unlimited, strict=True)
            if refused
        )
