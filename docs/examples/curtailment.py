"""A device in one file: each new plant may lose a tenth of its energy."""

import numpy as np

from hcopt.devices import DEVICE_KINDS
from hcopt.devices.device import Device, SetPoint, Store
from hcopt.numerics.arrays import Complexes, Floats, Ints
from hcopt.study import Study

MOST_LOST = 0.1


class Curtailment(Device):
    field, at_sites = "curtailed_mw", True

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        whole = np.ones(len(self.nodes))
        # Each MW that is curtailed adds 1 MW of demand, and counts in full as lost.
        self.set_points = (SetPoint("curtailed", 1, stored=(whole, whole)),)

    def room(self, periods: Ints, caps_mw: Floats) -> list[tuple[Floats, Floats]]:
        pv = self.study.horizon.pv
        most_mw = np.outer(np.minimum(pv[periods], MOST_LOST * pv.sum()), caps_mw)
        return [(most_mw, np.zeros_like(most_mw))]

    def store(self, periods: Ints, caps_mw: Floats, for_bound: bool) -> Store:
        """The allowance is a credit in the first period, and the energy lost may use it up."""
        horizon = self.study.horizon
        allowance_mwh = MOST_LOST * horizon.step_hours * (horizon.pv if for_bound else horizon.pv[periods]).sum()
        lower_mwh = np.tile(-allowance_mwh * caps_mw, (len(periods), 1))
        return Store(lower_mwh, np.zeros_like(lower_mwh), np.where(periods == periods[0], -allowance_mwh, 0.0))

    def demand_mva(self, entries: Floats, periods: Ints) -> Complexes:
        return entries.astype(complex)

    def entries(self, demand_mva: Complexes, periods: Ints) -> Floats:
        return demand_mva.real


DEVICE_KINDS.append(Curtailment)
