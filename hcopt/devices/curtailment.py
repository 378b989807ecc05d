"""What the new plants do not feed in, within a part of their energy over the whole horizon."""

from collections.abc import Sequence

import numpy as np

from hcopt.devices.device import Device, SetPoint
from hcopt.numerics.arrays import Complexes, Floats, Ints
from hcopt.study import Study


class Curtailment(Device):
    field, at_sites = "curtailed_mw", True
    set_points = (SetPoint("curtailed", 1),)

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        horizon = study.horizon
        self._most_lost = study.max_curtailment * max(float(horizon.pv.sum()), 0.0)  # MW for each MW, summed
        self.allowance_mwh_per_mw = self._most_lost * horizon.step_hours

    def unit_buses(self, study: Study) -> Sequence[int]:
        return super().unit_buses(study) if study.max_curtailment else []

    def room(self, periods: Ints, caps_mw: Floats) -> list[tuple[Floats, Floats]]:
        most_mw = np.outer(self.study.horizon.pv[periods].clip(0, self._most_lost), caps_mw)
        return [(most_mw, np.zeros_like(most_mw))]

    def demand_mva(self, entries: Floats, periods: Ints) -> Complexes:
        return entries.astype(np.complex128)

    def entries(self, demand_mva: Complexes, periods: Ints) -> Floats:
        return demand_mva.real.copy()


def feed_in_limit(pv: Floats, share: float) -> float:
    """The output for each MW above which a plant loses just this `share` of its energy.

    No plant within its allowance feeds in less than this in all the periods whose `pv` is above it.
    """
    if not share:
        return float(pv.max())
    sunniest_first = -np.sort(-pv)
    return float(((sunniest_first.cumsum() - share * max(pv.sum(), 0.0)) / np.arange(1, len(pv) + 1)).max())
