"""A table's rows as evenly spaced periods."""

import datetime
from dataclasses import dataclass, replace

import numpy as np

from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.readers.findings import listing
from hcopt.readers.periods.timeline import Timeline
from hcopt.readers.settings import SeriesKeys
from hcopt.readers.size_limits import MOST_ROWS
from hcopt.readers.tables.table import Table
from hcopt.readers.tables.times import Times
from hcopt.readers.zones import HOUR

LEFT_OUT = -1


@dataclass(frozen=True, eq=False)
class Series:
    """What is wrong with a row stays flagged in the table until the periods that the study uses are known."""

    table: Table
    timeline: Timeline
    row: Ints  # (periods,): the period's row or, if it has none, the next that there is
    has_row: Bools  # (periods,)
    period: Ints  # (rows,): where the row falls, or LEFT_OUT
    local_zone: datetime.tzinfo | None = None  # of the place, where the file states it

    def spread(self, by_row: Floats) -> Floats:
        return np.where(self.has_row, by_row[self.row], np.nan)

    def rows_in(self, periods: Bools) -> Bools:
        return (self.period != LEFT_OUT) & periods[self.period]

    def refuse_gaps(self, periods: Bools, remedy: str = "") -> None:
        """Each gap that reaches into `periods`, by the row below it."""
        table, step = self.table, self.timeline.step
        missing = np.bincount(self.row[~self.has_row], minlength=len(table))

        def cause(row: int) -> str:
            gap, is_zoned = (missing[row] + 1) * step, self.timeline.anchored or not self.timeline.dated
            hint = "; if the clock changes here, set `timezone`" if gap - step == HOUR and not is_zoned else ""
            return _uneven(table, row, gap, step) + hint + remedy

        table.refuse_rows("time", np.isin(np.arange(len(table)), self.row[periods & ~self.has_row]), cause)


def _uneven(table: Table, row: int, gap: int, step: int) -> str:
    spacing = f"{gap / 60:g} minutes after the row above, and the others are {step / 60:g} apart"
    return f"{table.peek('time')[row]!r} is {spacing}"


def on_grid(table: Table, times: Times, rows: Ints, steady: Ints, by_row: Timeline) -> Series:
    """`by_row` has a period for each of `rows`. Those that are out of order or off the grid are flagged."""
    step = by_row.step
    gap = np.zeros(len(table), np.int64)
    gap[rows] = np.concatenate([[step], np.diff(steady)])
    phases, counts = np.unique((steady - steady[0]) % step, return_counts=True)
    fits = (steady - steady[0]) % step == phases[counts.argmax()]
    fits[fits] = np.concatenate([[True], steady[fits][1:] > np.maximum.accumulate(steady[fits])[:-1]])

    def cause(row: int) -> str:
        if gap[row] > 0 and gap[row] != step:
            return _uneven(table, row, gap[row], step)
        order = "is not later than the row above" if gap[row] <= 0 else "is out of step with the other rows"
        return f"{table.peek('time')[row]!r} {order}; times must rise, {'evenly' if times.dated else 'or be dated'}"

    table.flag_rows("time", np.isin(np.arange(len(table)), rows[~fits]), cause, needs_key=True)
    start = int(steady[fits][0])
    own_period = (steady[fits] - start) // step
    if own_period[-1] > 2 * MOST_ROWS:
        table.refuse_rows("time", gap == gap.max(), lambda row: _uneven(table, row, gap[row], step))
        table.findings.raise_problems()
    periods = np.arange(own_period[-1] + 1)
    following = np.searchsorted(own_period, periods)
    period = np.full(len(table), LEFT_OUT)
    period[rows] = ((steady - start) // step).clip(0, len(periods) - 1)
    _place_unread_rows(table, times, period)
    local = start + step * periods + (by_row.local - steady)[fits][following]
    timeline = replace(by_row, local=local, start=start)
    return Series(table, timeline, rows[fits][following], own_period[following] == periods, period)


def _place_unread_rows(table: Table, times: Times, period: Ints) -> None:
    """A row whose time cannot be read falls where the row above it does. Words below the last time are a footer."""
    assert isinstance(table.keys, SeriesKeys)
    unread, placed = np.flatnonzero(~times.is_read), np.flatnonzero(period != LEFT_OUT)
    if times.dated and not table.keys.strict:
        last, cells = np.flatnonzero(times.is_read)[-1], table.peek("time")
        footer = [row for row in unread[unread > last] if not any(map(str.isdigit, cells[row]))]
        if footer:
            table.note(
                f"it ends with rows that have no time, which are left out: {listing(table.cells.row_numbers[footer])}"
            )
        unread = np.setdiff1d(unread, np.array(footer, np.int64))
    period[unread] = period[placed[(np.searchsorted(placed, unread) - 1).clip(min=0)]]
