"""Seeded small studies with every feature, and the best plan that the screen finds for each."""

import functools

import numpy as np
import pandas as pd
from hypothesis import Phase, settings
from networks import random_net

from hcopt.certification.bounds import Bounds
from hcopt.errors import NoPlanError
from hcopt.ranker import load_ranker
from hcopt.readers import read_study
from hcopt.runtime.clock import Clock
from hcopt.screening import MaxEvaluations, find_plan
from hcopt.states import CompiledStudy

RULES = (
    "fixed",
    "dynamic",
    "some_switch",
    "max_changes",
    "battery",
    "vehicles",
    "power_factor",
    "pv_share",
    "overloaded",  # as built, so that violations are tolerated
    "strict_faults",  # tighter limits after a fault than before
    "uncapped",
)


def seeded(examples):
    """A smaller seed is no simpler a network, so there is nothing to shrink."""
    return settings(derandomize=True, deadline=None, max_examples=examples, database=None, phases=[Phase.generate])


def random_study(seed, rules=None, features=None):
    """`rules` names those of `RULES` to have, and `features` those of the network; None lets the seed choose."""
    rng = np.random.default_rng([seed, 1])
    by_seed = {rule for rule in RULES if rng.random() < 0.3}
    rules = by_seed if rules is None else set(rules)
    net = random_net(seed, buses=6, ties=2, features=features)
    sources = {*net.ext_grid.bus, *net.gen.bus}
    buses = rng.permutation([bus for bus in net.bus.index if int(net.bus.name[bus][4:]) < 6 and bus not in sources])
    coupled = {*net.switch.bus[net.switch.et == "b"], *net.switch.element[net.switch.et == "b"]}
    uncapped = "uncapped" in rules and not coupled & sources
    hours = 3 if rules & {"dynamic", "battery", "vehicles"} else 1
    profiles = {"time": ["11:00", "12:00", "13:00"], "load": [0.3, 0.9, 1.0], "pv": [1.0, 0.95, 0.2]}
    pairs = {
        line.Index: (min(line.from_bus, line.to_bus), max(line.from_bus, line.to_bus)) for line in net.line.itertuples()
    }
    switched = {pair for pair in pairs.values() if "some_switch" not in rules or rng.random() < 0.6}
    branches = [f"line {line}" for line, pair in pairs.items() if pair in switched]
    branches += [f"switch {at}" for at in net.switch.index[(net.switch.et == "b") & ~net.switch.closed]]
    keys = {
        "limits": {"vm_min_pu": 0.95, "vm_max_pu": 1.05, "loading_percent": 100},
        "profiles": {"file": pd.DataFrame(profiles)[:hours]},
        "pv": {"sites": {int(bus): np.inf if uncapped else rng.uniform(3, 12) for bus in buses[:3]}},
        "switching": {"mode": "static", "branches": branches},
        "faults": {"branches": "all", "vm_min_pu": 0.9, "vm_max_pu": 1.07},
    }
    if "dynamic" in rules:
        keys["switching"] |= {"mode": "dynamic", "max_operations": int(rng.choice([2, 4, 8]))}
    elif "fixed" in rules:
        keys["switching"]["mode"] = "fixed"
    if "max_changes" in rules and keys["switching"]["mode"] != "fixed":
        keys["switching"]["max_changes"] = 2
    if "power_factor" in rules:
        keys["pv"]["power_factor"] = 0.95
    if "pv_share" in rules:
        keys["faults"]["pv_share"] = float(rng.choice([0.0, 0.7]))
    if "strict_faults" in rules:
        keys["faults"]["vm_max_pu"] = 1.04
    if "overloaded" in rules:
        keys["limits"] |= {"loading_percent": 12, "vm_min_pu": 0.995}
    if "battery" in rules:
        sizes = {"power_mw": 0.5, "rating_mva": 0.6, "energy_mwh": 1.0, "soc_min": 0.1, "soc_max": 0.9}
        efficiencies = {"charge_efficiency": 0.9, "discharge_efficiency": 0.95}
        keys["storage"] = [{"bus": int(rng.choice(buses)), "soc_start": 0.5, **sizes, **efficiencies}]
    if "vehicles" in rules:
        stays = {"arrival": ["11:00", "11:30"], "departure": ["14:00", "13:00"], "energy_kwh": [300.0, 150.0]}
        keys["ev"] = {"sessions": pd.DataFrame({"bus": int(rng.choice(buses)), "max_kw": 250.0, **stays})}
    return read_study(net, keys)


@functools.cache
def solved(seed, rules=None, features=None):
    """The system and its best plan, or None if it has none. The screen tries every tree of so small a network."""
    system = CompiledStudy(random_study(seed, rules, features))
    return system, best_plan(system)


def best_plan(system):
    try:
        return find_plan(system, Clock(), load_ranker("heuristic", None), MaxEvaluations(120), threads=1).operation
    except NoPlanError:
        return None


class CountingBounds(Bounds):
    """Stops the proof after some bounds have been entered, or at one of `enough_mw`, whatever the machine's speed."""

    def __init__(self, best, gap=0.0, entries=400, enough_mw=-np.inf):
        super().__init__(best, gap, Clock(), lambda *_: None)
        self.entries, self.enough_mw = entries, enough_mw

    def prove(self, bound_mw, source):
        super().prove(bound_mw, source)
        self.entries -= 1
        if self.entries <= 0 or self.bound_mw <= self.enough_mw:
            self.clock.interrupt()
