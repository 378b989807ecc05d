"""Writing a file so that a reader sees the old one or the whole new one."""

import os
import secrets
import shutil
from pathlib import Path

from hcopt.errors import refusal


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace `path` with `content`, making its folder if need be. A file keeps its permissions."""
    data = content.encode() if isinstance(content, str) else content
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


def _is_stream(path: Path) -> bool:
    """A device or a pipe, which must not be replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


def _replace(target: Path, data: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".hcopt-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("wb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _obstacle(path: Path) -> str | None:
    if path.is_dir():
        return "it is a folder"
    if path.exists() and not os.access(path, os.W_OK):
        return "permission denied"
    if _is_stream(path):
        return None
    folder = next(place for place in Path(os.path.realpath(path)).parents if place.exists())
    if not folder.is_dir():
        return f"{folder} is not a folder"
    return None if os.access(folder, os.W_OK) else f"permission denied in {folder}"
