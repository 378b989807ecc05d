"""The two ways in which a question gets no answer."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class InputProblem:
    """One thing that is wrong with the input, and where it stands."""

    file: str
    field: str
    message: str

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.field, self.message) if part)


class InputError(ValueError):
    """Bad input. `problems` holds everything that was found, not just the first."""

    def __init__(self, problems: Iterable[InputProblem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class NoPlanError(RuntimeError):
    """No plan that keeps the limits was found. The message names a period, a fault and a limit."""


def refusal(file: str, field: str, message: str) -> InputError:
    """The error for one problem alone."""
    return InputError([InputProblem(file, field, message)])
