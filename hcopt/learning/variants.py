"""Other questions about a user's network, so that a fine-tuned model learns the network and not one answer."""

from dataclasses import replace

import numpy as np

from hcopt.study import Site, Study

_KEPT_SITES = 0.7


def vary(study: Study, rng: np.random.Generator) -> Study:
    """The study with some of its sites moved to other buses with a load, and with other caps and demand."""
    network, horizon = study.network, study.horizon
    taken = {network.node_of_bus[site.bus] for site in study.sites} | {source.node for source in network.sources}
    free = [node for node in rng.permutation(np.unique(network.injections.node)).tolist() if node not in taken]
    sites = []
    for site in study.sites:
        if rng.random() < _KEPT_SITES:
            sites.append(Site(site.bus, site.max_mw * rng.uniform(0.6, 1.5)))
        elif free:
            sites.append(Site(network.node_buses[free.pop()][0], site.max_mw))
    demand = replace(horizon, factors=horizon.factors * rng.uniform(0.7, 1.1))
    return replace(study, sites=tuple(sites) or study.sites, horizon=demand, origin=None)
