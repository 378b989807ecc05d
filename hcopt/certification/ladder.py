"""The best plan and its bound for at most 0, 2, 4, ... changes from as built."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hcopt.certification.checkpoint import Checkpoint
from hcopt.certification.ledger import Ledger
from hcopt.certification.spaces import Spaces
from hcopt.clock import Clock
from hcopt.states import Operation

_STEP_SHARE = 0.6  # of the time that is left, so that a gap that will not close leaves some to the next step


@dataclass(frozen=True, eq=False)
class Step:
    max_changes: int
    ledger: Ledger


def climb(spaces: Spaces, whole: Ledger, clock: Clock, checkpoint: Checkpoint) -> Iterator[Step]:
    """Step by step, up to the study's own limit or a plan that is within the gap of all, while there is time."""
    graph = spaces.resources.system.grid.graph
    most = int(2 * graph.branch_count.max() * (graph.switchable & ~graph.built).sum())
    most = most if spaces.max_changes is None else min(most, spaces.max_changes)
    best = None
    for max_changes in itertools.count(0, 2):
        name, turn = f"{max_changes} changes", clock.part(_STEP_SHARE * clock.remaining_s)
        known = [plan for plan in (best, checkpoint.plan(name), whole.best) if plan is not None]
        allowed = (plan for plan in known if _changes(spaces, plan) <= max_changes)
        ledger = whole.for_part(max(allowed, key=lambda plan: plan.total_mw, default=None), turn)
        checkpoint.keep_ledger(name, ledger)
        if max_changes > most or not (ledger.closed or spaces.bound(max_changes, ledger, turn)):
            return
        if (best := ledger.best) is not None:
            whole.enter(best)
        yield Step(max_changes, ledger)
        if ledger.target_mw >= whole.bound_mw:
            return


def _changes(spaces: Spaces, plan: Operation) -> int:
    return int(spaces.resources.system.grid.graph.changes(plan.topologies[np.unique(plan.slot)]).max())
