"""A study's table of charging sessions."""

from dataclasses import dataclass

import numpy as np

from hcopt.arrays import Floats, Ints
from hcopt.readers.buses import BUS, BUS_NAME, NO_BUS, BusFinder, plain_name
from hcopt.readers.findings import Findings, listing, quoted
from hcopt.readers.periods.solar import DATE
from hcopt.readers.settings import EvKeys
from hcopt.readers.tables.columns import KW_PER, KWH_PER, Column, Layout
from hcopt.readers.tables.table import Table, read_table
from hcopt.readers.tables.times import Times, is_date, read_times

LAYOUT = Layout(
    "ev",
    (
        BUS,
        BUS_NAME,
        Column("station", ("station", "station id", "station name", "charger", "charge point"), required=False),
        DATE,
        Column("arrival", ("arrival", "arrival time", "start", "start time", "plug in", "connection time"), False),
        Column("departure", ("departure", "departure time", "end", "end time", "plug out", "disconnect time"), False),
        Column("arrival_date", ("arrival date", "start date"), required=False),
        Column("departure_date", ("departure date", "end date"), required=False),
        Column("energy_kwh", ("energy", "energy delivered", "charged energy"), True, KWH_PER),
        Column("max_energy_kwh", ("max energy",), False, KWH_PER),
        Column("max_kw", ("max", "pmax", "max power", "charger power"), False, KW_PER),
    ),
)


@dataclass(frozen=True, eq=False)
class Sessions:
    """Arrays have shape (sessions,). A value that was refused is NaN, and its problem is with `table`."""

    table: Table
    bus: Ints
    arrival: Times
    departure: Times
    energy_kwh: Floats
    max_energy_kwh: Floats
    max_kw: Floats


def read_sessions(keys: EvKeys, buses: BusFinder, findings: Findings) -> Sessions:
    table = read_table(keys.sessions, LAYOUT, keys, findings)
    energy_kwh = max_energy_kwh = table.amounts("energy_kwh")
    if "max_energy_kwh" in table:
        stated = table.amounts("max_energy_kwh", blank=np.nan)
        table.refuse_rows("max_energy_kwh", stated < energy_kwh, "is less than the energy that the session needs")
        max_energy_kwh = np.fmax(stated, energy_kwh)
    max_kw = np.full(len(table), keys.max_kw or np.nan)
    if "max_kw" in table:
        max_kw = table.amounts("max_kw", blank=keys.max_kw)
    elif keys.max_kw is None:
        table.refuse_missing("max_kw", "; or give one power for every charger, as max_kw = 11")
    bus = _buses(table, keys, buses, findings)
    arrival, departure = _times(table)
    table.note_unused_columns()
    return Sessions(table, bus, arrival, departure, energy_kwh, max_energy_kwh, max_kw)


def _times(table: Table) -> list[Times]:
    for name in ("arrival", "departure"):
        table.stand_in(f"{name}_date", missing=name)
        if name not in table:
            table.refuse_missing(name)
    if "arrival" not in table or "departure" not in table:
        table.findings.raise_problems()
    times = read_times(table, "arrival", "departure")
    # Without its dates, a whole log would be taken to arrive every day.
    for heading in () if times[0].dated else table.spare_headings():
        if is_date(table.first_values()[heading]):
            fix = f'under [ev], write columns = {{ date = "{heading}" }}, or delete it if the sessions repeat daily'
            table.findings.refuse(heading, f"holds dates, and the arrivals have none; {fix}")
    return times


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
            if name in table:
                table.set_aside(name)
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
    if unplaced := [cell for cell, bus in bus_of.items() if bus is None]:
        hint = "; the file is not UTF-8, so name its `encoding` if they look wrong" * table.cells.encoding_guessed
        message = f"these stations have no bus in `stations` under [ev]: {listing(map(quoted, unplaced))}{hint}"
        table.findings.refuse(table.heading("station"), message)
    if absent := set(placed) - set(map(plain_name, bus_of)):
        table.findings.note(f"{table.title}: no session is at the stations {listing(map(quoted, sorted(absent)))}.")
    return np.array([NO_BUS if bus_of[cell] is None else bus_of[cell] for cell in cells], dtype=np.int64)
