"""Draws in batches, on threads. The first batch sets the order of the cases, and no other affects another."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from hcopt.flow.lanes import WIDTH
from hcopt.numerics.arrays import Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.screening.sampling.growth import Deployment
from hcopt.screening.sampling.lowering import fresh_draws, lower_scales
from hcopt.screening.sampling.weights import draw_weights, scale_at_caps, sizes_mw
from hcopt.screening.swings import sunny_chunks, telling_periods
from hcopt.states import CompiledStudy, Operation
from hcopt.states.evaluation import make_space
from hcopt.states.sieve import empty_sieve

_FIRST_DRAWS, _MOST_DRAWS = 16, 256  # of a batch
_NODES_SOLVED_A_BATCH = 2e9
_PROGRESS_EVERY_S = 0.2


class Drawn(NamedTuple):
    """Arrays have a first axis of draws."""

    pv_mw: Floats  # (draws, sites): infinite where nothing limits it
    period: Ints  # of the case that ends it; -1 if none does
    fault: Ints
    limit: Ints  # -1 where the power flow loses its solution


def draw_capacities(
    system: CompiledStudy,
    switching: Operation,
    count: int,
    seed: int,
    clock: Clock,
    threads: int,
    progress: Callable[[int, int], None],
) -> Drawn:
    """In the topologies of `switching`, which must hold with no new PV. If the clock stops it, the first draws."""
    caps_mw = np.array([site.max_mw for site in system.study.sites], float)
    weights = draw_weights(caps_mw, count, seed)
    # In a random order few cases are worse than all before them, and only those need a search.
    rng = np.random.default_rng(0)
    periods = telling_periods(system, rng, system.study.horizon.pv, switching.slot)
    faults = rng.permutation(len(system.grid.faults))
    first = _lower(system, switching, caps_mw, weights[:_FIRST_DRAWS], periods, faults, clock)
    if first is None:
        raise KeyboardInterrupt
    periods, faults = _most_often_first(periods, first.period), _most_often_first(faults, first.fault)
    nodes_solved = max(len(periods), 1) * system.cases_per_period * system.grid.graph.node_count
    size = WIDTH * int(np.clip(_NODES_SOLVED_A_BATCH / nodes_solved / WIDTH, 2, _MOST_DRAWS // WIDTH))
    with ThreadPoolExecutor(threads) as pool:
        batches = [
            pool.submit(_lower, system, switching, caps_mw, weights[start : start + size], periods, faults, clock)
            for start in range(_FIRST_DRAWS, count, size)
        ]
        found = [first]
        for batch in batches:
            while not wait([batch], _PROGRESS_EVERY_S).done:
                progress(sum(len(each.period) for each in found), count)
            if (drawn := batch.result()) is None:
                break
            found.append(drawn)
            progress(sum(len(each.period) for each in found), count)
    return Drawn(*map(np.concatenate, zip(*found, strict=True)))


def _lower(
    system: CompiledStudy,
    switching: Operation,
    caps_mw: Floats,
    weights: Floats,
    periods: Ints,
    faults: Ints,
    clock: Clock,
) -> Drawn | None:
    """None if it was stopped."""
    nodes, each = system.grid.graph.node_count, system.cases_per_period
    draws, sieve = fresh_draws(weights, scale_at_caps(caps_mw, weights), clock.stop), empty_sieve(nodes)
    sites = Deployment(system.site_nodes, caps_mw, np.zeros(1), np.zeros(len(caps_mw)), *np.zeros((2, nodes)))
    for sunny in sunny_chunks(system, periods):
        if clock.expired:
            return None
        used, slot = np.unique(switching.slot[sunny.period], return_inverse=True)
        order = each * np.arange(len(slot))[:, None] + np.append(0, 1 + faults)
        space = make_space(sunny.cases, switching.topologies[used], slot)
        lower_scales(sunny, space, sites, sieve, draws, order.ravel())
    return (
        None
        if clock.expired
        else Drawn(sizes_mw(caps_mw, weights, draws.scale), draws.period, draws.fault, draws.limit)
    )


def _most_often_first(values: Ints, ending: Ints) -> Ints:
    return values[np.argsort(-(values[:, None] == ending).sum(axis=1), kind="stable")]
