"""What was skipped or read in a special way, in a few sentences."""

from collections import Counter, defaultdict
from enum import Enum
from pathlib import Path

_MOST_NAMED = 6


class Remark(Enum):
    SHOWS = "Skipped, as they only show, plot or export"
    IDLE = "Skipped, as they do not change a snapshot power flow"
    OTHER_MODE = "Skipped, as they belong to a run that is not a snapshot"
    DISABLED = "Left out, as they are disabled"
    PROTECTION = "Protection leaves its switches as the file has them, and never trips"
    REDEFINED = "Defined twice, so the second definition edits the first"
    UNDEFINED = "Edits that do nothing, as in OpenDSS, because no such element is defined"
    CUT_SHORT = "Not read, as in OpenDSS, because they follow an empty value or a stray comma"
    NO_FOLDER = "Folders that are not on this computer, so files are looked for beside the one that names them"
    MOVED = "Paths that are not on this computer, and the files that were read in their place"
    NO_COORDINATES = "Coordinates that could not be read"


class Notes:
    def __init__(self) -> None:
        self._counts: dict[Remark, Counter[str]] = defaultdict(Counter)
        self._first: dict[Remark, tuple[str, int]] = {}

    def add(self, remark: Remark, subject: str, place: tuple[str, int]) -> None:
        self._counts[remark][subject] += 1
        self._first.setdefault(remark, place)

    def sentences(self) -> tuple[str, ...]:
        return tuple(self._sentence(remark) for remark in Remark if remark in self._counts)

    def _sentence(self, remark: Remark) -> str:
        counts, (file, line) = self._counts[remark], self._first[remark]
        named = [subject if count == 1 else f"{subject} ({count:,} times)" for subject, count in counts.items()]
        rest = f" and {len(named) - _MOST_NAMED:,} more" if len(named) > _MOST_NAMED else ""
        first = "first at " if counts.total() > 1 else ""
        return f"{remark.value}: {', '.join(named[:_MOST_NAMED])}{rest} ({first}{Path(file).name}, line {line})."
