"""The limits that are in force, in words. A general limit is named only for the places where it holds."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from hcopt.study.feeder_study import AnyStudy, FeederStudy
from hcopt.study.network import BusLabel

_MOST_NAMES, _MOST_VALUES = 4, 6


class ElementLimits(NamedTuple):
    """By fed bus and by branch, in the order of a drawing."""

    vm_min_pu: dict[BusLabel, float]
    vm_max_pu: dict[BusLabel, float]
    loading_percent: dict[str, float]

    @property
    def rated_percent(self) -> dict[str, float]:
        """A bus coupler has no rating."""
        return {name: percent for name, percent in self.loading_percent.items() if not name.startswith("switch ")}


def limits_by_element(study: AnyStudy, after_fault: bool) -> ElementLimits:
    branches = [branch.name for branch in study.network.branches]
    if isinstance(study, FeederStudy):
        holder, buses = study.faults if after_fault else study, list(study.network.inventory.bus_kv)

        def in_force(key: str, names: Iterable[Any]) -> dict[Any, float]:
            return dict.fromkeys(names, getattr(holder.limits, key)) | dict(getattr(holder.own_limits, key))

        return ElementLimits(*map(in_force, ElementLimits._fields, (buses, buses, branches)))
    limits, nodes = study.limits_in_force(after_fault), sorted(study.network.node_of_bus.items())
    return ElementLimits(
        {bus: float(limits.vm_min_pu[node]) for bus, node in nodes},
        {bus: float(limits.vm_max_pu[node]) for bus, node in nodes},
        dict(zip(branches, limits.loading_percent.tolist(), strict=True)),
    )


def limit_words(study: AnyStudy, after_fault: bool) -> str:
    limits = limits_by_element(study, after_fault)
    bands = ((f"{low:g} to {limits.vm_max_pu[bus]:g} p.u.", f"bus {bus}") for bus, low in limits.vm_min_pu.items())
    ratings = ((f"{percent:g} % loading", name) for name, percent in limits.rated_percent.items())
    parts = [*_by_value(bands, "at", "buses"), *_by_value(ratings, "on", "branches")]
    if (export_mw := (study.faults if after_fault else study).own_limits.max_export_mw) < float("inf"):
        parts.append(f"at most {export_mw:g} MW of export into each source")
    if isinstance(study, FeederStudy) and (unbalance_percent := study.unbalance_percent[after_fault]):
        parts.append(f"a voltage unbalance of at most {unbalance_percent:g} %")
    if study.voltage_change_percent is not None and not after_fault:
        parts.append(f"a voltage change of at most {study.voltage_change_percent:g} % when the new PV drops out")
    return (" and " if len(parts) == 2 else "; ").join(parts)


def _by_value(pairs: Iterable[tuple[str, str]], preposition: str, plural: str) -> list[str]:
    """Of pairs of a limit and its place. The most common comes first."""
    places = defaultdict(list)
    for value, name in pairs:
        places[value].append(name)
    if len(places) == 1:
        return list(places)
    groups = sorted(places.items(), key=lambda group: -len(group[1]))
    words = [
        f"{value} {preposition} " + (", ".join(names) if len(names) <= _MOST_NAMES else f"{len(names):,} {plural}")
        for value, names in groups[:_MOST_VALUES]
    ]
    others = sum(len(names) for _, names in groups[_MOST_VALUES:])
    return words + [f"limits of their own {preposition} {others:,} more"] * bool(others)
