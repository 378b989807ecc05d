"""Where taps and inverters come to rest, if voltages are linear in them.

Each control has an unknown, and its setting is a broken line in that. An inverter's unknown is the voltage that it
takes its bus to have. A tap's is the position that it would take if its range had no end. The residuals, all in p.u.,
are then piecewise linear, and Newton's method is exact within a piece, however steep a curve is.
"""

from typing import NamedTuple

import numpy as np

from hcopt.numerics.arrays import Floats

_AT_REST_PU = 1e-12
_BEYOND_CORNER = 1e-9  # of a step
_LEAST_GRIP = 1e-6  # of its usual effect: a tap that is fed from its busbar has none on it, and runs to an end


class Laws(NamedTuple):
    """By control. A setting is straight between the corners, and flat outside. A row's last corner may repeat."""

    corners: Floats  # (controls, points), rising
    settings: Floats  # (controls, points)
    held_pu: Floats  # the voltage that a tap is to hold; NaN for an inverter
    boost_pu: Floats  # roughly what one position of a tap adds to that voltage; 0 for an inverter

    def at(self, unknown: Floats) -> tuple[Floats, Floats]:
        """The settings, and their slopes."""
        widths, rises = np.diff(self.corners), np.diff(self.settings)
        slopes = np.divide(rises, widths, out=np.zeros_like(rises), where=widths > 0)
        along = unknown[:, None] - self.corners[:, :-1]
        inside = (along >= 0) & (along < widths)
        return self.settings[:, 0] + (slopes * along.clip(0, widths)).sum(axis=1), (slopes * inside).sum(axis=1)


def resting_settings(laws: Laws, settings: Floats, vm_pu: Floats, slopes: Floats) -> Floats:
    """With `settings` the controls see `vm_pu`, which moves by the matrix `slopes`."""
    is_tap = laws.boost_pu != 0
    idle = np.flatnonzero(is_tap & (slopes.diagonal() * laws.boost_pu < _LEAST_GRIP * laws.boost_pu**2))
    slopes = slopes.copy()
    slopes[idle] = 0.0
    slopes[idle, idle] = _LEAST_GRIP * laws.boost_pu[idle]

    def residual(unknown: Floats) -> Floats:
        found = laws.at(unknown)[0]
        wanted_pu = np.where(is_tap, laws.held_pu - laws.boost_pu * (unknown - found), unknown)
        return vm_pu + slopes @ (found - settings) - wanted_pu

    unknown = np.where(is_tap, settings, vm_pu)
    for _ in range(20 + 4 * laws.corners.size):
        if (size := np.linalg.norm(left := residual(unknown))) <= _AT_REST_PU:
            break
        gains = laws.at(unknown)[1]
        step = -np.linalg.solve(slopes * gains + np.diag(np.where(is_tap, laws.boost_pu * (1 - gains), -1.0)), left)
        with np.errstate(all="ignore"):
            to_corner = (laws.corners - unknown[:, None]) / step[:, None]
        sure = min(to_corner[to_corner >= 0].min(initial=1.0) + _BEYOND_CORNER, 1.0)  # this far the step is exact
        share = 1.0
        while share > sure and np.linalg.norm(residual(unknown + share * step)) > (1 - share / 4) * size:
            share /= 2
        unknown = unknown + max(share, sure) * step
        if sure == 1:
            break
    return laws.at(unknown)[0]
