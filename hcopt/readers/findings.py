"""What reading turns up: problems, which refuse the input, and notes, which go with the answer."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from hcopt.errors import InputError, InputProblem

LISTED = 8


@dataclass
class Findings:
    """Gathers everything, so that the user can mend it all in one go."""

    file: str = ""
    problems: list[InputProblem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def about(self, file: str) -> "Findings":
        """A view that adds to the same lists, for another file."""
        return Findings(file, self.problems, self.notes)

    def refuse(self, where: str, message: str) -> None:
        self.problems.append(InputProblem(self.file, where, message))

    def note(self, message: str) -> None:
        self.notes.append(message)

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(dict.fromkeys(self.problems))

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Keep the problems of a step that cannot go on, and carry on with the next."""
        try:
            yield
        except InputError as error:
            self.problems.extend(error.problems)


def refusal(file: str, where: str, message: str) -> InputError:
    return InputError([InputProblem(file, where, message)])


def listing(items: Iterable[object], most: int = LISTED) -> str:
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: int, noun: str) -> str:
    plural = "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{'' if count == 1 else plural}"


def quoted(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def suggestion(word: object, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(word)[:100].lower(), list(known), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""
