"""What the map and the sample share: the periods with sun, and how far high voltage can rise between two sizes.

A swing is a power times the impedance from its node to the source: about the voltage that it moves, in per unit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hcopt.devices.pv import pv_output
from hcopt.flow.strength import sum_paths_pu
from hcopt.flow.tree import Tree
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.cases import Cases
from hcopt.states.compiled import CompiledStudy
from hcopt.states.evaluation import FlowSpace, readings_of
from hcopt.states.limits import HIGH_VOLTAGE, VOLTAGE_CHANGE

UNSEEN = 2e-5
"""The violation of a peak that may lie between two sizes that were tried: 0.000002 p.u."""

WIDEST_SWING = 5.0
"""No state that is solved keeps its limits this far."""

_METER_PU = 1e-7  # stands for the impedance to a source whose export is capped, where a plant does change something


@bundle
class SunnyPeriods(NamedTuple):
    cases: Cases
    strict: Cases  # the same, with nothing tolerated
    period: Ints  # (periods,): in the study
    sun: Floats  # (periods, 2): MW of output for each MW of capacity, in the normal state and after a fault


def telling_periods(system: CompiledStudy, rng: np.random.Generator, *differences: Floats | Ints) -> Ints:
    """Of the periods with sun, the sunniest of each set that is alike in demand and in `differences`, each by period.

    The very sunniest comes first, and the rest in a random order.
    """
    horizon = system.study.horizon
    by_sun = np.argsort(-horizon.pv, kind="stable")[: np.count_nonzero(horizon.pv > 0)]
    given = horizon.factors[by_sun], system.vehicles.rest_mw(by_sun), *(column[by_sun] for column in differences)
    distinct = by_sun[np.sort(np.unique(np.column_stack(given), axis=0, return_index=True)[1])]
    return np.append(distinct[:1], rng.permutation(distinct[1:]))


def sunny_chunks(system: CompiledStudy, periods: Ints) -> Iterator[SunnyPeriods]:
    for some in system.chunks(periods):
        cases = system.cases(some)
        yield SunnyPeriods(cases, cases.strict(system.limits.value), some, pv_output(system.study, some))


@kernel
def find_paths_pu(cases: Cases, tree: Tree, path_pu: Floats) -> None:
    """By position, the impedance up to the source. It is zero at the root, and where a plant changes nothing."""
    path_pu[0] = _METER_PU if len(cases.grid.meters) else 0.0
    sum_paths_pu(tree, path_pu)
    path_pu[0] = 0.0


@kernel
def worst_rise(cases: Cases, space: FlowSpace, floor: float) -> float:
    """Among the readings, the worst of a voltage's rise away from the sources."""
    high = floor
    for reading in readings_of(space):
        is_rise = cases.limits.kind[reading.limit] in (HIGH_VOLTAGE, VOLTAGE_CHANGE)
        if is_rise and space.tree.steps[reading.position].parent != 0:
            high = max(high, reading.violation)
    return high


@inlined
def bulge(swing: float) -> float:
    """How far high voltage can rise, as a violation, above the larger of its values at two sizes this far apart.

    Losses take about swing^2 from a squared voltage, and a parabola lies a quarter of that above its chord: an eighth
    in voltage, or 1.25 swing^2 as a violation. Twice that allows for taps and for voltages away from 1 p.u.
    """
    return 2.5 * swing * swing
