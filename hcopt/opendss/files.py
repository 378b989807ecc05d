"""Finding and reading the files that a feeder names, wherever they were saved."""

import json
import os
import re
from pathlib import Path, PureWindowsPath

from hcopt.opendss.syntax import LineError, Word, quote

MOST_BYTES = 500_000_000  # of all that is read here, each time that it is
_PLAIN_PATH = re.compile(r"[\w /\\:.+~-]{1,240}", re.ASCII)


class FeederFiles:
    """The files of one feeder. `folder` is where OpenDSS would look for the next."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.read: dict[str, None] = {}  # in order
        self.copies: dict[str, bytes] = {}
        self.moved: dict[str, Path] = {}  # paths of another computer, and what was found in their place
        self._bytes_read = 0
        self._drive = folder.drive.lower()
        self._engine_names: dict[Path, str] = {}

    def find(self, name: str, suffix: str = "") -> Path | None:
        """A file or folder, in any letter case and with either slash."""
        written = PureWindowsPath(name.strip())
        parts = written.parts[1:] if written.anchor else written.parts
        # To look at another computer's share would already be to log on to it.
        is_reachable = not written.drive or written.drive.lower() == self._drive or _is_local_drive(written.drive)
        start = self.folder / written.anchor.replace("\\", "/")
        found = _descend(start, parts) if is_reachable else None
        if found is None and written.anchor:
            tails = (_descend(self.folder, parts[first:]) for first in range(len(parts)))
            if found := next((tail for tail in tails if tail and tail.is_file()), None):
                self.moved[name] = found
        if found is None and suffix and not written.suffix:
            return self.find(name + suffix)
        return found

    def require(self, name: str, suffix: str = "") -> Path:
        if (path := self.find(name, suffix)) is None:
            raise LineError(f"there is no file {name} in {self.folder}")
        return path

    def text(self, path: Path) -> str:
        data = self._bytes(path)
        encoding = json.detect_encoding(data)
        try:
            is_wide = not encoding.startswith("utf-8")
            text = data.decode(encoding) if is_wide else "\n".join(map(_decode_line, data.splitlines()))
        except UnicodeError:
            raise LineError(f"{path.name} is not valid {encoding} text") from None
        if "\0" in text:
            raise LineError(f"{path.name} is not a text file: it holds zero bytes")
        return re.sub("\r\n?", "\n", text).replace("\ufeff", "").replace("\x1a", "")

    def for_engine(self, word: Word) -> str:
        """The path under which the engine reads a file of numbers: a copy's, if it could not read the file itself."""
        path = self.require(word.value)
        if path not in self._engine_names:
            is_text = word.name not in ("sngfile", "dblfile")
            must_recode = is_text and json.detect_encoding(self._bytes(path, 4)) != "utf-8"
            if must_recode or not _PLAIN_PATH.fullmatch(str(path)):
                name = f"copy{len(self.copies)}"
                self.copies[name] = (self.text(path).rstrip() + "\n").encode() if is_text else self._bytes(path)
            else:
                self._bytes(path, 0)
                name = str(path)
            self._engine_names[path] = name
        return self._engine_names[path]

    def array_for_engine(self, words: list[Word]) -> str:
        """An array such as `file=day.csv column=2`."""
        first, *options = words
        return " ".join([f"{first.name}={quote(self.for_engine(first))}", *map(str, options)])

    def _bytes(self, path: Path, count: int | None = None) -> bytes:
        try:
            if not path.is_file():
                reason = "is a folder" if path.is_dir() else "is not a regular file" if path.exists() else "is missing"
                raise LineError(f"{path.name} {reason}")
            size = path.stat().st_size if count is None else count
            if self._bytes_read + size > MOST_BYTES:
                raise LineError(f"with {path.name} the feeder has more than {MOST_BYTES:,} bytes, which is the limit")
            self._bytes_read += size
            with path.open("rb") as file:
                self.read[str(path)] = None
                return file.read(size)
        except OSError as error:
            raise LineError(f"{path.name} cannot be read: {error.strerror}") from None


def _is_local_drive(drive: str) -> bool:
    return os.name == "nt" and len(drive) == 2


def _descend(path: Path, parts: tuple[str, ...]) -> Path | None:
    try:
        for part in parts:
            if part == "..":
                path = path.parent
            elif (path / part).exists():
                path /= part
            else:
                alike = sorted(entry for entry in path.iterdir() if entry.name.casefold() == part.casefold())
                if len(alike) > 1:
                    raise LineError(f"{part} could be {' or '.join(entry.name for entry in alike)}")
                if not alike:
                    return None
                path = alike[0]
        return path if path.exists() else None
    except OSError:
        return None


def _decode_line(line: bytes) -> str:
    """Line by line, so that one comment in a code page does not change the names on other lines."""
    for encoding in ("utf-8", "cp1252"):
        try:
            return line.decode(encoding)
        except UnicodeError:
            continue
    return line.decode("latin-1")
