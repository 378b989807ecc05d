"""A study's table of charging sessions."""

import datetime
import re
from dataclasses import dataclass, replace

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.readers import zones
from hcopt.readers.buses import NO_BUS, BusFinder, plain_name
from hcopt.readers.charging.headings import LAYOUT
from hcopt.readers.findings import Findings, listing, quoted
from hcopt.readers.settings import EvKeys
from hcopt.readers.tables.quantities import read_amounts
from hcopt.readers.tables.stamps import is_date
from hcopt.readers.tables.table import Table, read_table
from hcopt.readers.tables.times import Times, read_times
from hcopt.readers.zones import DAY, HOUR


@dataclass(frozen=True, eq=False)
class Sessions:
    """Arrays have shape (sessions,). A value that is wrong is NaN or `NO_BUS`, and its row is flagged in `table`."""

    table: Table
    bus: Ints
    arrival: Times
    departure: Times
    energy_kwh: Floats
    max_energy_kwh: Floats
    max_kw: Floats
    is_strict: bool


def read_sessions(keys: EvKeys, buses: BusFinder, zone: datetime.tzinfo | None, findings: Findings) -> Sessions:
    table = read_table(keys.sessions, LAYOUT, keys, findings)
    energy_kwh = max_energy_kwh = read_amounts(table, "energy_kwh")
    if "max_energy_kwh" in table:
        stated = read_amounts(table, "max_energy_kwh", blank=np.nan)
        table.forgive("max_energy_kwh", table.blanks("max_energy_kwh"))
        table.flag_rows("max_energy_kwh", stated < energy_kwh, "is less than the energy that the session needs")
        max_energy_kwh = np.fmax(stated, energy_kwh)
    max_kw, bus = _charger_power(table, keys), _buses(table, keys, buses, findings)
    arrival, departure = _times(table, zone)
    if keys.timezone and not arrival.dated:
        table.note_unused_key("timezone", "times of day are local")
    table.note_columns()
    return Sessions(table, bus, arrival, departure, energy_kwh, max_energy_kwh, max_kw, keys.is_strict(arrival.dated))


def _charger_power(table: Table, keys: EvKeys) -> Floats:
    if "max_kw" not in table:
        if keys.max_kw is None:
            table.refuse_missing("max_kw", "; or give one power for every charger, as max_kw = 11")
        return np.full(len(table), keys.max_kw or np.nan)
    max_kw, blank = read_amounts(table, "max_kw"), table.blanks("max_kw")
    if keys.max_kw is None:
        return max_kw
    if not blank.any():
        table.note_unused_key("max_kw", "every session has a power of its own")
    table.forgive("max_kw", blank)
    return np.where(blank, keys.max_kw, max_kw)


def _times(table: Table, zone: datetime.tzinfo | None) -> list[Times]:
    for name in ("arrival", "departure"):
        if (
            table.is_loose(name)
            and f"{name}_date" in table
            and re.search(r"[1-9]\d?:|:[1-9]", table.peek(f"{name}_date")[0])
        ):
            table.forget(name)  # its date has the time of day too, and is the firmer heading
        table.stand_in(f"{name}_date", missing=name)
    by_duration = "departure" not in table and "duration" in table
    names = ["arrival"] if by_duration else ["arrival", "departure"]
    for name in (name for name in names if name not in table):
        table.refuse_missing(name)
    if not all(name in table for name in names):
        table.findings.raise_problems()
    times = read_times(table, *names, zone=zone)
    # Without its dates, a whole log would be taken to arrive every day.
    for heading in () if times[0].dated else table.spare_headings():
        if is_date(table.first_values()[heading]):
            fix = f'under [ev], write columns = {{ date = "{heading}" }}, or delete it if the sessions repeat daily'
            table.findings.refuse(heading, f"holds dates, and the arrivals have none; {fix}")
    return [times[0], _after_duration(table, times[0], zone)] if by_duration else times


def _after_duration(table: Table, arrival: Times, zone: datetime.tzinfo | None) -> Times:
    cells = table.texts("duration").tolist()
    clocks = [re.fullmatch(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d))?", cell) for cell in cells]
    if any(clocks):
        seconds = np.array([np.dot([*map(int, own.groups("0"))], [HOUR, 60, 1]) if own else np.nan for own in clocks])
        table.flag_rows("duration", np.isnan(seconds), 'is not a duration such as "2:30:00"')
    else:
        seconds = read_amounts(table, "duration")
    if not arrival.dated:
        table.flag_rows("duration", (seconds == 0) | (seconds > DAY), "must be above 0 and at most a day")
    too_long = seconds > 10_000 * DAY
    table.flag_rows("duration", too_long, "is not a duration of a sensible size")
    is_read = arrival.is_read & ~table.flagged("duration") & ~np.isnan(seconds)
    lasts = np.where(is_read, seconds, 0).round().astype(np.int64)
    wall = arrival.wall + lasts
    if arrival.dated and arrival.offset is None and (wall_zone := arrival.zone or zone):
        end = zones.to_utc(arrival.wall, wall_zone) + lasts
        wall = end + zones.offsets_at(end, wall_zone)
    return replace(arrival, wall=wall if arrival.dated else wall % DAY, is_read=is_read)


def _buses(table: Table, keys: EvKeys, buses: BusFinder, findings: Findings) -> Ints:
    def find(where: str, text: str) -> int:
        try:
            return buses.find(text)
        except ValueError as error:
            findings.refuse(where, str(error))
            return NO_BUS

    other = None if keys.bus is None else find("ev.bus", keys.bus)
    if keys.stations:
        placed = {plain_name(name): find(f"ev.stations.{name}", bus) for name, bus in keys.stations.items()}
        return _station_buses(table, placed, other)
    if other is not None:
        for name in ("bus", "bus_name"):
            table.replace_column(name, key="bus")
        return np.full(len(table), other)
    if "bus" in table or "bus_name" in table:
        return buses.column(table)
    table.refuse_missing("bus", '; or place the log, as bus = 17 or stations = { "its name" = 17 }')
    return np.full(len(table), NO_BUS)


def _station_buses(table: Table, placed: dict[str, int], other: int | None) -> Ints:
    """`other` is the bus of every station that is not placed."""
    if "station" not in table:
        table.refuse_missing("station")
        return np.full(len(table), NO_BUS)
    cells = table.texts("station").tolist()
    bus_of = {cell: placed.get(plain_name(cell), other) for cell in dict.fromkeys(cells)}
    found = np.array([NO_BUS if bus_of[cell] is None else bus_of[cell] for cell in cells], dtype=np.int64)
    unplaced, blank = np.array([bus_of[cell] is None for cell in cells]), table.blanks("station")
    table.flag_rows("station", unplaced & blank, "names no station")
    table.flag_rows("station", unplaced & ~blank, "has no bus in `stations` under [ev]", needs_key=True)
    if absent := set(placed) - set(map(plain_name, bus_of)):
        table.note(f"no session is at the stations {listing(map(quoted, sorted(absent)))}")
    return found
