"""Tying the profiles' columns to a network's elements."""

from collections.abc import Mapping

import numpy as np

from hcopt.readers import zones
from hcopt.readers.findings import Findings, listing, quoted
from hcopt.readers.periods.profiles import Profiles
from hcopt.readers.zones import DAY, HOUR
from hcopt.study import Horizon, Network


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
    if not profiles.column_of and (idle := [name for name in profiles.columns if name not in {*scaled, "pv"}]):
        findings.note(f"These profiles scale nothing that is in service and fed: {listing(map(quoted, idle))}.")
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
        if name == "load":
            peak_mw = columns[name].max()
            findings.note(
                f"The load profile peaks at {peak_mw:,.6g} MW, which is {factors[:, position[name]].max():,.6g} times "
                "the network's load; to take only its shape, set `peak_load` under [profiles]."
            )
    labels = tuple(zones.written(timeline.local, timeline.dated))
    clock_hours = timeline.local % DAY / HOUR
    return Horizon(labels, timeline.step / HOUR, timeline.day, clock_hours, columns["pv"], factors, injection_column)
