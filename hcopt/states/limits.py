"""The table of limits. `hcopt.states.criteria` fills it, and `hcopt.states.cases` says what is in force in a case.

Every limit is an upper one, on a signed value in one unit: 0.1 p.u. of voltage, or 100 % of a rating. A violation is
how far the value is above it.
"""

from typing import Literal, NamedTuple

import numpy as np

from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined
from hcopt.numerics.arrays import Floats, Ints

PER_VOLT_PU = 10.0
ROUNDING = 1e-9  # a violation up to this is the arithmetic's, not the network's

LimitName = Literal["high voltage", "low voltage", "loading", "export", "voltage change"]


class Kind(NamedTuple):
    name: LimitName
    at_buses: bool  # its elements are nodes; else they are branches, or meters
    scale: float  # the signed value of one of the user's units


HIGH_VOLTAGE, LOW_VOLTAGE, FORWARD_LOADING, REVERSE_LOADING, EXPORT_CAP, VOLTAGE_CHANGE = range(6)
KINDS = (
    Kind("high voltage", True, PER_VOLT_PU),
    Kind("low voltage", True, -PER_VOLT_PU),
    Kind("loading", False, 0.01),  # while active power enters at the from or high-voltage end
    Kind("loading", False, 0.01),  # while it leaves there
    Kind("export", False, 1.0),  # of the meter's rating
    Kind("voltage change", True, PER_VOLT_PU / 100),  # when all new PV drops out
)


@bundle
class LimitTable(NamedTuple):
    """A row for each kind at each of its elements."""

    kind: Ints  # (limits,)
    element: Ints  # (limits,)
    first: Ints  # (kinds,): where each one's rows start
    value: Floats  # (2, limits): in the normal state, and after a fault

    def by_kind(self, values: Floats) -> list[Floats]:
        """Split the last axis of something that is by limit. Each part is by element."""
        return np.split(values, self.first[1:], axis=-1)


@inlined
def limit_of(limits: LimitTable, kind: int, element: int) -> int:
    return limits.first[kind] + element
