"""The rules that need no power flow. They are checked in every period."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from hcopt.study import Plan, Study
from hcopt.study.feeder_study import AnyStudy
from hcopt.verification.breach import Breach
from hcopt.verification.charging import broken_charging
from hcopt.verification.staging import fed_mw
from hcopt.verification.topology import TopologyRules

# What a plan may be off by, for rounding.
_POWER_MW = 1e-5
_TOTAL_MW = 1e-4
_SOC = 1e-4


def broken_rules(study: AnyStudy, plan: Plan, topologies: TopologyRules) -> list[Breach]:
    return [
        *_capacities(study, plan),
        *_reactive_power(study, plan),
        *_curtailment(study, plan),
        *(breach for index, period in enumerate(plan.periods) for breach in topologies.breaches(index, period)),
        *_changes(study, plan, topologies.built),
        *_operations(study, plan),
        *_storage(study, plan),
        *(broken_charging(study, plan) if isinstance(study, Study) else ()),
    ]


def _capacities(study: AnyStudy, plan: Plan) -> Iterator[Breach]:
    caps = {site.bus: site.max_mw for site in study.sites}
    for bus, mw in plan.pv_mw.items():
        if not -_POWER_MW <= mw <= caps.get(bus, 0.0) + _POWER_MW:
            allowed = f"may have 0 to {caps[bus]:g} MW" if bus in caps else "is no site"
            yield Breach("capacity", f"bus {bus} has {mw:g} MW, and {allowed}")
    stated_mw = plan.details.get("stated_total_mw", plan.total_mw)
    if not isinstance(stated_mw, int | float) or abs(stated_mw - plan.total_mw) > _TOTAL_MW:
        yield Breach("capacity", f"total_mw is {stated_mw}, and pv_mw sums to {plan.total_mw:.4f}")
    elif plan.upper_bound_mw is not None and plan.upper_bound_mw < stated_mw - _POWER_MW:
        yield Breach("capacity", f"upper_bound_mw, {plan.upper_bound_mw:g}, is below total_mw")


def _reactive_power(study: AnyStudy, plan: Plan) -> Iterator[Breach]:
    mvar_per_mw = math.tan(math.acos(study.power_factor))
    for index, period in enumerate(plan.periods):
        for bus, q_mvar in period.pv_q_mvar.items():
            if abs(q_mvar) > (most := mvar_per_mw * fed_mw(study, plan, index, bus)) + _POWER_MW:
                rule = "its Q follows the volt-var curve" if study.volt_var else f"its power factor allows {most:g}"
                yield Breach("reactive power", f"bus {bus} sets {q_mvar:g} Mvar, and {rule}", index)


def _curtailment(study: AnyStudy, plan: Plan) -> Iterator[Breach]:
    horizon = study.horizon
    summed_mw: dict[int, float] = defaultdict(float)
    for index, period in enumerate(plan.periods):
        for bus, mw in period.curtailed_mw.items():
            summed_mw[bus] += mw
            if min(mw, fed := fed_mw(study, plan, index, bus)) < -_POWER_MW:
                yield Breach(
                    "curtailment", f"bus {bus} is curtailed by {mw:g} MW, and may be by 0 to {fed + mw:g}", index
                )
    for bus, mw in summed_mw.items():
        if mw > (most := study.max_curtailment * plan.pv_mw.get(bus, 0.0) * horizon.pv.sum()) + _TOTAL_MW:
            lost_mwh, most_mwh = mw * horizon.step_hours, most * horizon.step_hours
            yield Breach("curtailment", f"bus {bus} loses {lost_mwh:g} MWh, and max_curtailment allows {most_mwh:g}")


def _changes(study: AnyStudy, plan: Plan, built: frozenset[str]) -> Iterator[Breach]:
    most = 0 if study.switching.mode == "fixed" else study.switching.max_changes
    built &= study.switching.branches
    changes = [len(built.symmetric_difference(period.open)) for period in plan.periods]
    if most is not None and max(changes) > most:
        message = f"{max(changes)} branches differ from the network as built, and {most} may"
        yield Breach("switching", message, int(np.argmax(changes)))


def _operations(study: AnyStudy, plan: Plan) -> Iterator[Breach]:
    rules, horizon = study.switching, study.horizon
    by_day: dict[int, Counter[str]] = defaultdict(Counter)
    for index in range(0 if horizon.repeats else 1, len(horizon)):
        by_day[horizon.day[index]].update(set(plan.periods[index - 1].open) ^ set(plan.periods[index].open))
    most = rules.max_operations if rules.mode == "dynamic" else 0
    for day, operations in by_day.items():
        first = None if horizon.repeats else int(np.searchsorted(horizon.day, day))
        if most is not None and operations.total() > most:
            yield Breach("switching", f"{operations.total()} switch operations in the day, and {most} may be", first)
        for name, count in sorted(operations.items()):
            if (each := rules.max_operations_per_switch) is not None and count > each:
                yield Breach("switching", f"{name} is operated {count} times in the day, and may be {each}", first)


def _storage(study: AnyStudy, plan: Plan) -> Iterator[Breach]:
    day = study.horizon.day
    midnights = np.flatnonzero(np.diff(day)) + 1
    ends_a_day = np.append(np.diff(day) > 0, True)
    for unit, battery in enumerate(study.batteries):
        power = np.array([period.storage_mva[unit] for period in plan.periods])
        efficiency = np.where(power.real > 0, battery.charge_efficiency, 1 / battery.discharge_efficiency)
        gained = power.real * efficiency * study.horizon.step_hours / battery.energy_mwh
        soc = battery.soc_start + np.concatenate([part.cumsum() for part in np.split(gained, midnights)])
        wrongs = {
            "runs, in a study without flexibility": (abs(power) > _POWER_MW) & (not study.flexible),
            "is beyond its power": abs(power.real) > battery.power_mw + _POWER_MW,
            "is beyond its converter's rating": abs(power) > battery.rating_mva + _POWER_MW,
            "leaves its state-of-charge range": (soc < battery.soc_min - _SOC) | (soc > battery.soc_max + _SOC),
            "does not end the day at soc_start": ends_a_day & (abs(soc - battery.soc_start) > _SOC),
        }
        for what, wrong in wrongs.items():
            if wrong.any():
                yield Breach("storage", f"storage {unit}, at bus {battery.bus}, {what}", int(wrong.argmax()))
