"""The keys of a study, with their types, ranges and defaults."""

import datetime
import itertools
import math
import numbers
import os
import re
import zoneinfo
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from hcopt.readers.findings import suggestion
from hcopt.readers.size_limits import LARGEST_NUMBER
from hcopt.study import VOLT_VAR_CURVES, VoltVar

STUDY_FORMAT = 1
LIMIT_KEYS = {"vm_min_pu", "vm_max_pu", "loading_percent"}


def parse_zone(name: str) -> datetime.tzinfo:
    if offset := re.fullmatch(r"(?:UTC)?([+-])(\d\d?)(?::?([0-5]\d))?", name):
        minutes = 60 * int(offset[2]) + int(offset[3] or 0)
        if minutes <= 14 * 60:
            return datetime.timezone(datetime.timedelta(minutes=minutes if offset[1] == "+" else -minutes))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, zoneinfo.available_timezones())
        raise ValueError(f'must be a time zone such as "Europe/Berlin" or "+01:00"{hint}') from None


def _known_zone(name: str) -> str:
    parse_zone(name)
    return name


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError('must be a text encoding such as "cp1251" or "gbk"') from None
    return name


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _keyword(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _table(value: Any) -> Path | pd.DataFrame:
    if isinstance(value, pd.DataFrame):
        return value.copy()
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError("must be the path of a CSV or Excel file")
    return Path(value)


def _rows(value: Any) -> pd.DataFrame:
    if not isinstance(value, list | tuple) or not value or not all(isinstance(row, Mapping) for row in value):
        raise ValueError('must be a list of rows such as { time = "12:00", load = 0.3, pv = 1.0 }')
    return pd.DataFrame(list(value))


def _sites(value: Any) -> Path | pd.DataFrame:
    if isinstance(value, Mapping | pd.Series):
        return pd.DataFrame(list(value.items()), columns=["bus", "max_mw"], dtype=object)
    if isinstance(value, list | tuple):
        return pd.DataFrame({"bus": value}, dtype=object)
    return _table(value)


def _bus(value: Any) -> str:
    if not isinstance(value, str) and not pd.api.types.is_integer(value) and not pd.api.types.is_float(value):
        raise ValueError("must be a bus's index or name")
    return str(value)


def _heading(value: Any) -> str | int:
    if isinstance(value, str):
        return value
    if not pd.api.types.is_integer(value) or value < 1:
        raise ValueError("must be a heading, or a column's position counted from 1")
    return int(value)


def branch_name(text: str) -> str:
    return re.sub(r"^(trafo3w|[a-z]+)[\s_]*0*(\d+)$", r"\1 \2", _keyword(text))


def _branch_names(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list | tuple | set | frozenset) or not all(isinstance(name, str) for name in value):
        raise ValueError('must be a list of names such as ["line 7", "trafo 0", "switch 5"]')
    return tuple(map(branch_name, value))


def _is_point(value: Any) -> bool:
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    return is_pair and all(isinstance(part, numbers.Real) and not isinstance(part, bool) for part in value)


def _volt_var(value: Any) -> VoltVar:
    if isinstance(value, str) and _keyword(value) in VOLT_VAR_CURVES:
        return VOLT_VAR_CURVES[_keyword(value)]
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple) or not all(map(_is_point, value)):
        names = ", ".join(f'"{name}"' for name in VOLT_VAR_CURVES)
        raise ValueError(f"must be {names} or points of voltage and Q, such as [[0.98, 0.0], [1.08, -0.44]]")
    if not all(0 <= vm_pu <= 2 and abs(mvar_per_mw) <= 1 for vm_pu, mvar_per_mw in value):
        raise ValueError("must have voltages from 0 to 2 p.u., and Q from -1 to 1 Mvar per MW installed")
    points = [(float(vm_pu), float(q)) for (vm_pu, q), _ in itertools.groupby(map(tuple, value))]
    if len(points) < 2:
        raise ValueError("must have two points or more")
    for (vm_pu, q), (next_vm_pu, next_q) in itertools.pairwise(points):
        if next_vm_pu <= vm_pu:
            raise ValueError(f"must rise in voltage from point to point; {next_vm_pu:g} follows {vm_pu:g}")
        if next_q > q:
            raise ValueError(
                f"must not rise in Q, as it does above {vm_pu:g} p.u.; Q is positive where the plant injects it"
            )
    return VoltVar(*zip(*points, strict=True))


def _keyword_or_names(*keywords: str) -> PlainValidator:
    def validate(value: Any) -> str | tuple[str, ...]:
        if not isinstance(value, str):
            return _branch_names(value)
        if _keyword(value) not in keywords:
            choices = ", ".join(f'"{keyword}"' for keyword in keywords)
            raise ValueError(f'must be {choices} or a list such as ["line 7"]{suggestion(value, keywords)}')
        return _keyword(value)

    return PlainValidator(validate)


def _text_keys(value: Any) -> Any:
    return {str(key): item for key, item in value.items()} if isinstance(value, Mapping) else value


def _file_alone(value: Any) -> Any:
    return value if isinstance(value, Mapping) else {"file": value}


def _records(value: Any) -> Any:
    return value.to_dict("records") if isinstance(value, pd.DataFrame) else value


def _readable_format(version: int) -> int:
    if version > STUDY_FORMAT:
        raise ValueError(f"is newer than this hcopt, which reads format {STUDY_FORMAT}; upgrade hcopt")
    return version


NO_FLAG = BeforeValidator(_no_flag)
KEYWORD = BeforeValidator(_keyword)
Number = Annotated[float, Field(ge=-LARGEST_NUMBER, le=LARGEST_NUMBER), NO_FLAG]
Amount = Annotated[float, Field(ge=0, le=LARGEST_NUMBER), NO_FLAG]
Positive = Annotated[float, Field(gt=0, le=LARGEST_NUMBER), NO_FLAG]
Share = Annotated[float, Field(ge=0, le=1), NO_FLAG]
PositiveShare = Annotated[float, Field(gt=0, le=1), NO_FLAG]
Percent = Annotated[float, Field(gt=0, le=100), NO_FLAG]
Voltage = Annotated[float, Field(ge=0, le=2), NO_FLAG]
Count = Annotated[int, Field(ge=0, le=10**9), NO_FLAG]
Zone = Annotated[str, AfterValidator(_known_zone)]
Bus = Annotated[str, PlainValidator(_bus)]
TableSource = Annotated[Any, PlainValidator(_table)]


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def given(self, kind: "type[Keys]") -> list[str]:
        """The keys of a base class that the study sets."""
        return [key for key in kind.model_fields if getattr(self, key) not in (None, {})]


class TableKeys(Keys):
    """How to read a section's table, where the file does not say."""

    sheet: str | None = None
    columns: dict[str, Annotated[Any, PlainValidator(_heading)]] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    decimal: Literal[".", ","] | None = None


class DatedTableKeys(TableKeys):
    date_order: Annotated[Literal["dmy", "mdy"], KEYWORD] | None = None
    timezone: Zone | None = None
    strict: bool | None = None

    def is_strict(self, dated: bool) -> bool:
        """A dated table is a record, which has defects. One with times of day is written for the study."""
        return not dated if self.strict is None else self.strict


class SeriesKeys(DatedTableKeys):
    stamps: Annotated[Literal["start", "end"], KEYWORD] | None = None
    max_gap_hours: Amount | None = None
    rated_kw: Positive | None = None


class SolarKeys(SeriesKeys):
    file: TableSource


class ProfileKeys(SeriesKeys):
    file: TableSource = None
    periods: Annotated[Any, PlainValidator(_rows)] = None
    from_network: bool | None = None
    load: Amount | None = None
    pv: Annotated[SolarKeys, BeforeValidator(_file_alone)] | None = None
    peak_load: Positive | None = None
    start: datetime.date | None = None
    end: datetime.date | None = None


class BusLimitKeys(Keys):
    vm_min_pu: Voltage | None = None
    vm_max_pu: Voltage | None = None


class LevelLimitKeys(BusLimitKeys):
    loading_percent: Positive | None = None


class OwnLimitKeys(Keys):
    buses: Annotated[dict[str, BusLimitKeys], BeforeValidator(_text_keys)] = Field(default_factory=dict)
    levels: Annotated[dict[str, LevelLimitKeys], BeforeValidator(_text_keys)] = Field(default_factory=dict)
    from_network: bool = False
    max_export_mw: Annotated[float, Field(ge=0, allow_inf_nan=True), NO_FLAG] = math.inf


class LimitKeys(OwnLimitKeys):
    vm_min_pu: Voltage = 0.95
    vm_max_pu: Voltage = 1.05
    loading_percent: Positive = 100.0
    existing_violations: Annotated[Literal["tolerate", "refuse"], KEYWORD] = "tolerate"
    voltage_change_percent: Percent | None = None
    voltage_unbalance_percent: Percent | None = None
    branches: dict[str, Positive] = Field(default_factory=dict)


class PvKeys(TableKeys):
    sites: Annotated[Any, PlainValidator(_sites)] = None
    max_mw: Annotated[float, Field(ge=0, allow_inf_nan=True), NO_FLAG] | None = None
    power_factor: PositiveShare = 1.0
    volt_var: Annotated[Any, PlainValidator(_volt_var)] = None
    max_curtailment: Annotated[float, Field(ge=0, lt=1), NO_FLAG] = 0.0


class TapChangerKeys(Keys):
    trafos: Annotated[Any, PlainValidator(_branch_names)]
    vm_pu: Annotated[float, Field(ge=0.5, le=1.5), NO_FLAG]
    band_pu: Annotated[float, Field(ge=0, le=0.2), NO_FLAG] = 0.0


class SwitchingKeys(Keys):
    mode: Annotated[Literal["fixed", "static", "dynamic"], KEYWORD] = "static"
    branches: Annotated[Any, _keyword_or_names("lines", "switched", "all")] = None
    max_changes: Count | None = None
    max_operations: Count | None = None
    max_operations_per_switch: Count | None = None


class FaultKeys(OwnLimitKeys):
    """A limit that is not set here is that of `[limits]`, if it is set there."""

    branches: Annotated[Any, _keyword_or_names("lines", "all", "none")] = "lines"
    vm_min_pu: Voltage = 0.90
    vm_max_pu: Voltage = 1.10
    loading_percent: Positive = 100.0
    voltage_unbalance_percent: Percent | None = None
    pv_share: Share = 1.0
    isolation: Annotated[Literal["branch", "switches"], KEYWORD] = "branch"
    branch_limits: dict[str, Positive] = Field(default_factory=dict)  # `branches` names the faults here


class StorageKeys(Keys):
    bus: Bus
    power_mw: Amount
    energy_mwh: Positive
    rating_mva: Amount | None = None
    charge_efficiency: PositiveShare = 0.95
    discharge_efficiency: PositiveShare = 0.95
    soc_min: Share = 0.0
    soc_max: Share = 1.0
    soc_start: Share = 0.5


class EvKeys(DatedTableKeys):
    sessions: TableSource
    bus: Bus | None = None
    stations: Annotated[dict[str, Bus], BeforeValidator(_text_keys)] = Field(default_factory=dict)
    max_kw: Positive | None = None
    day: datetime.date | None = None


class Settings(Keys):
    format: Annotated[int, Field(ge=1), NO_FLAG, AfterValidator(_readable_format)] = STUDY_FORMAT
    network: Any = None
    open_branches: Annotated[tuple[str, ...], PlainValidator(_branch_names)] = ()
    gen_q_mvar: Annotated[dict[str, Number], BeforeValidator(_text_keys)] = Field(default_factory=dict)
    timezone: Zone | None = None
    controls: Annotated[Literal["frozen", "regulating"], KEYWORD] | None = None
    flexibility: bool = True
    limits: LimitKeys = LimitKeys()
    profiles: ProfileKeys = ProfileKeys()
    pv: PvKeys = PvKeys()
    switching: SwitchingKeys = SwitchingKeys()
    faults: FaultKeys = FaultKeys()
    storage: Annotated[list[StorageKeys | None], BeforeValidator(_records)] = Field(default_factory=list)
    ev: EvKeys | None = None
    tap_changer: list[TapChangerKeys | None] = Field(default_factory=list)
    tap_changers: Annotated[Literal["from_network"], KEYWORD] | None = None


SECTIONS: dict[tuple[str, ...], type[Keys]] = {
    (): Settings,
    ("limits",): LimitKeys,
    ("profiles",): ProfileKeys,
    ("profiles", "pv"): SolarKeys,
    ("pv",): PvKeys,
    ("switching",): SwitchingKeys,
    ("faults",): FaultKeys,
    ("storage",): StorageKeys,
    ("ev",): EvKeys,
    ("tap_changer",): TapChangerKeys,
}
ENTRIES: dict[str, type[Keys]] = {"buses": BusLimitKeys, "levels": LevelLimitKeys}
"""The keys of each entry in a table of limits."""
