"""One cell as a time of day or a dated time, in the usual spellings."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import dateutil.parser

from hcopt.readers.zones import DAY, EPOCH, HOUR

SPREADSHEET_EPOCH_DAYS = 25_569
YEARS = range(1900, 2200)
ZONE_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **dict.fromkeys(("west", "bst", "cet", "mez"), 1),
    **dict.fromkeys(("cest", "mesz", "eet"), 2),
    "eest": 3,
}
# Several zones share these names, and logs write the summer's all the year round.
LOOSE_ZONE = r"(?:[pmceahijk]|ak|a[ecw]|nz)[sd]t"
TIME_OF_DAY = re.compile(
    r"(?<![\d:])(?P<hour>\d\d?)[ab]?:(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))? ?"
    r"(?:(?P<half>[ap])\.?m\.?|uhr|[ab])? ?"  # A and B tell the passes of autumn's repeated hour apart
    rf"\(?(?P<zone>{'|'.join(ZONE_HOURS)}|{LOOSE_ZONE})? ?"
    r"(?:(?P<sign>[+-])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?\)?$"
)
COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[:t ]?(\d\d)(\d\d)(\d\d)?(z?)")
YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?")
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
WEEKDAY = re.compile(r"^[a-z]{2,10}\.?,? (?=\d+([-/.])\d\d?\1\d)")
INTERVAL = re.compile(r"(.*?:\d\d.*?)(?: (?:-|to|bis) | ?[\N{EN DASH}\N{EM DASH}] ?|/(?=\d{4}-))(.*:\d\d.*)")
TIGHT_INTERVAL = re.compile(r"(.*:\d\d)-(\d\d?[AB]?:\d\d(?::\d\d)?)")


class Stamp(NamedTuple):
    date: str  # as written; empty for a time of day
    seconds: int
    offset: int | None
    loose_zone: str = ""


class AmbiguousDateError(Exception):
    pass


def is_date(cell: str) -> bool:
    """Whether the cell starts with a date in figures."""
    start = re.split(r"[ T]", cell, maxsplit=1)[0]
    return bool(YEAR_FIRST.fullmatch(start) or YEAR_LAST.fullmatch(start))


def is_time(cell: str) -> bool:
    """Whether the cell is a date in figures or a time of day, with no words before it."""
    return is_date(cell) or bool(re.match(r"\d\d?[AB]?:\d\d", cell))


def interval_starts(cells: set[str]) -> dict[str, str]:
    """The start of each cell that holds an interval. After a bare hyphen, ends vary and offsets from UTC do not."""
    spaced = {cell: parts[1] for cell in cells if (parts := INTERVAL.fullmatch(cell[:100]))}
    tight = {cell: parts for cell in cells if (parts := TIGHT_INTERVAL.fullmatch(cell[:100]))}
    ends = {parts[2] for parts in tight.values()}
    if len(ends) <= 3 and not 1 < len(ends) == len(tight):
        return spaced
    return {cell: parts[1] for cell, parts in tight.items()} | spaced


def parse_stamp(cell: str) -> Stamp | None:
    text = " ".join(unicodedata.normalize("NFKC", cell[:100]).lower().split())
    text = WEEKDAY.sub("", text)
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
    date = re.sub(r"(?<=\d)t$", "", text[: clock.start()]).strip(" ,-")
    if seconds > DAY or ":" in date:
        return None
    stamp = in_zone(Stamp(date, seconds, None), clock["zone"] or "")
    if not clock["sign"]:
        return stamp
    ahead = int(f"{clock['sign']}1") * (int(clock["hours"]) * HOUR + int(clock["minutes"] or 0) * 60)
    return Stamp(date, seconds, (stamp.offset or 0) + ahead)


def in_zone(stamp: Stamp, name: str) -> Stamp:
    """With a zone's short name, such as CEST, unless it has an offset already."""
    if not name or stamp.offset is not None:
        return stamp
    if name.lower() in ZONE_HOURS:
        return Stamp(stamp.date, stamp.seconds, ZONE_HOURS[name.lower()] * HOUR)
    return Stamp(stamp.date, stamp.seconds, None, name.upper())


def _spreadsheet_stamp(days: float) -> Stamp:
    """A number of days. Five decimals, as often saved, miss a whole minute by up to half a second."""
    day, seconds = divmod(round(days * DAY), DAY)
    date = EPOCH + datetime.timedelta(days=day - SPREADSHEET_EPOCH_DAYS)
    return Stamp(date.isoformat() if day else "", seconds, None)


def evident_order(dates: Iterable[str]) -> str | None:
    orders = set()
    for parts in filter(None, map(YEAR_LAST.fullmatch, dates)):
        first, second = int(parts[1]), int(parts[3])
        if not 1 <= min(first, second) <= 12 or max(first, second) > 31:
            continue
        if second > 12:
            orders.add("mdy")
        elif first > 12 or parts[2] == ".":
            orders.add("dmy")
    return orders.pop() if len(orders) == 1 else None


def lacks_century(text: str) -> bool:
    """As in 0021-06-14. The first day of the year 1 is no date, but what programs write for none."""
    parts = YEAR_FIRST.fullmatch(text)
    return parts is not None and parts[1] < "0100" and tuple(map(int, parts.groups())) > (1, 1, 1)


def parse_date(text: str, order: str | None) -> datetime.date:
    """Raises a ValueError or an OverflowError if it is none."""
    if parts := YEAR_FIRST.fullmatch(text) or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        date = datetime.date(int(parts[1]) + 2000 * lacks_century(text), int(parts[2]), int(parts[3]))
    elif parts := YEAR_LAST.fullmatch(text):
        first, second, year = int(parts[1]), int(parts[3]), int(parts[4])
        year += 2000 * (year < 100)
        if order is None and first != second and 1 <= min(first, second) <= 12 and max(first, second) <= 31:
            raise AmbiguousDateError
        date = datetime.date(year, first, second) if order == "mdy" else datetime.date(year, second, first)
    elif re.search(r"[a-z]{3}", text):
        # Two defaults give two dates unless the text holds the year, the month and the day.
        date, other = (
            dateutil.parser.parse(text, default=datetime.datetime(2000 + 4 * n, n, n), ignoretz=True).date()
            for n in (1, 3)
        )
        if date != other:
            raise ValueError(text)
    else:
        raise ValueError(text)
    if date.year not in YEARS:
        raise ValueError(text)
    return date
