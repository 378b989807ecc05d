"""Which column a heading names, and in what unit."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

MW_PER = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "wp": 1e-6, "kwp": 1e-3, "mwp": 1.0}
KW_PER = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
KWH_PER = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
SHARE_PER = {"pu": 1.0, "percent": 0.01}
UNITS = {*MW_PER, *KWH_PER, *SHARE_PER}
ELEMENT = re.compile(r"(load|sgen|storage|gen)0*(\d{1,18})([a-z]*)")
BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]\s*", re.DOTALL)
LONGEST_HEADING = 200


@dataclass(frozen=True)
class Column:
    """A heading is one of the `stems` (the first is the column's own), with or without a unit."""

    name: str
    stems: tuple[str, ...]
    required: bool = True
    units: Mapping[str, float] = field(default_factory=dict)  # none for a column that holds no quantity
    unit: str = ""  # assumed where the file states none


class Match(NamedTuple):
    column: Column
    unit: str  # as the heading states it
    is_alias: bool


def factor_column(name: str, *aliases: str, required: bool = False) -> Column:
    """A share of a rated power, or that power itself."""
    return Column(name, (name, *aliases), required, {**SHARE_PER, **MW_PER}, "pu")


def squeezed(text: str) -> str:
    """Without what spelling changes: case, width, spaces and punctuation."""
    text = unicodedata.normalize("NFKC", text[:LONGEST_HEADING]).casefold().replace("%", "percent")
    return "".join(letter for letter in text if letter.isalnum())


def split_bracket(heading: str) -> tuple[str, str]:
    parts = BRACKETED.fullmatch(unicodedata.normalize("NFKC", heading[:LONGEST_HEADING]))
    return (parts[1], squeezed(parts[2])) if parts else (heading, "")


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table."""

    section: str  # of the study, where its reading is set
    columns: tuple[Column, ...]
    has_elements: bool = False  # whether headings such as "load 12" count

    @cached_property
    def _matches(self) -> dict[str, Match]:
        return {
            squeezed(stem) + unit: Match(column, unit, stem != column.stems[0])
            for column in self.columns
            for stem in column.stems
            for unit in ("", *column.units)
        }

    def match(self, heading: str) -> Match | None:
        stem, bracket = split_bracket(heading)
        if (found := self._match_word(squeezed(stem))) is None:
            return self._match_word(squeezed(heading))
        return found._replace(unit=bracket) if bracket in UNITS or not found.unit else found

    def _match_word(self, word: str) -> Match | None:
        element = ELEMENT.fullmatch(word) if self.has_elements else None
        if element and (not element[3] or element[3] in UNITS):
            return Match(factor_column(f"{element[1]} {element[2]}"), element[3], False)
        return self._matches.get(word)


def stated_unit(heading: str) -> str:
    """The unit in a heading that the study has mapped to a column."""
    stem, bracket = split_bracket(heading)
    last_word = squeezed(re.split(r"[\s_/]+", stem.strip())[-1])
    return bracket if bracket in UNITS else last_word if last_word in UNITS else bracket
