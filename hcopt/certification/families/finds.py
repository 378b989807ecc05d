"""What a proof finds on its way: better plans, and totals that its periods cannot rule out."""

import math

import numpy as np

from hcopt.certification.bounds import Bounds
from hcopt.certification.families.prover import Find
from hcopt.numerics.arrays import Ints
from hcopt.runtime.clock import Clock
from hcopt.study import Study

_PLANS_SHARE = 0.25  # of the time, for making plans on the way
_LEAST_HEADROOM, _LEAST_MW = 1e-5, 1e-6


class Finds:
    def __init__(self, study: Study, periods: Ints, bounds: Bounds, clock: Clock) -> None:
        self._study, self._periods, self._bounds, self._clock = study, periods, bounds, clock
        self._found_mw = -math.inf
        self._planning_left_s = _PLANS_SHARE * clock.remaining_s
        self._waiting: Find | None = None  # the last, if there was no time to make it a plan

    @property
    def known_mw(self) -> float:
        """The most that is known to hold in these periods."""
        return max(self._found_mw, -math.inf if self._bounds.best is None else self._bounds.best.total_mw)

    @property
    def notable_mw(self) -> float:
        return self._raised(self.known_mw, 0.1)

    @property
    def floor_mw(self) -> float:
        """No less can be proven from these periods. If that misses the gap anyway, it leaves the proof more room."""
        return self._raised(self.known_mw, 0.1 if self.known_mw < self._bounds.target_mw else 0.5)

    def add(self, find: Find) -> None:
        """A plan for a year can take minutes, and the bound needs only the find's total."""
        if find.total_mw <= self.known_mw:
            return
        self._found_mw, turn = find.total_mw, self._clock.part(self._planning_left_s)
        is_better = self._try_as_plan(find, turn)
        self._planning_left_s -= turn.elapsed_s
        self._waiting = find if turn.expired and not is_better else None

    def finish(self) -> None:
        if self._waiting is not None and not self._bounds.closed:
            self._try_as_plan(self._waiting, self._bounds.clock)

    def _raised(self, total_mw: float, part_of_gap: float) -> float:
        return total_mw * (1 + max(part_of_gap * self._bounds.gap, _LEAST_HEADROOM)) + _LEAST_MW

    def _try_as_plan(self, find: Find, clock: Clock) -> bool:
        """For the whole day; else, where the day may change over, for its sunny part."""
        horizon, best, closed = self._study.horizon, self._bounds.best, find.topology[None]
        all_day = self._bounds.offer(closed, np.zeros(len(horizon), np.int64), find.capacity_mw, clock)
        if not all_day and best is not None and self._study.switching.mode == "dynamic":
            sunny_hours = horizon.clock_hours[horizon.pv > horizon.pv[self._periods].max() / 2]
            slot = np.where(np.isin(horizon.clock_hours, sunny_hours), len(best.topologies), best.slot)
            return self._bounds.offer(np.concatenate([best.topologies, closed]), slot, find.capacity_mw, clock)
        return all_day
