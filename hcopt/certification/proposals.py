"""The proof's search, lent to the screen: it cannot stop at a local optimum, as branch exchange does."""

from collections.abc import Callable

from hcopt.allocation.resources import Resources
from hcopt.certification.checkpoint import Checkpoint
from hcopt.certification.families.workers import Threads
from hcopt.certification.methods import FAMILIES, features_of
from hcopt.certification.prove import open_bounds
from hcopt.certification.spaces import Spaces
from hcopt.numerics.arrays import Ints
from hcopt.runtime.clock import Clock
from hcopt.states import CompiledStudy, Operation

_GAP = 0.003  # it looks for no gain smaller than this
_MOST_SITES = 150  # its programs are dense, so with more it gets nowhere in a screen's time


def can_propose(system: CompiledStudy) -> bool:
    can_switch = system.study.switching.mode != "fixed" and bool((~system.grid.graph.built).any())
    return can_switch and len(system.site_nodes) <= _MOST_SITES and features_of(system) <= FAMILIES.supports


def propose(
    wait_for_proof: Callable[[], None],
    resources: Resources,
    critical: Ints,
    best: Operation,
    clock: Clock,
    threads: int,
) -> tuple[Operation, int]:
    """The best plan that the families' linear programs lead to in time, and the exact evaluations that it took."""
    if not can_propose(resources.system):
        return best, 0
    wait_for_proof()
    bounds = open_bounds(resources, best, critical, _GAP, clock, threads, lambda *_: None)
    # A period that may lose the whole allowance would lead it astray, and its bounds are of no account here.
    spaces = Spaces(resources.with_feed_in_limit(), critical, Threads(threads), Checkpoint())
    covered = None if bounds.closed else spaces.bound(spaces.max_changes, bounds, clock)
    return bounds.best or best, 0 if covered is None else covered.evaluations
