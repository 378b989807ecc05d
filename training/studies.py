"""Seeded studies to learn whole topologies from. Each has a generated network of its own."""

from dataclasses import replace

import numpy as np

from hcopt.study import Faults, Horizon, Limits, Network, Site, Study, Switching, TapChanger
from hcopt.study.regulation import TapWinding
from hcopt.study.switchgear import Switchgear
from training.open_points import generate_utility_network

SPLITS = ("training", "validation")
"""Each has its own stream of seeds, so no network is in both."""

_TAP_STEP_PU, _TAP_STEPS = 0.0125, 9


def make_study(split: str, number: int, seed: int = 0) -> Study:
    rng = np.random.default_rng([seed, SPLITS.index(split), number, 2])
    # Labels cost more the larger the network, so there are more of the small ones.
    network, feeder_mw = generate_utility_network(rng, int(100 * 20 ** (rng.random() ** 3)))
    lines = [branch for branch in network.branches if branch.kind == "line"]
    switchable = frozenset(line.name for line in lines if line.has_switch)
    has_sections = len(switchable) < len(lines) and rng.random() < 0.5
    limits = Limits(rng.choice([0.9, 0.95, 0.95, 0.965]), rng.uniform(1.045, 1.065), 100.0)
    after_fault = Limits(
        0.9, rng.choice([limits.vm_max_pu, rng.uniform(1.065, 1.1), 1.1]), rng.choice([100.0, 100.0, 100.0, 120.0])
    )
    faulting = ((), lines, lines if has_sections else network.branches)[rng.choice(3, p=[0.06, 0.84, 0.1])]
    return Study(
        name=f"{split}-{number}",
        network=_with_switchgear(network) if has_sections else network,
        horizon=draw_horizon(rng, network, 0.92),
        limits=limits,
        tolerate_existing=True,
        sites=_sites(rng, network, feeder_mw),
        power_factor=1.0,
        switching=Switching("static", switchable, int(rng.choice([4, 8, 12])) if rng.random() < 0.2 else None),
        faults=Faults(
            frozenset(branch.name for branch in faulting),
            after_fault,
            rng.choice([1.0] * 18 + [0.5, 0.0]),
            "switches" if has_sections else "branch",
        ),
        tap_changers=_tap_changers(rng, network) if rng.random() < 0.35 else (),
    )


def draw_horizon(rng: np.random.Generator, network: Network, with_peak: float) -> Horizon:
    """A sunny hour, and by this chance a peak hour. The factors' columns are for loads and existing generators."""
    sun, count = rng.uniform(0.8, 1.0), 2 if rng.random() < with_peak else 1
    return Horizon(
        labels=("12:00", "18:00")[:count],
        step_hours=6.0 if count == 2 else 1.0,
        day=np.zeros(count, np.int64),
        clock_hours=np.array([12.0, 18.0])[:count],
        pv=np.array([sun, 0.0])[:count],
        factors=np.array([[rng.uniform(0.1, 0.6), sun], [rng.uniform(0.6, 1.0), 0.0]])[:count],
        injection_column=(network.injections.demand_mva.real < 0).astype(np.int64),
    )


def _sites(rng: np.random.Generator, network: Network, feeder_mw: float) -> tuple[Site, ...]:
    """One at every load bus, or some whose caps add up to a few times what the feeders can take."""
    nodes = np.unique(network.injections.node)
    if rng.random() < 0.12:
        return tuple(Site(network.node_buses[node][0], np.inf) for node in nodes)
    busbars = {branch.sections[0].to_node for branch in network.branches if branch.kind == "trafo"}
    busbars |= {source.node for source in network.sources}
    feeders = sum(
        each.closed and each.kind == "line" and each.sections[0].from_node in busbars for each in network.branches
    )
    count = int(min(np.clip(feeders * rng.uniform(1.2, 4.5), 6, 45), len(nodes)))
    caps_mw = feeder_mw * np.exp(rng.uniform(np.log(0.25), np.log(1.5))) * rng.uniform(rng.choice([0.4, 1.0]), 1, count)
    chosen = np.sort(rng.choice(nodes, count, replace=False))
    return tuple(Site(network.node_buses[node][0], float(cap)) for node, cap in zip(chosen, caps_mw, strict=True))


def _tap_changers(rng: np.random.Generator, network: Network) -> tuple[TapChanger, ...]:
    windings: dict[int, list[TapWinding]] = {}
    for branch in network.branches:
        if branch.kind == "trafo":
            winding = TapWinding(branch.name, branch.sections[0], False, 0.0, _TAP_STEP_PU)
            windings.setdefault(branch.sections[0].to_node, []).append(winding)
    vm_pu, band_pu = rng.uniform(1.0, 1.025), rng.choice([0.0, 0.008])
    return tuple(
        TapChanger(tuple(own), node, vm_pu, band_pu, -_TAP_STEPS, _TAP_STEPS, 0.0) for node, own in windings.items()
    )


def _with_switchgear(network: Network) -> Network:
    """A line that can switch parts sections at both its ends, and the others join them."""
    buses = tuple((each.sections[0].from_node, each.sections[0].to_node) for each in network.branches)
    sources = frozenset(source.node for source in network.sources)
    gear = Switchgear((), buses, sources, sources.union(network.injections.node.tolist()))
    return replace(
        network, switchgear=gear, branches=tuple(replace(each, has_switch=False) for each in network.branches)
    )
