"""Random deployments on a feeder, each as large as it can be."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.runtime.clock import Clock
from hcopt.screening.phases.lowering import MOST_MW, Capacities, Deployments, Lowering, sunny_periods
from hcopt.screening.sampling.weights import AT_CAPS, draw_weights, scale_at_caps, sizes_mw
from hcopt.states.phases.check import Checker
from hcopt.states.phases.outages import NORMAL, Opened

_DRAWS_A_BATCH = 256

DrawEnd = tuple[str, int | None, str | None]
"""The limit that ends a draw, and its period and fault."""


def draw_on_feeder(
    checker: Checker,
    opened: Opened,
    count: int,
    seed: int,
    clock: Clock,
    threads: int,
    progress: Callable[[int, int], None],
) -> tuple[Floats, list[DrawEnd]]:
    """MW by draw and site; infinite where nothing limits it. If the clock stops it, the first draws."""
    system, study = checker.system, checker.system.study
    cap_mw = np.array([site.max_mw for site in study.sites], float)
    weights = draw_weights(cap_mw, count, seed)
    periods = sunny_periods(checker)
    outages = system.switching.outages_in(opened) if study.faults.pv_share else [NORMAL]
    system.settle(periods)
    pv_mw: list[Floats] = []
    ends: list[DrawEnd] = []
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, count, _DRAWS_A_BATCH):
            ceiling = scale_at_caps(cap_mw, own := weights[first : first + _DRAWS_A_BATCH])
            lowering = Lowering(checker, opened, Deployments(cap_mw, own), pool, clock.stop)
            found = Capacities(np.minimum(ceiling, MOST_MW))
            for at, (period, outage) in enumerate((period, outage) for period in periods for outage in outages):
                if clock.expired:
                    break
                lowering.lower(lowering.case(period, outage), found)
                progress(first + len(own) * at // (len(periods) * len(outages)), count)
            if clock.expired:
                break
            pv_mw.append(sizes_mw(cap_mw, own, np.where(found.period < 0, ceiling, found.scale)))
            ends += _ends(checker, opened, found)
            progress(len(ends), count)
    if not pv_mw:
        raise KeyboardInterrupt
    return np.concatenate(pv_mw), ends


def _ends(checker: Checker, opened: Opened, found: Capacities) -> Iterator[DrawEnd]:
    for period, outage, limit in zip(found.period.tolist(), found.outage.tolist(), found.limit.tolist(), strict=True):
        if period < 0:
            yield AT_CAPS, None, None
        else:
            yield checker.system.limits.words(limit), period, checker.system.switching.fault_name(outage, opened)
