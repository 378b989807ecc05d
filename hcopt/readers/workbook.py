"""The values in an Excel workbook. Formulas give the value that was saved with them."""

import io
import zipfile
from typing import Any

from hcopt.readers.findings import foreign_code, refusal
from hcopt.readers.size_limits import MOST_CELLS, MOST_FILE_BYTES, MOST_ROWS

OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", OLD_EXCEL_MARK))


def read_sheets(data: bytes, file: str) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl

    if data.startswith(OLD_EXCEL_MARK):
        raise refusal(file, "", "is an old (.xls) or password-protected workbook; save it as a plain .xlsx")
    with foreign_code(file, "is not a readable .xlsx workbook"):
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MOST_FILE_BYTES:
            raise refusal(file, "", f"unpacks to {unpacked:,} bytes; the limit is {MOST_FILE_BYTES:,}")
        sheets: dict[str, list[tuple[Any, ...]]] = {}
        cells = 0
        for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs state a wrong size
            rows = sheets[sheet.title] = []
            for row in sheet.values:
                rows.append(tuple(row))
                cells += len(row)
                if cells > MOST_CELLS or len(rows) > 2 * MOST_ROWS:  # Excel's own empty rows must still fit
                    raise refusal(file, "", f"is beyond the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells")
            while rows and all(value is None for value in rows[-1]):
                rows.pop()
    return sheets
