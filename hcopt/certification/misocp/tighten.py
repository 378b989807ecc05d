"""One region's linear relaxation, and narrowing the intervals on which its secants rest."""

import math

import numpy as np

from hcopt.certification.misocp import cuts
from hcopt.certification.misocp.program import ConeProgram, Rows, stack
from hcopt.certification.misocp.propagate import propagate
from hcopt.certification.misocp.solvers import MipSolver, Result
from hcopt.numerics.arrays import Floats
from hcopt.runtime.clock import Clock

_TANGENT_ROUNDS = 4
_MOST_TIGHTENED = 16
_WORTH_TIGHTENING = 0.02  # of the most promising column's gain
_NARROW = 1e-5
_PAD = 1e-7


class Relaxation:
    """A program with secants on its present bounds, and tangents as they are needed."""

    def __init__(self, solver: MipSolver, program: ConeProgram, rows: Rows, clock: Clock) -> None:
        self.program, self._exact, self._clock = program, rows, clock
        self._secants = cuts.secant_rows(program)
        self.linear = solver.linear(program, stack([rows, self._secants, cuts.known_tangents(program)]))

    def solve(self, enough_mw: float, tolerance: float) -> Result:
        """Stops adding tangents at a bound of `enough_mw`."""
        result = self.linear.maximise(self.program.total, self._clock)
        for _ in range(_TANGENT_ROUNDS):
            if result.point is None or result.bound <= enough_mw:
                break
            if not len((tangents := cuts.new_tangents(self.program, result.point, tolerance)).lower):
                break
            self.linear.add(tangents)
            again = self.linear.maximise(self.program.total, self._clock)
            if again.bound == math.inf:
                break
            result = again
        return result

    def gains(self, result: Result, suspect: Floats) -> Floats:
        """By column, what the total owes to currents that do not exist, as far as that column's interval allows them.

        `suspect` gives each squared current a price of its own, for the cheating that a tie between optima hides.
        """
        assert result.point is not None and result.duals is not None
        program, point, loss = self.program, result.point, self.program.losses
        first, count = len(self._exact.lower), len(self._secants.lower)
        duals = np.pad(result.duals, (0, len(self.linear.rows.lower) - len(result.duals)))
        duals[first : first + count] = 0
        price = (program.total - duals @ self.linear.rows.matrix).clip(0) + suspect
        true = (point[loss["p"]] ** 2 + point[loss["q"]] ** 2) / point[loss["voltage"]]
        slack = cuts.secant_slack(program, point)
        gain = price[loss["current"]] * (point[loss["current"]] - true).clip(0) * slack / (slack.sum(axis=0) + 1e-15)
        gains = np.bincount(np.concatenate([loss["p"], loss["q"], loss["voltage"]]), gain.ravel(), len(point))
        return np.where(program.upper - program.lower > _NARROW, gains, 0.0)

    def tighten(self, gains: Floats) -> bool:
        """Push in the bounds of the columns with the largest gains. False if that leaves nothing."""
        program, done = self.program, 0
        width = program.upper - program.lower
        for column in np.argsort(-gains):
            if done == _MOST_TIGHTENED or gains[column] <= _WORTH_TIGHTENING * gains.max() or self._clock.expired:
                break
            if program.upper[column] - program.lower[column] < 0.7 * width[column]:
                continue  # a neighbour's new bounds have spread to it
            objective = np.zeros(len(gains))
            for side, bounds in ((1.0, program.upper), (-1.0, program.lower)):
                objective[column] = side
                if (most := self.linear.maximise(objective.copy(), self._clock).bound) == -math.inf:
                    return False
                bounds[column] = side * min(side * bounds[column], most + _PAD)
            if not propagate(program, self._exact):
                return False
            self.linear.update_bounds()
            done += 1
        return True
