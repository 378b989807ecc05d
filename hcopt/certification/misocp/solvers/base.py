"""What the search asks of a solver, and how far it trusts the answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hcopt.certification.misocp.program import ConeProgram, Rows, stack
from hcopt.numerics.arrays import Floats
from hcopt.runtime.clock import Clock

TOLERANCES = {
    "feasibility": 1e-6,
    "integrality": 1e-6,
    "room_in_inequalities": 1e-5,
    "relative_margin_on_dual_bounds": 1e-5,
}

SLICE_S = 0.5
"""A linear program looks at the clock this often."""

_NEGLIGIBLE = 1e-8  # solvers drop weights below 1e-9 without a word
_POLL_S = 0.05
_GRACE_S = 0.7


class Result(NamedTuple):
    bound: float  # minus infinity: infeasible; infinity: nothing is known
    point: Floats | None = None
    duals: Floats | None = None


class LinearProgram(ABC):
    """Lives in the solver, which starts each solve from the last basis."""

    def __init__(self, program: ConeProgram, rows: Rows) -> None:
        self.program, self.rows = program, rows
        self._load(without_negligible(rows, program))

    def add(self, rows: Rows) -> None:
        self.rows = stack([self.rows, rows])
        self._add(without_negligible(rows, self.program))

    def maximise(self, objective: Floats, clock: Clock) -> Result:
        """The bound is worked out here from the solver's multipliers, so it holds whatever the solver's tolerances."""
        point, multipliers = self._minimise(-objective, clock)
        if multipliers is None:
            return Result(math.inf)
        if point is not None:
            return Result(self._dual_bound(objective, -multipliers), point, -multipliers)
        refuted = any(self._dual_bound(0 * objective, side * multipliers) < 0 for side in (1, -1))
        return Result(-math.inf if refuted else math.inf)

    def _dual_bound(self, objective: Floats, multipliers: Floats) -> float:
        """c x = y A x + (c - y A) x for any y, and each term is at most its value at a bound."""
        rows, program = self.rows, self.program
        side = np.where(multipliers > 0, rows.upper, rows.lower)
        multipliers, side = np.where(np.isfinite(side), (multipliers, side), 0.0)
        reduced = objective - multipliers @ rows.matrix
        terms = np.concatenate([multipliers * side, reduced * np.where(reduced > 0, program.upper, program.lower)])
        return float(terms.sum() + 1e-9 * (np.abs(terms).sum() + np.abs(multipliers).sum()))

    @abstractmethod
    def update_bounds(self) -> None:
        """Take over the program's bounds."""

    @abstractmethod
    def _load(self, rows: Rows) -> None: ...

    @abstractmethod
    def _add(self, rows: Rows) -> None: ...

    @abstractmethod
    def _minimise(self, cost: Floats, clock: Clock) -> tuple[Floats | None, Floats | None]:
        """The optimum and its duals; or None and a dual ray; or None twice."""


class MipSolver(ABC):
    name: str
    takes_cones: bool
    linear: type[LinearProgram]

    def __init__(self, threads: int) -> None:
        self.threads = threads

    @property
    @abstractmethod
    def version(self) -> str: ...

    def facts(self) -> dict[str, Any]:
        return {"solver": self.name, "solver_version": self.version, "tolerances": dict(TOLERANCES)}

    def solve(self, program: ConeProgram, rows: Rows, clock: Clock, gap: float, enough: float = -math.inf) -> Result:
        """Maximise the total with the integers, and with the cones if it takes them. Stops at a bound of `enough`."""
        if clock.expired:
            return Result(math.inf)
        # Two rows that meet within a solver's tolerance can make it cut off feasible points, so they are moved apart.
        room = TOLERANCES["room_in_inequalities"] * (rows.lower != rows.upper)
        rows = without_negligible(Rows(rows.matrix, rows.lower - room, rows.upper + room), program)
        bound, point, _ = self._solve(program, rows, clock, gap, enough)
        margin = TOLERANCES["relative_margin_on_dual_bounds"]
        return Result(bound + margin * max(abs(bound), 1) if math.isfinite(bound) else bound, point)

    @abstractmethod
    def _solve(self, program: ConeProgram, rows: Rows, clock: Clock, gap: float, enough: float) -> Result: ...


def without_negligible(rows: Rows, program: ConeProgram) -> Rows:
    """Move tiny weights into the sides, by the most that they can add or take."""
    matrix = rows.matrix.copy()
    tiny = np.abs(matrix.data) < _NEGLIGIBLE
    sizes = sparse.csr_array((np.abs(matrix.data) * tiny, matrix.indices, matrix.indptr), shape=matrix.shape)
    slack = sizes @ np.maximum(-program.lower, program.upper)
    matrix.data[tiny] = 0
    matrix.eliminate_zeros()
    return Rows(matrix, rows.lower - slack, rows.upper + slack)


def run_watched(work: Callable[[], object], stop: Callable[[], object], clock: Clock) -> bool:
    """Run a solver on a thread of its own, so that Ctrl-C is heard. False if it was left to stop by itself."""
    thread = ThreadPoolExecutor(1, "hcopt-solver")
    outcome = thread.submit(work)
    thread.shutdown(wait=False)
    try:
        while not clock.expired and not outcome.done():
            wait([outcome], _POLL_S)
    finally:
        if not outcome.done():
            stop()
    if not wait([outcome], _GRACE_S).done:
        return False
    outcome.result()
    return True
