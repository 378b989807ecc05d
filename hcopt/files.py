"""Writing a file so that a reader sees the old one or the whole new one."""

import os
import secrets
from pathlib import Path

from hcopt.errors import InputError, InputProblem


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace `path` with `content`, making its folder if need be."""
    target = Path(path).resolve()
    data = content.encode() if isinstance(content, str) else content
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        if target.exists() and not target.is_file():  # a device or a pipe must not be replaced
            target.write_bytes(data)
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError([InputProblem(str(path), "", f"cannot be written: {error.strerror}")]) from error


def require_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, before the work that would be lost with it."""
    target = Path(path).resolve()
    nearest = next(place for place in (target, *target.parents) if place.exists())
    if target.is_dir():
        cause = "it is a folder"
    elif nearest != target and not nearest.is_dir():
        cause = f"{nearest} is not a folder"
    elif not os.access(nearest, os.W_OK):
        cause = "permission denied"
    else:
        return
    raise InputError([InputProblem(str(path), "", f"cannot be written: {cause}")])
