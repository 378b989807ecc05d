"""Handing a relaxation's solutions to `bounds`, without spending the proof's time on it."""

import numpy as np

from hcopt.certification.bounds import Bounds
from hcopt.states import Operation

_SHARE_OF_TIME = 0.15


class Offers:
    def __init__(self, bounds: Bounds) -> None:
        self._bounds = bounds
        self._clock = bounds.clock.part(None)
        self._spent_s = 0.0

    def consider(self, operation: Operation, surely: bool = False) -> None:
        """Offer it if it `surely` holds, or there is time to spare."""
        clock = self._clock
        if clock.expired or not (surely or self._spent_s <= _SHARE_OF_TIME * clock.elapsed_s):
            return
        topologies, slot = np.unique(operation.topologies, axis=0, return_inverse=True)
        before_s = clock.elapsed_s
        self._bounds.offer(topologies, slot.ravel()[operation.slot], operation.capacity_mw, clock)
        self._spent_s += clock.elapsed_s - before_s
