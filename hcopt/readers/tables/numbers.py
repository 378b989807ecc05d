"""Numbers written with either decimal mark, with thousands marks, or with a unit beside them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from hcopt.readers.tables.columns import UNITS, squeezed

AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
WITH_UNIT = re.compile(r"(.*[\d.,])\s*([A-Za-z%][A-Za-z.]{0,6})")
DIGITS_ALIKE = str.maketrans("23456789", "1" * 8)  # numbers of one shape prove the same
UNLIMITED = ("inf", "+inf", "infinity", "∞", "unlimited")
NO_VALUE = ("", "-", "--", "\N{EN DASH}", "?", "na", "n/a", "n.a.", "n/e", "nan", "null", "none", "#n/a", "#nv", "k.a.")


class Written(NamedTuple):
    digits: str
    unit: str


def split_unit(cell: str) -> Written:
    text = unicodedata.normalize("NFKC", cell[:100]).replace("\N{MINUS SIGN}", "-")
    parts = WITH_UNIT.fullmatch(text)
    if parts and squeezed(parts[2]) in UNITS:
        return Written(parts[1], squeezed(parts[2]))
    return Written(text, "")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that the cells prove to be decimal. "1,234" proves nothing."""
    marks = set()
    for cell in {cell.translate(DIGITS_ALIKE) for cell in cells}:
        digits = split_unit(cell).digits
        if not AMBIGUOUS.fullmatch(digits) and (mark := _evident_mark(digits)) and _value(digits, mark) is not None:
            marks.add(mark)
    return marks


class AmbiguousNumberError(ValueError):
    pass


def parse_number(digits: str, decimal: str | None, binding: bool) -> float:
    """`decimal` settles what is ambiguous; where it is `binding`, it is the only decimal mark."""
    if digits.lower() in UNLIMITED:
        return math.inf
    if decimal is None and AMBIGUOUS.fullmatch(digits):
        fix = 'say which is decimal, as decimal = "," or "."'
        raise AmbiguousNumberError(f"could hold a decimal mark or a thousands mark; {fix}")
    settled = binding or AMBIGUOUS.fullmatch(digits)
    value = _value(digits, (decimal if settled else _evident_mark(digits)) or ".")
    if value is None:
        raise ValueError(f"is not a number with the decimal mark {decimal!r}" if binding else "is not a number")
    return value


def _evident_mark(digits: str) -> str | None:
    marks = re.findall(r"[.,]", digits)
    if not marks:
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")


def _value(digits: str, decimal: str) -> float | None:
    grouping = ".,".replace(decimal, "") + " '\N{RIGHT SINGLE QUOTATION MARK}"
    pattern = rf"([+-]?)(\d*|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+)(?:[{decimal}](\d*))?([eE][+-]?\d+)?"
    parts = re.fullmatch(pattern, digits)
    if not parts or not (parts[2] or parts[3]):
        return None
    whole = re.sub(r"\D", "", parts[2])
    return float(f"{parts[1]}0{whole}.{parts[3] or 0}{parts[4] or ''}")
