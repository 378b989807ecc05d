"""The most PV that some states of a feeder allow, by successive linear programming."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hcopt.flow.phases.model import PhaseSolution
from hcopt.numerics.arrays import Floats, Ints
from hcopt.numerics.highs import SparseProgram
from hcopt.runtime.clock import Clock
from hcopt.screening.phases.lowering import MOST_MW
from hcopt.states.phases.check import HOLDS, Checker
from hcopt.states.phases.outages import FeederState

_MOST_ITERATIONS, _FREE_ITERATIONS = 40, 8  # after the free ones the move limits shrink
_ACCURACY = 2e-5  # of the total
_STALE = 0.1  # of the total: once the plants have moved so far, the sensitivities are taken again
_FAR_BEHIND = 0.9  # of the last point's total: then that point, scaled down, will do better than the best that held
_JUMP = 0.3
_RETREATS = 0.97, 0.8, 0.5
_FIRST_MOVE_MW = 20.0
_PENALTY = 1e6  # MW for a violation of 1
_COST_OF_MOVING = 1e-3  # per MW; else plants wander over a flat optimum, and break ever new cases
_NEARLY_BINDS = -1e-3
_DEAF = 1e-4  # a gauge that no plant moves by more, per MW, may use the room for rounding
_NEGLIGIBLE = 3e-3  # of a row's largest entry; it keeps the program sparse, and the next iteration makes up for it


class ActiveState:
    """One state in one period, solved and linearised at the latest plants."""

    def __init__(self, checker: Checker, state: FeederState, period: int) -> None:
        self.system, self.state, self.period = checker.system, state, period
        self.in_force = checker.in_force(state.outage, period)
        self.may_collapse = not checker.allowances.as_built(state.outage, np.array([period]))[0].is_solved
        self.solution: PhaseSolution | None = None
        self.is_solved, self.violations = False, np.zeros(0)
        self.binding = np.zeros(0, np.int64)  # rows, in the last program
        self.slopes, self._linearised_at = np.zeros((0, 0), np.float32), np.zeros(0)

    def solve(self, plant_mw: Floats) -> float:
        """The worst violation; infinite where there is no solution."""
        flow, last = self.system.flow, self.solution
        if last is not None:
            points = replace(last.points, plant_mw=plant_mw[None])
            solution = flow.solve(last.circuit, points, last.lanes.dropped.shape[1] > 0, last)
        if last is None or not solution.is_solved.all():
            solution = self.system.solve(self.state, np.array([self.period]), plant_mw)[0].solution
        self.is_solved = bool(solution.is_solved.all())
        if not self.is_solved:
            return -np.inf if self.may_collapse else np.inf
        self.solution, readings = solution, solution.readings
        # Rows are each band edge's gauges in turn, and then all of them again for their lower sides.
        sides = readings - self.in_force.upper, self.in_force.lower - readings
        self.violations = np.fmax(np.concatenate(sides).ravel(), -np.inf)
        return float(self.violations.max())

    def linearise(self, plant_mw: Floats) -> None:
        is_fresh = len(self._linearised_at) and abs(plant_mw - self._linearised_at).sum() <= _STALE * plant_mw.sum()
        if self.solution is not None and not is_fresh:
            edges = range(len(self.solution.points))
            self.slopes = np.hstack([self.system.flow.sensitivities(self.solution, edge) for edge in edges])
            self._linearised_at = plant_mw

    def predicted(self, move_mw: Floats) -> Floats:
        change = move_mw.astype(np.float32) @ self.slopes
        return self.violations + np.concatenate([change, -change])

    def rows(self, which: Ints) -> Floats:
        is_lower, gauge = np.divmod(which, self.slopes.shape[1])
        return (self.slopes[:, gauge] * (1 - 2 * is_lower)).T


def maximise(
    states: Sequence[ActiveState], start_mw: Floats, cap_mw: Floats, cutoff_mw: float, clock: Clock
) -> tuple[Floats, bool]:
    """The best plants, and whether they hold in these states. It gives up on what will stay under the cutoff."""
    plant_mw, last_mw, best_mw = start_mw, None, None
    limit_mw, last_move_mw = np.full(len(cap_mw), _FIRST_MOVE_MW), np.zeros_like(start_mw)
    last_violation = np.inf
    for iteration in range(_MOST_ITERATIONS):
        violation = max(state.solve(plant_mw) for state in states)
        # Far beyond a limit after a point that nearly held, it has crossed a jump, of which the slopes know nothing.
        if violation == np.inf or (violation > _JUMP > 5 * last_violation and iteration > 1):
            if not plant_mw.any():
                break
            if last_mw is None:  # no point has had a solution yet
                plant_mw = plant_mw * (_RETREATS[iteration] if iteration < len(_RETREATS) else 0.0)
            else:
                limit_mw = np.minimum(limit_mw, abs(plant_mw - last_mw).max() / 3)
                plant_mw = last_mw + (plant_mw - last_mw) / 3
            continue
        last_violation = violation
        if violation <= HOLDS / 2 and (best_mw is None or plant_mw.sum() > best_mw.sum()):
            best_mw = plant_mw
        if clock.expired and iteration:
            break
        solved = [state for state in states if state.is_solved]
        for state in solved:
            state.linearise(plant_mw)
        lowest_mw = np.maximum(-plant_mw, -limit_mw * (1 if violation <= HOLDS else 4))
        move_mw, left = _best_move(solved, lowest_mw, np.minimum(np.minimum(cap_mw, MOST_MW) - plant_mw, limit_mw))
        total_mw, gain_mw, distance_mw = plant_mw.sum(), move_mw.sum(), abs(move_mw).sum()
        if violation <= HOLDS / 2 and gain_mw <= _ACCURACY * total_mw + 1e-9:
            break
        if left > HOLDS and left > 0.9 * violation and iteration:
            break
        if iteration and total_mw + gain_mw + distance_mw / 10 < cutoff_mw and left <= HOLDS:
            return plant_mw + move_mw, True
        is_at_limit, turns = abs(move_mw) >= 0.99 * limit_mw, move_mw * last_move_mw < 0
        limit_mw = np.where(turns & (iteration > 1), np.maximum(abs(move_mw), limit_mw / 20) / 2, limit_mw)
        limit_mw = limit_mw * (np.where(is_at_limit & ~turns, 2, 1) if iteration < _FREE_ITERATIONS else 0.6)
        last_mw, last_move_mw, plant_mw = plant_mw, move_mw, (plant_mw + move_mw).clip(0, cap_mw)
    if best_mw is None or best_mw.sum() < _FAR_BEHIND * plant_mw.sum():
        return plant_mw, False
    return best_mw, True


def _best_move(states: Sequence[ActiveState], lowest_mw: Floats, highest_mw: Floats) -> tuple[Floats, float]:
    """And the violation that it leaves. The rows that bound the last move enter first, and then those that break."""
    program, plants = SparseProgram(), len(lowest_mw)
    lower, upper = np.append(lowest_mw, 0.0), np.append(highest_mw, np.inf)
    moves = program.add_columns(lower, upper, np.append(np.ones(plants), -_PENALTY))[:-1]
    falls, each = program.add_columns(np.zeros(plants), -lowest_mw, -_COST_OF_MOVING), np.arange(plants)
    program.add_rows(-np.inf, np.zeros(plants), (each, moves, -1.0), (each, falls, -1.0))
    entered = [np.zeros(len(state.violations), bool) for state in states]
    entering, most = [state.binding for state in states], 4 + plants // (2 * len(states))
    while True:
        for rows, is_in in zip(entering, entered, strict=True):
            is_in[rows] = True
        if sum(map(len, entering)):
            slopes = np.concatenate([state.rows(rows) for state, rows in zip(states, entering, strict=True)])
            _add_rows(program, slopes, np.concatenate([s.violations[r] for s, r in zip(states, entering, strict=True)]))
        if (solution := program.maximise(lower, upper)) is None:
            return np.zeros(plants), np.inf
        move_mw, left, entering = np.array(solution.col_value[:plants]), solution.col_value[plants], []
        for state, is_in in zip(states, entered, strict=True):
            predicted = state.predicted(move_mw)
            state.binding = np.flatnonzero(is_in & (predicted > _NEARLY_BINDS))
            broken = np.flatnonzero((predicted > left + HOLDS / 4) & ~is_in)
            entering.append(_most_telling(broken, predicted[broken], most) if len(broken) > most else broken)
        if not sum(map(len, entering)):
            return move_mw, left


def _most_telling(rows: Ints, violation: Floats, most: int) -> Ints:
    """The worst of each run of neighbours, which mostly say the same."""
    run = np.arange(len(rows)) * most // len(rows)
    return rows[np.lexsort((-violation, run))[np.searchsorted(run, np.arange(most))]]


def _add_rows(program: SparseProgram, slopes: Floats, violation: Floats) -> None:
    largest = abs(slopes).max(axis=1, keepdims=True)
    row, plant = np.nonzero(abs(slopes) > _NEGLIGIBLE * largest)
    room = np.where(largest[:, 0] < _DEAF, HOLDS / 2, -HOLDS / 10) - violation
    slack = np.arange(len(room)), np.array(slopes.shape[1]), -1.0
    program.add_rows(-np.inf, room, (row, plant, slopes[row, plant].astype(float)), slack)
