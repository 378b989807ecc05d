"""The limits that are in force, in words. A general limit is named only for the places where it holds."""

from collections import defaultdict
from collections.abc import Iterable

from hcopt.study import Study

_MOST_NAMES, _MOST_VALUES = 4, 6


def limit_words(study: Study, after_fault: bool) -> str:
    network, limits = study.network, study.limits_in_force(after_fault)
    bands = (
        (f"{limits.vm_min_pu[node]:g} to {limits.vm_max_pu[node]:g} p.u.", f"bus {bus}")
        for bus, node in sorted(network.node_of_bus.items())
    )
    ratings = (
        (f"{percent:g} % loading", branch.name)
        for branch, percent in zip(network.branches, limits.loading_percent, strict=True)
        if branch.kind != "switch"
    )
    parts = [*_by_value(bands, "at", "buses"), *_by_value(ratings, "on", "branches")]
    if limits.max_export_mw < float("inf"):
        parts.append(f"at most {limits.max_export_mw:g} MW of export into each source")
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
