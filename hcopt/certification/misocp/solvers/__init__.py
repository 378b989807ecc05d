"""HiGHS and SCIP behind one interface."""

import importlib

from hcopt.certification.misocp.solvers.base import LinearProgram, MipSolver, Result
from hcopt.errors import refusal

__all__ = ["LinearProgram", "MipSolver", "Result", "load_solver", "require_solver"]

_INSTALL = {"highs": ("highspy", "pip install highspy"), "scip": ("pyscipopt", 'pip install "hcopt[scip]"')}


def require_solver(name: str) -> None:
    """Raise an InputError unless this solver can be used."""
    if name not in _INSTALL:
        raise refusal("", "solver", f'must be "highs" or "scip", not {name!r}')
    package, command = _INSTALL[name]
    try:
        importlib.import_module(package)
    except ImportError as error:
        message = f"{name} needs the package {package}, which cannot be imported ({error}). Install it with: {command}"
        raise refusal("", "solver", message) from error


def load_solver(name: str, threads: int = 1) -> MipSolver:
    require_solver(name)
    solver: MipSolver = getattr(importlib.import_module(f"{__name__}.{name}"), f"{name.title()}Solver")(threads)
    return solver
