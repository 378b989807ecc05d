"""From a screened plan to a proven bound."""

import numpy as np

from hcopt.allocation.horizon import optimise_schedule
from hcopt.allocation.resources import Resources
from hcopt.certification.bounds import Bounds, Watcher
from hcopt.certification.checkpoint import WHOLE
from hcopt.certification.methods import Means, Proof, methods_for
from hcopt.certification.spaces import Spaces
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.states import Operation

CAPS = "the sum of the sites' caps"


def open_bounds(
    resources: Resources,
    best: Operation | None,
    critical: Ints,
    gap: float,
    clock: Clock,
    threads: int,
    watcher: Watcher,
) -> Bounds:
    """With the sum of the caps as its bound."""

    def make_plan(topologies: Bools, slot: Ints, capacity_mw: Floats, turn: Clock) -> Operation | None:
        start = resources.at_rest(capacity_mw, len(slot))
        core = np.arange(len(slot)) if resources.system.study.horizon.repeats else critical
        return optimise_schedule(resources, topologies, slot, start, core, turn, threads, may_give_up=True).operation

    bounds = Bounds(best, gap, clock, make_plan, watcher)
    bounds.prove(float(resources.caps_mw.sum()), CAPS)
    return bounds


def prove(resources: Resources, critical: Ints, bounds: Bounds, means: Means) -> Proof:
    """Lower the bound until it is within the gap of the best plan, which may improve, or the clock runs out."""
    checkpoint = means.checkpoint
    proof = Proof(bounds, Spaces(resources, checkpoint.periods(critical), means.workers, checkpoint), means)
    checkpoint.keep_bounds(WHOLE, bounds)
    for method in methods_for(resources.system, means.method):
        try:
            method.lower(proof)
        finally:
            checkpoint.save()
    return proof
