"""The values of the periods that a study uses: with short gaps filled, or refused by row."""

import numpy as np
import pandas as pd

from hcopt.numerics.arrays import Bools, Floats
from hcopt.readers import zones
from hcopt.readers.findings import counted
from hcopt.readers.periods.series import Series
from hcopt.readers.settings import SeriesKeys
from hcopt.readers.tables.table import are_too_many
from hcopt.readers.zones import DAY, HOUR

SHORT_GAP_HOURS = 2.0  # a straight line is fair over this long


def used_values(series: Series, by_row: dict[str, Floats], used: Bools) -> dict[str, Floats]:
    """Each column by period. Raises if a `used` period has no sound value; any other may be NaN."""
    table, keys = series.table, series.table.keys
    assert isinstance(keys, SeriesKeys)
    mends = not keys.is_strict(series.timeline.dated)
    if not mends and keys.max_gap_hours is not None:
        table.note_unused_key("max_gap_hours", "the table is read strictly")
    hours = SHORT_GAP_HOURS if keys.max_gap_hours is None else keys.max_gap_hours
    remedy = f"; to fill such gaps, set max_gap_hours under [{table.layout.section}]" * mends
    unfilled = ~series.has_row
    columns = {name: series.spread(values) for name, values in by_row.items()}
    for name in columns if mends else ():
        blank = table.blanks(name)
        gap = ~series.has_row | blank[series.row]
        if not (gap & used).any():
            continue
        filled = _filled(series, columns[name], gap, hours)
        is_filled = gap & used & ~np.isnan(filled) & (series.has_row | (keys.max_gap_hours is not None))
        if are_too_many(int(is_filled.sum()), int(used.sum())):
            table.findings.refuse(table.heading(name), f"has no value in {is_filled.sum():,} of {used.sum():,} periods")
        columns[name] = np.where(is_filled, filled, columns[name])
        table.forgive(name, blank)
        table.flag_rows(name, blank & series.rows_in(~is_filled), lambda _: f"has no value{remedy}")
        _note_filled(series, name, is_filled)
    if mends and columns:
        unfilled &= np.any([np.isnan(values) for values in columns.values()], axis=0)
    table.refuse_flaws(series.rows_in(used))
    series.refuse_gaps(used & unfilled, remedy)
    table.findings.raise_problems()
    return columns


def _filled(series: Series, values: Floats, gap: Bools, most_hours: float) -> Floats:
    """NaN in a gap that is too long. One that is not short is taken from the same time of the day before, or after."""
    timeline, known = series.timeline, np.flatnonzero(~np.isnan(values))
    if not len(known):
        return values
    run = np.cumsum(~gap)
    hours = np.bincount(run, gap)[run] * timeline.step / HOUR
    straight = np.interp(np.arange(len(values)), known, values[known])
    by_time = pd.Series(values).groupby(timeline.local % DAY)
    daily = by_time.ffill().fillna(by_time.bfill()).to_numpy()
    return np.where(hours > most_hours, np.nan, np.where((hours <= SHORT_GAP_HOURS) | np.isnan(daily), straight, daily))


def _note_filled(series: Series, name: str, is_filled: Bools) -> None:
    if is_filled.any():
        table, timeline = series.table, series.timeline
        first = zones.written(timeline.local[is_filled][:1], timeline.dated)[0]
        table.note(
            f"{table.heading(name)} has no value in {counted(int(is_filled.sum()), 'period')}, the first at {first}; "
            "each is filled from its neighbours"
        )
