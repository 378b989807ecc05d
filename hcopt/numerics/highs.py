"""The one place where HiGHS is started, and a linear program in it that is built from arrays."""

import threading

import highspy
import numpy as np
from scipy import sparse

from hcopt.numerics.arrays import Floats, Ints

Terms = tuple[Ints, Ints, Floats | float]
"""Entries of a matrix: their rows, columns and values. An entry whose column is -1 is left out."""


def run_highs(model: highspy.Highs) -> None:
    """HiGHS keeps a scheduler for each thread that calls it. On Windows a thread that ends with one can deadlock.

    So any thread but the main one gives it up after each run, as in highspy's own `startSolve`.
    """
    try:
        model.run()
    finally:
        if threading.current_thread() is not threading.main_thread():
            highspy.Highs.resetThreadScheduler(False)


class SparseProgram:
    """A maximum. Each solve starts from the basis of the last."""

    def __init__(self) -> None:
        self.model = model = highspy.Highs()
        model.silent()
        model.setOptionValue("primal_feasibility_tolerance", 1e-9)
        model.setOptionValue("small_matrix_value", 1e-12)
        model.setOptionValue("presolve", "off")
        model.changeObjectiveSense(highspy.ObjSense.kMaximize)

    def add_columns(self, lower: Floats, upper: Floats, objective: Floats | float = 0.0) -> Ints:
        """Their numbers, in the shape of the bounds."""
        columns = self.model.getNumCol() + np.arange(lower.size)
        self.model.addVars(lower.size, lower.ravel(), upper.ravel())
        self.model.changeColsCost(lower.size, columns, np.broadcast_to(objective, lower.size).astype(float))
        return columns.reshape(lower.shape)

    def add_rows(self, lower: float, upper: Floats, *terms: Terms) -> Ints:
        """Their numbers. The terms count these rows from zero."""
        flat = [[part.ravel() for part in np.broadcast_arrays(*term)] for term in terms]
        rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
        kept, count, first = (columns >= 0) & (values != 0), len(upper), self.model.getNumRow()
        matrix = sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(count, self.model.getNumCol()))
        self.model.addRows(
            count, np.full(count, lower), upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        return first + np.arange(count)

    def maximise(self, lower: Floats, upper: Floats) -> highspy.HighsSolution | None:
        """With new bounds on the first columns. None if it finds no optimum."""
        self.model.changeColsBounds(len(upper), np.arange(len(upper)), lower, upper)
        for _ in range(2):
            run_highs(self.model)
            if self.model.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                return self.model.getSolution()
            self.model.clearSolver()  # a basis that has lost rows can be too ill-conditioned to go on from
        return None
