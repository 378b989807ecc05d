"""Depth-first branch and bound, one family after another. It can be stopped after any node, and goes on from there."""

from typing import NamedTuple

import numpy as np

from hcopt.certification.families.faults import hold
from hcopt.certification.families.node import BY_LINK, BY_TIE, HOLDS, SPLIT, work_node
from hcopt.certification.families.pool import start_pool, truncate
from hcopt.certification.families.ranges import apply_limits, can_save_all, narrow, restore_boxes, save_box
from hcopt.certification.families.relaxation import add_side
from hcopt.certification.families.shares import bound_columns, keep_half, lay_out_family, sum_shares
from hcopt.certification.families.skeletons import FIRST, NO_LINK
from hcopt.certification.families.workspace import HIGH, LOW, NO_COLUMN, Workspace
from hcopt.flow.tree import find_subtree_ends
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states.layout import NO_TIE

_HOPEFUL_NODES = 6


@bundle
class Batch(NamedTuple):
    """Families to bound. Arrays have a first axis of families, unless they say otherwise."""

    families: Ints
    bound_mw: Floats  # proven so far
    nodes: Ints
    link: Ints  # before which it was first split, or NO_LINK
    done: Ints  # (1,): how many are finished


@kernel
def advance(work: Workspace, batch: Batch, cutoff_mw: float, most_nodes: int, goal_mw: float) -> bool:
    """Go on for some nodes; True if it stopped at a point that nearly holds, which is then the promise.

    There is no need to prove less than the cutoff, which may rise between calls. Minus infinity asks whether anything
    holds at all. A family's first nodes aim at `goal_mw` if that is less: most close there, and need no later pass.
    """
    status, levels = work.status[0], work.levels
    for _ in range(most_nodes):
        index = batch.done[0]
        if index == len(batch.families) or work.stop[0]:
            break
        batch.nodes[index] += 1
        verdict, bound = -1, _enter_child(work) if status.level else _begin(work, batch.families[index])
        aim_mw = min(goal_mw, cutoff_mw) if batch.nodes[index] <= _HOPEFUL_NODES else cutoff_mw
        if bound > aim_mw:
            verdict, bound = work_node(work, bound, aim_mw)
        if status.rests_on_cutoff:
            status.proven_mw = max(status.proven_mw, aim_mw)
        if verdict == SPLIT and can_save_all(work):
            _descend(work)
            if levels[status.level].kind == BY_LINK and batch.link[index] == NO_LINK:
                batch.link[index] = levels[status.level].link
        else:
            status.proven_mw = max(status.proven_mw, bound)
        while status.level > 0 and levels[status.level].children == 0:
            status.level -= 1
        standing_mw = status.proven_mw
        for level in range(1, status.level + 1):
            for child in range(levels[level].children):
                standing_mw = max(standing_mw, work.level_bounds[level, child])
        batch.bound_mw[index] = min(batch.bound_mw[index], standing_mw)
        batch.done[0] += status.level == 0
        if verdict == HOLDS:
            return True
    return False


@kernel
def _begin(work: Workspace, spans: Ints) -> float:
    """Hold a family's normal states. Gives minus infinity if one plainly fails."""
    status, family = work.status[0], work.family
    status.states, status.saved, status.proven_mw, status.rests_on_cutoff = 0, 0, -np.inf, False
    lay_out_family(work, spans)
    start_pool(work)
    work.levels[0].cuts = status.cuts
    family.point[:] = 0.0
    copy_into(family.point[: len(work.start_mw)], work.start_mw)
    for span in range(len(spans)):
        column = family.link_column[spans[span, FIRST]]
        if column != NO_COLUMN:
            family.point[column] = 1.0
    sum_shares(work)
    for period in range(len(work.cases.demand)):
        if not hold(work, period * (len(work.cases.grid.faults) + 1), NO_TIE):
            return -np.inf
    find_subtree_ends(work.states.steps[0], work.states.size[0, 0], family.leave)
    return np.inf


@kernel
def _descend(work: Workspace) -> None:
    """Note all that each child of the next level starts from."""
    status = work.status[0]
    status.level += 1
    split = work.levels[status.level]
    split.states, split.cuts, split.saved = status.states, status.cuts, status.saved
    copy_into(work.level_point[status.level], work.family.point)
    copy_into(work.level_most[status.level], work.family.most)
    for span in range(len(work.family.spans)):
        copy_into(work.level_spans[status.level, span], work.family.spans[span])


@kernel
def _enter_child(work: Workspace) -> float:
    """Go to the present level's next child, and give what is known of its bound."""
    status, family = work.status[0], work.family
    level, split = status.level, work.levels[status.level]
    restore_boxes(work, split.saved)
    truncate(work, split.cuts, level)
    status.states = split.states
    for span in range(len(family.spans)):
        copy_into(family.spans[span], work.level_spans[level, span])
    copy_into(family.most, work.level_most[level])
    bound_columns(work)
    copy_into(family.point, work.level_point[level])
    sum_shares(work)
    split.children -= 1
    is_upper, alive = (split.children == 1) == (split.first_half == 1), True
    if split.kind == BY_TIE:
        alive = hold(work, split.case, work.level_ties[level, split.children])
    elif split.kind == BY_LINK:
        keep_half(work, split.link, is_upper)
        for state in range(status.states):
            if alive:
                save_box(work, state)
                apply_limits(work, state)
                alive = narrow(work, state)
    else:
        save_box(work, split.state)
        work.states.box[split.state, split.position, split.quantity, LOW if is_upper else HIGH] = split.at
        alive = narrow(work, split.state)
        if alive:
            add_side(work, split.state, split.position, split.quantity, LOW if is_upper else HIGH)
    return work.level_bounds[level, split.children] if alive else -np.inf
