"""A study's `[profiles]`: its periods, and the factors and PV output in each."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hcopt.numerics.arrays import Bools, Floats
from hcopt.readers import zones
from hcopt.readers.findings import Findings, refusal
from hcopt.readers.periods import simbench
from hcopt.readers.periods.gaps import used_values
from hcopt.readers.periods.matching import days_of, match_series
from hcopt.readers.periods.series import Series
from hcopt.readers.periods.simbench import OwnProfiles
from hcopt.readers.periods.solar import NINJA, PV_WORDS, SolarSeries, export_layout, mw_per, pv_per_unit, read_solar
from hcopt.readers.periods.time_column import TIME_COLUMNS, read_series
from hcopt.readers.periods.timeline import Timeline
from hcopt.readers.settings import ProfileKeys, SeriesKeys, SolarKeys, parse_zone
from hcopt.readers.size_limits import MOST_PERIODS
from hcopt.readers.tables.columns import SHARE_PER, TableLayout, factor_column
from hcopt.readers.tables.quantities import read_numbers, read_unit
from hcopt.readers.tables.table import Table, read_table
from hcopt.readers.zones import DAY, EPOCH

LOAD_WORDS = (
    *("total load", "actual total load", "actual load", "consumption", "power", "active power", "value", "energy"),
    *("Last", "Lastgang", "Netzlast", "Gesamt (Netzlast)", "Leistung", "Wirkleistung", "Verbrauch", "Bezug"),
    *("Netzbezug", "Energiemenge", "Menge", "Wert", "Messwert", ""),
)
LAYOUT = TableLayout(
    "profiles",
    (
        *TIME_COLUMNS,
        factor_column("load", "demand", loose=LOAD_WORDS),
        factor_column("pv", "solar", loose=PV_WORDS),
        factor_column("generation"),
    ),
    has_elements=True,
    reading="load",
    exports=(NINJA,),
)
DEFAULT_PERIODS = ({"time": "12:00", "load": 0.3, "pv": 1.0}, {"time": "18:00", "load": 1.0, "pv": 0.0})
MOST_LOAD_FACTOR = 10.0


@dataclass(frozen=True, eq=False)
class Profiles:
    """The columns of the profiles, before they are tied to a network's elements."""

    timeline: Timeline
    columns: dict[str, Floats]
    file: str = ""
    in_mw: frozenset[str] = frozenset()  # the columns that hold a power rather than a factor
    column_of: Mapping[str, str] = field(default_factory=dict)  # by element, where it is not the element's name

    def rows(self, timeline: Timeline, rows: slice | np.ndarray) -> "Profiles":
        return replace(self, timeline=timeline, columns={name: values[rows] for name, values in self.columns.items()})


def read_profiles(
    keys: ProfileKeys, zone: datetime.tzinfo | None, own: OwnProfiles | None, findings: Findings
) -> Profiles:
    keys = _with_rating_at_series(_with_export_as_series(keys, findings.file), findings)
    _note_keys_without_table(keys, own is not None, findings)
    profiles = series = None
    step = Findings(findings.file, [], findings.notes)
    with step.gathering():
        series = read_solar(keys.pv, zone, findings) if keys.pv else None
    with step.gathering():
        profiles = _own_profiles(own, keys, zone, findings) if own else _tabled_profiles(keys, zone, findings)
    step.raise_problems()
    if series and (profiles is None or (series.timeline.dated and not profiles.timeline.dated)):
        profiles = _on_dates_of(series, profiles, zone, findings)
    assert profiles is not None
    profiles = _within_dates(profiles, keys, findings)
    if len(profiles.timeline) > MOST_PERIODS:
        cause = f"there are {len(profiles.timeline):,} periods, and the limit is {MOST_PERIODS:,}"
        raise refusal(findings.file, "profiles", f"{cause}; shorten the study with `start` and `end`")
    if series:
        profiles.columns["pv"] = match_series(series, profiles.timeline, findings)
    if keys.load is not None:
        profiles.columns["load"] = np.full(len(profiles.timeline), keys.load)
    if not profiles.columns["pv"].any():
        findings.note("PV output is 0 in every period, so the network sets no limit on new PV.")
    return profiles


def _with_export_as_series(keys: ProfileKeys, file: str) -> ProfileKeys:
    """An export of PVGIS or PVWatts may be given as `file`, with a constant `load`."""
    if keys.file is not None and keys.pv is None and export_layout(keys.file):
        series = SolarKeys(file=keys.file, **keys.model_dump(include={*SeriesKeys.model_fields}))
        keys = keys.model_copy(update={**SeriesKeys().model_dump(), "file": None, "pv": series})
    if keys.pv and keys.file is None and keys.periods is None and keys.load is None and not keys.from_network:
        fix = "give the load's table as `file` and the PV series as `pv`, or a constant factor, as load = 0.3"
        raise refusal(file, "profiles", f"there is a PV series but no load; {fix}")
    return keys


def _with_rating_at_series(keys: ProfileKeys, findings: Findings) -> ProfileKeys:
    """Beside a PV series, `rated_kw` can only be the size of its plant."""
    if keys.pv is None or keys.rated_kw is None:
        return keys
    if keys.pv.rated_kw not in (None, keys.rated_kw):
        findings.note_unused("profiles", ["rated_kw"], "[profiles.pv] has its own")
    series = keys.pv.model_copy(update={"rated_kw": keys.pv.rated_kw or keys.rated_kw})
    return keys.model_copy(update={"pv": series, "rated_kw": None})


def _note_keys_without_table(keys: ProfileKeys, from_network: bool, findings: Findings) -> None:
    if keys.file is None and keys.periods is None:
        names_profile = from_network and not keys.pv and set(keys.columns) == {"pv"}
        given = [key for key in keys.given(SeriesKeys) if not (key == "columns" and names_profile)]
        hint = "; the series takes its own under [profiles.pv]" if keys.pv else ""
        findings.note_unused("profiles", given, f"there is no `file` to read{hint}")
    if keys.peak_load and (keys.load is not None or (keys.file is None and keys.periods is None)):
        findings.note_unused("profiles", ["peak_load"], "there is no load column to scale")


def _tabled_profiles(keys: ProfileKeys, zone: datetime.tzinfo | None, findings: Findings) -> Profiles | None:
    source = keys.periods if keys.file is None else keys.file
    if source is None and keys.pv:
        return None
    if source is None:
        source = pd.DataFrame(DEFAULT_PERIODS).drop(columns=[] if keys.load is None else ["load"])
        keys = ProfileKeys(load=keys.load)
    table = read_table(source, LAYOUT, keys, findings)
    _check_sources(table, keys)
    factors = [name for name in table.names if name not in ("time", "date", "end", "pv")]
    series = read_series(table, zone)
    by_row, in_mw = {}, set()
    for name in factors:
        by_row[name], is_power = _factors(series, name, keys.peak_load if name == "load" else None)
        in_mw |= {name} if is_power else set()
    if "pv" in table:
        by_row["pv"] = pv_per_unit(series)
    columns = used_values(series, by_row, _is_studied(series.timeline, keys))
    table.note_columns()
    return Profiles(series.timeline, columns, table.cells.file, frozenset(in_mw))


def _factors(series: Series, name: str, peak: float | None) -> tuple[Floats, bool]:
    """A column by row, and whether it is in MW."""
    table = series.table
    values = read_numbers(table, name)
    if peak:
        highest = np.max(values, initial=0.0, where=~np.isnan(values))
        if not highest:
            table.findings.refuse(table.heading(name), "has no value above 0, so `peak_load` cannot scale it")
        table.note(f"{table.heading(name)} is scaled so that its highest value, {highest:,g}, is a factor of {peak:g}")
        return values * peak / (highest or 1), False
    unit = read_unit(table, name)
    if power := mw_per(unit, series.timeline):
        return values * power, True
    if name in ("load", "generation") and unit == "pu":
        fix = f'if it is a power or a percentage, say so under [profiles], as units = {{ {name} = "kW" }}'
        table.flag_rows(name, abs(values) > MOST_LOAD_FACTOR, f"is too large for a factor; {fix}")
    return values * SHARE_PER.get(unit or "", np.nan), False


def _check_sources(table: Table, keys: ProfileKeys) -> None:
    """Load and PV each come from the table or from a key."""
    for name, alternative in (("load", "a constant factor, as load = 0.3"), ("pv", 'a series, as pv = "pvgis.csv"')):
        if getattr(keys, name) is not None:
            table.replace_column(name, key=name)
        elif name not in table:
            table.refuse_missing(name, f"; or give {alternative}")


def _own_profiles(own: OwnProfiles, keys: ProfileKeys, zone: datetime.tzinfo | None, findings: Findings) -> Profiles:
    if "pv" not in own.times and not keys.pv:
        raise refusal(findings.file, "profiles.pv", 'the network has no PV profile; give a series, as pv = "pvgis.csv"')
    if keys.load is not None:
        raise refusal(findings.file, "profiles.load", "cannot be combined with the network's own profiles")
    table = read_table(
        own.times[["time"]], LAYOUT, SeriesKeys(timezone=simbench.ZONE, stamps="start", strict=True), findings
    )
    series = read_series(table, zone or parse_zone(simbench.ZONE))
    timeline = series.timeline
    used_values(series, {}, np.ones(len(timeline), bool))
    columns = {name: own.factors[name].to_numpy()[series.row] for name in dict.fromkeys(own.factor_of.values())}
    if not keys.pv:
        columns["pv"] = columns[own.factor_of["pv"]].clip(min=0)
        findings.note(f"New PV follows the network's profile {own.factor_of['pv']}.")
    constant = np.ones(len(timeline))
    return Profiles(timeline, {**columns, "load": constant, "generation": constant}, column_of=own.factor_of)


def _on_dates_of(
    series: SolarSeries, day: Profiles | None, zone: datetime.tzinfo | None, findings: Findings
) -> Profiles:
    """The series gives the dates, and a day of load is repeated on each."""
    if day is None:
        own = series.timeline
        return Profiles(days_of(series, own.step, zone) if own.dated else own, {})
    step = day.timeline.step
    if len(day.timeline) * step != DAY:
        raise refusal(day.file, "time", "beside a dated PV series, the profiles need dates, or must cover a whole day")
    timeline = days_of(series, step, zone)
    findings.note(f"The profiles' one day is repeated on each date of {series.title}.")
    return day.rows(timeline, (timeline.local - day.timeline.start) % DAY // step)


def _is_studied(timeline: Timeline, keys: ProfileKeys) -> Bools:
    first, last = ((date - EPOCH).days for date in (keys.start or datetime.date.min, keys.end or datetime.date.max))
    return ((timeline.local // DAY >= first) & (timeline.local // DAY <= last)) | (not timeline.dated)


def _within_dates(profiles: Profiles, keys: ProfileKeys, findings: Findings) -> Profiles:
    if keys.start is None and keys.end is None:
        return profiles
    timeline = profiles.timeline
    if not timeline.dated:
        raise refusal(findings.file, "profiles", "`start` and `end` need profiles with dated times")
    rows = np.flatnonzero(_is_studied(timeline, keys))
    if not len(rows):
        span = " to ".join(zones.written(timeline.local[[0, -1]]))
        raise refusal(findings.file, "profiles", f"no period lies from `start` to `end`; the profiles run from {span}")
    kept = slice(rows[0], rows[-1] + 1)
    span = " to ".join(zones.written(timeline.local[rows[[0, -1]]]))
    findings.note(f"Only the periods from {span} are studied: {len(rows):,} of {len(timeline):,}.")
    return profiles.rows(timeline.part(kept), kept)
