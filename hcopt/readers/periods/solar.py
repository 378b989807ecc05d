"""A series of PV output: an export of PVGIS or PVWatts, or a table with `time` and `pv`."""

import datetime
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from hcopt.arrays import Floats
from hcopt.readers.findings import Findings, counted, refusal
from hcopt.readers.periods.timeline import Timeline, read_timeline
from hcopt.readers.settings import SolarKeys, parse_zone
from hcopt.readers.tables.columns import MW_PER, SHARE_PER, Column, Layout, factor_column, squeezed
from hcopt.readers.tables.table import Table, read_table
from hcopt.readers.tables.times import DAY, HOUR, Times, read_times
from hcopt.readers.text import read_bytes
from hcopt.readers.workbook import is_workbook, read_sheets

SECTION = "profiles.pv"
TIME = Column("time", ("time", "timestamp", "datetime", "time stamp", "start", "hour", "local time"), required=False)
DATE = Column("date", ("date", "day"), required=False)
PLAIN = Layout(SECTION, (TIME, DATE, factor_column("pv", "solar", "power", "output", required=True)))
PVGIS = Layout(SECTION, (Column("time", ("time",)), Column("pv", ("P",), True, MW_PER, "w")))
PVWATTS = Layout(
    SECTION,
    (
        *(Column(name, (name,)) for name in ("month", "day")),
        Column("time", ("hour",)),
        Column("pv", ("AC System Output",), True, MW_PER, "w"),
    ),
)
NOMINAL_YEAR = 2023  # for a typical year, which has none of its own
MOST_PV_PU = 1.5


@dataclass(frozen=True, eq=False)
class SolarSeries:
    title: str
    timeline: Timeline
    pv: Floats  # per unit of the plant's rating
    clock: Literal["utc", "standard", "wall"]
    longitude: float | None = None


def export_layout(source: Path | pd.DataFrame) -> Layout | None:
    """Tells an export by the words at its top."""
    if isinstance(source, pd.DataFrame):
        return None
    data = read_bytes(source)
    if is_workbook(data):
        if len(data) > 3_000_000:  # far more than an export, and not worth reading twice
            return None
        top = str([rows[:50] for rows in read_sheets(data, str(source)).values()])
    else:
        top = data[:8192].replace(b"\0", b"").decode("latin-1")  # finds ASCII words in any encoding
    if re.search(r"radiation database|PVGIS-", top, re.IGNORECASE):
        if '"inputs"' in top:
            raise refusal(str(source), "", "is PVGIS's JSON; download the hourly data as CSV")
        return PVGIS
    return PVWATTS if re.search(r"DC System Size|AC System Output", top, re.IGNORECASE) else None


def read_solar(keys: SolarKeys, zone: datetime.tzinfo | None, findings: Findings) -> SolarSeries:
    layout = export_layout(keys.file) or PLAIN
    table = _read_export(keys, layout, findings)
    rated_kw = keys.rated_kw or _stated(table, "nominalpower", "dcsystemsize")
    pv = pv_per_unit(table, rated_kw)
    clock: Literal["utc", "standard", "wall"]
    if layout is PVWATTS:
        timeline, clock = read_timeline(table, _typical_year(table), None, None), "standard"
    elif layout is PVGIS:
        (times,) = read_times(table, "time")
        hourly = Times(times.wall // HOUR * HOUR, times.dated)  # it stamps each hour with the satellite's minute
        timeline, clock = read_timeline(table, hourly, datetime.UTC, None), "utc"
    else:
        timeline = timeline_of(table, keys.timezone, zone)
        clock = "utc" if timeline.anchored else "wall"
        table.note_unused_columns()
    table.findings.raise_problems()
    if layout is not PLAIN and rated_kw:
        findings.note(
            f"{table.title}: {counted(len(pv), 'hour')} of a {rated_kw:,g} kWp plant, "
            f"{pv.sum() * rated_kw:,.2f} kWh in all."
        )
    return SolarSeries(table.title, timeline, pv, clock, _stated(table, "longitude") if layout is PVGIS else None)


def _read_export(keys: SolarKeys, layout: Layout, findings: Findings) -> Table:
    if layout is not PLAIN and keys.timezone:
        raise refusal(findings.file, f"{SECTION}.timezone", "an export's clock is known; set `timezone` at the top")
    return read_table(keys.file, layout, keys, findings, footer=layout is PVGIS)


def timeline_of(table: Table, table_zone: str | None, zone: datetime.tzinfo | None) -> Timeline:
    table.stand_in("date", missing="time")
    if "time" not in table:
        table.refuse_missing("time")
        table.findings.raise_problems()
    (times,) = read_times(table, "time")
    return read_timeline(table, times, parse_zone(table_zone) if table_zone else None, zone)


def pv_per_unit(table: Table, rated_kw: float | None) -> Floats:
    values, unit, section = table.numbers("pv"), table.unit("pv"), table.layout.section
    if unit in MW_PER and not rated_kw:
        table.findings.refuse(
            table.heading("pv"), f"is a power; give the plant's size under [{section}], as rated_kw = 10"
        )
    if unit is None or (unit in MW_PER and not rated_kw):
        return values * np.nan
    values = values * SHARE_PER[unit] if unit in SHARE_PER else values * (MW_PER[unit] / MW_PER["kw"]) / (rated_kw or 1)
    table.refuse_rows("pv", values < 0, "is negative")
    fix = f'check its unit, which can be set under [{section}], as units = {{ pv = "%" }}'
    table.refuse_rows("pv", values > MOST_PV_PU, f"is more than {MOST_PV_PU} times the plant's rating; {fix}")
    return values


def _stated(table: Table, *labels: str) -> float | None:
    """The number that follows a label above the header."""
    for row in table.cells.preamble:
        line = " ".join(row).strip()
        if squeezed(line).startswith(labels) and (number := re.search(r"[\s:](-?\d{1,9}(?:[.,]\d+)?)$", line)):
            return float(number[1].replace(",", "."))
    return None


def _typical_year(table: Table) -> Times:
    parts = pd.DataFrame({name: table.numbers(name) for name in ("month", "day", "time")})
    table.findings.raise_problems()
    is_leap = ((parts.month == 2) & (parts.day == 29)).any()
    whole = (
        (parts % 1 == 0).all(axis=1) & parts.month.between(1, 12) & parts.day.between(1, 31) & parts.time.between(0, 23)
    )
    dates = pd.to_datetime(parts[["month", "day"]].where(whole, 0).assign(year=NOMINAL_YEAR + is_leap), errors="coerce")
    table.refuse_rows("", dates.isna().to_numpy(), lambda _: "its month, day and hour (0 to 23) are no time")
    table.findings.raise_problems()
    days = dates.to_numpy("datetime64[D]").astype(np.int64)
    return Times(days * DAY + parts.time.to_numpy(np.int64) * HOUR, dated=True)
