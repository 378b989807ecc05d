"""How the power of an OpenDSS load or generator follows the voltage across it."""

from typing import NamedTuple

import numpy as np

from hcopt.numerics.arrays import Floats, record

DROPOUT_STEEPNESS = 1000.0


class PowerLaw(NamedTuple):
    """The part of its nominal P, or of its Q, that an element draws at `v`, its voltage over its rated one."""

    below: float = 0.0  # up to `v_low`: below * v^2
    sag_linear: float = 0.0  # up to `v_min`: sag_linear * v + sag_square * v^2
    sag_square: float = 0.0
    constant: float = 0.0  # up to `v_max`: constant * v^exponent + linear * v + square * v^2
    exponent: float = 0.0
    linear: float = 0.0
    square: float = 0.0
    above: float = 0.0  # beyond that: above * v^2


LAW = record(v_low="f8", v_min="f8", v_max="f8", v_dropout="f8", **dict.fromkeys(PowerLaw._fields, "(2,)f8"))
"""A `PowerLaw` for P and one for Q. Under a `v_dropout` above 0 both fade out, along a logistic curve."""


def has_jumps(laws: np.ndarray) -> bool:
    """Whether a power leaps at an end of its band. Near there a feeder has two solutions, a hair apart."""
    sides = ([drawn_parts(laws, laws[end] + step) for step in (0, 1e-9)] for end in ("v_min", "v_max"))
    return any(not np.allclose(below, above, atol=1e-6) for below, above in sides)


def drawn_parts(laws: np.ndarray, v: Floats) -> Floats:
    """Of the nominal P and Q, shape (len(laws), 2)."""
    v = v[:, None]
    with np.errstate(all="ignore"):
        within = laws["constant"] * v ** laws["exponent"] + laws["linear"] * v + laws["square"] * v**2
        fading = 1 / (1 + np.exp(DROPOUT_STEEPNESS * (laws["v_dropout"][:, None] - v)))
    parts = np.select(
        [v <= laws[bound][:, None] for bound in ("v_low", "v_min", "v_max")],
        [laws["below"] * v**2, laws["sag_linear"] * v + laws["sag_square"] * v**2, within],
        laws["above"] * v**2,
    )
    return np.where((laws["v_dropout"][:, None] > 0) & (v > laws["v_low"][:, None]), parts * fading, parts)
