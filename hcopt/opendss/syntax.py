"""Lines and words, split as OpenDSS splits them, and written so that it can split them in one way only."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_CLOSERS = {'"': '"', "[": "]", "(": ")", "{": "}", "'": "'"}
_BARE = re.compile(r"(?:[^ \t,=!/]|/(?!/))*")
_BLANKS = re.compile(r"[ \t]*")
_VARIABLE = re.compile(r"""(?<![^\s,=|(\[{"'])@[^\s,=|.^)\]}"']+""")
_MOST_VARIABLE_DEPTH = 20
_MOST_FILLED_IN, _LEAST_COST = 200_000_000, 200  # characters, for a whole feeder and for each use


class LineError(Exception):
    """What is wrong with the line that is being read."""


class Word(NamedTuple):
    name: str  # before "=", or empty
    value: str
    quoted: bool = False  # a quoted number is worked out in reverse Polish notation

    def __str__(self) -> str:
        is_bare = not self.quoted and self.value[:1] not in _CLOSERS and _BARE.fullmatch(self.value)
        value = self.value if is_bare else quote(self.value)
        return f"{self.name}={value}" if self.name else value


def quote(value: str) -> str:
    for opener, closer in _CLOSERS.items():
        if closer not in value:
            return opener + value + closer
    raise LineError(f"{value[:40]!r} holds every kind of quote and bracket, so OpenDSS cannot be given it")


def live_lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines outside block comments, which take whole lines."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        if in_comment or line.lstrip(" \t").startswith("/*"):
            in_comment = "*/" not in line
        elif line.strip():
            yield number, line


def split_words(line: str) -> list[Word]:
    """Every word before a comment. OpenDSS reads no further than the first whose value is empty."""
    words, position = [], _skip_blanks(line, 0)
    while position < len(line) and not line.startswith(("!", "//"), position):
        name = ""
        value, quoted, delimiter, position = _token(line, position, " ")
        if delimiter == "=":
            name = value
            value, quoted, delimiter, position = _token(line, position, "=")
        words.append(Word(name, value, quoted))
    return words


def _skip_blanks(line: str, position: int) -> int:
    return _BLANKS.match(line, position).end()  # type: ignore[union-attr]


def _token(line: str, start: int, delimiter: str) -> tuple[str, bool, str, int]:
    """The text, whether it was quoted, the delimiter that ended it, and where the next one starts."""
    closer = _CLOSERS.get(line[start : start + 1])
    if closer:
        end = line.find(closer, start + 1)
        text, end = (line[start + 1 :], len(line)) if end < 0 else (line[start + 1 : end], end + 1)
    else:
        end = _BARE.match(line, start).end()  # type: ignore[union-attr]
        text, delimiter = line[start:end], " "
        if line.startswith(("!", "//"), end):
            return text, False, "!", len(line)
    if delimiter == " ":
        end = _skip_blanks(line, end)
    if line.startswith((",", "="), end):
        delimiter, end = line[end], end + 1
    return text, bool(closer), delimiter, _skip_blanks(line, end)


class Variables:
    """What `var` defined. They are filled in here, so that the engine sees only what was checked."""

    def __init__(self) -> None:
        self._values: dict[str, str] = {}
        self._filled_in = 0

    def define(self, word: Word) -> None:
        if not word.name.startswith("@"):
            raise LineError(f"the name of a variable must begin with @, and {word.name or word.value!r} does not")
        # A formula is worked out when it is used, with the values of that time.
        self._values[word.name.lower()] = word.value if word.quoted else self.fill(word.value)

    def fill_word(self, word: Word) -> Word:
        return word._replace(value=self.fill(word.value)) if "@" in word.value else word

    def fill(self, text: str, depth: int = 0) -> str:
        def value_of(match: re.Match[str]) -> str:
            name = match[0].lower()
            if name not in self._values:
                raise LineError(f"no var command defines {match[0]}")
            if depth > _MOST_VARIABLE_DEPTH:
                raise LineError(f"{match[0]} is defined by itself")
            if self._filled_in > _MOST_FILLED_IN:
                raise LineError(f"{match[0]}: the variables of this feeder grow beyond all bounds")
            stored = self._values[name]
            value = self.fill(stored, depth + 1)
            self._filled_in += max(len(value), _LEAST_COST)
            is_formula_in_list = "@" in stored and match[0] != text
            return f"({value})" if is_formula_in_list else value

        return _VARIABLE.sub(value_of, text)
