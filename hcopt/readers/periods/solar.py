"""A series of PV output: an export of PVGIS, PVWatts or Renewables.ninja, or a table with `time` and `pv`."""

import datetime
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from hcopt.numerics.arrays import Floats
from hcopt.readers.findings import Findings, counted, refusal
from hcopt.readers.periods.series import Series
from hcopt.readers.periods.time_column import TIME_COLUMNS, lay_out, read_series
from hcopt.readers.periods.timeline import Timeline
from hcopt.readers.settings import SeriesKeys, SolarKeys
from hcopt.readers.tables.columns import (
    KWH_PER,
    MW_PER,
    SHARE_PER,
    Column,
    Export,
    TableLayout,
    factor_column,
    squeezed,
)
from hcopt.readers.tables.quantities import read_numbers, read_unit, stated_unit
from hcopt.readers.tables.table import Table, read_table
from hcopt.readers.tables.times import Times, read_times
from hcopt.readers.text import read_bytes
from hcopt.readers.workbook import is_workbook, read_sheets
from hcopt.readers.zones import DAY, HOUR

SECTION = "profiles.pv"
NINJA: Export = {"time": ("", ""), "local_time": ("", ""), "electricity": ("pv", "")}
PV_WORDS = ("photovoltaics", "Photovoltaik", "Solar - Actual Aggregated", "PV power", "PV output", "PV Erzeugung")
PV = factor_column(
    "pv",
    *("solar", "power", "output"),
    required=True,
    loose=(*PV_WORDS, "electricity", "generation", "production", "Erzeugung", "Einspeisung", "Leistung", "Wert"),
)
PLAIN = TableLayout(SECTION, (*TIME_COLUMNS, PV), reading="pv", exports=(NINJA,))
PVGIS = TableLayout(SECTION, (Column("time", ("time",)), Column("pv", ("P",), True, MW_PER, "w")))
PVWATTS = TableLayout(
    SECTION,
    (
        *(Column(name, (name,)) for name in ("month", "day")),
        Column("time", ("hour",)),
        Column("pv", ("AC System Output",), True, MW_PER, "w"),
    ),
)
NOMINAL_YEAR = 2023  # for a typical year, which has none of its own
MOST_PV_PU = 1.5
MOST_STANDBY_PU = 0.02  # what a metered plant may draw at night


@dataclass(frozen=True, eq=False)
class SolarSeries:
    rows: Series
    pv: Floats  # by row, per unit of the plant's rating
    clock: Literal["utc", "standard", "wall"]
    longitude: float | None = None

    @property
    def title(self) -> str:
        return self.rows.table.title

    @property
    def timeline(self) -> Timeline:
        return self.rows.timeline


def export_layout(source: Path | pd.DataFrame) -> TableLayout | None:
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
    clock: Literal["utc", "standard", "wall"]
    if layout is PVWATTS:
        series, clock = lay_out(table, _typical_year(table), None), "standard"
    elif layout is PVGIS:
        (times,) = read_times(table, "time")
        hourly = times.wall // HOUR * HOUR  # it stamps each hour with the satellite's minute
        series, clock = lay_out(table, Times(hourly, times.dated, times.is_read, zone=datetime.UTC), None), "utc"
    else:
        series = read_series(table, zone)
        clock = "utc" if series.timeline.anchored else "wall"
    pv = pv_per_unit(series)
    table.findings.raise_problems()
    table.note_columns()
    return SolarSeries(series, pv, clock, _stated(table, "longitude") if layout is PVGIS else None)


def _read_export(keys: SolarKeys, layout: TableLayout, findings: Findings) -> Table:
    if layout is PLAIN:
        return read_table(keys.file, layout, keys, findings)
    for key in ("timezone", "stamps"):
        if getattr(keys, key) not in (None, "start"):
            fix = "set `timezone` at the top" if key == "timezone" else "remove the key"
            raise refusal(findings.file, f"{SECTION}.{key}", f"an export's clock is known; {fix}")
    return read_table(keys.file, layout, keys.model_copy(update={"stamps": "start"}), findings, footer=layout is PVGIS)


def mw_per(unit: str | None, timeline: Timeline) -> float | None:
    """The mean power that one unit in a period stands for. None for a share."""
    return KWH_PER[unit] / 1e3 * HOUR / timeline.step if unit in KWH_PER else MW_PER.get(unit or "")


def pv_per_unit(series: Series) -> Floats:
    """By row."""
    table, keys, section = series.table, series.table.keys, series.table.layout.section
    assert isinstance(keys, SeriesKeys)
    values, unit = read_numbers(table, "pv"), read_unit(table, "pv")
    if unit is None:
        return values * np.nan
    if unit in SHARE_PER:
        values = values * SHARE_PER[unit]
        if keys.rated_kw and stated_unit(table, "pv"):
            table.note_unused_key("rated_kw", f"{table.heading('pv')} is a share of the rating already")
        elif keys.rated_kw not in (None, 1):
            fix = f'give it under [{section}], as units = {{ pv = "kW" }}, or remove `rated_kw` if it is per unit'
            table.findings.refuse(table.heading("pv"), f"states no unit, and `rated_kw` is for a power; {fix}")
    else:
        values = _over_rating(series, values, unit, keys.rated_kw)
    standby = (values < 0) & (values >= -MOST_STANDBY_PU) & (not keys.is_strict(series.timeline.dated))
    if standby.any():
        table.note(f"the plant draws a little power in {counted(int(standby.sum()), 'row')}, which is read as 0")
    values = np.where(standby, 0.0, values)
    table.flag_rows("pv", values < 0, "is negative")
    fix = f'check its unit, which can be set under [{section}], as units = {{ pv = "%" }}'
    table.flag_rows("pv", values > MOST_PV_PU, f"is more than {MOST_PV_PU} times the plant's rating; {fix}")
    return np.where((values < 0) | (values > MOST_PV_PU), np.nan, values)


def _over_rating(series: Series, values: Floats, unit: str, given_kw: float | None) -> Floats:
    table = series.table
    capacity = re.search(r'params.{0,999}\bcapacity"*: *"*(\d{1,9}(?:\.\d+)?)', table.head)  # Renewables.ninja's
    stated_kw = _stated(table, "nominalpower", "dcsystemsize") or (float(capacity[1]) if capacity else None)
    if not (rated_kw := given_kw or stated_kw):
        fix = f"give the plant's size under [{table.layout.section}], as rated_kw = 10"
        table.findings.refuse(table.heading("pv"), f"is a power; {fix}")
        return values * np.nan
    values = values * ((mw_per(unit, series.timeline) or 0) / MW_PER["kw"]) / rated_kw
    if stated_kw:
        step_hours = series.timeline.step / HOUR
        span = counted(len(values), "hour" if step_hours == 1 else "period")
        table.note(f"{span} of a {rated_kw:,g} kWp plant, {np.nansum(values) * step_hours * rated_kw:,.2f} kWh in all")
        if stated_kw != rated_kw:
            table.note(f"`rated_kw` replaces the {stated_kw:,g} kWp that it states")
    return values


def _stated(table: Table, *labels: str) -> float | None:
    """The number that follows a label above the header."""
    for row in table.cells.preamble:
        line = " ".join(row).strip()
        if squeezed(line).startswith(labels) and (number := re.search(r"[\s:](-?\d{1,9}(?:[.,]\d+)?)$", line)):
            return float(number[1].replace(",", "."))
    return None


def _typical_year(table: Table) -> Times:
    parts = pd.DataFrame({name: read_numbers(table, name) for name in ("month", "day", "time")})
    table.refuse_flaws(names=list(parts))
    table.findings.raise_problems()
    is_leap = ((parts.month == 2) & (parts.day == 29)).any()
    whole = (
        (parts % 1 == 0).all(axis=1) & parts.month.between(1, 12) & parts.day.between(1, 31) & parts.time.between(0, 23)
    )
    dates = pd.to_datetime(parts[["month", "day"]].where(whole, 0).assign(year=NOMINAL_YEAR + is_leap), errors="coerce")
    table.refuse_rows("", dates.isna().to_numpy(), lambda _: "its month, day and hour (0 to 23) are no time")
    table.findings.raise_problems()
    days = dates.to_numpy("datetime64[D]").astype(np.int64)
    return Times(days * DAY + parts.time.to_numpy(np.int64) * HOUR, True, np.ones(len(table), bool))
