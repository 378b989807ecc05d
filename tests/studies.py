"""Seeded studies on random networks, and small ones that can be worked out by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
from hypothesis import strategies as st
from networks import random_net

import hcopt

SEEDS = st.integers(0, 2**31)


def random_settings(net, seed, periods=2, mode=None, flexible=False):
    rng = np.random.default_rng([seed, 1])
    network = hcopt.load_study(net).network
    sources = {source.node for source in network.sources}
    buses = sorted(bus for bus, node in network.node_of_bus.items() if node not in sources and net.bus.vn_kv[bus] == 20)
    sites = rng.choice(buses, min(len(buses), rng.integers(1, 4)), replace=False)
    step = 24 / periods
    pv = np.roll(np.maximum(np.cos(2 * np.pi * np.arange(periods) / periods), 0), periods // 2).round(3)
    settings = {
        "limits": {
            "vm_min_pu": float(rng.choice([0.9, 0.97])),
            "vm_max_pu": 1.06,
            "loading_percent": float(rng.choice([40, 100])),
        },
        "profiles": {
            "periods": [
                {"time": clock(t * step), "load": float(rng.uniform(0.3, 1.3) - 0.2 * pv[t]), "pv": float(pv[t])}
                for t in range(periods)
            ]
        },
        "pv": {
            "sites": {int(bus): float(rng.choice([4, 30])) for bus in sites},
            "power_factor": float(rng.choice([1, 0.95])),
        },
        "switching": {
            "mode": mode or str(rng.choice(["fixed", "static"])),
            "branches": str(rng.choice(["all", "switched"])),
        },
        "faults": {
            "branches": str(rng.choice(["all", "all", "lines", "none"])),
            "vm_min_pu": 0.9,
            "vm_max_pu": float(rng.choice([1.05, 1.1])),
            "pv_share": float(rng.choice([1, 1, 0.6, 0])),
        },
    }
    if rng.random() < 0.3:
        settings["switching"]["max_changes"] = 2
    if mode == "dynamic":
        settings["switching"] |= {"max_operations": int(rng.choice([4, 8])), "max_operations_per_switch": 2}
    if flexible:
        settings["storage"] = [
            {
                "bus": int(bus),
                "power_mw": 0.5,
                "rating_mva": 0.6,
                "energy_mwh": float(rng.uniform(0.5, 5)),
                "soc_min": 0.1,
            }
            for bus in rng.choice(buses, 2)
        ]
        arrival, hours = rng.integers(0, 96, 6) / 4, rng.integers(4, 60, 6) / 4
        energy_kwh = (300 * hours * rng.uniform(0.1, 0.9, 6)).round(1)
        settings["ev"] = {
            "sessions": sessions(rng.choice(sites, 6), arrival, arrival + hours, energy_kwh, 300.0, 1.1 * energy_kwh)
        }
    return settings


def random_study(seed, buses=6, ties=2, without=(), features=None, **options):
    net = random_net(seed, buses, ties, features, without)
    return hcopt.load_study(net, random_settings(net, seed, **options))


def clock(hours):
    minutes = round(60 * hours) % 1440
    return f"{minutes // 60:02}:{minutes % 60:02}"


def sessions(bus, arrival, departure, energy_kwh, max_kw, max_energy_kwh=None):
    return pd.DataFrame(
        {
            "bus": bus,
            "arrival": [clock(hours) for hours in arrival],
            "departure": [clock(hours) for hours in departure],
            "energy_kwh": energy_kwh,
            "max_kw": max_kw,
            "max_energy_kwh": energy_kwh if max_energy_kwh is None else max_energy_kwh,
        }
    )


def lossless_net(lines, loads=None, ties=()):
    """Bus 0 is the source. `lines` and `ties` are (from, to, MVA), so short that their ratings alone count."""
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 1 + max(max(a, b) for a, b, _ in lines), 20.0)
    pp.create_ext_grid(net, 0)
    for position, (a, b, mva) in enumerate([*lines, *ties]):
        pp.create_line_from_parameters(
            net, a, b, 1.0, 1e-3, 1e-3, 0.0, mva / 20 / 3**0.5, in_service=position < len(lines)
        )
    for bus, mw in (loads or {}).items():
        pp.create_load(net, bus, mw)
    return net


def hand_study(net, pv, sites, load=1.0, **sections):
    """One day in `len(pv)` periods; no faults and no switching unless `sections` says so."""
    rows = pd.DataFrame({"time": [clock(24 * t / len(pv)) for t in range(len(pv))], "load": load, "pv": pv})
    base = {
        "limits": {"existing_violations": "refuse"},
        "profiles": {"file": rows.assign(**sections.pop("columns", {}))},
        "pv": {"sites": sites},
        "switching": {"mode": "fixed", "branches": "lines"},
        "faults": {"branches": "none"},
    }
    return hcopt.load_study(net, base | sections)


def assert_holds(study, plan):
    verdict = hcopt.verify(study, plan)
    assert verdict.holds, verdict.broken
