"""When each row's period starts, on a clock that never changes, whatever clock its stamps follow."""

import datetime
from typing import NamedTuple

import numpy as np

from hcopt.numerics.arrays import Bools, Ints
from hcopt.readers import zones
from hcopt.readers.zones import DAY, HOUR

CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)


class Starts(NamedTuple):
    """One way to read dated stamps."""

    kept: Bools  # (rows,): without those in an hour that the clock skips
    steady: Ints  # (kept rows,)
    local: Ints  # (kept rows,): on the stamps' own clock
    are_ends: bool
    remark: str = ""

    def breaks(self, step: int) -> int:
        return int((np.diff(self.steady) != step).sum())


def usual_step(seconds: Ints) -> int:
    gaps = np.diff(seconds)
    values, counts = np.unique(gaps[gaps > 0], return_counts=True)
    return int(values[counts.argmax()]) if len(values) else HOUR


def with_late_midnights(wall: Ints, step: int) -> Ints:
    """Some exports date the 00:00 that ends a day by that day."""
    return wall + DAY * np.concatenate([[False], (wall[1:] % DAY == 0) & (np.diff(wall) == step - DAY)])


def by_offsets(wall: Ints, offset: Ints, step: int, are_ends: bool) -> list[Starts]:
    steady = wall - offset - step * are_ends
    return [Starts(np.ones(len(wall), bool), steady, steady + _offsets_of_periods(wall, offset, are_ends), are_ends)]


def in_zone(wall: Ints, blank: Bools, zone: datetime.tzinfo, step: int, are_ends: bool) -> list[Starts]:
    """The likeliest first. An end is written either as the clock shows it, or as the period's own clock would."""
    every, start = np.ones(len(wall), bool), wall - step * are_ends
    standard = "its times make no change for daylight saving, and are taken as standard time"
    as_shown = _localised(wall, zone) - step * are_ends
    readings = [
        Starts(every, as_shown, as_shown + zones.offsets_at(as_shown, zone) if are_ends else wall, are_ends),
        Starts(every, _localised(start, zone), start, are_ends),
        Starts(every, start - zones.standard_offset(zone, int(wall[0])), start, are_ends, standard),
    ]
    skipped = zones.is_skipped(start, zone)
    if skipped.any() and not skipped.all():
        remark = "its rows in the hour that the clock skips in spring are left out"
        without = Starts(~skipped, _localised(start[~skipped], zone), start[~skipped], are_ends, remark)
        readings.insert(2 if blank[skipped].all() else 3, without)
    return readings


def in_unknown_zone(wall: Ints, step: int, are_ends: bool) -> list[Starts]:
    """An hour skipped or repeated early on a Sunday in spring or autumn is daylight saving, if they alternate."""
    jumps = np.concatenate([[0], np.diff(wall) - step])
    dates = []
    for row in np.flatnonzero(jumps):
        when = np.datetime64(int(wall[row]), "s").item()
        if abs(jumps[row]) == HOUR and when.weekday() == 6 and when.hour <= 4 and when.month in CLOCK_CHANGE_MONTHS:
            dates.append(str(when.date()))
        else:
            jumps[row] = 0
    if not dates or (np.diff(jumps[jumps != 0]) == 0).any():
        return by_offsets(wall, np.zeros_like(wall), step, are_ends)
    (starts,) = by_offsets(wall, jumps.cumsum() - jumps.cumsum().min(), step, are_ends)
    return [starts._replace(remark=f"the clock is taken to change for daylight saving on {', '.join(dates)}")]


def _offsets_of_periods(wall: Ints, offset: Ints, are_ends: bool) -> Ints:
    """An end on the very hour at which the clock changes closes a period of the earlier clock."""
    earlier = np.concatenate([offset[:1], offset[:-1]])
    return np.where(are_ends & (wall % HOUR == 0), earlier, offset)


def _localised(wall: Ints, zone: datetime.tzinfo) -> Ints:
    repeated = np.concatenate([[False], wall[1:] <= np.maximum.accumulate(wall)[:-1]])
    return zones.to_utc(wall, zone, repeated)
