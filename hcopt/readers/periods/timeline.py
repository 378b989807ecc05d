"""Evenly spaced periods, from a column of times."""

import datetime
from dataclasses import dataclass, replace

import numpy as np

from hcopt.arrays import Bools, Ints
from hcopt.readers.periods import zones
from hcopt.readers.tables.table import Table
from hcopt.readers.tables.times import DAY, HOUR, Times

CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)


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


def read_timeline(
    table: Table, times: Times, table_zone: datetime.tzinfo | None, zone: datetime.tzinfo | None
) -> Timeline:
    """`table_zone` is that of the table's times, and `zone` the study's. Raises unless they are evenly spaced."""
    wall, local, anchored = times.wall, times.wall, True
    if not times.dated:
        steady, anchored, zone = wall[0] + (wall - wall[0]) % DAY, False, None
        if table_zone:
            table.findings.refuse(table.heading("time"), "times of day are local; the table's `timezone` needs dates")
    elif times.offset is not None or table_zone:
        steady = wall - times.offset if times.offset is not None else _localised(table, wall, table_zone)
        zone = zone or table_zone
        local = steady + zones.offsets_at(steady, zone) if zone else wall
        if not zone:
            offsets = " and ".join(f"UTC{offset / HOUR:+g}" for offset in np.unique(local - steady)[:4])
            table.findings.note(f"{table.title}: {offsets} is taken as local time; set `timezone` if it is not.")
    elif zone:
        steady = _localised(table, wall, zone)
    else:
        steady, anchored = _without_clock_changes(table, wall), False
    step = _even_step(table, steady, times.dated)
    if wall[-1] % DAY == 0 and wall[0] % DAY == step % DAY and len(wall) > 1 and step < DAY:
        table.findings.note(f"{table.title}: each time is taken as its period's start, though they run up to 24:00.")
    return Timeline(local, step, times.dated, int(steady[0]), anchored, zone)


def _is_even(seconds: Ints) -> bool:
    return len(np.unique(np.diff(seconds))) <= 1


def _localised(table: Table, wall: Ints, zone: datetime.tzinfo | None) -> Ints:
    assert zone is not None
    repeated = np.concatenate([[False], wall[1:] <= np.maximum.accumulate(wall)[:-1]])
    utc = zones.to_utc(wall, zone, repeated)
    if _is_even(utc) or not _is_even(wall):
        return utc
    table.findings.note(f"{table.title}: its times make no change for daylight saving, and are taken as standard time.")
    return wall - zones.standard_offset(zone, int(wall[0]))


def _without_clock_changes(table: Table, wall: Ints) -> Ints:
    """An hour skipped or repeated early on a Sunday in spring or autumn is daylight saving, if they alternate."""
    if _is_even(wall):
        return wall
    gaps = np.diff(wall)
    jumps = gaps - _usual(gaps)
    rows = np.flatnonzero(jumps)
    moments = wall[rows + 1].astype("datetime64[s]").tolist()
    in_season = all(when.weekday() == 6 and when.hour <= 4 and when.month in CLOCK_CHANGE_MONTHS for when in moments)
    if not in_season or (np.abs(jumps[rows]) != HOUR).any() or (np.diff(jumps[rows]) == 0).any():
        return wall
    dates = ", ".join(str(when.date()) for when in moments)
    table.findings.note(f"{table.title}: the clock is taken to change for daylight saving on {dates}.")
    ahead = np.concatenate([[0], jumps.cumsum()])
    return wall - (ahead - ahead.min())


def _usual(gaps: Ints) -> int:
    values, counts = np.unique(gaps[gaps > 0], return_counts=True)
    return int(values[counts.argmax()]) if len(values) else HOUR


def _even_step(table: Table, steady: Ints, dated: bool) -> int:
    gaps = np.diff(steady)
    step = _usual(gaps)

    def uneven(row: int) -> str:
        gap, cell = gaps[row - 1], table.texts("time")[row]
        if gap <= 0:
            return f"{cell!r} is not later than the row above; times must rise, " + (
                "evenly" if dated else "or be dated"
            )
        hint = "; if the clock changes here, set `timezone`" if abs(gap - step) == HOUR and dated else ""
        return f"{cell!r} is {gap / 60:g} minutes after the row above, and the others are {step / 60:g} apart{hint}"

    table.refuse_rows("time", np.concatenate([[False], gaps != step]), uneven)
    if not table.findings.problems and not dated and step * len(steady) > DAY:
        span = f"{len(steady)} periods of {step / HOUR:g} h are more than a day"
        table.findings.refuse(table.heading("time"), f"{span}; put the times in rising order, or give them dates")
    elif not table.findings.problems and dated and DAY % step and steady[-1] // DAY > steady[0] // DAY:
        table.findings.refuse(table.heading("time"), f"periods of {step / 60:g} minutes do not divide a day")
    table.findings.raise_problems()
    return step
