"""Seeded networks in which some line ends have no switch, so that a fault takes out a bus or several."""

import numpy as np
import pandapower as pp
from networks import FEATURES, random_net
from studies import random_settings

import hcopt
from hcopt.study.outages import find_outages


def add_breakers(net, rng, as_couplers, chance=0.7):
    """At some ends of the closed lines and transformers. A coupler gets a bus of its own, the branch's bay."""
    for kind, ends in (("line", ("from_bus", "to_bus")), ("trafo", ("hv_bus", "lv_bus"))):
        own = net.switch[net.switch.et == kind[0]]
        for index in net[kind].index[net[kind].in_service].difference(own.element):
            for end in ends:
                bus = int(net[kind].at[index, end])
                if rng.random() > chance or not net.bus.in_service[bus]:
                    continue
                if rng.random() < as_couplers:
                    net[kind].at[index, end] = bay = pp.create_bus(net, net.bus.vn_kv[bus])
                    pp.create_switch(net, bus, bay, "b", name=f"Q{len(net.switch)}")
                else:
                    pp.create_switch(net, bus, index, kind[0], name=f"Q{len(net.switch)}")


def sectioned_study(seed, periods=1, mode="static", **others):
    """An even seed has line switches alone, and an odd one couplers too. Draws that hcopt refuses are passed over."""
    for draw in range(100 * seed, 100 * seed + 100):
        rng = np.random.default_rng([draw, 3])
        features = {"charging", "line_switches", *(feature for feature in FEATURES if rng.random() < 0.25)}
        net = random_net(draw, rng.integers(8, 13), rng.integers(2, 5), features, reach=rng.integers(1, 4))
        settings = random_settings(net, draw, periods=periods, mode=mode)
        settings["pv"]["sites"] |= random_settings(net, draw + 1)["pv"]["sites"]
        is_breaker = (net.switch.et == "l") & net.switch.closed
        net.switch = net.switch[~is_breaker | (rng.random(len(net.switch)) < 0.2)]
        add_breakers(net, rng, 0.4 * (seed % 2))
        settings["faults"] |= {"isolation": "switches", "branches": str(rng.choice(["all", "lines"]))}
        if rng.random() < 0.3:
            net.sgen["p_mw"] *= 5
            settings["limits"] |= {"loading_percent": 25.0, "vm_min_pu": 0.995}
        study = hcopt.load_study(net, settings | {key: settings.get(key, {}) | value for key, value in others.items()})
        if not any(outage.torn_nodes for outage in find_outages(study).values()):
            return study
    raise AssertionError("every draw has a torn node")
