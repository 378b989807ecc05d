"""How a drawing's coordinates and states are chosen and packed, for either kind of network."""

import base64
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.report.assessment import Assessed
from hcopt.report.geometry import Geometry

MISSING = -1

_WANTED_VALUES = 400_000  # further periods are added up to this many voltages and loadings
_MOST_VALUES = 4_000_000  # beyond this many, only the tightest faults are kept


def drawing_scale(places: Geometry) -> Callable[[Floats], list[Any]]:
    """To coordinates that run from 0 to 1000."""
    points = np.array([*places.bus_xy.values()])
    corner, span = points.min(axis=0), np.ptp(points, axis=0).max() or 1.0
    return lambda xy: (1000 * (xy - corner) / span).round(1).tolist()


def chosen_states(
    assessment: Assessed, width: int, needed: Sequence[int], wanted: Sequence[int]
) -> tuple[dict[int, list[int]], int]:
    """By period, the faults to show, after -1 for none; and how many those are, if some are left out, or else 0.

    The periods are the tightest and the `needed` ones, and the `wanted` ones too if states of `width` values are small.
    """
    strain, needed = assessment.strain, [assessment.tightest()[0], *needed]
    periods = sorted({*needed, *wanted})
    if len(periods) * strain.shape[1] * width > _WANTED_VALUES:
        periods = sorted(set(needed))
    most_faults, chosen = max(1, _MOST_VALUES // (len(periods) * width)), {}
    for period in periods:
        tightest = np.sort(np.argsort(-strain[period, 1:], kind="stable")[:most_faults]).tolist()
        chosen[period] = [-1, *(fault for fault in tightest if strain[period, fault + 1] > -np.inf)]
    return chosen, most_faults if most_faults < strain.shape[1] - 1 else 0


def packed_readings(vm_pu: Floats, loading_percent: Floats) -> Ints:
    """Voltages in 0.0001 p.u., then loadings in 0.1 %."""
    readings = np.concatenate([1e4 * vm_pu, 10 * loading_percent]).round()
    return np.nan_to_num(readings, nan=MISSING).clip(max=32_000).astype(np.int64)


def packed_periods(periods: list[dict[str, Any]]) -> dict[str, Any]:
    """Each period gives up its `values`, a row for each state. A fault's are kept less the normal state's."""
    blocks = [period.pop("values") for period in periods]
    values = np.concatenate([part for block in blocks for part in (block[:1], block[1:] - block[0])])
    return {"periods": periods, "values": base64.b64encode(zlib.compress(values.astype("<i2").tobytes())).decode()}
