"""What reading turns up: problems, which refuse the input, and notes, which go with the answer."""

import difflib
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice

from hcopt.errors import InputError, InputProblem, refusal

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

    def refuse_each(self, faults: Iterable[tuple[str, str]], count: int, where: str = "") -> None:
        """The first few of `count` problems of one kind, as (where, message), and how many more there are."""
        for place, message in islice(faults, LISTED):
            self.refuse(place, message)
        if count > LISTED:
            self.refuse(where, f"and {count - LISTED:,} more like the last")

    def note(self, message: str) -> None:
        self.notes.append(message)

    def note_unused(self, section: str, keys: Iterable[str], reason: str) -> None:
        if names := [f"`{key}`" for key in keys]:
            place = f"under [{section}]" if section else "at the top of the study"
            self.note(f"{listing(names)} {place} {'is' if len(names) == 1 else 'are'} not used: {reason}.")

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


@contextmanager
def foreign_code(file: str, failure: str) -> Iterator[None]:
    """Run a library on the user's data. It may raise anything, and its warnings speak of its own internals."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise refusal(file, "", f"{failure} ({type(error).__name__}: {str(error)[:200]})") from error
    finally:
        logger.setLevel(level)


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


def suggestion(word: object, known: Iterable[str], likeness: float = 0.6) -> str:
    spelling = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word)[:100].lower(), spelling, n=1, cutoff=likeness)
    return f"; did you mean {spelling[close[0]]!r}?" if close else ""
