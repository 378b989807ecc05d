"""The cap on the active power that flows back into each source.

It is read by a meter: a terminal on the source's own edge, whose rating is the export that counts as 100 %.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import TERMINAL, NamedGrid
from hcopt.study import Study

_NO_BRANCH = -1


class Meter(NamedTuple):
    source: int  # its position among the sources, which is also its edge
    rating_mw: float
    caps_mw: tuple[float, float]  # in the normal state, and after a fault


def export_meters(study: Study) -> list[Meter]:
    """One at each source for each cap. If a fault changes the cap, each is infinite in the other state."""
    states = study.own_limits, study.faults.own_limits
    ratings_mw = {own.max_export_mw: own.export_rating_mw for own in states if own.max_export_mw < math.inf}

    def where_in_force(cap_mw: float) -> tuple[float, float]:
        normal, after_fault = (cap_mw if own.max_export_mw == cap_mw else math.inf for own in states)
        return normal, after_fault

    sources = range(len(study.network.sources))
    return [Meter(at, rating, where_in_force(cap)) for cap, rating in ratings_mw.items() for at in sources]


def with_meters(wiring: NamedGrid, meters: list[Meter]) -> NamedGrid:
    grid, sources = wiring.grid, wiring.network.sources
    rows = np.zeros(len(meters), TERMINAL)
    numbers = len(grid.terminals) + np.arange(len(meters))
    rows["share"], rows["branch"], rows["lead"] = 1, _NO_BRANCH, numbers
    rows["edge"], rows["node"] = [meter.source for meter in meters], [sources[meter.source].node for meter in meters]
    rows["per_rating"] = [1 / meter.rating_mw for meter in meters]
    terminals = np.concatenate([grid.terminals, rows], dtype=TERMINAL)
    return replace(wiring, grid=grid._replace(terminals=terminals, meters=numbers))
