"""Evenly spaced periods, on the local clock and on one that never changes."""

import datetime
from dataclasses import dataclass, replace

import numpy as np

from hcopt.numerics.arrays import Bools, Ints
from hcopt.readers import zones
from hcopt.readers.zones import DAY, HOUR


@dataclass(frozen=True, eq=False)
class Timeline:
    """When each period starts, in seconds: since 1970, or since midnight if it is not `dated`."""

    local: Ints
    step: int
    dated: bool
    start: int  # on a clock that never changes: UTC if `anchored`, else local standard time
    anchored: bool = False
    zone: datetime.tzinfo | None = None

    def __len__(self) -> int:
        return len(self.local)

    @property
    def steady(self) -> Ints:
        return self.start + self.step * np.arange(len(self))

    @property
    def end(self) -> int:
        return self.start + self.step * len(self)

    @property
    def day(self) -> Ints:
        return np.maximum.accumulate(self.local // DAY - self.local[0] // DAY) * self.dated

    @property
    def standard_offset(self) -> int:
        """Local standard time less steady time."""
        if self.zone:
            return zones.standard_offset(self.zone, self.start)
        return int((self.local - self.steady).min())

    def steady_of(self, wall: Ints, second_pass: Bools | bool = False) -> Ints:
        """For local times, which may lie outside the periods."""
        if self.zone:
            return zones.to_utc(wall, self.zone, second_pass)
        period = np.searchsorted(np.maximum.accumulate(self.local), wall).clip(max=len(self) - 1)
        period = (period - (self.local[period] > wall)).clip(min=0)
        offsets = self.local - self.steady
        return wall - np.where(
            second_pass, np.minimum(offsets[period], offsets[self._hour_after(period)]), offsets[period]
        )

    def _hour_after(self, period: Ints) -> Ints:
        return (period + -(-HOUR // self.step)).clip(max=len(self) - 1)

    def part(self, periods: slice) -> "Timeline":
        return replace(self, local=self.local[periods], start=int(self.steady[periods][0]))
