"""The numeric options' ranges and defaults, for the functions and the commands alike."""

import math
import numbers
from typing import Any

from hcopt.errors import InputError, InputProblem

LEAST: dict[str, int | float] = {
    "draws": 1,
    "gap": 0.0,
    "max_evaluations": 1,
    "seed": 0,
    "seeds": 1,
    "threads": 1,
    "time_limit_s": 0.0,
    "workers": 1,
}
"""An option whose least value is an `int` takes whole numbers only."""

CERTIFY_GAP, CERTIFY_LIMIT_S = 0.01, 600.0
BENCH_SEEDS, BENCH_LIMIT_S = 3, 30.0
FINE_TUNE_EVALUATIONS = 10_000
SAMPLE_DRAWS = 1000


def require_options(**options: Any) -> None:
    """Refuse every option that is out of its range. None stands for the default."""
    problems = [
        InputProblem("", name, f"must be {range_in_words(name)}, not {value!r}")
        for name, value in options.items()
        if value is not None and not is_in_range(name, value)
    ]
    if problems:
        raise InputError(problems)


def is_in_range(name: str, value: Any) -> bool:
    """Whether the option of this name may have this value."""
    kind = numbers.Integral if isinstance(LEAST[name], int) else numbers.Real
    return isinstance(value, kind) and LEAST[name] <= float(value) < math.inf


def range_in_words(name: str) -> str:
    """As in "a whole number of at least 1"."""
    return f"a {'whole ' if isinstance(LEAST[name], int) else ''}number of at least {LEAST[name]:g}"
