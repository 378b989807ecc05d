"""SCIP, which takes the cones as they are, and its own LP solver for the linear programs."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Term
from scipy import sparse

from hcopt.certification.misocp.program import ONE, ConeProgram, Rows
from hcopt.certification.misocp.solvers.base import SLICE_S, TOLERANCES, LinearProgram, MipSolver, Result, run_watched
from hcopt.numerics.arrays import Floats
from hcopt.runtime.clock import Clock

_ENDS_WITH_A_BOUND = {"optimal", "gaplimit", "duallimit", "timelimit", "userinterrupt", "memlimit"}
_MEMORY_MB = 2000


class _ScipLp(LinearProgram):
    def update_bounds(self) -> None:
        bounds = np.stack([self.program.lower, self.program.upper], axis=1)
        for column in np.flatnonzero((bounds != self._bounds).any(axis=1)).tolist():
            self._lp.chgBound(column, *bounds[column])
        self._bounds: Floats = bounds

    def _load(self, rows: Rows) -> None:
        lower, upper = self.program.lower, self.program.upper
        self._lp = pyscipopt.LP()
        self._lp.setRealParam(pyscipopt.SCIP_LPPARAM.LPTILIM, SLICE_S)
        self._lp.setIntParam(pyscipopt.SCIP_LPPARAM.PRESOLVING, 0)
        self._lp.addCols([[] for _ in lower], [0.0] * len(lower), lower.tolist(), upper.tolist())
        self._bounds, self._cost = np.stack([lower, upper], axis=1), np.zeros(len(lower))
        self._add(rows)

    def _add(self, rows: Rows) -> None:
        most = self._lp.infinity()
        self._lp.addRows(_entries(rows.matrix), rows.lower.clip(-most).tolist(), rows.upper.clip(max=most).tolist())
        self._feasible = False

    def _minimise(self, cost: Floats, clock: Clock) -> tuple[Floats | None, Floats | None]:
        lp = self._lp
        for column in np.flatnonzero(cost != self._cost).tolist():
            lp.chgObj(column, cost[column])
        self._cost = cost
        while not clock.expired:
            turn = clock.part(0.9 * SLICE_S)
            try:
                lp.solve(dual=not self._feasible)
            except Exception:  # PySCIPOpt has no narrower class for numerical trouble
                break
            self._feasible = lp.isOptimal()
            if self._feasible:
                return np.array(lp.getPrimal()), np.array(lp.getDual())
            if (ray := lp.getDualRay()) is not None:
                return None, np.array(ray)
            if not turn.expired:
                break
        return None, None


class ScipSolver(MipSolver):
    name, takes_cones, linear = "scip", True, _ScipLp

    @property
    def version(self) -> str:
        scip = pyscipopt.Model()
        return f"{scip.getMajorVersion()}.{scip.getMinorVersion()}.{scip.getTechVersion()}"

    def _solve(self, program: ConeProgram, rows: Rows, clock: Clock, gap: float, enough: float) -> Result:
        scip = pyscipopt.Model()
        scip.hideOutput()
        if (variables := _load(scip, program, rows, clock)) is None:
            return Result(math.inf)
        scip.setParams(
            {
                "limits/time": min(max(clock.remaining_s, 0.01), 1e9),
                "limits/gap": gap,
                "limits/memory": _MEMORY_MB,
                "numerics/feastol": TOLERANCES["feasibility"],
                "misc/catchctrlc": False,
                "nlp/disable": True,  # only heuristics use it, and they heed no interrupt
                "propagating/obbt/freq": -1,
                # On narrow intervals these two have cut off feasible points.
                "constraints/linear/maxprerounds": 0,
                "constraints/linear/propfreq": -1,
            }
        )
        if math.isfinite(enough):
            scip.setParam("limits/dual", enough)
        try:
            if not run_watched(scip.optimizeNogil, scip.interruptSolve, clock):
                return Result(math.inf)
        except Exception:  # numerical trouble, as above
            return Result(math.inf)
        if scip.getStatus() == "infeasible":
            return Result(-math.inf)
        bound = scip.getDualbound()
        if scip.getStatus() not in _ENDS_WITH_A_BOUND or scip.isInfinity(abs(bound)):
            return Result(math.inf)
        best = scip.getBestSol() if scip.getNSols() else None
        return Result(bound, None if best is None else np.array([best[variable] for variable in variables]))


def _load(scip: pyscipopt.Model, program: ConeProgram, rows: Rows, clock: Clock) -> list[Any] | None:
    """The variables, or None if the time runs out."""
    columns = zip(program.lower.tolist(), program.upper.tolist(), program.integer, program.total.tolist(), strict=True)
    variables = [
        scip.addVar(lb=low, ub=high, vtype="I" if whole else "C", obj=cost) for low, high, whole, cost in columns
    ]
    scip.setMaximize()
    terms = [Term(variable) for variable in variables]
    terms[ONE] = Term()

    def linear(entries: list[tuple[int, float]]) -> Any:
        return pyscipopt.Expr({terms[column]: weight for column, weight in entries})

    for entries, low, high in zip(_entries(rows.matrix), rows.lower.tolist(), rows.upper.tolist(), strict=True):
        scip.addCons(
            pyscipopt.ExprCons(linear(entries), *(side if math.isfinite(side) else None for side in (low, high)))
        )
        if clock.expired:
            return None
    sides = map(linear, _entries(program.cone_terms))
    for x, y, a, b in zip(sides, sides, sides, sides, strict=True):
        scip.addCons(_named(scip, x) ** 2 + _named(scip, y) ** 2 <= a * b)
        if clock.expired:
            return None
    return variables


def _named(scip: pyscipopt.Model, expression: Any) -> Any:
    """A sum under a square gets a variable, so that SCIP sees the cone."""
    if len(expression.terms) <= 1:
        return expression
    variable = scip.addVar(lb=None)
    scip.addCons(variable == expression)
    return variable


def _entries(matrix: sparse.csr_array) -> list[list[tuple[int, float]]]:
    entries = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return [entries[first:last] for first, last in pairwise(matrix.indptr.tolist())]
