"""Laying a PV series over a study's periods, by month, day and local time."""

import datetime

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.readers import zones
from hcopt.readers.findings import Findings, counted, listing, refusal
from hcopt.readers.periods.gaps import used_values
from hcopt.readers.periods.solar import SolarSeries
from hcopt.readers.periods.timeline import Timeline
from hcopt.readers.size_limits import MOST_CELLS
from hcopt.readers.zones import DAY, HOUR

NO_ROW = -1


def match_series(series: SolarSeries, timeline: Timeline, findings: Findings) -> Floats:
    """The mean output in each period."""
    own = series.timeline
    starts = _on_series_clock(series, timeline, findings)
    piece = int(np.gcd.reduce([timeline.step, own.step, int(starts[0] - own.local[0]) % own.step]))
    piece = max(piece, min(60, timeline.step))
    pieces = -(-timeline.step // piece)
    if len(timeline) * pieces > MOST_CELLS:
        raise refusal(series.title, "", "is too fine for so many periods; give it the spacing of the profiles")
    moments = starts[:, None] + piece * np.arange(pieces)
    if own.dated:
        rows = _rows_in_any_year(series, moments.ravel(), findings).reshape(moments.shape)
    else:
        since_start = (moments - own.start) % DAY
        rows = np.where(since_start < own.end - own.start, since_start // own.step, NO_ROW)
    if (uncovered := (rows == NO_ROW).any(axis=1)).any():
        first = zones.written(timeline.local[uncovered][:1], timeline.dated)[0]
        span = " to ".join(zones.written(own.local[[0, -1]], own.dated))
        raise refusal(
            series.title,
            "",
            f"runs from {span}, and has no output for {counted(int(uncovered.sum()), 'period')} of the profiles, "
            f"the first at {first}; shorten the study with `start` and `end` under [profiles]",
        )
    used = np.isin(np.arange(len(own)), rows)
    pv = used_values(series.rows, {"pv": series.pv}, used)["pv"]
    if unused := int((~used).sum()):
        findings.note(f"{series.title}: {unused:,} of its {len(own):,} rows fall in no period, and are left out.")
    return pv[rows].mean(axis=1)


def days_of(series: SolarSeries, step: int, zone: datetime.tzinfo | None) -> Timeline:
    """Periods of length `step` over the series' own dates, for a study that has no other dates."""
    own = series.timeline
    if series.clock == "utc" and not (zone or series.longitude is not None):
        zone = own.zone or datetime.timezone(datetime.timedelta(seconds=own.standard_offset))
    standard = zones.standard_offset(zone, own.start) if zone else 0
    ahead = (standard if zone else _solar_offset(series)) if series.clock == "utc" else 0
    first, end = own.start + ahead, own.end + ahead
    if end - first >= 365 * DAY:  # the hours that a shift cuts from one end of a year are found at the other
        first, end = (round(moment / DAY) * DAY for moment in (first, end))
    standard_time = np.arange(-(-first // step), end // step) * step
    if not len(standard_time):
        raise refusal(series.title, "", "is shorter than one period of the profiles")
    steady = standard_time - standard
    local = steady + zones.offsets_at(steady, zone) if zone else steady
    return Timeline(local, step, True, int(steady[0]), zone is not None, zone)


def _solar_offset(series: SolarSeries) -> int:
    return round((series.longitude or 0) / 15) * HOUR


def _on_series_clock(series: SolarSeries, timeline: Timeline, findings: Findings) -> Ints:
    if series.clock == "wall":
        return timeline.local
    standard = timeline.steady + timeline.standard_offset
    if series.clock == "standard":
        return standard
    if timeline.anchored:
        return timeline.steady
    if zone := series.rows.local_zone:
        findings.note(f"{series.title}: local time is taken to be that of {zone}, which it names.")
        return zones.to_utc(timeline.local, zone)
    ahead = series.timeline.standard_offset if series.longitude is None else _solar_offset(series)
    if series.longitude is None and np.array_equal(series.timeline.local, series.timeline.steady):
        raise refusal(
            series.title, "", "is in UTC, and the profiles' zone is unknown; set `timezone` at the study's top"
        )
    basis = "its own offsets" if series.longitude is None else "its longitude"
    findings.note(
        f"{series.title}: local standard time is taken to be UTC{ahead / HOUR:+g}, from {basis}; "
        "set `timezone` at the top of the study if it is not."
    )
    return standard - ahead


def _rows_at(series: SolarSeries, moments: Ints) -> Ints:
    own = series.timeline
    since_start = (own.steady_of(moments) if series.clock == "wall" else moments) - own.start
    return np.where((since_start >= 0) & (since_start < own.end - own.start), since_start // own.step, NO_ROW)


def _rows_in_any_year(series: SolarSeries, moments: Ints, findings: Findings) -> Ints:
    """A moment's own year if the series has it, else the nearest that it has."""
    dates, time_of_day = np.divmod(moments, DAY)
    years = zones.year_of(dates)
    first_year, last_year = zones.year_of(np.array([series.timeline.start, series.timeline.end - 1]) // DAY).tolist()
    rows = _rows_at(series, moments)
    usual_year = int(np.median(years))
    borrowed_years, borrows_leap_day = [], False
    for year in sorted(range(first_year, last_year + 1), key=lambda year: (abs(year - usual_year), -year)):
        missing = np.flatnonzero(rows == NO_ROW)
        if not len(missing):
            break
        moved, leap_day = zones.in_year(dates[missing], np.full(len(missing), year))
        rows[missing] = _rows_at(series, moved * DAY + time_of_day[missing])
        found = rows[missing] != NO_ROW
        borrows_leap_day |= bool((leap_day & found).any())
        borrowed_years += [year] * bool(found.any())
    if borrowed_years or series.clock == "standard":
        source = "a typical year" if series.clock == "standard" else listing(sorted(borrowed_years))
        leap = " 28 February stands in for the 29th." if borrows_leap_day else ""
        findings.note(f"{series.title}: output of {source} is matched to periods by month, day and local time.{leap}")
    return rows
