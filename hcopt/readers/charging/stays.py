"""Placing charging sessions in a study's periods."""

import datetime
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.readers import zones
from hcopt.readers.buses import NO_BUS
from hcopt.readers.charging.defects import ROUNDING_KWH, Review
from hcopt.readers.charging.sessions import Sessions
from hcopt.readers.findings import counted, listing, refusal
from hcopt.readers.periods.timeline import Timeline
from hcopt.readers.settings import EvKeys
from hcopt.readers.size_limits import MOST_STAY_PERIODS, MOST_STAYS
from hcopt.readers.tables.times import Times
from hcopt.readers.zones import DAY, EPOCH, HOUR
from hcopt.study import Fleet, Stay


class Visits(NamedTuple):
    """Arrays of shape (visits,). Times are on the timeline's steady clock."""

    session: Ints
    start: Ints
    end: Ints


def make_fleet(sessions: Sessions, timeline: Timeline, keys: EvKeys, zone: datetime.tzinfo | None) -> Fleet:
    table = sessions.table
    if sessions.departure.dated and not sessions.arrival.dated:
        raise refusal(table.cells.file, table.heading("arrival"), "has no dates, though the departures have")
    if keys.day and (timeline.dated or not sessions.arrival.dated):
        raise refusal(table.cells.file, "", "`day` under [ev] is for a dated log beside profiles without dates")
    if not sessions.arrival.dated:
        stays = _undated_stays(sessions, timeline)
    elif timeline.dated:
        stays = _dated_stays(sessions, timeline)
    else:
        stays = _stays_of_day(sessions, replace(timeline, zone=zone), keys)
    table.findings.raise_problems()
    # A session that is left out keeps its place in a plan, so it needs a bus, though it draws nothing there.
    buses = np.where(sessions.bus == NO_BUS, sessions.bus.max(), sessions.bus)
    if buses.max() == NO_BUS:
        table.refuse_flaws(names=("bus", "bus_name", "station"))
        table.findings.raise_problems()
    return Fleet(tuple(buses.tolist()), tuple(stays))


def _require_size(sessions: Sessions, stays: int, periods: float) -> None:
    if stays > MOST_STAYS or periods > MOST_STAY_PERIODS:
        limits = f"{MOST_STAYS:,} stays, which together cover {MOST_STAY_PERIODS:,} periods"
        raise refusal(sessions.table.cells.file, "", f"its sessions are beyond the limit of {limits}")


def _stays(sessions: Sessions, session: Ints, sizes: Ints, periods: Ints, hours: Floats, share: Floats) -> list[Stay]:
    """`periods` and `hours` run through one stay after another, and `sizes` says how many belong to each."""
    last = sizes.cumsum()
    most_kwh = hours * np.repeat(sessions.max_kw[session], sizes)
    energy_kwh = np.minimum(share * sessions.energy_kwh[session], np.add.reduceat(most_kwh, last - sizes))
    columns = last - sizes, last, session, sessions.bus[session], energy_kwh, share * sessions.max_energy_kwh[session]
    return [
        Stay(own, bus, kwh, max_kwh, periods[start:end], most_kwh[start:end])
        for start, end, own, bus, kwh, max_kwh in zip(*(column.tolist() for column in columns), strict=True)
    ]


def _undated_stays(sessions: Sessions, timeline: Timeline) -> list[Stay]:
    arrival, departure = sessions.arrival.wall, sessions.departure.wall
    review = Review(sessions, departure + DAY * (departure <= arrival) - arrival, most_seconds=DAY)
    review.settle(np.ones(len(arrival), bool))
    return _daily_stays(review, timeline, arrival, np.flatnonzero(review.is_kept))


def _daily_stays(review: Review, timeline: Timeline, arrival: Ints, chosen: Ints) -> list[Stay]:
    """`arrival` is each session's time of day."""
    sessions, departure = review.mended, arrival + review.seconds
    days = int(timeline.day[-1]) + 1
    _require_size(sessions, days * len(chosen), days * review.seconds[chosen].sum() / timeline.step)
    if days > 1:
        return _repeated_stays(sessions, timeline, Visits(chosen, arrival[chosen], departure[chosen]))
    starts = timeline.local % DAY if timeline.dated else timeline.local
    first, last = arrival[chosen, None], departure[chosen, None]
    order = (np.arange(len(starts)) + (first - starts[0]) // timeline.step) % len(starts)  # from each one's arrival
    two_days = np.array([starts[order], starts[order] + DAY])
    seconds = (np.minimum(last, two_days + timeline.step) - np.maximum(first, two_days)).clip(0).sum(axis=0)
    hours, plugged = np.full(len(arrival), np.nan), seconds > 0
    hours[chosen], present = seconds.sum(axis=1) / HOUR, plugged.any(axis=1)
    sizes = plugged.sum(axis=1)[present]
    review.fit_periods(hours)
    return _stays(sessions, chosen[present], sizes, order[plugged], seconds[plugged] / HOUR, np.ones(len(sizes)))


def _repeated_stays(sessions: Sessions, timeline: Timeline, daily: Visits) -> list[Stay]:
    """Where the periods are whole days they repeat, as one day does: the last night runs into the first morning."""
    first_day, last_day = timeline.local[[0, -1]] // DAY
    whole_days = timeline.local[0] % DAY == 0 and (timeline.local[-1] + timeline.step) % DAY == 0
    midnights = np.arange(first_day - (not whole_days), last_day + 1) * DAY
    session = np.repeat(daily.session, len(midnights))
    start, end = (timeline.steady_of((times[:, None] + midnights).ravel()) for times in (daily.start, daily.end))
    return _visit_stays(sessions, timeline, Visits(session, start, end), wraps=bool(whole_days))


def _visit_stays(sessions: Sessions, timeline: Timeline, visits: Visits, wraps: bool = False) -> list[Stay]:
    """A visit that the periods cover in part needs that part of its energy."""
    start = np.maximum(visits.start, timeline.start) - timeline.start
    end = (visits.end if wraps else np.minimum(visits.end, timeline.end)) - timeline.start
    inside = np.flatnonzero(end > start)
    step = timeline.step
    _require_size(sessions, len(inside), (end - start)[inside].sum() / step)
    session, start, end = visits.session[inside], start[inside], end[inside]
    share = (end - start) / (visits.end - visits.start)[inside]
    sizes = -(-end // step) - start // step
    periods = np.arange(sizes.sum()) + np.repeat(start // step - (sizes.cumsum() - sizes), sizes)
    seconds = np.minimum(end.repeat(sizes), (periods + 1) * step) - np.maximum(start.repeat(sizes), periods * step)
    stays = _stays(sessions, session, sizes, periods % len(timeline), seconds / HOUR, share)
    lacking_kwh = share * sessions.energy_kwh[session] - [stay.energy_kwh for stay in stays]
    cut, short = int((share < 1).sum()), int((lacking_kwh > ROUNDING_KWH).sum())
    note = sessions.table.note
    if cut:
        note(f"the study's start or end cuts {counted(cut, 'stay')}; each needs that part of its energy")
    if short:
        note(f"a change of the clock shortens {counted(short, 'stay')}; each needs what its charger can give")
    return stays


def _is_overnight(sessions: Sessions, departure: Ints) -> Bools:
    """In a log, a session that ends in the minute of its start lasted a day only if it took too much for a minute."""
    is_brief = sessions.energy_kwh <= sessions.max_kw / 60
    return (departure < sessions.arrival.wall) | ((departure == sessions.arrival.wall) & ~is_brief)


def _steady_times(sessions: Sessions, timeline: Timeline) -> tuple[Ints, ...]:
    """Each session's arrival in local time, and its arrival and departure on the steady clock."""
    arrival, departure = sessions.arrival, sessions.departure
    if not departure.dated:
        wall = arrival.wall // DAY * DAY + departure.wall
        is_overnight = wall <= arrival.wall if sessions.is_strict else _is_overnight(sessions, wall)
        departure = replace(arrival, wall=wall + DAY * is_overnight)

    def steady(times: Times, second_pass: Bools | bool = False) -> Ints:
        if times.offset is not None:
            return times.wall - times.offset
        if zone := times.zone or arrival.zone:
            return zones.to_utc(times.wall, zone, second_pass)
        return timeline.steady_of(times.wall, second_pass)

    if (arrival.offset is None) != (departure.offset is None) and not (timeline.zone or arrival.zone):
        raise refusal(sessions.table.cells.file, "", "only one of arrival and departure has UTC offsets")
    start, end = steady(arrival), steady(departure)
    end = np.where(end > start, end, steady(departure, True))
    end = np.where(steady(departure) == start, start, end)
    # A session with no arrival is placed by its departure, only to tell whether the study would use it.
    by_departure = ~arrival.is_read & sessions.departure.is_read & sessions.departure.dated
    start = np.where(by_departure, end, start)
    arrival = replace(arrival, wall=np.where(by_departure, departure.wall, arrival.wall))
    if arrival.offset is None and not arrival.zone:
        return arrival.wall, start, end
    if timeline.zone:
        return start + zones.offsets_at(start, timeline.zone), start, end
    if timeline.anchored:
        period = ((start - timeline.start) // timeline.step).clip(0, len(timeline) - 1)
        return start + (timeline.local - timeline.steady)[period], start, end
    if arrival.local_zone:
        sessions.table.note(f"local time is taken to be that of {arrival.local_zone}, which it names")
        arrival = replace(arrival, wall=start + zones.offsets_at(start, arrival.local_zone))
    elif np.array_equal(start[arrival.is_read], arrival.wall[arrival.is_read]):
        cause = "its times are in UTC, and the study's zone is unknown; set `timezone` at the top of the study"
        raise refusal(sessions.table.cells.file, "", cause)
    local_start = timeline.steady_of(arrival.wall)
    return arrival.wall, local_start, local_start + end - start


def _dated_stays(sessions: Sessions, timeline: Timeline) -> list[Stay]:
    """Each date takes its sessions from one year of the log, its own if it can, so that none counts twice."""
    local, start, end = _steady_times(sessions, timeline)
    review = Review(sessions, end - start)
    end = start + review.seconds
    # A defective row's date may be anything, so it has no say in which dates the log covers.
    spanning = review.is_kept if review.is_kept.any() else review.is_dated
    dates, years = local // DAY, zones.year_of(local // DAY)
    days = np.unique(timeline.local // DAY)
    free = days[(days < dates[spanning].min()) | (days > dates[spanning].max())]
    parts, borrowed_years = [Visits(np.arange(len(local)), start, end)], set()
    first_year, last_year = zones.year_of(timeline.local[[0, -1]] // DAY)
    is_of_these_dates = ((end > timeline.start) & (start < timeline.end))[spanning].all()
    shifts = (
        () if is_of_these_dates else range(first_year - years[spanning].max(), last_year - years[spanning].min() + 1)
    )
    for shift in sorted(shifts, key=lambda years_on: (abs(years_on), -years_on)):
        moved, leap_day = zones.in_year(dates, years + shift)
        chosen = np.flatnonzero(np.isin(moved, free) & ~leap_day & review.is_dated)
        free = free[(free < moved[spanning].min()) | (free > moved[spanning].max())]
        if len(chosen):
            moved_start = timeline.steady_of(moved[chosen] * DAY + local[chosen] % DAY)
            parts.append(Visits(chosen, moved_start, moved_start + (end - start)[chosen]))
            borrowed_years |= set(years[chosen].tolist())
    visits = Visits(*map(np.concatenate, zip(*parts, strict=True)))
    inside = (visits.end > timeline.start) & (visits.start < timeline.end)
    used = np.isin(np.arange(len(local)), visits.session[inside]) & review.is_dated
    review.settle(used)
    order = np.lexsort((visits.start, visits.session))
    order = order[review.is_kept[visits.session[order]]]
    stays = _visit_stays(review.mended, timeline, Visits(*(values[order] for values in visits)))
    _note_totals(review, used, stays, "in the study's periods", may_be_idle=len(free) < len(days))
    if borrowed_years:
        sessions.table.note(f"sessions of {listing(sorted(borrowed_years))} are matched by month, day and local time")
    if len(free):
        sessions.table.note(f"the log does not reach {counted(len(free), 'day')} of the study, which have no charging")
    return stays


def _stays_of_day(sessions: Sessions, timeline: Timeline, keys: EvKeys) -> list[Stay]:
    if keys.day is None:
        example = zones.written(sessions.arrival.wall[sessions.arrival.is_read][:1])[0][:10]
        fix = f"give the profiles dates, or take one day's sessions, as day = {example} under [ev]"
        raise refusal(sessions.table.cells.file, "", f"its sessions are dated, and the profiles are not; {fix}")
    local, start, end = _steady_times(sessions, timeline)
    review = Review(sessions, end - start, most_seconds=DAY)
    used = (local // DAY == (keys.day - EPOCH).days) & review.is_dated
    review.settle(used)
    stays = _daily_stays(review, timeline, local % DAY, np.flatnonzero(used & review.is_kept))
    _note_totals(review, used, stays, f"on {keys.day}")
    return stays


def _note_totals(review: Review, used: Bools, stays: list[Stay], when: str, may_be_idle: bool = False) -> None:
    sessions = review.sessions
    table, other = sessions.table, ~used & review.is_dated
    if not used.any() and not may_be_idle and not table.findings.problems:
        span = " to ".join(zones.written(np.sort(sessions.arrival.wall[sessions.arrival.is_read])[[0, -1]]))
        table.findings.refuse("", f"no session is {when}; they arrive from {span}")
    rest = f"; {other.sum():,} with {np.nansum(sessions.energy_kwh[other]):,.2f} kWh are not {when}, and are left out"
    studied_kwh = sum(stay.energy_kwh for stay in stays)
    table.note(
        f"{counted(len(table), 'session')} with {np.nansum(sessions.energy_kwh):,.2f} kWh{rest * bool(other.any())}. "
        f"The study has {counted(len({stay.session for stay in stays}), 'session')} with {studied_kwh:,.2f} kWh"
    )
