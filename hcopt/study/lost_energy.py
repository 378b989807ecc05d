"""The energy that a plan curtails."""

from collections import defaultdict
from typing import TypedDict

from hcopt.study.plan import VISIBLE_MW, Plan
from hcopt.study.study import Study


class LostEnergy(TypedDict):
    """Of one site, over the whole horizon."""

    bus: int
    available_mwh: float
    lost_mwh: float
    lost_percent: float
    hours: float  # in which it is curtailed


def lost_energy(study: Study, plan: Plan) -> list[LostEnergy]:
    """For each site that has a plant."""
    hours, curtailed_mw = study.horizon.step_hours, defaultdict(list)
    for period in plan.periods:
        for bus, mw in period.curtailed_mw.items():
            curtailed_mw[bus].append(mw)
    rows = []
    for bus, mw in plan.pv_mw.items():
        available_mwh, lost_mwh = mw * hours * float(study.horizon.pv.sum()), hours * sum(curtailed_mw[bus])
        if mw > VISIBLE_MW and available_mwh > 0:
            rows.append(
                LostEnergy(
                    bus=bus,
                    available_mwh=round(available_mwh, 6),
                    lost_mwh=round(lost_mwh, 6),
                    lost_percent=round(100 * lost_mwh / available_mwh, 4),
                    hours=hours * sum(each > VISIBLE_MW for each in curtailed_mw[bus]),
                )
            )
    return rows
