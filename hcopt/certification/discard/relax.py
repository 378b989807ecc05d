"""The linear program of one node of the proof: it admits every plan of the node that exceeds the cutoff."""

import numpy as np

from hcopt.certification.discard.cuts import bound_below, fit_planes, seed_limit, seed_quantity
from hcopt.certification.discard.memory import Memory, probe_on, tree_of
from hcopt.certification.discard.ranges import HIGH, open_box, propagate
from hcopt.flow.sweep import clear_seeds
from hcopt.jit import inlined, kernel
from hcopt.screening.controls import Controls
from hcopt.screening.pool import HELD, ROWS, hold, make_room
from hcopt.screening.rows import activity, apply_point, read_rows, spread_over_columns
from hcopt.simplex import INFEASIBLE, add_row, copy_into, drop_rows, has_room, proven_maximum, solve
from hcopt.states.judge import Cases, split_case, want_zones
from hcopt.states.layout import grow_state

_CUT_ROUNDS = 4
_CUTS_OFF = 1e-6  # an excess


@kernel
def take_up(cases: Cases, controls: Controls, memory: Memory, case: int, tie: int, level: int) -> bool:
    """Hold one more state, solved at the applied point. False if intervals alone show that it breaks a limit."""
    probe, pool, states, state = memory.probe, memory.pool, memory.states, memory.pool.counts[HELD]
    tree, chain = tree_of(memory, state), states.chain[state]
    period, fault = split_case(cases, case)
    hold(pool, case, tie, level)
    want_zones(cases, probe, case)
    grow_state(cases.grid, probe.layouts, probe.layouts.slot[period], fault, tie, probe.wanted, tree)
    chain[: tree.size[0]] = -1
    for control, column in enumerate(controls.column[period]):
        position = tree.position[controls.node[control]]
        if column >= 0 and position > 0 and controls.effect[period, 0, control] != 0:
            chain[position] = position
    for position in range(tree.size[0] - 1, 0, -1):
        parent = np.int64(tree.steps[position].parent)
        if chain[position] >= 0:
            chain[parent] = chain[position] if chain[parent] < 0 else parent
    open_box(cases, controls, case, tree, states.box[state], states.demand[state])
    read_rows(cases, probe_on(probe, tree), pool, case)
    return narrow(memory, state) and narrow(memory, state)


@kernel
def narrow(memory: Memory, state: int) -> bool:
    """Propagate a state's box and fit its planes again; False if the box is empty."""
    tree, box = tree_of(memory, state), memory.states.box[state]
    if not propagate(tree, memory.states.demand[state], box, memory.summed):
        return False
    fit_planes(tree, box, memory.states.planes[state])
    return True


@kernel
def relax(cases: Cases, controls: Controls, memory: Memory, level: int, cutoff: float) -> float:
    """Build the program anew, solve it with a few rounds of cuts, and give its proven bound.

    Unless that is at most `cutoff`, the program's solution is left applied, and the held states solved at it.
    """
    pool, program = memory.pool, memory.program
    make_room(pool)
    _start_program(controls, memory, cutoff)
    for split in range(1, level + 1):
        if memory.levels[split].state >= 0:
            _add_split(cases, controls, memory, split)
    for state in range(pool.counts[HELD]):
        _add_limits(cases, controls, memory, state, -np.inf)
    bound = np.inf
    for done in range(_CUT_ROUNDS):
        aim_at_total(controls, memory)
        status = solve(program)
        bound = min(bound, proven_maximum(program, status))
        if bound <= cutoff or bound == -np.inf or status == INFEASIBLE:
            break
        copy_into(pool.point, program.value)
        apply_point(cases, controls, pool.point, memory.probe)
        pool.worst[:] = 0.0
        before = program.row_count[0]
        for state in range(pool.counts[HELD]):
            tree = tree_of(memory, state)
            read_rows(cases, probe_on(memory.probe, tree), pool, pool.held[state])
            fit_planes(tree, memory.states.box[state], memory.states.planes[state])
            if done < _CUT_ROUNDS - 1:
                _add_limits(cases, controls, memory, state, _CUTS_OFF)
        if program.row_count[0] == before:
            break
    for index in range(pool.counts[ROWS]):
        pool.rows[index].dual = 0.0
    for index in range(program.row_count[0]):
        if memory.source[index] >= 0:
            pool.rows[memory.source[index]].dual += program.multiplier[index]
    return bound


@inlined
def aim_at_total(controls: Controls, memory: Memory) -> None:
    memory.program.objective[:] = 0.0
    memory.program.objective[: controls.site_count] = 1.0


@kernel
def seeded_bound(cases: Cases, controls: Controls, memory: Memory, state: int) -> float:
    """`bound_below` for a held state, with the coefficients in `memory.by_control`."""
    case, tree, states = memory.pool.held[state], tree_of(memory, state), memory.states
    return bound_below(
        cases, controls, case, tree, states.box[state], states.planes[state], memory.pool.prices, memory.by_control
    )


@kernel
def _start_program(controls: Controls, memory: Memory, cutoff: float) -> None:
    program = memory.program
    drop_rows(program)
    copy_into(program.upper[: len(controls.upper)], controls.upper)
    for period in range(len(controls.column)):
        program.upper[controls.column[period, -1]] = 0.0  # a plan has no excess
    for period in range(len(controls.column)):
        for rule in range(len(controls.rule_bound)):
            spread_over_columns(
                controls.rules[period, rule], controls.column[period], program.matrix[program.row_count[0]]
            )
            _enter(memory, controls.rule_bound[rule], -1)
    if cutoff > 0:
        program.matrix[program.row_count[0]] = 0.0
        program.matrix[program.row_count[0], : controls.site_count] = -1.0
        _enter(memory, -cutoff, -1)


@kernel
def _add_split(cases: Cases, controls: Controls, memory: Memory, level: int) -> None:
    """The row that keeps a quantity on this child's side of a split."""
    split, program = memory.levels[level], memory.program
    sign = 1.0 if split.end == HIGH else -1.0
    clear_seeds(tree_of(memory, split.state), memory.pool.prices)
    seed_quantity(memory.pool.prices[split.position], split.quantity, sign)
    constant = seeded_bound(cases, controls, memory, split.state)
    columns = controls.column[split_case(cases, memory.pool.held[split.state])[0]]
    spread_over_columns(memory.by_control, columns, program.matrix[program.row_count[0]])
    _enter(
        memory, sign * memory.states.box[split.state, split.position, split.quantity, split.end] - constant, -2 - level
    )


@kernel
def _add_limits(cases: Cases, controls: Controls, memory: Memory, state: int, least: float) -> None:
    """Add the rows of a state that are broken at the point by more than `least`, truly and in their linear form."""
    pool, program, tree, case = memory.pool, memory.program, tree_of(memory, state), memory.pool.held[state]
    columns = controls.column[split_case(cases, case)[0]]
    for index in range(pool.counts[ROWS]):
        row = pool.rows[index]
        if row.case == case and row.excess > least and has_room(program):
            clear_seeds(tree, pool.prices)
            most = seed_limit(cases, tree, memory.states.box[state], row, 1.0, pool.prices)
            bound = most - seeded_bound(cases, controls, memory, state)
            if activity(memory.by_control, columns, pool.point) - bound > least:
                spread_over_columns(memory.by_control, columns, program.matrix[program.row_count[0]])
                _enter(memory, bound, index)


@inlined
def _enter(memory: Memory, bound: float, source: int) -> None:
    memory.source[memory.program.row_count[0]] = source
    add_row(memory.program, bound)
