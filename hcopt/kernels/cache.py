"""Where compiled kernels are kept."""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import stat
import tempfile
from pathlib import Path

import platformdirs

from hcopt.version import __version__

_PACKAGE = Path(__file__).parents[1]
_OWN_IMPORT = re.compile(r"^from hcopt\.([\w.]+) import", re.MULTILINE)
_VERSIONED = re.compile(r"kernels-(\d.*)")
_UNVERSIONED = re.compile(r"[0-9a-f]{16}")  # as release 0.1.0 named them


@functools.cache
def cache_folder(configured: str) -> Path:
    """This version's. When that is new, the kernels of older versions are removed."""
    parent = Path(configured) / "hcopt" if configured else platformdirs.user_cache_path("hcopt")
    try:
        parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=parent).close()
    except OSError:
        parent = _private_temporary_folder()
    if not (folder := parent / f"kernels-{__version__}").exists():
        for other in filter(_is_older, parent.iterdir()):
            shutil.rmtree(other, ignore_errors=True)
        folder.mkdir(exist_ok=True)
    return folder


@functools.cache
def source_digest(file: Path) -> str:
    """A hash of a module and of all the modules of this package that it imports by their own names."""
    source = file.read_text(encoding="utf-8")
    imported = (_PACKAGE / f"{name.replace('.', '/')}.py" for name in _OWN_IMPORT.findall(source))
    parts = [source, *(source_digest(module) for module in imported if module.exists())]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:16]


def _is_older(folder: Path) -> bool:
    if named := _VERSIONED.fullmatch(folder.name):
        return _release(named[1]) < _release(__version__)
    return bool(_UNVERSIONED.fullmatch(folder.name))


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def _private_temporary_folder() -> Path:
    """The same one in each run, unless others could write to it: cached kernels are run as they are found."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"hcopt-{os.getuid()}")
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            status = folder.lstat()
            if status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | 0o700:
                return folder
    return Path(tempfile.mkdtemp(prefix="hcopt-"))
