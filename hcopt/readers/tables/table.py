"""A table whose columns are found, and which gives their values or refuses them by row."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from hcopt.numerics.arrays import Bools
from hcopt.readers.findings import Findings, listing, quoted, suggestion
from hcopt.readers.settings import TableKeys
from hcopt.readers.tables.cells import Cells, Texts, read_cells
from hcopt.readers.tables.columns import UNITS, Column, Match, Rank, TableLayout, squeezed
from hcopt.readers.tables.header import Place, check_column_keys, find_columns, header_score
from hcopt.readers.tables.numbers import NO_VALUE, decimal_marks

FEW_ROWS = 5  # so many may be defective by chance
SUMMARY_WORDS = ("total", "totals", "sum", "grandtotal", "summe", "gesamt")
# The first of these that a table has tells its rows apart.
KEY_COLUMNS = ("arrival", "arrival_date", "time", "date", "bus", "bus_name")

Message = str | Callable[[int], str]
"""A text follows the cell's value; a function makes the whole message from the row."""


class Flaw(NamedTuple):
    """Rows that are wrong in one way. That matters only if the study uses them."""

    name: str  # of the column; empty for the whole row
    rows: Bools
    message: Message
    needs_key: bool  # the study has to settle it, so leaving the rows out would hide a wrong reading


def are_too_many(defective: int, rows: int) -> bool:
    """Whether a column is more likely misread than that its rows have the usual defects."""
    return defective > 0 and (defective >= rows or (defective > FEW_ROWS and 3 * defective > rows))


def read_table(
    source: Path | pd.DataFrame, layout: TableLayout, keys: TableKeys, findings: Findings, footer: bool = False
) -> "Table":
    """Raises unless every required column is there, with at least one row. A `footer` is text below the rows."""
    check_column_keys(layout, keys, findings.file)
    cells = read_cells(source, keys, header_score(layout, keys), f"{findings.file} [{layout.section}]")
    table = Table(cells, layout, keys, findings.notes)
    table.check_header()
    table.check_rows(footer)
    if keys.sheet and isinstance(source, pd.DataFrame):
        table.note_unused_key("sheet", "the table is no workbook")
    if keys.encoding and (cells.encoding_marked or not cells.separator):
        table.note_unused_key("encoding", "the table has its own")
    if cells.sheet:
        table.note(f"only its sheet {quoted(cells.sheet)} is read")
    return table


class Table:
    """A value that is wrong is NaN, and its row is flagged. Call `refuse_flaws` for the rows that are relied on."""

    def __init__(self, cells: Cells, layout: TableLayout, keys: TableKeys, notes: list[str]) -> None:
        self.cells, self.layout, self.keys = cells, layout, keys
        self.findings = Findings(cells.file, [], notes)
        self.flaws: list[Flaw] = []
        self.title = Path(cells.file).name if cells.separator or Path(cells.file).suffix else f"[{layout.section}]"
        self.head = "\n".join((cells.separator or "\t").join(row) for row in cells.preamble)
        self._places = find_columns(cells, layout, keys, self.findings)
        self.written_unit = {name: place.match.unit for name, place in self._places.items()}
        self._used: set[int] = set()

    def __len__(self) -> int:
        return len(self.cells.body)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    @property
    def names(self) -> list[str]:
        return list(self._places)

    def heading(self, name: str) -> str:
        return self._heading_at(self._places[name].position)

    def _heading_at(self, position: int) -> str:
        return self.cells.header[position] or f"column {position + 1}"

    def match(self, name: str) -> Match:
        return self._places[name].match

    def is_loose(self, name: str) -> bool:
        return name in self and self._places[name].match.rank == Rank.LOOSE

    def peek(self, name: str) -> Texts:
        """The column's cells, without counting it as used."""
        return self.cells.body[:, self._places[name].position]

    def texts(self, name: str) -> Texts:
        self._used.add(self._places[name].position)
        return self.peek(name)

    def spare_texts(self, pattern: str) -> Texts | None:
        """The cells of the first column that is none of the layout's, and whose squeezed heading fits."""
        for position in self._spare_positions():
            if self.cells.header[position] and re.fullmatch(pattern, squeezed(self.cells.header[position])):
                self._used.add(position)
                return self.cells.body[:, position]
        return None

    def unit_column(self) -> str:
        """The unit that a spare column repeats in every row, under the heading "unit" or under none."""
        for position in self._spare_positions():
            if squeezed(self.cells.header[position]) in ("", "unit", "units", "uom", "einheit", "masseinheit"):
                words = {squeezed(cell) for cell in set(self.cells.body[:, position].tolist())} - {""}
                if words and words <= UNITS - {"w"}:  # a bare W is the status of a true reading in German exports
                    if len(words) > 1:
                        self.findings.refuse(self._heading_at(position), f"mixes units: {listing(sorted(words))}")
                    self._used.add(position)
                    return min(words)
        return ""

    def adopt(self, name: str, heading: str) -> bool:
        """Give a name to a spare column, if one has that heading."""
        for position in self._spare_positions():
            if squeezed(self.cells.header[position]) == squeezed(heading):
                self._places[name] = Place(position, Match(Column(name, ()), "", Rank.OWN))
                return True
        return False

    def blanks(self, name: str) -> Bools:
        """The rows that have no value, as an empty cell or as a word such as NA."""
        cells = self.peek(name).tolist()
        absent = {cell for cell in set(cells) if cell.lower() in NO_VALUE}
        return np.array([cell in absent for cell in cells])

    def note(self, message: str) -> None:
        self.findings.note(f"{self.title}: {message}.")

    def note_unused_key(self, key: str, reason: str) -> None:
        self.findings.note_unused(self.layout.section, [key], reason)

    def refuse_rows(self, name: str, wrong: Bools, message: Message) -> None:
        def fault(row: int) -> tuple[str, str]:
            where = f"row {self.cells.row_numbers[row]}" + (f", {self.heading(name)}" if name else "")
            if callable(message):
                return where, message(row)
            return where, f"{quoted(cell)} {message}" if (cell := self.peek(name)[row]) else "is empty"

        rows = np.flatnonzero(wrong).tolist()
        self.findings.refuse_each(map(fault, rows), len(rows), self.heading(name) if name else "")

    def flag_rows(self, name: str, wrong: Bools, message: Message, needs_key: bool = False) -> None:
        if wrong.any():
            self.flaws.append(Flaw(name, wrong, message, needs_key))

    def flagged(self, *names: str) -> Bools:
        return np.any([np.zeros(len(self), bool), *(flaw.rows for flaw in self.flaws if flaw.name in names)], axis=0)

    def forgive(self, name: str, rows: Bools) -> None:
        """The column's cells in these rows are mended."""
        self.flaws = [flaw._replace(rows=flaw.rows & ~rows) if flaw.name == name else flaw for flaw in self.flaws]

    def refuse_flaws(self, used: Bools | bool = True, names: Collection[str] | None = None) -> None:
        for flaw in self.flaws:
            if names is None or flaw.name in names:
                self.refuse_rows(flaw.name, flaw.rows & used, flaw.message)

    def stand_in(self, name: str, missing: str) -> None:
        if name in self and missing not in self:
            self._places[missing], self.written_unit[missing] = self._places.pop(name), self.written_unit.pop(name)

    def forget(self, name: str) -> None:
        """The column becomes a spare one."""
        self._used.discard(self._places.pop(name).position)

    def replace_column(self, name: str, key: str) -> None:
        if name in self:
            self.note(f"its {self.heading(name)} column is replaced by `{key}` under [{self.layout.section}]")
            self._used.add(self._places.pop(name).position)

    def refuse_missing(self, name: str, alternative: str = "") -> None:
        label = '"its heading"' if self.cells.has_header else "2"
        how = "" if self.cells.has_header else " by its position from 1,"
        fix = f"name it{how} under [{self.layout.section}], as columns = {{ {name} = {label} }}"
        self.findings.refuse(
            name, f"the column is missing; {self.cells.describe_header()}. If one of them is it, {fix}{alternative}"
        )

    def _spare_positions(self) -> list[int]:
        taken = {place.position for place in self._places.values()}
        return [position for position in range(len(self.cells.header)) if position not in taken]

    def spare_headings(self) -> list[str]:
        return list(filter(None, (self.cells.header[position] for position in self._spare_positions())))

    def first_values(self) -> dict[str, str]:
        return dict(zip(self.cells.header, self.cells.body[0].tolist(), strict=False))

    def check_header(self) -> None:
        for column in self.layout.columns:
            if column.name in self or column.name in self.keys.columns:
                continue
            if column.required:
                self.refuse_missing(column.name)
            elif column.stems and len(column.name) > 7:  # left unused, a misspelt one would change the answer
                for heading in self.spare_headings():
                    if not self.layout.match(heading) and (hint := suggestion(heading, [column.name], likeness=0.85)):
                        self.findings.refuse(heading, f"unknown column{hint} If not, rename it")
        self.findings.raise_problems()

    def check_rows(self, footer: bool) -> None:
        self._take_units_row()
        while len(self) and self._ends_in_text(footer):
            self._keep(slice(-1))
        if not len(self):
            self.findings.refuse("", "has no rows below its header")
        self.findings.raise_problems()
        self._used.clear()
        hint = "; a decimal comma needs another separator, or quotes" if self.cells.separator == "," else ""
        too_long = (self.cells.body[:, -1] != "") | self._split_at_commas()
        self.flag_rows("", too_long, lambda _: f"has more values than the header has names{hint}")
        if too_long.all():
            self.refuse_flaws()
            self.findings.raise_problems()

    def _split_at_commas(self) -> Bools:
        """Rows with bare digits under no heading, to the right of a quantity that never shows a decimal point."""
        split, header, body = np.zeros(len(self), bool), self.cells.header, self.cells.body
        named = max((position + 1 for position, heading in enumerate(header) if heading), default=len(header))
        quantities = [place.position for place in self._places.values() if place.match.column.units]
        is_spare = named in self._spare_positions()
        if self.cells.separator == "," and is_spare and not (np.strings.find(body[:, quantities], ".") >= 0).any():
            for position in quantities:
                split |= np.strings.isdecimal(body[:, position + 1]) & (body[:, named] != "")
        return split

    def _ends_in_text(self, footer: bool) -> bool:
        """Whether the last row is a total, or part of a footer."""
        key = next((name for name in KEY_COLUMNS if name in self), None)
        if key is None or self.texts(key)[-1][:1].isdecimal():
            return False
        if footer:
            return not any(re.fullmatch(r"[\d.,]+", self.texts(name)[-1]) for name in self.names)
        is_total = any(squeezed(cell) in SUMMARY_WORDS for cell in self.cells.body[-1])
        if is_total and not any(map(str.isdigit, self.texts(key)[-1])):
            self.note(f"row {self.cells.row_numbers[-1]} is a total, and is left out")
            return True
        return False

    def note_columns(self) -> None:
        """Call it when all is read: it names what was not, and the headings whose meaning was assumed."""
        assumed = [
            f"{quoted(self.heading(name))} as {name}"
            for name, place in self._places.items()
            if place.position in self._used and place.match.rank in (Rank.EXPORT, Rank.LOOSE)
        ]
        if not self.cells.has_header:
            self.note("it has no header, so its first row is read as values")
        if assumed:
            self.note(f"it is read with {listing(assumed)}")
        spare = [
            self._heading_at(position)
            for position, heading in enumerate(self.cells.header)
            if position not in self._used and (heading or (self.cells.body[:, position] != "").any())
        ]
        if spare:
            self.note(f"these columns are not used: {listing(map(quoted, spare), 40)}")
        for key in self.keys.units:
            if not any(
                self.is_key_of(key, name) and place.position in self._used for name, place in self._places.items()
            ):
                self.note_unused_key(f"units.{key}", "no such column is read")

    def _keep(self, rows: slice) -> None:
        self.cells = replace(self.cells, body=self.cells.body[rows], row_numbers=self.cells.row_numbers[rows])

    def _take_units_row(self) -> None:
        if not len(self):
            return
        first = {name: squeezed(self.texts(name)[0]) for name in self.names}
        units = {name: word for name, word in first.items() if self.match(name).column.units}
        if (
            set(units.values()) <= {"", *UNITS}
            and not any(map(str.isdigit, "".join(first.values())))
            and (any(units.values()) or not any(first.values()))
        ):
            for name, unit in units.items():
                self.state_unit(name, unit)
            self._keep(slice(1, None))

    def state_unit(self, name: str, unit: str) -> None:
        if unit and self.written_unit[name] not in ("", unit):
            self.findings.refuse(self.heading(name), f"states two units, {self.written_unit[name]} and {unit}")
        self.written_unit[name] = self.written_unit[name] or unit

    @cached_property
    def decimal(self) -> str | None:
        """The mark that settles numbers such as 1.234. None: unknown. Empty: unknown, but a point is decimal."""
        if self.keys.decimal:
            return self.keys.decimal
        marks: set[str] = set()
        for name in (name for name in self.names if self.match(name).column.units):
            cells = self.peek(name)
            for mark in {".", ","} - marks:
                marks |= decimal_marks(set(cells[np.strings.find(cells, mark) >= 0].tolist()))
        return marks.pop() if len(marks) == 1 else None if marks or self.cells.separator == ";" else ""

    def is_key_of(self, key: str, name: str) -> bool:
        found = self.layout.match(key)
        return found is not None and found.column.name == name
