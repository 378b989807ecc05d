"""Random medium-voltage networks: substations, feeders with laterals, and ties between them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hcopt.numerics.arrays import Complexes, Floats, Ints
from hcopt.study import Branch, Injections, Network, Section, Source

Ties = list[tuple[int, int]]


@dataclass(frozen=True)
class Layout:
    """Nodes from 1: the busbars, then each feeder's. A node comes after its parent, and a busbar's is 0."""

    parent: Ints
    feeder: Ints  # -1 for the root and the busbars
    depth: Ints

    def below(self, values: np.ndarray) -> np.ndarray:
        summed = values.copy()
        for node in range(len(summed) - 1, 0, -1):
            summed[self.parent[node]] += summed[node]
        return summed

    def along(self, values: Floats) -> Floats:
        summed = values.copy()
        for node in range(1, len(summed)):
            summed[node] += summed[self.parent[node]]
        return summed


def generate_network(rng: np.random.Generator, buses: int) -> tuple[Network, float]:
    """A network of about this many buses, and the MW of PV that one of its feeders can roughly take."""
    feeders = int(np.clip(round(buses / np.exp(rng.uniform(np.log(8), np.log(50)))), 1, 20))
    layout = lay_out(rng, buses, feeders, min(feeders, int(rng.choice([1, 1, 2, 2, 3]))))

    def ties() -> Ties:
        wanted = max(feeders * rng.uniform(0.6, 1.5), len(layout.parent) * rng.uniform(0.02, 0.13))
        return draw_ties(rng, layout, int(np.clip(wanted, 3, 50)))

    return equip(rng, layout, draw_loads(rng, layout), ties)


def draw_loads(rng: np.random.Generator, layout: Layout) -> Complexes:
    """By node, in any unit."""
    count, on_feeder = len(layout.parent), layout.feeder >= 0
    load = on_feeder * (rng.random(count) < rng.uniform(0.6, 1.1)) * rng.lognormal(0, rng.uniform(0.3, 1.3), count)
    load[-3:] += 0.1
    return load * (1 + 1j * rng.uniform(0.1, 0.7) * rng.uniform(0.6, 1.2, count))


def equip(rng: np.random.Generator, layout: Layout, load: Complexes, ties: Callable[[], Ties]) -> tuple[Network, float]:
    """As `generate_network`: conductors and transformers to suit the loads, which are scaled to MVA."""
    count, on_feeder = len(layout.parent), layout.feeder >= 0
    trunk_mva = rng.uniform(3, 14)
    load = load * (trunk_mva * rng.uniform(0.2, 0.8) / np.abs(layout.below(load)[on_feeder]).max())
    flow = layout.below(load)

    cable = rng.random(count) < rng.choice([0.0, 0.5, 1.0])
    tapered = np.clip(np.abs(flow) / np.abs(flow[on_feeder]).max() * 2, rng.uniform(0.3, 1.0), 1.0)
    size = tapered * rng.choice([1.0, 1.0, 0.8, 1.25], count) ** rng.integers(2)
    length = on_feeder * rng.lognormal(0, rng.uniform(0.3, 1.0), count) * rng.lognormal(0, 0.4, count)[layout.feeder]
    impedance = length * (1 / size + 1j * np.where(cable, 0.6, 1.3) * rng.uniform(0.6, 1.4))
    # A small drop at peak load makes a network that current binds; a large one, one that voltage binds.
    impedance *= np.exp(rng.uniform(np.log(0.008), np.log(0.1))) / layout.along((impedance.conj() * flow).real).max()
    rating = trunk_mva * size * (1.0 if rng.random() < 0.85 else 100.0)
    charging = 0.5j * cable * length * rng.uniform(0, 0.1) * load.real.sum() / length.sum()

    switched = rng.random(count) < rng.choice([1.0, 1.0, 1.0, 0.5])
    branches = [
        _line(node, (layout.parent[node], node), impedance[node], charging[node], rating[node], True, switched[node])
        for node in np.flatnonzero(on_feeder).tolist()
    ]
    for number, ends in enumerate(ties()):
        like = rng.choice(np.flatnonzero(on_feeder))
        tie_impedance = impedance[like] * rng.uniform(0.5, 3)
        branches.append(_line(count + number, ends, tie_impedance, 0j, rating[like], False, True))
    sources, transformers = _supply(rng, layout, flow, trunk_mva)
    nodes = count + len(sources) * bool(transformers)
    network = Network(
        node_buses=((), *((node,) for node in range(1, nodes))),
        shunt_pu=np.zeros(nodes, np.complex128),
        sources=sources,
        branches=(*branches, *transformers),
        injections=_injections(rng, load.astype(complex)),
        unfed_buses=(),
        net=None,
    )
    return network, min(trunk_mva, 0.08 / np.median(layout.along(impedance.real)[on_feeder]))


def lay_out(rng: np.random.Generator, buses: int, feeders: int, busbars: int) -> Layout:
    parent, feeder, depth = [0] * (1 + busbars), [-1] * (1 + busbars), [0] * (1 + busbars)
    branching = rng.uniform(0.03, 0.4)
    for number, size in enumerate(3 + rng.multinomial(buses - busbars - 3 * feeders, rng.dirichlet([4.0] * feeders))):
        head = len(parent)
        for node in range(head, head + size):
            above = int(rng.integers(head, node)) if node > head and rng.random() < branching else node - 1
            parent.append(1 + number * busbars // feeders if node == head else above)
            feeder.append(number)
            depth.append(depth[parent[node]] + 1)
    return Layout(np.array(parent), np.array(feeder), np.array(depth))


def draw_ties(rng: np.random.Generator, layout: Layout, wanted: int) -> Ties:
    """Mostly from far out on one feeder to far out on one nearby."""
    count, feeders = len(layout.parent), layout.feeder.max() + 1
    is_leaf = ~np.isin(np.arange(count), layout.parent)
    weight = layout.depth ** rng.uniform(0.5, 3) * np.where(is_leaf, rng.uniform(1, 10), 1.0)
    within, found = rng.uniform(0.05, 0.4), set[tuple[int, int]]()
    while len(found) < wanted:
        one = len(found) % feeders if rng.random() < 0.7 else rng.integers(feeders)
        other = one if rng.random() < within else (one + rng.geometric(0.6)) % feeders
        chances = (weight * (layout.feeder == feeder) for feeder in (one, other))
        first, second = sorted(int(rng.choice(count, p=chance / chance.sum())) for chance in chances)
        if first not in (second, layout.parent[second]):
            found.add((first, second))
    return sorted(found)


def _line(
    number: int, ends: tuple[int, int], impedance: complex, shunt: complex, rating: float, closed: bool, switched: bool
) -> Branch:
    section = Section(int(ends[0]), int(ends[1]), impedance, shunt, shunt, 1.0, rating, rating)
    return Branch(f"line {number}", (section,), closed, bool(switched))


def _supply(
    rng: np.random.Generator, layout: Layout, flow: Complexes, trunk_mva: float
) -> tuple[tuple[Source, ...], list[Branch]]:
    """A source at each busbar, or behind one or two transformers."""
    busbars = np.flatnonzero(layout.feeder < 0)[1:].tolist()
    vm_pu = rng.choice([1.0, rng.uniform(1.0, 1.03)]) + rng.uniform(0, 0.005, len(busbars))
    if rng.random() < 0.5:
        return tuple(Source(node, vm) for node, vm in zip(busbars, vm_pu, strict=True)), []
    sources, transformers = list[Source](), list[Branch]()
    for node, vm in zip(busbars, vm_pu, strict=True):
        sources.append(Source(len(layout.parent) + len(sources), vm))
        units = int(rng.integers(1, 3))
        rating = max(abs(flow[node]), trunk_mva / 2) * rng.uniform(1.3, 5) / units**0.5
        impedance = (0.004 + 1j * rng.uniform(0.08, 0.16)) / rating
        section = Section(sources[-1].node, node, impedance, 0j, 0j, 1.0, rating, rating)
        transformers += [Branch(f"trafo {2 * node + unit}", (section,), True, False) for unit in range(units)]
    return tuple(sources), transformers


def _injections(rng: np.random.Generator, load: Complexes) -> Injections:
    loaded = np.flatnonzero(load)
    generating = loaded[rng.random(len(loaded)) < rng.choice([0.0, 0.05, 0.6])]
    output = rng.lognormal(0, 0.8, len(generating))
    output *= rng.uniform(0.05, 0.8) * load.real.sum() / max(output.sum(), 3.0)
    names = [f"load {node}" for node in loaded] + [f"sgen {node}" for node in generating]
    return Injections(tuple(names), np.concatenate([loaded, generating]), np.concatenate([load[loaded], -output]))
