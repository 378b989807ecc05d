"""A table whose columns are found, and which gives their values or refuses them by row."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from hcopt.arrays import Bools, Floats
from hcopt.readers.findings import Findings, listing, quoted, suggestion
from hcopt.readers.settings import TableKeys
from hcopt.readers.size_limits import LARGEST_NUMBER
from hcopt.readers.tables.cells import Cells, Texts, read_cells
from hcopt.readers.tables.columns import UNITS, Layout, Match, squeezed, stated_unit
from hcopt.readers.tables.numbers import decimal_marks, parse_number, split_unit

SUMMARY_WORDS = ("total", "totals", "sum", "grandtotal")
# The first of these that a table has tells its rows apart.
KEY_COLUMNS = ("arrival", "arrival_date", "time", "date", "bus", "bus_name")


def read_table(
    source: Path | pd.DataFrame, layout: Layout, keys: TableKeys, findings: Findings, footer: bool = False
) -> "Table":
    """Raises unless every required column is there, with at least one row. A `footer` is text below the rows."""
    mapped = _mapped_headings(layout, keys, findings.file)

    def match(heading: str) -> Match | None:
        if found := mapped.get(squeezed(heading)):
            return found._replace(unit=stated_unit(heading))
        found = layout.match(heading)
        return None if found and any(found.column == own.column for own in mapped.values()) else found

    def score(row: Sequence[str]) -> int:
        words = (cell for cell in row[:2000] if cell.strip("0123456789+-., ") or cell.strip() in keys.columns.values())
        return len({found.column.name for cell in words if (found := match(cell))})

    cells = read_cells(source, keys, score, f"{findings.file} [{layout.section}]")
    table = Table(cells, [match(heading) for heading in cells.header], layout, keys, findings.notes)
    table.check_header()
    table.check_rows(footer)
    return table


def _mapped_headings(layout: Layout, keys: TableKeys, file: str) -> dict[str, Match]:
    findings, names = Findings(file), [column.name for column in layout.columns]
    for key in ("columns", "units"):
        for name, value in getattr(keys, key).items():
            where, found = f"{layout.section}.{key}.{name}", layout.match(name)
            if not found:
                findings.refuse(where, f"no such column{suggestion(name, names) or f'; there are {listing(names)}'}")
            elif key == "units" and squeezed(value) not in found.column.units:
                findings.refuse(
                    where, f"{quoted(value)} is not among its units: {listing(found.column.units) or 'none'}"
                )
    if len(set(map(squeezed, keys.columns.values()))) < len(keys.columns):
        findings.refuse(f"{layout.section}.columns", "gives one heading to two columns")
    findings.raise_problems()
    matches = {squeezed(heading): layout.match(name) for name, heading in keys.columns.items()}
    return {heading: Match(found.column, "", is_alias=False) for heading, found in matches.items() if found}


def _places(header: list[str], matches: list[Match | None], findings: Findings) -> dict[str, tuple[int, Match]]:
    candidates: dict[str, list[tuple[int, Match]]] = {}
    for position, found in enumerate(matches):
        if found:
            candidates.setdefault(found.column.name, []).append((position, found))
    places = {}
    for name, options in candidates.items():
        best = [option for option in options if not option[1].is_alias] or options
        if len(best) > 1:
            headings = listing(quoted(header[position]) for position, _ in best)
            findings.refuse(name, f"the columns {headings} could each be it; keep one, or choose it under `columns`")
        places[name] = best[0]
    return places


class Table:
    """A value that is refused is NaN. Call `findings.raise_problems()` before relying on any."""

    def __init__(
        self, cells: Cells, matches: list[Match | None], layout: Layout, keys: TableKeys, notes: list[str]
    ) -> None:
        self.cells, self.layout, self.keys = cells, layout, keys
        self.findings = Findings(cells.file, [], notes)
        self.title = Path(cells.file).name if cells.separator or Path(cells.file).suffix else f"[{layout.section}]"
        places = _places(cells.header, matches, self.findings)
        self._position = {name: position for name, (position, _) in places.items()}
        self._set_aside: set[int] = set()
        self._column = {name: found.column for name, (_, found) in places.items()}
        self._unit = {name: found.unit for name, (_, found) in places.items()}

    def __len__(self) -> int:
        return len(self.cells.body)

    def __contains__(self, name: str) -> bool:
        return name in self._position

    @property
    def names(self) -> list[str]:
        return list(self._position)

    def heading(self, name: str) -> str:
        return self.cells.header[self._position[name]]

    def texts(self, name: str) -> Texts:
        return self.cells.body[:, self._position[name]]

    def refuse_rows(self, name: str, wrong: Bools, message: str | Callable[[int], str]) -> None:
        """A message that is a text follows the cell's value; a function makes the whole of it from the row."""

        def fault(row: int) -> tuple[str, str]:
            where = f"row {self.cells.row_numbers[row]}" + (f", {self.heading(name)}" if name else "")
            if callable(message):
                return where, message(row)
            return where, f"{quoted(cell)} {message}" if (cell := self.texts(name)[row]) else "is empty"

        rows = np.flatnonzero(wrong).tolist()
        self.findings.refuse_each(map(fault, rows), len(rows), self.heading(name) if name else "")

    def stand_in(self, name: str, missing: str) -> None:
        if name in self and missing not in self:
            for by_name in (self._position, self._column, self._unit):
                by_name[missing] = by_name.pop(name)  # type: ignore[assignment]

    def set_aside(self, name: str) -> None:
        self._set_aside.add(self._position.pop(name))

    def refuse_missing(self, name: str, alternative: str = "") -> None:
        fix = f'name it under [{self.layout.section}], as columns = {{ {name} = "its heading" }}'
        self.findings.refuse(
            name, f"the column is missing; {self._headings()}. If one of them is it, {fix}{alternative}"
        )

    def _headings(self) -> str:
        hint = " (the file is not UTF-8; set `encoding` if they look wrong)" if self.cells.encoding_guessed else ""
        return f"the headings are {listing(map(quoted, filter(None, self.cells.header)), 15) or 'missing'}{hint}"

    def spare_headings(self) -> list[str]:
        used = {*self._position.values(), *self._set_aside}
        return [heading for position, heading in enumerate(self.cells.header) if heading and position not in used]

    def first_values(self) -> dict[str, str]:
        return dict(zip(self.cells.header, self.cells.body[0].tolist(), strict=False))

    def check_header(self) -> None:
        for name, heading in self.keys.columns.items():
            if squeezed(heading) not in map(squeezed, self.cells.header):
                self.findings.refuse(name, f"there is no column {quoted(heading)}; {self._headings()}")
        for column in self.layout.columns:
            if column.name in self or column.name in self.keys.columns:
                continue
            if column.required:
                self.refuse_missing(column.name)
            elif len(column.name) > 7:  # left unused, a misspelt optional column would change the answer
                for heading in self.spare_headings():
                    if hint := suggestion(heading, [column.name], likeness=0.85):
                        self.findings.refuse(heading, f"unknown column{hint} If not, rename it")
        self.findings.raise_problems()

    def check_rows(self, footer: bool) -> None:
        self._take_units_row()
        while len(self) and self._ends_in_text(footer):
            self._keep(slice(-1))
        if not len(self):
            self.findings.refuse("", "has no rows below its header")
        hint = "; a decimal comma needs another separator, or quotes" if self.cells.separator == "," else ""
        self.refuse_rows("", self.cells.body[:, -1] != "", lambda _: f"has more values than the header has names{hint}")
        self.findings.raise_problems()

    def _ends_in_text(self, footer: bool) -> bool:
        """Whether the last row is a total, or part of a footer."""
        key = next((name for name in KEY_COLUMNS if name in self), None)
        if key is None or self.texts(key)[-1][:1].isdecimal():
            return False
        if footer:
            return not any(re.fullmatch(r"[\d.,]+", self.texts(name)[-1]) for name in self.names)
        is_total = any(squeezed(cell) in SUMMARY_WORDS for cell in self.cells.body[-1])
        if is_total and not any(map(str.isdigit, self.texts(key)[-1])):
            self.findings.note(f"{self.title}: row {self.cells.row_numbers[-1]} is a total, and is left out.")
            return True
        return False

    def note_unused_columns(self) -> None:
        if spare := self.spare_headings():
            self.findings.note(f"{self.title}: these columns are not used: {listing(map(quoted, spare))}.")

    def _keep(self, rows: slice) -> None:
        self.cells = replace(self.cells, body=self.cells.body[rows], row_numbers=self.cells.row_numbers[rows])

    def _take_units_row(self) -> None:
        if not len(self):
            return
        first = {name: squeezed(self.texts(name)[0]) for name in self.names}
        units = {name: word for name, word in first.items() if self._column[name].units}
        if (
            set(units.values()) <= {"", *UNITS}
            and not any(map(str.isdigit, "".join(first.values())))
            and (any(units.values()) or not any(first.values()))
        ):
            for name, unit in units.items():
                self._state_unit(name, unit)
            self._keep(slice(1, None))

    def _state_unit(self, name: str, unit: str) -> None:
        if unit and self._unit[name] not in ("", unit):
            self.findings.refuse(self.heading(name), f"states two units, {self._unit[name]} and {unit}")
        self._unit[name] = self._unit[name] or unit

    @cached_property
    def _decimal(self) -> str | None:
        """The mark that settles numbers such as 1.234. None: unknown. Empty: unknown, but a point is decimal."""
        if self.keys.decimal:
            return self.keys.decimal
        marks: set[str] = set()
        for name in (name for name in self.names if self._column[name].units):
            cells = self.texts(name)
            for mark in {".", ","} - marks:
                marks |= decimal_marks(set(cells[np.strings.find(cells, mark) >= 0].tolist()))
        return marks.pop() if len(marks) == 1 else None if marks or self.cells.separator == ";" else ""

    def numbers(self, name: str, *, blank: float | None = None, unlimited: bool = False) -> Floats:
        """As written. An empty cell is `blank`, or is refused."""
        cells = self.texts(name)
        values = self._plain_numbers(cells)
        if values is None:
            values = self._spelled_numbers(name, blank)
        beyond = np.abs(values) > LARGEST_NUMBER
        beyond &= ~((cells == "") | (unlimited & (values == math.inf)))
        self.refuse_rows(name, beyond, "is not a finite number of a sensible size")
        return np.where(beyond, np.nan, values)

    def _plain_numbers(self, cells: Texts) -> Floats | None:
        """The fast way, for a column without thousands marks, units or gaps."""
        with_comma = self._decimal == ","
        column = "".join(cells.tolist())
        if self._decimal is None or "_" in column or (with_comma and "." in column):
            return None
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            values = (np.strings.replace(cells, ",", ".") if with_comma else cells).astype(float)
            return None if np.isnan(values).any() else values
        return None

    def _spelled_numbers(self, name: str, blank: float | None) -> Floats:
        cells = self.texts(name).tolist()
        values: dict[str, float] = {} if blank is None else {"": blank}
        causes, units = {}, set()
        for cell in set(cells) - set(values):
            digits, unit = split_unit(cell)
            decimal = self._decimal or ("." if self._decimal == "" and "," not in digits else None)
            try:
                values[cell] = parse_number(digits, decimal, binding=self.keys.decimal is not None)
                units.add(unit or (self._unit[name] if values[cell] else None))
            except ValueError as error:
                causes[cell] = f"{quoted(cell)} {error}" if cell else "is empty"
        self.refuse_rows(name, np.array([cell in causes for cell in cells]), lambda row: causes[cells[row]])
        if len(stated := sorted(units - {None}, key=str)) > 1:
            self.findings.refuse(self.heading(name), f"mixes units: {listing(unit or 'none' for unit in stated)}")
        elif stated:
            self._state_unit(name, str(stated[0]))
        return np.array([values.get(cell, np.nan) for cell in cells])

    def unit(self, name: str) -> str | None:
        """Call it after `numbers`, which finds a unit that stands in the cells. None if it is refused."""
        column = self._column[name]
        given = [unit for key, unit in self.keys.units.items() if self._is(key, name)]
        unit = squeezed(given[0]) if given else self._unit[name] or column.unit
        if not unit and any(self._is(key, name) for key in self.keys.columns):
            unit = name.rpartition("_")[2]
        if unit in column.units:
            return unit
        cause = f"has the unknown unit {unit!r}" if unit else "states no unit"
        example = f'units = {{ "{name}" = "{next(iter(column.units))}" }}'
        self.findings.refuse(
            self.heading(name),
            f"{cause}; give one of {listing(column.units)} under [{self.layout.section}], as {example}",
        )
        return None

    def _is(self, key: str, name: str) -> bool:
        found = self.layout.match(key)
        return found is not None and found.column.name == name

    def amounts(self, name: str, *, blank: float | None = None, unlimited: bool = False) -> Floats:
        """Numbers from 0, in the unit that the column's name ends in. `blank` is in that unit too."""
        values = self.numbers(name, blank=None if blank is None else 0.0, unlimited=unlimited)
        self.refuse_rows(name, values < 0, "is negative")
        unit = self.unit(name)
        values = np.where(values < 0, np.nan, values) * (self._column[name].units[unit] if unit else np.nan)
        return values if blank is None else np.where(self.texts(name) == "", blank, values)
