"""The periods that a table's times stand for: by their starts, their ends or as intervals."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd

from hcopt.numerics.arrays import Bools, Ints
from hcopt.readers import zones
from hcopt.readers.findings import listing
from hcopt.readers.periods import clocks
from hcopt.readers.periods.series import Series, on_grid
from hcopt.readers.periods.timeline import Timeline
from hcopt.readers.settings import SeriesKeys
from hcopt.readers.tables.columns import Column
from hcopt.readers.tables.table import Table
from hcopt.readers.tables.times import Times, read_times
from hcopt.readers.zones import DAY, HOUR

TIME = Column(
    "time",
    ("time", "timestamp", "datetime", "time stamp", "start", "hour", "local time"),
    required=False,
    loose_stems=(
        *("start time", "interval start", "period start", "from", "MTU", "time of day", "Zeit", "Uhrzeit", "Stunde"),
        *("Zeitstempel", "Zeitpunkt", "Zeitraum", "Messzeitpunkt", "Datum Uhrzeit", "Datum Zeit"),
        *("von", "ab", "Anfang", "Beginn", "Zeit von", "Uhrzeit von", "Von Zeit", "Ab Zeit", "Startzeit"),
    ),
)
DATE = Column("date", ("date", "day"), False, loose_stems=("start date", "Datum", "Datum von", "Ab Datum", "Tag"))
END = Column(
    "end",
    (),
    required=False,
    loose_stems=(
        *("end", "end time", "interval end", "interval ending", "period end", "hour ending", "to"),
        *("bis", "Ende", "Zeit bis", "Uhrzeit bis", "Bis Zeit", "Endzeit", "Ende Ablesezeitraum"),
    ),
)
TIME_COLUMNS = (TIME, DATE, END)


def read_series(table: Table, zone: datetime.tzinfo | None) -> Series:
    """`zone` is the study's. Call it once the table's other columns are chosen."""
    _choose_time_column(table)
    (times,) = read_times(table, "time", zone=zone)
    return lay_out(table, _with_local_times(table, times), zone)


def _choose_time_column(table: Table) -> None:
    def has_clock(name: str) -> bool:
        return name in table and ":" in table.peek(name)[0]

    if "end" in table.keys.columns or (has_clock("end") and not has_clock("date")):
        if table.is_loose("time") and "end" in table.keys.columns:
            table.forget("time")
        table.stand_in("end", missing="time")
    table.stand_in("date", missing="time")
    if "time" not in table:
        table.refuse_missing("time")
        table.findings.raise_problems()
    is_one_day = len(set(table.peek("time").tolist())) == len(table)
    if table.is_loose("date") and not table.is_loose("time") and is_one_day:
        table.forget("date")  # one day's table holds without it, and a guess must not give it dates


def _with_local_times(table: Table, times: Times) -> Times:
    """Beside a column of local times that differ from them, times that state no zone are in UTC."""
    if not times.dated or times.offset is not None or times.zone or not table.adopt("local", "local time"):
        return times
    cells = table.peek("local").tolist()
    try:
        local = np.array([cell[:16] for cell in cells], "datetime64[s]").astype(np.int64)
    except ValueError:
        return times
    if not times.is_read.all() or "" in cells or not 0 < np.abs(local - times.wall).max() <= 14 * HOUR:
        return times
    table.texts("local")
    table.note(f"{table.heading('time')} is taken to be UTC, as {table.heading('local')} differs from it")
    return replace(times, wall=local, offset=local - times.wall)


def lay_out(table: Table, times: Times, zone: datetime.tzinfo | None) -> Series:
    keys = table.keys
    assert isinstance(keys, SeriesKeys)
    rows = np.flatnonzero(times.is_read)
    if times.dated and len(rows) > 2 and 2 * (np.diff(times.wall[rows]) < 0).sum() > len(rows):
        table.note("its rows run from the latest time to the earliest")
        rows = rows[::-1]
    rows = _without_closing_row(table, times, rows)
    blank = np.all([np.ones(len(table), bool), *map(table.blanks, _quantities(table))], axis=0)
    if not times.dated:
        return _day_of_rows(table, times, rows)
    starts, step = _dated_starts(table, times, rows, blank[rows], times.zone or zone)
    rows, steady, local = rows[starts.kept], starts.steady, starts.local
    anchored = times.offset is not None or bool(times.zone or zone)
    zone = (zone or times.local_zone or times.zone) if anchored else None
    if zone and (times.offset is not None or times.zone):
        local = steady + zones.offsets_at(steady, zone)
    elif anchored and not zone:
        offsets = " and ".join(f"UTC{offset / HOUR:+g}" for offset in np.unique(local - steady)[:4])
        table.note(f"{offsets} is taken as local time; set `timezone` if it is not")
    if not keys.strict:
        is_new = ~_repeats(table, rows, steady)
        rows, steady, local = rows[is_new], steady[is_new], local[is_new]
    valued = np.flatnonzero(~blank[rows])
    if not keys.strict and len(valued) and (empty := len(rows) - 1 - int(np.ptp(valued))):
        table.note(f"it starts or ends with rows that have no value, which are left out: {empty:,}")
        rows, steady, local = (values[valued[0] : valued[-1] + 1] for values in (rows, steady, local))
    if DAY % step and steady[-1] // DAY > steady[0] // DAY:
        table.findings.refuse(table.heading("time"), f"periods of {step / 60:g} minutes do not divide a day")
        table.findings.raise_problems()
    series = on_grid(table, times, rows, steady, Timeline(local, step, True, 0, anchored, zone))
    return replace(series, local_zone=times.local_zone)


def _repeats(table: Table, rows: Ints, steady: Ints) -> Bools:
    """Rows with the time and the values of an earlier one, as where two exports were joined."""
    values = pd.DataFrame({"time": steady} | {name: table.peek(name)[rows].tolist() for name in _quantities(table)})
    repeats = values.duplicated().to_numpy()
    if repeats.any():
        table.note(f"rows that repeat an earlier one are left out: {listing(table.cells.row_numbers[rows[repeats]])}")
    return repeats


def _quantities(table: Table) -> list[str]:
    return [name for name in table.names if name not in ("time", "date", "end", "local", "month", "day")]


def _without_closing_row(table: Table, times: Times, rows: Ints) -> Ints:
    """A row that only marks the end of the last day."""
    wall = times.wall[rows]
    if len(rows) < 3 or (wall[-1] - wall[0]) % DAY or (step := clocks.usual_step(wall)) >= DAY:
        return rows
    cell = table.peek("time")[rows[-1]]
    if (wall[-1] - wall[-2]) % DAY != step or (times.dated and wall[-1] % DAY):
        return rows
    are_ends = _stated_ends(table, times)
    if times.dated and not _is_written_as_2400(cell):
        if not are_ends:
            table.note(f"its last row, {cell!r}, starts a new day; if it only closes the day before, set `end`")
        return rows
    if are_ends:
        table.note(f"row {table.cells.row_numbers[rows[0]]} ends the day before, and is left out")
        return rows[1:]
    table.note(f"row {table.cells.row_numbers[rows[-1]]} ({cell}) only closes the day, and is left out")
    return rows[:-1]


def _is_written_as_2400(cell: str) -> bool:
    return cell.replace("T", " ").rpartition(" ")[2].startswith("24:00") or cell == "24"


def _stated_ends(table: Table, times: Times) -> bool | None:
    """Whether the stamps are the periods' ends, where the study or the file says."""
    assert isinstance(table.keys, SeriesKeys)
    if times.are_intervals:
        if table.keys.stamps == "end":
            table.note_unused_key("stamps", "the times are intervals")
        return False
    if table.keys.stamps:
        return table.keys.stamps == "end"
    if table.layout.export_of(table.cells.header):
        return False
    heading = table.layout.match(table.heading("time"))
    if "end" in table.keys.columns and "end" not in table:  # it stands in for the time
        return True
    return True if heading and heading.column is END and (times.dated or "time" not in table.keys.columns) else None


def _runs_to_midnight(wall: Ints, step: int) -> bool:
    return len(wall) > 1 and step < DAY and wall[-1] % DAY == 0 and wall[0] % DAY == step


def _day_of_rows(table: Table, times: Times, rows: Ints) -> Series:
    assert isinstance(table.keys, SeriesKeys)
    if table.keys.timezone:
        table.findings.refuse(table.heading("time"), "times of day are local; the table's `timezone` needs dates")
    wall = times.wall[rows]
    steady = wall[0] + (wall - wall[0]) % DAY
    step, are_ends = clocks.usual_step(steady), _stated_ends(table, times)
    if are_ends:
        table.note("each time is taken as its period's end")
        wall = (wall - step) % DAY
        steady = wall[0] + (wall - wall[0]) % DAY
    elif are_ends is None and _runs_to_midnight(wall, step):
        fix = f'if they are the ends, set stamps = "end" under [{table.layout.section}]'
        table.note(f"each time is taken as its period's start, though they run up to 24:00; {fix}")
    series = on_grid(table, times, rows, steady, Timeline(wall, step, False, 0))
    if series.has_row.all() and step * len(series.timeline) > DAY:
        span = f"{len(series.timeline)} periods of {step / HOUR:g} h are more than a day"
        table.findings.refuse(table.heading("time"), f"{span}; put the times in rising order, or give them dates")
    return series


def _dated_starts(
    table: Table, times: Times, rows: Ints, blank: Bools, zone: datetime.tzinfo | None
) -> tuple[clocks.Starts, int]:
    """Of all the ways to read the stamps, the likeliest among those with the fewest breaks; and the step."""
    wall, offset = times.wall[rows], None if times.offset is None else times.offset[rows]
    step = clocks.usual_step(wall if offset is None else wall - offset)
    wall, stated = clocks.with_late_midnights(wall, step), _stated_ends(table, times)
    is_day_of_utc = offset is not None and (wall[0] - offset[0]) % DAY == 0
    look_like_ends = step <= HOUR and _runs_to_midnight(wall, step) and not is_day_of_utc
    readings = []
    for are_ends in [stated] if stated is not None else [True] if look_like_ends else [False, True]:
        if offset is not None:
            readings += clocks.by_offsets(wall, offset, step, are_ends)
        elif zone:
            readings += clocks.in_zone(wall, blank, zone, step, are_ends)
        else:
            readings += clocks.in_unknown_zone(wall, step, are_ends)
    starts = min(readings, key=lambda reading: reading.breaks(step))
    if starts.remark:
        table.note(starts.remark)
    if starts.are_ends:
        sign = "they run up to 24:00" if look_like_ends else "the change of the clock shows"
        doubt = "" if stated else f', as {sign}; if not, set stamps = "start" under [{table.layout.section}]'
        table.note(f"each time is taken as its period's end{doubt}")
    return starts, step
