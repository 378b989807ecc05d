"""The rows of a node of the proof. They stand on a stack, and the linear program takes only those that it needs."""

import numpy as np

from hcopt.certification.families.skeletons import FIRST, LAST, LEFT, RIGHT
from hcopt.certification.families.states import column_on
from hcopt.certification.families.workspace import MOST_LEVELS, NO_COLUMN, Workspace
from hcopt.kernels.jit import inlined, kernel, vector_kernel
from hcopt.kernels.simplex import (
    OPTIMAL,
    Program,
    add_row,
    copy_into,
    drop_rows,
    has_room,
    inner,
    proven_maximum,
    solve,
)

CUTOFF_ROW = 0
CURRENT_CUT = MOST_LEVELS + 1
"""In place of a level: the cut is not outdated."""

_BROKEN = 1e-8
_ROWS_AT_ONCE = 24
_NUDGE = 1e-8  # a cost on the columns that have none, which keeps the simplex from going round in circles


@kernel
def start_pool(work: Workspace) -> None:
    """The rows that no state gives: the cutoff's, each break's, and each control's."""
    family, controls, chains = work.family, work.controls, work.chains
    work.status[0].cuts = 0
    row = work.coefficients[_new_row(work, np.inf, 0.0)]
    for column in range(len(row)):
        row[column] = -family.total[column]
    for span in range(len(family.whole)):
        first, last = family.whole[span, FIRST], family.whole[span, LAST]
        for side in range(2 if first < last else 0):  # its shares add up to one
            _add_shares(work, _new_row(work, 1.0 - 2 * side, 1.0), first, last, 1.0 - 2 * side)
    for own in range(len(family.twin)):
        for side in range(2 if family.twin[own] != NO_COLUMN else 0):
            cut = _new_row(work, 0.0, 0.0)
            work.coefficients[cut, column_on(work, own, side)] = 1.0
            _scale_by_side(work, cut, chains.link_after[family.column_node[own]], side, controls.upper[own])
    for period in range(len(controls.column)):
        for rule in range(len(controls.rule_bound)):
            _add_rule(work, period, rule)


@kernel
def _add_rule(work: Workspace, period: int, rule: int) -> None:
    """A rule is of one node's controls, so it holds for their parts on each side, times that side's share."""
    controls, family = work.controls, work.family
    columns, factors, link = controls.column[period], controls.rules[period, rule], -1
    for control in range(len(columns)):
        if factors[control] != 0 and columns[control] >= 0 and family.twin[columns[control]] != NO_COLUMN:
            link = work.chains.link_after[controls.node[control]]
    for side in range(LEFT if link >= 0 else RIGHT, 2):
        cut = _new_row(work, 0.0 if link >= 0 else controls.rule_bound[rule], 0.0)
        for control in range(len(columns)):
            if factors[control] != 0 and columns[control] >= 0:
                work.coefficients[cut, column_on(work, columns[control], side)] = factors[control]
        if link >= 0:
            _scale_by_side(work, cut, link, side, controls.rule_bound[rule])


@kernel
def _scale_by_side(work: Workspace, cut: int, link: int, side: int, bound: float) -> None:
    """Limit a row to `bound` times the share with which the node before a link is fed from one side."""
    whole = work.family.whole[work.family.span_of_link[link]]
    _add_shares(work, cut, link if side == LEFT else whole[FIRST], whole[LAST] if side == LEFT else link - 1, -bound)


@kernel
def _add_shares(work: Workspace, cut: int, first: int, last: int, factor: float) -> None:
    for link in range(first, last + 1):
        if work.family.link_column[link] != NO_COLUMN:
            work.coefficients[cut, work.family.link_column[link]] = factor


@kernel
def _new_row(work: Workspace, bound: float, dual: float) -> int:
    index = work.status[0].cuts
    cut = work.cuts[index]
    cut.state, cut.bound, cut.dual, cut.violation, cut.outdated_at, cut.row = -1, bound, dual, 0.0, CURRENT_CUT, -1
    work.coefficients[index] = 0.0
    work.status[0].cuts += 1
    return index


@inlined
def is_same_limit(one: np.record, other: np.record) -> bool:
    return (
        one.state == other.state
        and one.position == other.position
        and one.quantity == other.quantity
        and one.end == other.end
        and one.terminal == other.terminal
    )


@kernel
def truncate(work: Workspace, cuts: int, level: int) -> None:
    """Go back to the rows that there were before a level."""
    work.status[0].cuts = cuts
    for index in range(cuts):
        if work.cuts[index].outdated_at >= level:
            work.cuts[index].outdated_at = CURRENT_CUT


@vector_kernel
def reload(work: Workspace) -> None:
    """Start the program anew from the rows that bound last. This node's own outdated rows go, unless they did."""
    status, program, family = work.status[0], work.program, work.family
    kept = work.levels[status.level].cuts
    for index in range(kept, status.cuts):
        if work.cuts[index].outdated_at == CURRENT_CUT or work.cuts[index].dual > 0:
            if kept < index:
                work.cuts[kept] = work.cuts[index]
                copy_into(work.coefficients[kept], work.coefficients[index])
            kept += 1
    status.cuts = kept
    drop_rows(program)
    copy_into(program.lower[: len(family.lower)], family.lower)
    copy_into(program.upper[: len(family.upper)], family.upper)
    for index in range(status.cuts):
        work.cuts[index].row = -1
        if work.cuts[index].dual > 0 and index != CUTOFF_ROW and 3 * program.row_count[0] < 2 * len(program.bound):
            _enter(work, index)


@vector_kernel
def maximise(work: Workspace, objective: np.ndarray, enough: float) -> float:
    """A proven bound on the objective over all rows. It may stop at one that is no more than `enough`."""
    program = work.program
    while True:
        for column in range(len(objective)):
            program.objective[column] = objective[column] - _NUDGE * (1 + (column * 0.618034) % 1)
        status = solve(program)
        copy_into(program.objective, objective)
        bound = proven_maximum(program, status)
        if bound <= enough or status != OPTIMAL or not (_enter_broken(work, False) or _enter_broken(work, True)):
            return bound


@kernel
def read_duals(work: Workspace) -> None:
    for index in range(work.status[0].cuts):
        cut = work.cuts[index]
        cut.dual = work.program.multiplier[cut.row] if cut.row >= 0 else 0.0


@vector_kernel
def copy_program(target: Program, source: Program) -> None:
    """All that a solve and new rows can change."""
    rows = target.row_count[0] = source.row_count[0]
    variables = rows + len(source.objective)
    for row in range(rows):
        copy_into(target.tableau[row], source.tableau[row])
    copy_into(target.basic[:rows], source.basic)
    copy_into(target.multiplier[:rows], source.multiplier)
    copy_into(target.nonbasic, source.nonbasic)
    copy_into(target.lower[:variables], source.lower)
    copy_into(target.upper[:variables], source.upper)
    copy_into(target.value[:variables], source.value)


@kernel
def restore_program(work: Workspace) -> None:
    """Go back to the copy in the scratch."""
    copy_program(work.program, work.scratch.program)
    for index in range(work.status[0].cuts):
        if work.cuts[index].row >= work.program.row_count[0]:
            work.cuts[index].row = -1


@vector_kernel
def _enter_broken(work: Workspace, outdated: bool) -> bool:
    program, level, entered = work.program, work.status[0].level, 0
    for index in range(work.status[0].cuts - 1, -1, -1):
        cut = work.cuts[index]
        if cut.row < 0 and (cut.outdated_at == level if outdated else cut.outdated_at == CURRENT_CUT):
            if entered == _ROWS_AT_ONCE or not has_room(program):
                break
            if inner(work.coefficients[index], program.value) > cut.bound + _BROKEN:
                _enter(work, index)
                entered += 1
    return entered > 0


@inlined
def _enter(work: Workspace, index: int) -> None:
    row = work.cuts[index].row = work.program.row_count[0]
    copy_into(work.program.matrix[row], work.coefficients[index])
    add_row(work.program, work.cuts[index].bound)
