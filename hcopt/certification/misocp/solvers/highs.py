"""HiGHS, which knows the cones only by their tangents."""

import math
import threading
from typing import Any

import highspy
import numpy as np

from hcopt.certification.misocp.program import ONE, ConeProgram, Rows
from hcopt.certification.misocp.solvers.base import SLICE_S, TOLERANCES, LinearProgram, MipSolver, Result, run_watched
from hcopt.numerics.arrays import Floats
from hcopt.numerics.highs import run_highs
from hcopt.runtime.clock import Clock

Status = highspy.HighsModelStatus
_PRIMAL, _DUAL = 4, 1


class _HighsLp(LinearProgram):
    def update_bounds(self) -> None:
        self._highs.changeColsBounds(len(self._every), self._every, self.program.lower, self.program.upper)

    def _load(self, rows: Rows) -> None:
        self._highs: Any = _loaded(self.program, rows)
        self._every = np.arange(len(self.program.lower), dtype=np.int32)
        self._feasible = False

    def _add(self, rows: Rows) -> None:
        _add_rows(self._highs, rows)
        self._feasible = False

    def _minimise(self, cost: Floats, clock: Clock) -> tuple[Floats | None, Floats | None]:
        highs: Any = self._highs
        highs.changeColsCost(len(cost), self._every, cost)
        for strategy in (_PRIMAL, _DUAL) if self._feasible else (_DUAL,):
            highs.setOptionValue("simplex_strategy", strategy)
            status = _run(highs, clock)
            self._feasible = status == Status.kOptimal
            if self._feasible:
                solution = highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual)
        if status == Status.kInfeasible:
            _, found, ray = highs.getDualRay()
            return None, np.array(ray) if found else None
        return None, None


class HighsSolver(MipSolver):
    name, takes_cones, linear = "highs", False, _HighsLp

    @property
    def version(self) -> str:
        return str(highspy.Highs().version())

    def _solve(self, program: ConeProgram, rows: Rows, clock: Clock, gap: float, enough: float) -> Result:
        highs, every = _loaded(program, rows), np.arange(len(program.lower), dtype=np.int32)
        highs.changeColsCost(len(every), every, -program.total)
        integer = program.integer | (every == ONE)  # so that even a linear program gets a dual bound
        highs.changeColsIntegrality(len(every), every, integer.astype(np.uint8))
        highs.setOptionValue("threads", self.threads)
        highs.setOptionValue("mip_rel_gap", gap)
        highs.setOptionValue("mip_feasibility_tolerance", TOLERANCES["integrality"])
        highs.setOptionValue("time_limit", max(clock.remaining_s, 0.01))
        stopped, latest = threading.Event(), math.inf

        def on_progress(event: Any) -> None:
            nonlocal latest
            latest = -event.data_out.mip_dual_bound
            if stopped.is_set() or latest <= enough:
                event.interrupt()

        highs.cbMipInterrupt.subscribe(on_progress)
        if not run_watched(lambda: run_highs(highs), stopped.set, clock):
            return Result(latest if math.isfinite(latest) else math.inf)
        status, info = highs.getModelStatus(), highs.getInfo()
        if status == Status.kInfeasible:
            return Result(-math.inf)
        if status not in (Status.kOptimal, Status.kTimeLimit, Status.kInterrupt) or not math.isfinite(
            info.mip_dual_bound
        ):
            return Result(math.inf)
        solved = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        return Result(-info.mip_dual_bound, np.array(highs.getSolution().col_value) if solved else None)


def _run(highs: Any, clock: Clock) -> Status:
    """Looking at the clock in each iteration would slow the many short solves, so only a long one does."""
    if clock.expired:
        return Status.kTimeLimit
    highs.setOptionValue("time_limit", highs.getRunTime() + SLICE_S)
    run_highs(highs)
    if highs.getModelStatus() == Status.kTimeLimit:
        highs.setOptionValue("time_limit", math.inf)
        highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(clock.expired))
        run_highs(highs)
        highs.cbSimplexInterrupt.clear()
    return Status(highs.getModelStatus())


def _loaded(program: ConeProgram, rows: Rows) -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    # Presolve would lose an LP's basis and dual ray, and on narrow intervals it has cut off feasible points.
    highs.setOptionValue("presolve", "off")
    _require(highs.addVars(len(program.lower), program.lower, program.upper))
    _add_rows(highs, rows)
    return highs


def _add_rows(highs: highspy.Highs, rows: Rows) -> None:
    matrix = rows.matrix
    pattern = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    _require(highs.addRows(matrix.shape[0], rows.lower, rows.upper, matrix.nnz, *pattern, matrix.data))


def _require(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused the model")
