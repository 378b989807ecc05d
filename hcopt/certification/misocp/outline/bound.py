"""Solving the outline with ever more faults, and ever more time."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from hcopt.certification.bounds import Bounds
from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.model.shapes import fault_edges
from hcopt.certification.misocp.outline.model import Outline
from hcopt.certification.misocp.program import ConeProgram, Part
from hcopt.certification.misocp.replay import breaches_in
from hcopt.certification.misocp.solvers import MipSolver
from hcopt.flow.grid import NO_FAULT
from hcopt.numerics.arrays import Bools, Floats
from hcopt.runtime.clock import Clock
from hcopt.states import at_rest
from hcopt.trees import root_tree

SOURCE = "misocp outline"

_GAP = 0.005
_FIRST_SOLVE_S = 3.0
_LONGER = 1.8
_LINEAR_SOLVES = 8  # branching gets at least the time of this many
_MOST_ROWS = 25_000


def outline_bound(
    model: Model, solver: MipSolver, bounds: Bounds, period: int, clock: Clock, counts: Counter[str]
) -> None:
    """Enter the outline's bounds for one period in `bounds`."""
    outline = Outline(model, period)
    if (normal := outline.state(NO_FAULT)) is None:
        return
    parts, limit_s = {NO_FAULT: normal}, _FIRST_SOLVE_S
    guess: tuple[Bools, Floats] | None = model.grid.graph.built, np.array([mw.ub for mw in model.capacity])
    solved, rows = False, 0
    while not (clock.expired or bounds.closed):
        added = next(_missing_states(outline, parts, *guess), None) if guess and rows < _MOST_ROWS else None
        if added is None and solved:
            break
        parts.update([added] if added else [])
        program, counts["states_outlined"] = ConeProgram(parts.values()), len(parts)
        for _, part in model.set_points(period):  # here a battery may go both ways at once
            program.integer[program.at(part.columns)] = False
        rows = len(program.rows.lower)
        if added:
            began_s = clock.elapsed_s
            bounds.prove(solver.linear(program, program.rows).maximise(program.total, clock).bound, SOURCE)
            limit_s = max(limit_s, _LINEAR_SOLVES * (clock.elapsed_s - began_s))
        turn = clock.part(limit_s if 2 * limit_s < clock.remaining_s else None)
        result = solver.solve(program, program.rows, turn, _GAP, bounds.target_mw)
        bounds.prove(result.bound, SOURCE)
        solved, guess = not turn.expired and turn.remaining_s > 0.05, None
        limit_s *= 1 if solved else _LONGER
        if result.point is not None and math.isfinite(result.bound):
            guess = outline.closed_at(program, result.point), result.point[program.total > 0]


def _missing_states(
    outline: Outline, parts: dict[int, Part], closed: Bools, capacity_mw: Floats
) -> Iterator[tuple[int, Part]]:
    """The faults that the true power flow fails, one to a chain, and first those with the most PV behind them."""
    model, grid = outline.model, outline.grid
    try:
        tree = root_tree(grid.graph, closed)
    except ValueError:  # a loop that draws nothing has come loose within the solver's tolerance
        return
    behind_mw = np.bincount(model.system.site_nodes, capacity_mw, len(tree.order)) + 1e-3
    for node in tree.order[:0:-1]:
        behind_mw[tree.parent[node]] += behind_mw[node]
    carried_mw = np.bincount(tree.parent_edge[1:], behind_mw[1:], len(closed))
    operation = at_rest(model.system, capacity_mw, closed[None], np.zeros(len(model.study.horizon), np.int64))
    taken = {outline.chain_at[edge] for fault in parts for edge in fault_edges(grid, fault)}
    failed = {
        fault: edge
        for *_, fault in breaches_in(model, operation, [outline.period])
        for edge in fault_edges(grid, fault)
    }
    for fault in sorted(failed, key=lambda fault: -carried_mw[failed[fault]]):
        if outline.chain_at.get(failed[fault]) not in taken and (part := outline.state(fault)):
            yield fault, part
