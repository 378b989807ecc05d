"""A table's columns of numbers, and their units."""

import contextlib
import math

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.readers.findings import listing, quoted
from hcopt.readers.size_limits import LARGEST_NUMBER
from hcopt.readers.tables import statements
from hcopt.readers.tables.cells import Texts
from hcopt.readers.tables.columns import UNITS, Rank, squeezed
from hcopt.readers.tables.numbers import AmbiguousNumberError, parse_number, split_unit
from hcopt.readers.tables.table import Table


def read_numbers(table: Table, name: str, *, blank: float | None = None, unlimited: bool = False) -> Floats:
    """As written. An empty cell is `blank`, or is flagged."""
    cells = table.texts(name)
    values = _plain_numbers(table, cells)
    if values is None:
        values = _spelled_numbers(table, name, blank)
    beyond = np.abs(values) > LARGEST_NUMBER
    beyond &= ~((cells == "") | (unlimited & (values == math.inf)))
    table.flag_rows(name, beyond, "is not a finite number of a sensible size")
    return np.where(beyond, np.nan, values)


def _plain_numbers(table: Table, cells: Texts) -> Floats | None:
    """The fast way, for a column without thousands marks, units or gaps."""
    with_comma = table.decimal == ","
    column = "".join(cells.tolist())
    if table.decimal is None or "_" in column or (with_comma and "." in column):
        return None
    with contextlib.suppress(ValueError), np.errstate(over="ignore"):
        values = (np.strings.replace(cells, ",", ".") if with_comma else cells).astype(float)
        return None if np.isnan(values).any() else values
    return None


def _spelled_numbers(table: Table, name: str, blank: float | None) -> Floats:
    cells = table.texts(name).tolist()
    values: dict[str, float] = {} if blank is None else {"": blank}
    causes, ambiguous, units = {}, set(), set()
    for cell in set(cells) - set(values):
        digits, unit = split_unit(cell)
        decimal = table.decimal or ("." if table.decimal == "" and "," not in digits else None)
        try:
            values[cell] = parse_number(digits, decimal, binding=table.keys.decimal is not None)
            units.add(unit or (table.written_unit[name] if values[cell] else None))
        except ValueError as error:
            causes[cell] = f"{quoted(cell)} {error}" if cell else "is empty"
            ambiguous |= {cell} if isinstance(error, AmbiguousNumberError) else set()
    for wrong, needs_key in ((ambiguous, True), (causes.keys() - ambiguous, False)):
        table.flag_rows(name, np.array([cell in wrong for cell in cells]), lambda row: causes[cells[row]], needs_key)
    if len(stated := sorted(units - {None}, key=str)) > 1:
        table.findings.refuse(table.heading(name), f"mixes units: {listing(unit or 'none' for unit in stated)}")
    elif stated:
        table.state_unit(name, str(stated[0]))
    return np.array([values.get(cell, np.nan) for cell in cells])


def stated_unit(table: Table, name: str) -> str:
    """By the study, or else by the file. Call it after `read_numbers`, which finds a unit that stands in the cells."""
    written = table.written_unit[name] or statements.unit_in_head(table.heading(name), table.head)
    if not written and sum(bool(table.match(own).column.units) for own in table.names) == 1:
        written = table.unit_column() or statements.general_unit(table.head)
    given = next((unit for key, unit in table.keys.units.items() if table.is_key_of(key, name)), None)
    if given and written in UNITS and written != squeezed(given):
        table.note(f"{quoted(table.heading(name))} is read in {given}, as `units` says, though the file says {written}")
    return squeezed(given) if given else written


def read_unit(table: Table, name: str) -> str | None:
    """The stated unit, or the one that the column's name implies. None if it is refused."""
    column, _, rank = table.match(name)
    unit = stated_unit(table, name) or ("" if rank == Rank.LOOSE else column.unit)
    if not unit and rank == Rank.NAMED and "_" in name:
        unit = name.rpartition("_")[2]
    if unit in column.units:
        return unit
    cause = f"has the unknown unit {unit!r}" if unit else "states no unit"
    example = f'units = {{ "{name}" = "{next(iter(column.units))}" }}'
    table.findings.refuse(
        table.heading(name),
        f"{cause}; give one of {listing(column.units, 12)} under [{table.layout.section}], as {example}",
    )
    return None


def read_amounts(table: Table, name: str, *, blank: float | None = None, unlimited: bool = False) -> Floats:
    """Numbers from 0, in the unit that the column's name ends in. `blank` is in that unit too."""
    values = read_numbers(table, name, blank=None if blank is None else 0.0, unlimited=unlimited)
    table.flag_rows(name, values < 0, "is negative")
    unit = read_unit(table, name)
    values = np.where(values < 0, np.nan, values) * (table.match(name).column.units[unit] if unit else np.nan)
    return values if blank is None else np.where(table.texts(name) == "", blank, values)
