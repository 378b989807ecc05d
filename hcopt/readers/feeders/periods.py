"""A three-phase study's periods, and what OpenDSS is told about each."""

import datetime

import numpy as np
import pandas as pd

from hcopt.numerics.arrays import Floats
from hcopt.opendss.circuit import RawCircuit, RawShape, shape_name
from hcopt.readers import zones
from hcopt.readers.findings import Findings, counted, listing, refusal
from hcopt.readers.periods.profiles import Profiles, read_profiles
from hcopt.readers.settings import ProfileKeys
from hcopt.readers.zones import DAY, HOUR
from hcopt.study import Horizon
from hcopt.study.feeder import Feeder
from hcopt.study.feeder_study import Condition

_COMMON_YEAR, _LEAP_YEAR = "2023-01-01", "2024-01-01"  # a shape has no dates


def read_feeder_periods(
    keys: ProfileKeys, zone: datetime.tzinfo | None, feeder: Feeder, circuit: RawCircuit, findings: Findings
) -> tuple[Horizon, tuple[Condition, ...]]:
    if keys.from_network:
        profiles, hours = _from_shapes(keys, feeder, circuit, findings)
        load = generation = np.ones(len(hours))
        factors = np.column_stack([profiles.columns["load"], load])
        conditions = tuple(Condition(1.0, 1.0, hour) for hour in hours.tolist())
    else:
        profiles = read_profiles(keys, zone, None, findings)
        load, generation = _multipliers(profiles, feeder, circuit, findings)
        factors = np.column_stack([load, np.ones(len(load))])
        conditions = tuple(map(Condition, load.tolist(), generation.tolist()))
    timeline = profiles.timeline
    horizon = Horizon(
        labels=tuple(zones.written(timeline.local, timeline.dated)),
        step_hours=timeline.step / HOUR,
        day=timeline.day,
        clock_hours=timeline.local % DAY / HOUR,
        pv=profiles.columns["pv"],
        factors=factors,
        injection_column=(~feeder.injections.p_scales).astype(np.int64),
    )
    return horizon, conditions


def _multipliers(profiles: Profiles, feeder: Feeder, circuit: RawCircuit, findings: Findings) -> tuple[Floats, Floats]:
    """Of the loads, and of existing generation."""
    columns, injections, about = profiles.columns, feeder.injections, findings.about(profiles.file)
    for name in columns.keys() - {"load", "pv", "generation"}:
        about.refuse(name, "a three-phase study takes no column for one element; give it a shape in the feeder's file")
    if "generation" in profiles.in_mw:
        about.refuse("generation", "must be a factor in a three-phase study, and not a power")
    load = columns["load"]
    if "load" in profiles.in_mw:
        rated_mw = injections.demand_mva.real[injections.p_scales].sum()
        if rated_mw <= 0:
            raise refusal(profiles.file, "load", "is a power, but the feeder has no load that it could scale")
        load = load / rated_mw
        findings.note(f"The load profile peaks at {load.max():,.6g} times the feeder's load of {rated_mw:,.6g} MW.")
    if fixed := [
        name for name, own in zip(injections.names, injections.is_load & ~injections.p_scales, strict=True) if own
    ]:
        findings.note(f"These keep the file's power in every period, by their status: {listing(fixed)}.")
    if feeder.load_multiplier != 1:
        findings.note(
            f"Each period's `load` takes the place of the file's load multiplier, {feeder.load_multiplier:g}."
        )
    if any(len(shape.values) > 1 for shape in circuit.shapes.values()):
        findings.note("The file's load shapes are not used; for them, set from_network = true under [profiles].")
    return load, columns.get("generation", columns["pv"])


def _from_shapes(keys: ProfileKeys, feeder: Feeder, circuit: RawCircuit, findings: Findings) -> tuple[Profiles, Floats]:
    """The periods, with the total load as a factor, and OpenDSS's hour at the end of each."""
    shapes = [shape for shape in circuit.shapes.values() if len(shape.values) > 1]
    if not shapes:
        raise refusal(findings.file, "profiles.from_network", "no load or plant of the feeder has a shape")
    if keys.load is not None:
        raise refusal(findings.file, "profiles.load", "cannot be combined with the feeder's own shapes")
    step_s = max(round(HOUR * min(np.diff(shape.hours).min() for shape in shapes)), 1)
    count = round(HOUR * max(shape.hours[-1] for shape in shapes) / step_s)
    start = pd.Timestamp(_LEAP_YEAR if count * step_s == 366 * DAY else _COMMON_YEAR)
    times, hours = start + pd.to_timedelta(step_s * np.arange(count), "s"), step_s * np.arange(1, count + 1) / HOUR
    is_dated = count * step_s > DAY
    table = pd.DataFrame({"time": times if is_dated else times.strftime("%H:%M:%S")})
    table["load"] = _load_factors(circuit, hours)
    if not keys.pv:
        table["pv"] = _solar_shape(circuit, hours, findings)
    own = keys.model_copy(update={"periods": table, "from_network": None})
    profiles = read_profiles(own, None, None, Findings(findings.file, findings.problems, findings.notes))
    local = profiles.timeline.local
    first_s = local[0] // DAY * DAY if not is_dated else int(start.timestamp())
    year = f", dated from {start:%Y-%m-%d}" * is_dated
    findings.note(f"Each load and plant follows its own shape: {counted(count, 'step')} of {step_s / 60:g} min{year}.")
    return profiles, (local - first_s + step_s) / HOUR


def _values_at(shape: RawShape, hours: Floats) -> Floats:
    return np.interp(hours, shape.hours, shape.values, period=shape.hours[-1] or 1)


def _load_factors(circuit: RawCircuit, hours: Floats) -> Floats:
    """Of all the loads together."""
    rated_kw: dict[str, list[float]] = {}
    for load in (each for each in circuit.elements if each.kind == "load"):
        rated_kw.setdefault(shape_name(load), []).append(load.properties["kw"])
    drawn_kw = np.full(len(hours), float(sum(rated_kw.get("", ()))))
    for name in rated_kw.keys() - {""}:
        shape = circuit.shapes[name]
        drawn_kw += _values_at(shape, hours) * (len(rated_kw[name]) if shape.is_actual else sum(rated_kw[name]))
    return drawn_kw / (sum(map(sum, rated_kw.values())) or 1.0)


def _solar_shape(circuit: RawCircuit, hours: Floats, findings: Findings) -> Floats:
    names = (shape_name(each) for each in circuit.elements if each.kind == "pvsystem")
    if (name := next((name for name in names if name and len(circuit.shapes[name].values) > 1), None)) is None:
        raise refusal(findings.file, "profiles.pv", 'no PVSystem has a shape; give a series, as pv = "pvgis.csv"')
    findings.note(f"New PV follows the feeder's shape {name}.")
    values = _values_at(circuit.shapes[name], hours).clip(min=0)
    return values / max(values.max(), 1.0)
