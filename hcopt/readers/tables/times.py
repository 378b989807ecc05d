"""Times of day and dated times, in the usual spellings."""

import datetime
import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

import dateutil.parser
import numpy as np

from hcopt.arrays import Ints
from hcopt.readers.findings import quoted
from hcopt.readers.tables.columns import split_bracket
from hcopt.readers.tables.table import Table

HOUR, DAY = 3600, 86_400
EPOCH = datetime.date(1970, 1, 1)
SPREADSHEET_EPOCH_DAYS = 25_569
YEARS = range(1900, 2200)
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
TIME_OF_DAY = re.compile(
    r"(?<![\d:])(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)? ?"
    rf"(?P<zone>{'|'.join(ZONE_HOURS)})? ?(?:(?P<sign>[+-])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?$"
)
COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[:t ]?(\d\d)(\d\d)(\d\d)?(z?)")
YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?")
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
NOT_A_TIME = 'is not a time such as "12:00" or "2023-06-01 12:00"'


class Stamp(NamedTuple):
    date: str  # as written; empty for a time of day
    seconds: int
    offset: int | None


UNREAD = Stamp("", 0, None)


@dataclass(frozen=True, eq=False)
class Times:
    """Seconds as a wall clock shows them: since midnight, or since 1970 where they are dated."""

    wall: Ints
    dated: bool
    offset: Ints | None = None  # from UTC, where the file states it


def read_times(table: Table, *names: str) -> list[Times]:
    """The columns share their order of day and month. `NAME_date` dates a column, and `date` the first.

    Raises, with the table's other problems too, if a time is refused.
    """
    earlier_problems = len(table.findings.problems)
    stamps = [_stamps(table, name) for name in names]
    date_columns = list(names)
    for position, name in enumerate(names):
        options = (f"{name}_date", "date") if position == 0 else (f"{name}_date",)
        column = next((option for option in options if option in table), None)
        if column and not any(stamp.date for stamp in stamps[position]):
            dates = _stamps(table, column)
            table.refuse_rows(column, np.array([day is not UNREAD and not day.date for day in dates]), "is not a date")
            stamps[position] = [
                stamp._replace(date=day.date) for stamp, day in zip(stamps[position], dates, strict=True)
            ]
            date_columns[position] = column
    if len(table.findings.problems) > earlier_problems:
        table.findings.raise_problems()
    order = getattr(table.keys, "date_order", None) or _evident_order({s.date for column in stamps for s in column})
    times = [_times(table, name, column, order) for name, column in zip(date_columns, stamps, strict=True)]
    if len(table.findings.problems) > earlier_problems:
        table.findings.raise_problems()
    return times


def is_date(cell: str) -> bool:
    """Whether the cell starts with a date in figures."""
    start = re.split(r"[ T]", cell, maxsplit=1)[0]
    return bool(YEAR_FIRST.fullmatch(start) or YEAR_LAST.fullmatch(start))


def _stamps(table: Table, name: str) -> list[Stamp]:
    cells = table.texts(name).tolist()
    as_hours = all(re.fullmatch(r"\d\d?(\.0+)?", cell) for cell in cells)
    parsed = {cell: _stamp(f"{int(float(cell))}:00" if as_hours else cell) for cell in set(cells)}
    table.refuse_rows(name, np.array([parsed[cell] is None for cell in cells]), NOT_A_TIME)
    stamps = [parsed[cell] or UNREAD for cell in cells]
    if split_bracket(table.heading(name))[1] in ("utc", "gmt"):
        return [stamp._replace(offset=stamp.offset or 0) for stamp in stamps]
    return stamps


def _stamp(cell: str) -> Stamp | None:
    text = " ".join(unicodedata.normalize("NFKC", cell[:100]).lower().split())
    if compact := COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}{}".format(*compact.groups("00"))
    if re.fullmatch(r"(\d{5}|0)([.,]\d+)?", text):
        return _spreadsheet_stamp(float(text.replace(",", ".")))
    clock = TIME_OF_DAY.search(text)
    if not clock:
        return Stamp(text, 0, None) if re.search(r"\d\D+\d|\d{8}", text) and ":" not in text else None
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p") if 1 <= hour <= 12 else 99
    seconds = hour * HOUR + int(clock["minute"]) * 60 + round(float((clock["second"] or "0").replace(",", ".")))
    offset = ZONE_HOURS[clock["zone"]] * HOUR if clock["zone"] else None
    if clock["sign"]:
        offset = (offset or 0) + int(f"{clock['sign']}1") * (
            int(clock["hours"]) * HOUR + int(clock["minutes"] or 0) * 60
        )
    date = re.sub(r"(?<=\d)t$", "", text[: clock.start()]).strip(" ,")
    return Stamp(date, seconds, offset) if seconds <= DAY and ":" not in date else None


def _spreadsheet_stamp(days: float) -> Stamp:
    """A number of days. Five decimals, as often saved, miss a whole minute by up to half a second."""
    day, seconds = divmod(round(days * DAY), DAY)
    date = EPOCH + datetime.timedelta(days=day - SPREADSHEET_EPOCH_DAYS)
    return Stamp(date.isoformat() if day else "", seconds, None)


def _evident_order(dates: set[str]) -> str | None:
    orders = set()
    for parts in filter(None, map(YEAR_LAST.fullmatch, dates)):
        if int(parts[3]) > 12:
            orders.add("mdy")
        elif int(parts[1]) > 12 or parts[2] == ".":
            orders.add("dmy")
    return orders.pop() if len(orders) == 1 else None


def _times(table: Table, name: str, stamps: list[Stamp], order: str | None) -> Times:
    days, causes = {"": 0}, {}
    for date in {stamp.date for stamp in stamps} - {""}:
        try:
            days[date] = (_date(date, order) - EPOCH).days
        except _AmbiguousDateError:
            causes[date] = (
                f"{quoted(date)} could have the day or the month first; "
                f'say which under [{table.layout.section}], as date_order = "dmy" or "mdy"'
            )
        except (ValueError, OverflowError):
            causes[date] = f"{quoted(date)} is not a date from {YEARS[0]} to {YEARS[-1]}"
    table.refuse_rows(name, np.array([stamp.date in causes for stamp in stamps]), lambda row: causes[stamps[row].date])
    dated = np.array([bool(stamp.date) for stamp in stamps])
    zoned = np.array([stamp.offset is not None for stamp in stamps])
    for has, what in ((dated, "date"), (zoned, "UTC offset")):
        usual = has.mean() >= 0.5
        table.refuse_rows(name, has != usual, f"has {'no' if usual else 'a'} {what}, unlike the other rows")
    if zoned.all() and not dated.any():
        table.findings.refuse(table.heading(name), "times of day are local; a UTC offset needs a date")
    wall = np.array([days.get(stamp.date, 0) * DAY + stamp.seconds for stamp in stamps], dtype=np.int64)
    offset = np.array([stamp.offset for stamp in stamps], dtype=np.int64) if zoned.all() else None
    return Times(wall, bool(dated.all()), offset)


class _AmbiguousDateError(Exception):
    pass


def _date(text: str, order: str | None) -> datetime.date:
    if parts := YEAR_FIRST.fullmatch(text) or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        date = datetime.date(*map(int, parts.groups()))
    elif parts := YEAR_LAST.fullmatch(text):
        first, second, year = int(parts[1]), int(parts[3]), int(parts[4]) + 2000 * (len(parts[4]) == 2)
        if order is None and first != second:
            raise _AmbiguousDateError
        date = datetime.date(year, first, second) if order == "mdy" else datetime.date(year, second, first)
    elif re.search(r"[a-z]{3}", text):
        # Two defaults give two dates unless the text holds the year, the month and the day.
        date, other = (
            dateutil.parser.parse(text, default=datetime.datetime(2000 + 4 * n, n, n)).date() for n in (1, 3)
        )
        if date != other:
            raise ValueError(text)
    else:
        raise ValueError(text)
    if date.year not in YEARS:
        raise ValueError(text)
    return date
