"""A study's `[profiles]`: its periods, and the factors and PV output in each."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hcopt.arrays import Floats
from hcopt.readers.findings import Findings, listing, refusal
from hcopt.readers.periods import simbench, zones
from hcopt.readers.periods.matching import days_of, match_series
from hcopt.readers.periods.simbench import OwnProfiles
from hcopt.readers.periods.solar import DATE, TIME, SolarSeries, export_layout, pv_per_unit, read_solar, timeline_of
from hcopt.readers.periods.timeline import Timeline
from hcopt.readers.settings import DatedTableKeys, ProfileKeys, SolarKeys, parse_zone
from hcopt.readers.size_limits import MOST_PERIODS
from hcopt.readers.tables.columns import MW_PER, SHARE_PER, Layout, factor_column
from hcopt.readers.tables.table import Table, read_table
from hcopt.readers.tables.times import DAY, EPOCH, HOUR
from hcopt.study import Horizon, Network

LAYOUT = Layout(
    "profiles",
    (TIME, DATE, factor_column("load", "demand"), factor_column("pv", "solar"), factor_column("generation")),
    has_elements=True,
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
    keys = _with_export_as_series(keys, findings.file)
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
        series = SolarKeys(file=keys.file, **keys.model_dump(include={*DatedTableKeys.model_fields, "rated_kw"}))
        keys = keys.model_copy(update={"file": None, "pv": series})
    if keys.pv and keys.file is None and keys.periods is None and keys.load is None and not keys.from_network:
        fix = "give the load's table as `file` and the PV series as `pv`, or a constant factor, as load = 0.3"
        raise refusal(file, "profiles", f"there is a PV series but no load; {fix}")
    return keys


def _tabled_profiles(keys: ProfileKeys, zone: datetime.tzinfo | None, findings: Findings) -> Profiles | None:
    source = keys.periods if keys.file is None else keys.file
    if source is None and keys.pv:
        return None
    if source is None:
        source = pd.DataFrame(DEFAULT_PERIODS).drop(columns=[] if keys.load is None else ["load"])
    table = read_table(source, LAYOUT, keys, findings)
    _check_sources(table, keys)
    columns, in_mw = {}, set()
    for name in (name for name in table.names if name not in ("time", "date", "pv")):
        values, unit = table.numbers(name), table.unit(name)
        columns[name] = values * {**SHARE_PER, **MW_PER}.get(unit or "", np.nan)
        in_mw |= {name} if unit in MW_PER else set()
        if name in ("load", "generation") and unit == "pu":
            fix = f'if it is a power or a percentage, say so under [profiles], as units = {{ {name} = "kW" }}'
            table.refuse_rows(name, abs(values) > MOST_LOAD_FACTOR, f"is too large for a factor; {fix}")
    if "pv" in table:
        columns["pv"] = pv_per_unit(table, keys.rated_kw)
    timeline = timeline_of(table, keys.timezone, zone)
    table.findings.raise_problems()
    table.note_unused_columns()
    return Profiles(timeline, columns, table.cells.file, frozenset(in_mw))


def _check_sources(table: Table, keys: ProfileKeys) -> None:
    """Load and PV each come from the table or from a key."""
    for name, alternative in (("load", "a constant factor, as load = 0.3"), ("pv", 'a series, as pv = "pvgis.csv"')):
        if name not in table and getattr(keys, name) is None:
            table.refuse_missing(name, f"; or give {alternative}")
        elif name in table and getattr(keys, name) is not None:
            table.findings.note(f"{table.title}: its {name} column is replaced by `{name}` under [profiles].")
            table.set_aside(name)


def _own_profiles(own: OwnProfiles, keys: ProfileKeys, zone: datetime.tzinfo | None, findings: Findings) -> Profiles:
    if "pv" not in own.times and not keys.pv:
        raise refusal(findings.file, "profiles.pv", 'the network has no PV profile; give a series, as pv = "pvgis.csv"')
    if keys.load is not None:
        raise refusal(findings.file, "profiles.load", "cannot be combined with the network's own profiles")
    table = read_table(own.times[["time"]], LAYOUT, DatedTableKeys(), findings)
    timeline = timeline_of(table, simbench.ZONE, zone or parse_zone(simbench.ZONE))
    columns = {name: own.factors[name].to_numpy() for name in dict.fromkeys(own.factor_of.values())}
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


def _within_dates(profiles: Profiles, keys: ProfileKeys, findings: Findings) -> Profiles:
    if keys.start is None and keys.end is None:
        return profiles
    timeline = profiles.timeline
    if not timeline.dated:
        raise refusal(findings.file, "profiles", "`start` and `end` need profiles with dated times")
    first, last = ((date - EPOCH).days for date in (keys.start or datetime.date.min, keys.end or datetime.date.max))
    rows = np.flatnonzero((timeline.local // DAY >= first) & (timeline.local // DAY <= last))
    if not len(rows):
        span = " to ".join(zones.written(timeline.local[[0, -1]]))
        raise refusal(findings.file, "profiles", f"no period lies from `start` to `end`; the profiles run from {span}")
    kept = slice(rows[0], rows[-1] + 1)
    span = " to ".join(zones.written(timeline.local[rows[[0, -1]]]))
    findings.note(f"Only the periods from {span} are studied: {len(rows):,} of {len(timeline):,}.")
    return profiles.rows(timeline.part(kept), kept)


def make_horizon(profiles: Profiles, network: Network, old_names: Mapping[str, str], findings: Findings) -> Horizon:
    """`old_names` gives the user's name of each element that stands in for another."""
    timeline = profiles.timeline
    columns = {**profiles.columns, "constant": np.ones(len(timeline))}
    general = {"load": "load", "sgen": "generation" if "generation" in columns else "pv"}
    used = []
    for name in network.injections.names:
        own = old_names.get(name, name)
        column = profiles.column_of.get(own, own)
        used.append(column if column in columns else general.get(own.split()[0], "constant"))
    if constant := [name for name, column in zip(network.injections.names, used, strict=True) if column == "constant"]:
        findings.note(f"These keep the file's power in every period: {listing(old_names.get(n, n) for n in constant)}.")
    scaled = set(used)
    for name in () if profiles.column_of else columns:
        kind, _, index = name.partition(" ")
        if index and (name in old_names or not (name in scaled or int(index) in network.net[kind].index)):
            findings.about(profiles.file).refuse(name, f"the network has no {name}")
    position = {name: place for place, name in enumerate(dict.fromkeys([*used, "constant"]))}
    injection_column = np.array([position[name] for name in used], dtype=np.int64)
    factors = np.column_stack([columns[name] for name in position])
    rated_mw = np.abs(np.bincount(injection_column, network.injections.demand_mva.real, len(position)))
    for name in sorted(profiles.in_mw & set(position)):
        if rated_mw[position[name]] < 1e-12:
            findings.about(profiles.file).refuse(
                name, "is a power, but what it scales has no active power in the network"
            )
        factors[:, position[name]] /= max(rated_mw[position[name]], 1e-12)
    labels = tuple(zones.written(timeline.local, timeline.dated))
    clock_hours = timeline.local % DAY / HOUR
    return Horizon(labels, timeline.step / HOUR, timeline.day, clock_hours, columns["pv"], factors, injection_column)
