"""Switching through the day: its limits, and when to go from one critical period's topology to the next's."""

import numpy as np

from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.study import Horizon, Switching
from hcopt.trees import Graph


def slots_of(switching: Switching, horizon: Horizon, periods: Ints) -> Ints:
    """A slot for each time of day among the periods, in the day's order; a single slot unless switching is dynamic."""
    if switching.mode != "dynamic":
        return np.zeros(len(periods), np.int64)
    return np.unique(horizon.clock_hours[periods], return_inverse=True)[1]


def operations(topologies: Bools) -> Ints:
    """How often each edge is switched in a day that goes round `topologies` (..., slots, edges) (41, 48)."""
    return (topologies != np.roll(topologies, 1, axis=-2)).sum(axis=-2)


def within_limits(switching: Switching, graph: Graph, topologies: Bools, by_edge: Ints | None = None) -> Bools:
    """Whether `topologies` (..., slots, edges) keep the limits on changes and operations (41-42)."""
    by_edge = operations(topologies) if by_edge is None else by_edge
    counts = graph.changes(topologies).max(axis=-1), by_edge @ graph.branch_count, by_edge.max(axis=-1)
    limits = (
        0 if switching.mode == "fixed" else switching.max_changes,
        switching.max_operations if switching.mode == "dynamic" else 0,
        switching.max_operations_per_switch,
    )
    return np.all(
        [count <= (np.inf if limit is None else limit) for count, limit in zip(counts, limits, strict=True)], axis=0
    )


def daily_operations(horizon: Horizon, topologies: Bools, slot: Ints) -> Ints:
    """Operations by calendar day and edge. A change at midnight counts for the day that begins."""
    before = np.roll(slot, 1) if horizon.repeats else np.concatenate([slot[:1], slot[:-1]])
    changing = np.flatnonzero(slot != before)
    by_day = np.zeros((horizon.day[-1] + 1, topologies.shape[1]), np.int64)
    np.add.at(by_day, horizon.day[changing], topologies[slot[changing]] != topologies[before[changing]])
    return by_day


def fill_day(horizon: Horizon, slot_clock_hours: Floats, violation: Floats) -> Ints:
    """Each period's slot. Between two slots' times the network changes over once, so no operation is added.

    `violation` (slots, periods) says how badly each period does in each slot. The change comes where the sum is least,
    and of equal times at the middle one, which is furthest from trouble on either side.
    """
    times, time_of_period = np.unique(horizon.clock_hours, return_inverse=True)
    cost = np.zeros((len(times), len(slot_clock_hours)))
    np.maximum.at(cost, time_of_period, violation.T)
    anchors = np.searchsorted(times, slot_clock_hours)
    slot_at = np.zeros(len(times), np.int64)
    for slot, anchor in enumerate(anchors):
        following = (slot + 1) % len(anchors)
        between = (anchor + 1 + np.arange((anchors[following] - anchor - 1) % len(times))) % len(times)
        summed = np.concatenate([[0.0], (cost[between, slot] - cost[between, following]).cumsum()])
        least = np.flatnonzero(summed <= summed.min() + 1e-9)
        slot_at[anchor], slot_at[between] = slot, slot
        slot_at[between[least[len(least) // 2] :]] = following
    return slot_at[time_of_period]
