"""The hours of a map by hour and criterion, and its figures. Nothing here depends on the kind of network."""

import calendar
import re
from collections import defaultdict
from typing import Literal, NamedTuple

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.study.horizon import Horizon

AFTER_A_FAULT = " after a fault"
"""Ends the name of a criterion that is not one of the normal state."""

_SHORTEST_DAY_HOURS = 23  # when the clocks go forward
_DATE = re.compile(r"\d{4}-(\d\d)-\d\d")


class CriterionCapacities(NamedTuple):
    """What each bus can feed in by itself, such that all less holds too. It is infinite where nothing ends that."""

    buses: tuple[int | str, ...]
    criteria: tuple[str, ...]  # such as "high voltage", or "loading after a fault"
    capacity_mw: Floats  # (buses, periods, criteria): of output, whether or not the sun shines
    searched_to_mw: Floats | None = None  # (buses,): a capacity beyond this is given as infinite


class MapHour(NamedTuple):
    """One hour of the map, or one of the study's periods if those are longer."""

    month: int | None  # None where the times have no dates
    day: Literal["least load", "most load", "only"]
    time: str  # the label of its first period
    periods: tuple[int, ...]  # in the study


def choose_hours(horizon: Horizon, load: Floats) -> tuple[tuple[MapHour, ...], tuple[str, ...]]:
    """The hours of each month's days of least and most mean `load` (by period), and sentences that say so."""
    days_of_month: dict[int | None, list[Ints]] = defaultdict(list)
    for day in np.split(np.arange(len(horizon)), np.flatnonzero(np.diff(horizon.day)) + 1):
        date = _DATE.match(horizon.labels[day[0]])
        days_of_month[int(date[1]) if date else None].append(day)
    hours: list[MapHour] = []
    passed_over = 0
    for month, days in sorted(days_of_month.items(), key=lambda item: item[0] or 0):
        whole = [day for day in days if len(day) * horizon.step_hours >= _SHORTEST_DAY_HOURS - 1e-9] or days
        passed_over += len(days) - len(whole)
        by_load = sorted(whole, key=lambda day: load[day].mean())
        if len(by_load) == 1:
            hours += _hours_of(horizon, by_load[0], month, "only")
        else:
            hours += _hours_of(horizon, by_load[0], month, "least load")
            hours += _hours_of(horizon, by_load[-1], month, "most load")
    return tuple(hours), _sentences(horizon, hours, passed_over, is_flat=bool(np.ptp(load) == 0))


def _hours_of(
    horizon: Horizon, day: Ints, month: int | None, role: Literal["least load", "most load", "only"]
) -> list[MapHour]:
    """The hour that comes twice when the clocks go back is one."""
    by_hour: dict[int, list[int]] = defaultdict(list)
    for period in day.tolist():
        by_hour[int(horizon.clock_hours[period] + 1e-9)].append(period)
    return [MapHour(month, role, horizon.labels[periods[0]], tuple(periods)) for periods in by_hour.values()]


def _sentences(horizon: Horizon, hours: list[MapHour], passed_over: int, is_flat: bool) -> tuple[str, ...]:
    months = list(dict.fromkeys(hour.month for hour in hours if hour.month))
    count = f"{len(hours):,} {'period' if horizon.step_hours > 1 else 'hour'}{'s' * (len(hours) != 1)}"
    if horizon.repeats:
        said = [f"The study has one day, so the map has its {count}. For 576 hours, give it a year of load."]
    else:
        said = [f"The map has {count}: each month's days of least and most load, by the day's mean over all loads."]
        if len(months) < 12:
            names = ", ".join(calendar.month_abbr[month] for month in months)
            said.append(f"The study has only {names}. For 576 hours, give it a year of load.")
        if lone := [calendar.month_abbr[month] for month in months if (month, "only") in {hour[:2] for hour in hours}]:
            said.append(f"There is only one day to choose in {', '.join(lone)}.")
        if horizon.day[-1] >= 366:
            said.append("The study has more than a year, so each month's days are chosen among all its years.")
        if is_flat:
            said.append("The load never changes, so each month's first and last days stand for it.")
    if passed_over:
        said.append(f"Days that the study has only in part were passed over: {passed_over}.")
    if horizon.step_hours < 1:
        said.append(f"The periods last {horizon.step_hours * 60:g} minutes, and an hour has the least of its periods.")
    elif horizon.step_hours > 1:
        said.append(f"The periods last {horizon.step_hours:g} hours, and the map has each in place of its hours.")
    return tuple(said)
