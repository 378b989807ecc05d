"""Between a zone's wall clock and UTC. Times are seconds since 1970."""

import datetime

import numpy as np
import pandas as pd

from hcopt.numerics.arrays import Bools, Ints

HOUR, DAY = 3600, 86_400
EPOCH = datetime.date(1970, 1, 1)


def offsets_at(utc: Ints, zone: datetime.tzinfo) -> Ints:
    moments = pd.DatetimeIndex(utc.astype("datetime64[s]"), tz="UTC")
    return moments.tz_convert(zone).tz_localize(None).to_numpy("datetime64[s]").astype(np.int64) - utc


def to_utc(wall: Ints, zone: datetime.tzinfo, second_pass: Bools | bool = False) -> Ints:
    """An hour that the clock shows twice is its first pass, unless `second_pass`. A skipped one moves forward."""
    before, after = offsets_at(wall - DAY, zone), offsets_at(wall + DAY, zone)
    fits_before = offsets_at(wall - before, zone) == before
    fits_after = offsets_at(wall - after, zone) == after
    return wall - np.where(fits_after & (~fits_before | second_pass), after, before)


def is_skipped(wall: Ints, zone: datetime.tzinfo) -> Bools:
    """Whether the zone's clock never shows the time."""
    utc = to_utc(wall, zone)
    return utc + offsets_at(utc, zone) != wall


def standard_offset(zone: datetime.tzinfo, near_utc: int) -> int:
    """Without daylight saving, which holds in January or in July."""
    return int(offsets_at(near_utc + np.arange(-6, 7) * 30 * DAY, zone).min())


def in_year(dates: Ints, years: Ints) -> tuple[Ints, Bools]:
    """The same month and day in other years, as days since 1970, and where 29 February became the 28th."""
    days = dates.astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    moved_months = ((years - 1970) * 12 + months.astype(np.int64) % 12).astype("datetime64[M]")
    moved = moved_months + (days - months)
    overflows = moved.astype("datetime64[M]") != moved_months
    return moved.astype(np.int64) - overflows, overflows


def year_of(dates: Ints) -> Ints:
    return dates.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970


def written(wall: Ints, dated: bool = True) -> list[str]:
    unit = "s" if (wall % 60).any() else "m"
    texts = np.datetime_as_string(wall.astype("datetime64[s]"), unit=unit).tolist()  # type: ignore[call-overload]
    return [text.replace("T", " ") if dated else text[11:] for text in texts]
