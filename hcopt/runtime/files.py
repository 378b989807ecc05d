"""Writing a file so that a reader sees the old one or the whole new one."""

import os
import re
import secrets
import shutil
import sys
import time
from pathlib import Path

from hcopt.errors import refusal

_WINDOWS = sys.platform == "win32"
_WAITS_S = (0.05, 0.2, 0.75)  # on Windows, for a reader or a virus scanner to let go of a file
_IN_USE = "it is open in another program, or protected"


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace `path` with `content`, making its folder if need be. A file keeps its permissions.

    Text is written as UTF-8, with its own line ends, on every system.
    """
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    try:
        if _is_stream(Path(path)):
            Path(path).write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise refusal(str(path), "", f"cannot be written: {error.strerror}") from error


def require_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, before the work that would be lost with it."""
    try:
        cause = _obstacle(Path(path))
    except OSError as error:
        cause = error.strerror
    if cause:
        raise refusal(str(path), "", f"cannot be written: {cause}")


def is_same_file(first: str | os.PathLike[str], second: str | os.PathLike[str]) -> bool:
    """Whether both exist and are one file, whatever their links, drive letters or capitals."""
    try:
        return Path(os.path.realpath(first)).samefile(os.path.realpath(second))
    except (OSError, ValueError):
        return False


def _is_stream(path: Path) -> bool:
    """A device or a pipe, which must not be replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


def _replace(target: Path, data: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = _draft_in(target.parent)
    try:
        with draft.open("wb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _move(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _draft_in(folder: Path) -> Path:
    return folder / f".hcopt-{secrets.token_hex(8)}.tmp"


def _move(draft: Path, target: Path) -> None:
    """Windows does not replace a file while any program has it open."""
    for wait_s in (*_WAITS_S, None):
        try:
            draft.replace(target)
            return
        except PermissionError as error:
            if not _WINDOWS:
                raise
            if wait_s is None:
                raise PermissionError(error.errno, _IN_USE) from error
            time.sleep(wait_s)


def _obstacle(path: Path) -> str | None:
    if path.is_dir():
        return "it is a folder"
    if path.exists() and not os.access(path, os.W_OK):
        return "permission denied"
    if _is_stream(path):
        return None
    whole = Path(os.path.realpath(path))
    if _WINDOWS and (mark := re.search(r'[<>:"|?*]', "".join(whole.parts[1:]))):
        return f"Windows allows no {mark[0]} in a name"
    if (folder := next((place for place in whole.parents if place.exists()), None)) is None:
        return f"there is no drive {whole.anchor}"
    if not folder.is_dir():
        return f"{folder} is not a folder"
    if _WINDOWS and path.exists() and not _opens(path, "r+b"):
        return _IN_USE
    # On Windows, `os.access` calls every folder writable.
    if not _opens(draft := _draft_in(folder), "xb"):
        return f"permission denied in {folder}"
    draft.unlink()
    return None


def _opens(path: Path, mode: str) -> bool:
    try:
        path.open(mode).close()
    except PermissionError:
        return False
    return True
