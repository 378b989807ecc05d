"""Seeded studies to learn from: generated networks, and the 33-bus feeder with drawn sites and limits."""

import functools

import numpy as np

from hcopt import load_study
from hcopt.study import Faults, Limits, Network, Site, Study, Switching
from training.feeders import generate_network
from training.studies import SPLITS, draw_horizon

_FEEDER_33_EVERY = 25  # of the training studies; no validation study has it
_SMALL = 80  # nodes; beyond, strict limits or a site at every bus make one label cost as much as hundreds


def make_study(split: str, number: int, seed: int = 0) -> Study:
    rng = np.random.default_rng([seed, SPLITS.index(split), number])
    if split == "training" and number % _FEEDER_33_EVERY == 0:
        network, feeder_mw = _feeder_33(), 4.0
    else:
        # Labels cost more the larger the network, so training has more of the small ones.
        network, feeder_mw = generate_network(
            rng, int(20 * 30 ** (rng.random() ** (2.2 if split == "training" else 1)))
        )
    tolerate = rng.random() < 0.85 or network.node_count > _SMALL
    limits = Limits(rng.choice([0.9, 0.95, 0.95, 0.965]) if tolerate else 0.9, rng.uniform(1.04, 1.07), 100.0)
    after_fault = Limits(
        rng.choice([0.9, 0.9, 0.85]), rng.choice([limits.vm_max_pu, 1.08, 1.1]), rng.choice([100.0, 100.0, 120.0])
    )
    lines = [branch for branch in network.branches if branch.kind == "line"]
    faulting = ((), lines, network.branches)[rng.choice(3, p=[0.15, 0.7, 0.15])]
    sites = _sites(rng, network, feeder_mw)
    return Study(
        name=f"{split}-{number}",
        network=network,
        horizon=draw_horizon(rng, network, 0.8),
        limits=limits,
        tolerate_existing=tolerate,
        sites=sites,
        power_factor=1.0 if rng.random() < 0.8 or len(sites) > 16 else 0.95,
        switching=Switching(
            "dynamic" if rng.random() < 0.08 else "static",
            frozenset(line.name for line in lines if line.has_switch or network is _feeder_33()),
            max_changes=int(rng.choice([4, 8, 12])) if rng.random() < 0.15 else None,
        ),
        faults=Faults(frozenset(branch.name for branch in faulting), after_fault, rng.choice([1.0] * 10 + [0.5, 0.0])),
    )


@functools.cache
def _feeder_33() -> Network:
    return load_study("example:ieee33-noon").network


def _sites(rng: np.random.Generator, network: Network, feeder_mw: float) -> tuple[Site, ...]:
    nodes = np.unique(network.injections.node)
    everywhere = rng.random() < 0.2 and network.node_count <= _SMALL
    count = len(nodes) if everywhere else int(np.clip(len(nodes) * rng.uniform(0.04, 0.3), 3, 30))
    caps_mw = feeder_mw * np.exp(rng.uniform(np.log(0.3), np.log(2.5))) * rng.uniform(rng.choice([0.4, 1.0]), 1, count)
    if rng.random() < (0.7 if everywhere else 0.1):
        caps_mw[:] = np.inf
    chosen = np.sort(rng.choice(nodes, count, replace=False))
    return tuple(Site(network.node_buses[node][0], float(cap)) for node, cap in zip(chosen, caps_mw, strict=True))
