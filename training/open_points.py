"""Generated networks whose open points are where a utility would put them: where the losses are about least."""

import numpy as np

from hcopt.numerics.arrays import Complexes, Floats, Ints
from hcopt.study import Network
from training.feeders import Layout, Ties, draw_loads, draw_ties, equip, lay_out

_DRIFT = 0.4  # of each load's logarithm, since the open points were chosen


def generate_utility_network(rng: np.random.Generator, buses: int) -> tuple[Network, float]:
    """With 5 to 60 ties and up to four substations. Also the MW of PV that one of its feeders can roughly take."""
    feeders = int(np.clip(round(buses / np.exp(rng.uniform(np.log(10), np.log(60)))), 3, 24))
    layout = lay_out(rng, buses, feeders, min(feeders, int(rng.choice([1, 1, 2, 2, 3, 4]))))
    ties = draw_ties(rng, layout, int(np.clip(feeders * np.exp(rng.uniform(np.log(0.6), np.log(4))), 5, 60)))
    load = draw_loads(rng, layout)
    parent, ties = _least_losses(layout.parent, ties, np.abs(load) * rng.lognormal(0, _DRIFT, len(load)))
    layout, load, ties = _renumbered(parent, load, ties)
    return equip(rng, layout, load, lambda: ties)


def _least_losses(start: Ints, ties: Ties, load: Floats) -> tuple[list[int], Ties]:
    """Branch exchange, with every line taken to have the same resistance. A feeder keeps its first line."""
    parent, ties, has_moved = start.tolist(), list(ties), True
    flow = Layout(start, start, start).below(load).tolist()
    while has_moved:
        has_moved = False
        for number in range(len(ties)):
            for inner, outer in (ties[number], ties[number][::-1]):
                losing, gaining = _path(parent, inner), _path(parent, outer)
                if inner in gaining or parent[parent[parent[inner]]] == 0:
                    continue
                shared, moved = set(losing) & set(gaining), flow[inner]
                change = sum(moved - 2 * flow[node] for node in losing if node not in shared) + moved
                change += sum(moved + 2 * flow[node] for node in gaining if node not in shared)
                if moved * change < -1e-9:
                    for path, sign in ((losing[1:], -1), (gaining, 1)):
                        for node in path:
                            flow[node] += sign * moved
                    ties[number], parent[inner], has_moved = (parent[inner], inner), outer, True
                    break
    return parent, ties


def _path(parent: list[int], node: int) -> list[int]:
    """Up to the head of its feeder."""
    path = [node]
    while parent[parent[path[-1]]] != 0:
        path.append(parent[path[-1]])
    return path


def _renumbered(parent: list[int], load: Complexes, ties: Ties) -> tuple[Layout, Complexes, Ties]:
    paths = [_path(parent, node) if parent[node] else [] for node in range(len(parent))]
    depth = np.array([len(path) for path in paths])
    feeder = np.unique([path[-1] if path else 0 for path in paths], return_inverse=True)[1] - 1
    order = np.lexsort((depth, feeder))
    number = np.argsort(order)
    layout = Layout(number[np.array(parent)[order]], feeder[order], depth[order])
    return layout, load[order], [(int(number[one]), int(number[other])) for one, other in ties]
