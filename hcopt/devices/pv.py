"""The new plants: what they feed in (5), and their inverters' reactive power."""

import math

import numpy as np

from hcopt.devices.device import Device, SetPoint
from hcopt.numerics.arrays import Complexes, Floats, Ints
from hcopt.study import Study


def share_on(study: Study, at_sites: bool = True) -> Floats:
    """The part of a unit's power that is on in the normal state, and after a fault. Only the new plants trip."""
    return np.array([1.0, study.faults.pv_share if at_sites else 1.0])


def pv_output(study: Study, periods: Ints) -> Floats:
    """What 1 MW of new PV feeds in, in the normal state and after a fault; shape (periods, 2)."""
    return np.outer(study.horizon.pv[periods], share_on(study))


class Inverters(Device):
    field, at_sites = "pv_q_mvar", True

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._tangent = math.tan(math.acos(study.power_factor))
        if self._tangent:
            self.set_points = (SetPoint("pv_q", -1j, per_output=self._tangent),)

    def room(self, periods: Ints, caps_mw: Floats) -> list[tuple[Floats, Floats]]:
        most_mvar = self._tangent * (pv_output(self.study, periods)[:, :1].clip(0) * caps_mw)
        return [(most_mvar, most_mvar)]

    def demand_mva(self, entries: Floats, periods: Ints) -> Complexes:
        return -1j * entries.astype(np.complex128)

    def entries(self, demand_mva: Complexes, periods: Ints) -> Floats:
        return -demand_mva.imag
