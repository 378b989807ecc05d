"""What the public functions accept."""

import math
import numbers
import os
from collections.abc import Mapping
from typing import Any

from hcopt.errors import InputError, InputProblem
from hcopt.readers import read_study
from hcopt.study import Plan, Study

StudySource = Any
"""A study, a study's or a network's path, `pandapower:NAME`, `simbench:CODE`, `example:NAME`, or a pandapower net."""

PlanSource = Plan | Mapping[str, Any] | str | os.PathLike[str]
"""A plan, the path of its file, or that file's content."""


def load_study(source: StudySource, settings: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study. `settings` has the shape of the study file, and overrides it."""
    return source if isinstance(source, Study) and settings is None else read_study(source, settings)


def require_options(**options: tuple[Any, type, float]) -> None:
    """Each option is its value, its type, and the least that it may be. None stands for the default."""
    problems = []
    for name, (value, kind, least) in options.items():
        fits = isinstance(value, numbers.Integral if kind is int else numbers.Real) and least <= float(value) < math.inf
        if value is not None and not fits:
            wanted = "a whole number" if kind is int else "a number"
            problems.append(InputProblem("", name, f"must be {wanted} of at least {least:g}, not {value!r}"))
    if problems:
        raise InputError(problems)
