"""The cells of a file or a DataFrame as texts, from the header row down."""

import csv
import datetime
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcopt.numerics.arrays import Ints
from hcopt.readers.findings import listing, quoted, refusal
from hcopt.readers.settings import TableKeys
from hcopt.readers.size_limits import MOST_CELLS, MOST_ROWS
from hcopt.readers.tables.stamps import is_time
from hcopt.readers.text import decode, marked_encoding, parse_json, read_bytes
from hcopt.readers.workbook import is_workbook, read_sheets

Texts = NDArray[Any]
TEXT = np.dtypes.StringDType()
SEPARATORS = ",;\t|"
HEADER_WITHIN_ROWS = 100
MOST_UNNAMED_COLUMNS = 50  # to the right of the last heading; a spreadsheet may write thousands
CHUNK_CELLS = 500_000
LOOKS_GROUPED = re.compile(r"-?\d{1,3}\.\d{3}")


class Naming(NamedTuple):
    """How many of the wanted columns a row would name as the header, and how many of them firmly."""

    columns: int
    firmly: int


Score = Callable[[Sequence[str]], Naming]


@dataclass(frozen=True, eq=False)
class Cells:
    file: str
    preamble: list[list[str]]
    header: list[str]
    body: Texts  # (rows, columns), without empty rows
    row_numbers: Ints  # as an editor or a spreadsheet shows them; a DataFrame's count from 1
    separator: str = ""
    encoding_guessed: bool = False
    encoding_marked: bool = False
    has_header: bool = True  # else every heading is empty
    sheet: str = ""  # where a workbook has others with values

    def describe_header(self) -> str:
        if not self.has_header:
            return f"the file has no header, and its first row is {listing(map(quoted, self.body[0, :-1].tolist()))}"
        hint = " (the file is not UTF-8; set `encoding` if they look wrong)" if self.encoding_guessed else ""
        return f"the headings are {listing(map(quoted, filter(None, self.header)), 15) or 'missing'}{hint}"


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[\d.,]*\d(?:[eE][+-]?\d+)?", cell))


def _is_value(cell: str) -> bool:
    return is_number(cell) or (is_time(cell) and not re.search(r"[;|\t]|:\d\d.*,", cell))


def read_cells(source: Path | pd.DataFrame, keys: TableKeys, score: Score, label: str) -> Cells:
    """`label` stands for the file where the source is a DataFrame."""
    if isinstance(source, pd.DataFrame):
        return _gather(label, [], enumerate(_frame_rows(source)))
    data, file = read_bytes(source), str(source)
    if is_workbook(data):
        return _workbook_cells(read_sheets(data, file), keys.sheet, score, file)
    if keys.sheet is not None:
        raise refusal(file, "", f"is no workbook, so it has no sheet {quoted(keys.sheet)}")
    text, guessed = decode(data, file, keys.encoding)
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        return _gather(file, [], enumerate(_frame_rows(_records(parse_json(text, file), file))))
    head = text.split("\n", HEADER_WITHIN_ROWS)[:HEADER_WITHIN_ROWS]

    def merit(row: list[str]) -> tuple[Naming, int, int]:
        named = score(row)
        return named, 0 if named.columns else sum(_is_value(cell.strip()) for cell in row[:100]), len(row)

    separator = max(SEPARATORS, key=lambda mark: max(map(merit, _split_each(head, mark))))
    position, unnamed = _first_row(list(_split_each(head, separator)), score)
    *above, below = text.split("\n", position)
    cells = _gather(file, list(_split_each(above, separator)), _csv_rows(below, separator, position, file), unnamed)
    return replace(cells, separator=separator, encoding_guessed=guessed, encoding_marked=bool(marked_encoding(data)))


def _records(document: Any, file: str) -> pd.DataFrame:
    """JSON that is a list of records, or has one such list at its top."""
    parts = document.values() if isinstance(document, dict) else [document]
    lists = [part for part in parts if part and isinstance(part, list) and all(isinstance(row, dict) for row in part)]
    if len(lists) != 1:
        raise refusal(file, "", "is JSON, but not one list of records; save the table as CSV")
    if len(lists[0]) * len({key for row in lists[0] for key in row}) > MOST_CELLS:
        raise refusal(file, "", f"is beyond the limit of {MOST_CELLS:,} cells")
    return pd.DataFrame(lists[0], dtype=object)


def _split_each(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Line by line, so that a stray quote in a title swallows nothing."""
    for line in lines:
        try:
            yield next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            yield []


def _csv_rows(text: str, separator: str, lines_above: int, file: str) -> Iterator[tuple[int, Sequence[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    first_line = 1
    try:
        for row in reader:
            if reader.line_num > first_line and any(
                cell.count(separator) >= len(row) - 1 and "\n" in cell for cell in row
            ):
                raise csv.Error("a quotation mark is not closed")  # or it would swallow the rows below
            if not (row and row[0].startswith(("#", "```")) and not any(row[1:])):
                yield lines_above + first_line, row
            first_line = reader.line_num + 1
    except csv.Error as error:
        raise refusal(file, f"row {lines_above + first_line}", f"is not valid CSV: {error}") from None


def _first_row(rows: Sequence[Sequence[str]], score: Score) -> tuple[int, int]:
    """Where the table starts, and its width if it starts with values, for lack of a header.

    Of rows that name equally many columns the widest counts, so that a title is not taken for the header.
    """
    merits = [(score(row), sum(bool(cell.strip()) for cell in row)) for row in rows]
    position = merits.index(max(merits))

    def holds_values(row: Sequence[str]) -> bool:
        cells = [cell.strip() for cell in row if cell.strip()]
        if any(map(is_time, cells)):
            return not score([cell for cell in cells if not _is_value(cell)]).firmly
        return not score(row).columns and any(map(is_number, cells)) and all(map(is_number, cells[1:]))

    if not holds_values(rows[position]):
        return position, 0
    width = len(rows[position])
    while (
        position and holds_values(above := rows[position - 1]) and _is_value(above[0]) == _is_value(rows[position][0])
    ):
        position -= 1
    return position, width


def _workbook_cells(sheets: dict[str, list[tuple[Any, ...]]], wanted: str | None, score: Score, file: str) -> Cells:
    heads = {
        name: [[_text(value) for value in row] for row in rows[:HEADER_WITHIN_ROWS]]
        for name, rows in sheets.items()
        if rows and (wanted is None or name.strip().casefold() == wanted.strip().casefold())
    }
    if not heads:
        cause = "every sheet is empty" if wanted is None else f"has no sheet {quoted(wanted)} with values"
        raise refusal(file, "", f"{cause}; its sheets are {listing(map(quoted, sheets))}")
    scores = {name: max(map(score, head)) for name, head in heads.items()}
    best = [name for name in scores if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]].columns:
        raise refusal(file, "", f'the sheets {listing(map(quoted, best))} all fit; choose one, as sheet = "{best[0]}"')
    head = heads[best[0]]
    position, unnamed = _first_row(head, score)
    width = min(max(map(len, sheets[best[0]])), len(head[position]) + MOST_UNNAMED_COLUMNS)
    rows = ([*map(_text, row), *[""] * (width - len(row))] for row in sheets[best[0]][position:])
    cells = _gather(file, head[:position], enumerate(rows, start=position + 1), unnamed)
    return replace(cells, sheet=best[0] if len(heads) > 1 else "")


def _frame_rows(frame: pd.DataFrame) -> Iterator[list[str]]:
    """An index counts as a column if it has a name, or holds times."""
    is_timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    index_name = str(frame.index.name or ("time" if is_timed else ""))
    header = [_text(name) for name in frame.columns]
    with_index = bool(index_name) and index_name not in header
    yield [index_name, *header] if with_index else header
    for row in frame.itertuples(index=with_index, name=None):
        yield [_text(value) for value in row]


def frame_as_csv(frame: pd.DataFrame) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(_frame_rows(frame))
    return text.getvalue()


def _text(value: Any) -> str:
    if isinstance(value, float):
        text = "" if value != value else str(value)
        return f"{text}0" if LOOKS_GROUPED.fullmatch(text) else text  # a number's point never parts thousands
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, datetime.timedelta) and datetime.timedelta(0) <= value <= datetime.timedelta(days=1):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value).encode(errors="replace").decode()


def _gather(file: str, preamble: list[list[str]], rows: Iterator[tuple[int, Sequence[str]]], unnamed: int = 0) -> Cells:
    """The first row is the header, unless there are `unnamed` columns. One more holds what a row has beyond them."""
    header = [""] * unnamed or [cell.strip() for cell in next(rows, (0, []))[1]]
    named = max((position + 1 for position, heading in enumerate(header) if heading), default=unnamed)
    header = header[: named + MOST_UNNAMED_COLUMNS]
    width = len(header)
    chunks, numbers = [np.empty((0, width + 1), TEXT)], []
    while chunk := list(islice(rows, CHUNK_CELLS // (width + 1) + 1)):
        chunk = [(number, row) for number, row in chunk if any(cell.strip() for cell in row)]
        numbers += [number for number, _ in chunk]
        if len(numbers) > MOST_ROWS or len(numbers) * width > MOST_CELLS:
            raise refusal(file, "", f"is beyond the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells")
        padded = [[*row[:width], *[""] * (width - len(row)), " ".join(row[width:])] for _, row in chunk]
        chunks.append(np.strings.strip(np.array(padded, TEXT).reshape(-1, width + 1)))
    body = np.concatenate(chunks)
    return Cells(file, preamble, header, body, np.array(numbers, dtype=np.int64), has_header=not (unnamed and numbers))
