"""Reading a study in the tidy form."""

import copy
import math
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

from hcopt.readers.networks.assembly import assemble
from hcopt.readers.networks.per_unit import per_unit
from hcopt.readers.networks.wiring import Wiring
from hcopt.study import Battery, Faults, Fleet, Horizon, Limits, Network, Site, Stay, Study, Switching


def read_network(source: Any) -> Network:
    if isinstance(source, pp.pandapowerNet):
        net = copy.deepcopy(source)
    elif str(source).startswith("pandapower:"):
        net = getattr(pandapower.networks, source.split(":")[1])()
    else:
        net = pp.from_json(str(source))
    return assemble(net, Wiring(net), per_unit(net))


def _hours(clock: str) -> float:
    hour, minute = clock.split(":")
    return int(hour) + int(minute) / 60


def read_study(source: Any, settings: Any = None) -> Study:
    is_toml = not isinstance(source, pp.pandapowerNet) and str(source).endswith(".toml")
    toml = tomllib.loads(Path(source).read_text()) if is_toml else {}
    for key, value in (settings or {}).items():
        toml[key] = {**toml.get(key, {}), **value} if isinstance(value, dict) else value
    folder = Path(source).parent if is_toml else Path()
    network = read_network(folder / toml["network"] if is_toml else source)
    net = network.net

    def table(value: Any) -> pd.DataFrame:
        if isinstance(value, dict):
            return pd.DataFrame({"bus": list(value), "max_mw": list(value.values())})
        return value if isinstance(value, pd.DataFrame) else pd.read_csv(folder / value)

    two_hours = pd.DataFrame({"time": ["12:00", "18:00"], "load": [0.3, 1.0], "pv": [1.0, 0.0]})
    profiles = table(toml.get("profiles", {}).get("file", two_hours))
    starts = np.array([_hours(time) for time in profiles.time])
    step = starts[1] - starts[0] if len(starts) > 1 else 1.0
    factors = profiles.drop(columns="time").assign(constant=1.0)
    general = {"load": "load", "sgen": "generation" if "generation" in factors else "pv"}
    columns = [n if n in factors else general.get(n.split()[0], "constant") for n in network.injections.names]
    horizon = Horizon(
        tuple(profiles.time),
        float(step),
        np.zeros(len(starts), dtype=np.int64),
        starts,
        profiles.pv.to_numpy(float),
        factors.to_numpy(float),
        factors.columns.get_indexer(columns).astype(np.int64),
    )
    stays = []
    for session, row in enumerate(table(toml["ev"]["sessions"]).to_dict("records") if "ev" in toml else []):
        start, end = _hours(row["arrival"]), _hours(row["departure"])
        end += 24 * (end <= start)
        plugged = sum((np.minimum(end, starts + d + step) - np.maximum(start, starts + d)).clip(0) for d in (0, 24))
        order = np.roll(np.arange(len(starts)), -int((start - starts[0]) // step))
        periods = order[plugged[order] > 0]
        most = row.get("max_energy_kwh", row["energy_kwh"])
        stays.append(Stay(session, row["bus"], row["energy_kwh"], most, periods, plugged[periods] * row["max_kw"]))
    lines = {f"line {i}" for i in net.line.index}
    switched = {f"line {i}" for i in net.switch.element[net.switch.et == "l"] if net.line.in_service[i]}
    switched |= {b.name for b in network.branches if b.kind == "switch" and not b.closed}
    sets = {"lines": lines, "switched": switched, "none": set()}
    sets["all"] = {b.name for b in network.branches if b.kind != "switch"}
    own = [b for b in network.branches if b.name in switched]
    default = "switched" if any(b.closed for b in own) and not all(b.closed for b in own) else "lines"

    def named(choice: Any) -> frozenset[str]:
        return frozenset(sets[choice] if isinstance(choice, str) else choice)

    limits = {"vm_min_pu": 0.95, "vm_max_pu": 1.05, "loading_percent": 100.0, **toml.get("limits", {})}
    tolerate = limits.pop("existing_violations", "tolerate") == "tolerate"
    faults = {**limits, **toml.get("faults", {} if "limits" in toml else {"vm_min_pu": 0.9, "vm_max_pu": 1.1})}
    switching = {"mode": "static", "branches": default, **toml.get("switching", {})}
    load_buses = {int(bus): math.inf for bus in sorted(net.load.bus[net.load.in_service]) if bus in network.node_of_bus}
    sites = table(toml.get("pv", {}).get("sites", load_buses))
    return Study(
        name=Path(source).stem if is_toml else "network",
        network=network,
        horizon=horizon,
        limits=Limits(**limits),
        tolerate_existing=tolerate,
        sites=tuple(Site(int(row.bus), float(row.max_mw)) for row in sites.itertuples()),
        power_factor=toml.get("pv", {}).get("power_factor", 1.0),
        switching=Switching(**{**switching, "branches": named(switching["branches"])}),
        faults=Faults(
            named(faults.get("branches", "lines")), Limits(*(faults[k] for k in limits)), faults.get("pv_share", 1.0)
        ),
        batteries=tuple(Battery(**unit) for unit in toml.get("storage", [])),
        fleet=Fleet(tuple(stay.bus for stay in stays), tuple(stays)),
    )
