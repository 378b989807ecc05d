"""The one place where input files are opened and decoded."""

import codecs
import json
import stat
from pathlib import Path
from typing import Any, NamedTuple

from hcopt.readers.findings import refusal
from hcopt.readers.size_limits import MOST_FILE_BYTES, MOST_NESTING

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
TOO_DEEP = f"is nested more than {MOST_NESTING} levels deep, which is the limit"


class Decoded(NamedTuple):
    text: str  # with "\n" for every line end
    guessed: bool  # not Unicode, so that letters beyond ASCII may be wrong


def read_bytes(path: Path, most_bytes: int = MOST_FILE_BYTES) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise refusal(str(path), "", "is a folder, not a file" if path.is_dir() else "is not a regular file")
        if status.st_size > most_bytes:
            raise refusal(str(path), "", f"has {status.st_size:,} bytes; the limit is {most_bytes:,}")
        data = path.read_bytes()
    except FileNotFoundError:
        raise refusal(str(path), "", "no such file") from None
    except OSError as error:
        raise refusal(str(path), "", f"cannot be read: {error.strerror}") from None
    if not data.strip():
        raise refusal(str(path), "", "the file is empty")
    return data


def decode(data: bytes, file: str, encoding: str | None = None) -> Decoded:
    encoding = marked_encoding(data) or encoding
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise refusal(file, "", f"is not valid {encoding} text: {error}") from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise refusal(file, "", "is not a text file: it holds zero bytes")
    return Decoded(text.replace("\r\n", "\n").replace("\r", "\n"), guessed)


def marked_encoding(data: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) >= 4 and data[1:4:2] == b"\0\0" and 0 not in data[0:4:2]:
        return "utf-16-le"
    return None


def parse_json(text: str, file: str, where: str = "") -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise refusal(file, where, TOO_DEEP) from None
    except ValueError as error:
        raise refusal(file, where, f"is not valid JSON: {error}") from None


def require_shallow(document: Any, file: str) -> None:
    level = [document]
    for _ in range(MOST_NESTING + 1):
        level = [
            child
            for parent in level
            if isinstance(parent, dict | list)
            for child in (parent.values() if isinstance(parent, dict) else parent)
        ]
    if level:
        raise refusal(file, "", TOO_DEEP)
