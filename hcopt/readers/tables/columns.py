"""Which column a heading names, and in what unit."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

MW_PER = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "wp": 1e-6, "kwp": 1e-3, "mwp": 1.0}
KW_PER = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
KWH_PER = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
SHARE_PER = {"pu": 1.0, "percent": 0.01}
UNITS = {*MW_PER, *KWH_PER, *SHARE_PER}
ELEMENT = re.compile(r"(load|sgen|storage|gen)0*(\d{1,18})([a-z]*)")
BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]\s*", re.DOTALL)
UP_TO_UNIT = re.compile(r".*?[(\[][kM]?Wh?[)\]]", re.DOTALL)
ZONE_WORDS = ("utc", "gmt", "local")
LONGEST_HEADING = 200


@dataclass(frozen=True)
class Column:
    """A heading is one of the `stems` (the first is the column's own), with or without a unit."""

    name: str
    stems: tuple[str, ...]
    required: bool = True
    units: Mapping[str, float] = field(default_factory=dict)  # none for a column that holds no quantity
    unit: str = ""  # assumed where the file states none
    loose_stems: tuple[str, ...] = ()  # these count only where no other heading does, and are named in a note


class Rank(IntEnum):
    """How firmly a heading names a column. The lowest wins."""

    NAMED = 0  # by the study
    EXPORT = 1
    OWN = 2
    ALIAS = 3
    LOOSE = 4


class Match(NamedTuple):
    column: Column
    unit: str  # as the heading states it
    rank: Rank


Export = Mapping[str, tuple[str, str]]
"""A published layout, known by having all these headings. Each gives its column, if any, and that column's unit."""


def factor_column(name: str, *aliases: str, required: bool = False, loose: tuple[str, ...] = ()) -> Column:
    """A share of a rated power, that power itself, or the energy of each period."""
    mwh_per = {unit: kwh / 1e3 for unit, kwh in KWH_PER.items()}
    return Column(name, (name, *aliases), required, {**SHARE_PER, **MW_PER, **mwh_per}, "pu", loose)


def squeezed(text: str) -> str:
    """Without what spelling changes: case, width, spaces and punctuation."""
    text = unicodedata.normalize("NFKC", text[:LONGEST_HEADING]).casefold().replace("%", "percent")
    return "".join(letter for letter in text if letter.isalnum())


def split_bracket(heading: str) -> tuple[str, str]:
    parts = BRACKETED.fullmatch(unicodedata.normalize("NFKC", heading[:LONGEST_HEADING]))
    return (parts[1], squeezed(parts[2])) if parts else (heading, "")


@dataclass(frozen=True)
class TableLayout:
    """The columns of one kind of table."""

    section: str  # of the study, where its reading is set
    columns: tuple[Column, ...]
    has_elements: bool = False  # whether headings such as "load 12" count
    reading: str = ""  # of a series: the column that a file with only one column of numbers holds
    exports: tuple[Export, ...] = ()

    @cached_property
    def _matches(self) -> dict[str, Match]:
        matches: dict[str, Match] = {}
        for column in self.columns:
            for stem in map(squeezed, (*column.stems, *column.loose_stems)):
                for unit in ("", *column.units):
                    words = (stem + unit, unit + stem, f"{stem}in{unit}") if unit else (stem,)
                    matches |= dict.fromkeys(filter(None, words), Match(column, unit, Rank.LOOSE))
                for zone in () if column.units else ZONE_WORDS:
                    matches |= dict.fromkeys((stem + zone, zone + stem), Match(column, "", Rank.LOOSE))
        return matches | {
            squeezed(stem) + unit: Match(column, unit, Rank.OWN if stem == column.stems[0] else Rank.ALIAS)
            for column in self.columns
            for stem in column.stems
            for unit in ("", *column.units)
            if not (column.unit == "pu" and unit in KWH_PER)
        }

    def column(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)

    def match(self, heading: str) -> Match | None:
        stem, bracket = split_bracket(heading)
        if found := self._match_word(squeezed(stem)):
            return found._replace(unit=bracket) if bracket in UNITS or not found.unit else found
        if found := self._match_word(squeezed(heading)):
            return found
        start = UP_TO_UNIT.match(heading[:LONGEST_HEADING])  # as in "Actual Total Load [MW] - BZN|DE-LU"
        found = self.match(start[0]) if start and start[0] != heading else None
        return found._replace(rank=Rank.LOOSE) if found and found.column in self.columns else None

    def _match_word(self, word: str) -> Match | None:
        element = ELEMENT.fullmatch(word) if self.has_elements else None
        if element and (not element[3] or element[3] in UNITS):
            return Match(factor_column(f"{element[1]} {element[2]}"), element[3], Rank.OWN)
        return self._matches.get(word)

    def export_of(self, header: Sequence[str]) -> dict[str, tuple[int, str]]:
        """The position and the unit of each column, if the header is that of a known export."""
        position = {squeezed(heading): place for place, heading in enumerate(header)} if self.exports else {}
        for export in self.exports:
            if all(squeezed(heading) in position for heading in export):
                return {name: (position[squeezed(heading)], unit) for heading, (name, unit) in export.items() if name}
        return {}


def stated_unit(heading: str) -> str:
    """The unit in a heading that the study has mapped to a column."""
    stem, bracket = split_bracket(heading)
    words = [squeezed(word) for word in re.split(r"[\s_/]+", stem.strip(" _"))]
    inner = UP_TO_UNIT.match(heading[:LONGEST_HEADING])
    options = (bracket, words[-1], split_bracket(inner[0])[1] if inner else "")
    others = [word for word in words if word in UNITS and len(word) > 1]
    return next((unit for unit in options if unit in UNITS), bracket or (others[0] if len(others) == 1 else ""))
