"""A table's columns of times, with the zone that the file or the study gives them."""

import datetime
import re
from dataclasses import dataclass, replace

import numpy as np

from hcopt.numerics.arrays import Bools, Ints
from hcopt.readers import zones
from hcopt.readers.findings import listing, quoted
from hcopt.readers.settings import DatedTableKeys, parse_zone
from hcopt.readers.tables import stamps as spelling
from hcopt.readers.tables import statements
from hcopt.readers.tables.columns import split_bracket
from hcopt.readers.tables.stamps import YEARS, Stamp
from hcopt.readers.tables.table import Table
from hcopt.readers.zones import DAY, EPOCH

NOT_A_TIME = 'is not a time such as "12:00" or "2023-06-01 12:00"'
UNREAD = Stamp("", -1, None)
ZONE_HEADINGS = {
    "time": "timezone|zeitzone|tz",
    "arrival": "(start|arrival)?(timezone|tz)",
    "departure": "(end|departure)?(timezone|tz)",
}


@dataclass(frozen=True, eq=False)
class Times:
    """Seconds as a wall clock shows them: since midnight, or since 1970 where they are dated."""

    wall: Ints
    dated: bool
    is_read: Bools  # the other rows are flagged in the table, and their `wall` means nothing
    offset: Ints | None = None  # from UTC, where the file states it
    zone: datetime.tzinfo | None = None  # of the wall clock, where the file or the table's keys state it
    local_zone: datetime.tzinfo | None = None  # of the place, where the file states it beside times in UTC
    are_intervals: bool = False


def read_times(table: Table, *names: str, zone: datetime.tzinfo | None = None) -> list[Times]:
    """The columns share their order of day and month. `NAME_date` dates a column, and `date` the first.

    `zone` is the study's. Raises if that order is unknown, or if a column has no time at all.
    """
    assert isinstance(table.keys, DatedTableKeys)
    columns = [_dated_stamps(table, name, is_first=name == names[0]) for name in names]
    dates = {stamp.date for _, stamps, _ in columns for stamp in stamps}
    order = table.keys.date_order or spelling.evident_order(dates)
    if table.keys.date_order and not any(map(spelling.YEAR_LAST.fullmatch, dates)):
        table.note_unused_key("date_order", "no date could be read in two ways")
    if short := sorted(filter(spelling.lacks_century, dates)):
        table.note(f"years such as {short[-1][:4]} are read as 20{short[-1][2:4]}")
    earlier_problems = len(table.findings.problems)
    times = []
    for name, (date_column, stamps, are_intervals) in zip(names, columns, strict=True):
        own = replace(_times(table, date_column, stamps, order), are_intervals=are_intervals)
        times.append(_zoned(table, name, own, stamps, zone))
        if not own.is_read.any():
            table.refuse_flaws(names=(name, date_column))
    if len(table.findings.problems) > earlier_problems:
        table.findings.raise_problems()
    return times


def _dated_stamps(table: Table, name: str, is_first: bool) -> tuple[str, list[Stamp], bool]:
    """The column that holds the dates, the stamps, and whether they are the starts of intervals."""
    stamps, are_intervals = _stamps(table, name, table.texts(name).tolist())
    column = next((option for option in (f"{name}_date", "date")[: 1 + is_first] if option in table), None)
    if not column or 2 * sum(bool(stamp.date) for stamp in stamps) > len(stamps):
        return name, stamps, are_intervals
    cells = table.texts(column)
    if name == "time":  # some exports write each date once, beside the day's first reading
        cells = cells[np.maximum.accumulate(np.arange(len(cells)) * (cells != ""))]
    days, _ = _stamps(table, column, cells.tolist())
    table.flag_rows(column, np.array([day is not UNREAD and not day.date for day in days]), "is not a date")
    stamps = [
        stamp._replace(date=day.date) if day.date and stamp is not UNREAD else UNREAD
        for stamp, day in zip(stamps, days, strict=True)
    ]
    return column, stamps, are_intervals


def _stamps(table: Table, name: str, cells: list[str]) -> tuple[list[Stamp], bool]:
    distinct = set(cells)
    hours = {cell: re.fullmatch(r"(\d\d?)(\.0+|[AB])?", cell) for cell in distinct if re.search(r"\d", cell)}
    starts = spelling.interval_starts(distinct) if name == "time" else {}
    texts = {cell: f"{hour[1]}:00" for cell, hour in hours.items() if hour} if all(hours.values()) else starts
    parsed = {cell: spelling.parse_stamp(texts.get(cell, cell)) for cell in distinct}
    table.flag_rows(name, np.array([parsed[cell] is None for cell in cells]), NOT_A_TIME)
    return [parsed[cell] or UNREAD for cell in cells], bool(starts)


def _times(table: Table, name: str, stamps: list[Stamp], order: str | None) -> Times:
    days, causes, ambiguous = {"": 0}, {}, set()
    for date in {stamp.date for stamp in stamps} - {""}:
        try:
            days[date] = (spelling.parse_date(date, order) - EPOCH).days
        except spelling.AmbiguousDateError:
            ambiguous.add(date)
        except (ValueError, OverflowError):
            causes[date] = f"{quoted(date)} is not a date from {YEARS[0]} to {YEARS[-1]}"
    fix = f'say which under [{table.layout.section}], as date_order = "dmy" or "mdy"'
    table.refuse_rows(
        name,
        np.array([stamp.date in ambiguous for stamp in stamps]),
        lambda row: f"{quoted(stamps[row].date)} could have the day or the month first; {fix}",
    )
    table.flag_rows(name, np.array([stamp.date in causes for stamp in stamps]), lambda row: causes[stamps[row].date])
    is_read = np.array([stamp is not UNREAD and stamp.date in days for stamp in stamps])
    dated, is_read = _usual(table, name, np.array([bool(stamp.date) for stamp in stamps]), is_read, "date")
    wall = np.array([days.get(stamp.date, 0) * DAY + stamp.seconds for stamp in stamps], dtype=np.int64)
    return Times(np.where(is_read, wall, wall[is_read.argmax()]), dated, is_read)


def _usual(table: Table, name: str, has: Bools, is_read: Bools, what: str) -> tuple[bool, Bools]:
    """Whether most rows have it, and the rows that are like those. The others are flagged."""
    usual = bool(2 * has[is_read].sum() >= is_read.sum())
    table.flag_rows(name, is_read & (has != usual), f"has {'no' if usual else 'a'} {what}, unlike the other rows")
    return usual, is_read & (has == usual)


def _zoned(table: Table, name: str, times: Times, stamps: list[Stamp], study_zone: datetime.tzinfo | None) -> Times:
    """A time's own offset counts first, then the table's `timezone`, and then what the file says elsewhere."""
    assert isinstance(table.keys, DatedTableKeys)
    key, heading = table.keys.timezone, table.heading(name)
    stated, place = statements.stated_zone(heading, table.head), statements.local_zone(table.head)
    column = table.spare_texts(ZONE_HEADINGS.get(name, "")) if times.dated else None
    if column is not None and len(names := set(column.tolist()) - {""}) == 1 and re.search("[/+-]", min(names)):
        stated, place = stated or min(names), min(names)
    elif column is not None and not key:
        stamps = list(map(spelling.in_zone, stamps, column.tolist()))
    if split_bracket(heading)[1] in ("utc", "gmt"):
        stamps = [stamp._replace(offset=stamp.offset or 0) for stamp in stamps]
    has_offset = np.array([stamp.offset is not None for stamp in stamps]) & times.is_read
    offset = np.array([stamp.offset or 0 for stamp in stamps], dtype=np.int64)
    if not times.dated:
        if has_offset.any():
            table.findings.refuse(heading, "times of day are local; a UTC offset needs a date")
        elif stated:
            table.note(f"times of day are local, so the zone {stated} that it states is not used")
        return times
    zone = parse_zone(key) if key else None
    local_zone = parse_zone(known) if (known := statements.zone_key(place)) else None
    if has_offset[times.is_read].all():
        if key and study_zone and (zones.offsets_at(times.wall - offset, parse_zone(key)) != offset).any():
            table.note_unused_key("timezone", "the times have offsets of their own")
        return replace(times, offset=offset, zone=zone, local_zone=local_zone)
    zone = _wall_zone(table, stated, {stamp.loose_zone for stamp in stamps} - {""})
    is_of_a_place = not key and not isinstance(zone, datetime.timezone)
    times = replace(times, zone=zone, local_zone=local_zone or (zone if is_of_a_place else None))
    if isinstance(zone, datetime.timezone) and not key:  # it says how the times are written, not where they are from
        times, has_offset = replace(times, zone=None), times.is_read
        offset = np.where([stamp.offset is None for stamp in stamps], zones.standard_offset(zone, 0), offset)
    if not has_offset.any():
        return times
    if wall_zone := zone or study_zone:
        return replace(times, offset=np.where(has_offset, offset, times.wall - zones.to_utc(times.wall, wall_zone)))
    usual, is_read = _usual(table, name, has_offset, times.is_read, "UTC offset")
    return replace(times, is_read=is_read, offset=offset if usual else None)


def _wall_zone(table: Table, stated: str, loose_zones: set[str]) -> datetime.tzinfo | None:
    assert isinstance(table.keys, DatedTableKeys)
    key, known = table.keys.timezone, statements.zone_key(stated)
    section = table.layout.section
    if key:
        if stated and known != key:
            table.note(f"it states the zone {stated}; its times are read in {key}, as [{section}] says")
        return parse_zone(key)
    if known:
        table.note(f"its times are read in {stated if known == stated else f'{stated} ({known})'}, as it states")
        return datetime.UTC if known == "UTC" else parse_zone(known)
    if names := sorted(loose_zones | {stated} - {""}):
        table.note(f"its times in {listing(names)} are taken as local time; if not, set `timezone` under [{section}]")
    return None
