"""The best plan and its bound for at most 0, 2, 4, ... changes from as built."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hcopt.certification.bounds import Bounds
from hcopt.certification.checkpoint import Checkpoint
from hcopt.certification.spaces import Spaces
from hcopt.runtime.clock import Clock
from hcopt.states import CompiledStudy, Operation

_STEP_SHARE = 0.6  # of the time that is left, so that a gap that will not close leaves some to the next step


@dataclass(frozen=True, eq=False)
class Step:
    max_changes: int
    bounds: Bounds


def climb(spaces: Spaces, whole: Bounds, clock: Clock, checkpoint: Checkpoint) -> Iterator[Step]:
    """Step by step, up to the study's own limit or a plan that is within the gap of all, while there is time."""
    system, best = spaces.resources.system, None
    graph = system.grid.graph
    most = int(2 * graph.branch_count.max() * (graph.switchable & ~graph.built).sum())
    most = most if spaces.max_changes is None else min(most, spaces.max_changes)
    for max_changes in range(0, most + 1, 2):
        name, turn = f"{max_changes} changes", clock.part(_STEP_SHARE * clock.remaining_s)
        bounds = whole.for_part(_best_within(system, max_changes, (best, checkpoint.plan(name), whole.best)), turn)
        checkpoint.keep_bounds(name, bounds)
        if max_changes == 0 and bounds.best is None and not bounds.closed:
            all_day = np.zeros(len(system.study.horizon), np.int64)
            bounds.offer(graph.built[None], all_day, np.zeros(len(system.study.sites)), turn)
        is_covered = bounds.closed or spaces.bound(max_changes, bounds, turn) is not None
        if (best := bounds.best) is not None:
            whole.enter(best)
        if not (is_covered or bounds.bound_mw < whole.bound_mw):  # an earlier run may have had more time
            return
        yield Step(max_changes, bounds)
        if bounds.target_mw >= whole.bound_mw:
            return


def reconcile(system: CompiledStudy, steps: Sequence[Step], whole: Bounds) -> None:
    """Give each step the best plan that it allows, and the least bound of the spaces that contain it."""
    plans, wider = [whole.best, *(step.bounds.best for step in steps)], whole
    for step in reversed(steps):
        if (best := _best_within(system, step.max_changes, plans)) is not None:
            step.bounds.enter(best)
        step.bounds.prove(wider.bound_mw, wider.bound_source)
        wider = step.bounds


def _best_within(system: CompiledStudy, max_changes: int, plans: Iterable[Operation | None]) -> Operation | None:
    changes = system.grid.graph.changes
    allowed = (plan for plan in plans if plan and changes(plan.topologies[np.unique(plan.slot)]).max() <= max_changes)
    return max(allowed, key=lambda plan: plan.total_mw, default=None)
