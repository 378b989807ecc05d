"""How kernels are compiled, cached and spread over threads."""

import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_OWN_IMPORT = re.compile(r"^from hcopt\.([\w.]+) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing: its caller hands it all the memory that it needs.

    Such a function can do without reference counts, whose atomic updates on shared arrays would
    otherwise cost more than the arithmetic, and keep threads from scaling.
    """
    return _compile(function, fastmath={"contract"})


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered. NaN and infinity keep their meaning in both."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def inlined(function: Function) -> Function:
    """A few lines that only kernels call."""
    return cast(Function, numba.njit(function, _nrt=False, error_model="numpy", forceinline=True))


def thread_count(threads: int | None) -> int:
    """The number asked for, or else the cores that this process may use."""
    if threads is not None:
        return threads
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _compile(function: Function, fastmath: set[str]) -> Function:
    # Numba notices a change in a kernel's own file only. A folder for each state of the files that it
    # imports keeps it from running a stale copy of a callee, and lets the install be read-only.
    theirs = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    folder = _cache_folder(theirs) / _digest(Path(function.__code__.co_filename))
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        compiled = numba.njit(function, cache=True, nogil=True, _nrt=False, error_model="numpy", fastmath=fastmath)
    finally:
        numba.config.CACHE_DIR = theirs  # type: ignore[attr-defined]
    return cast(Function, compiled)


@functools.cache
def _cache_folder(configured: str) -> Path:
    folder = Path(configured) / "hcopt" if configured else platformdirs.user_cache_path("hcopt")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="hcopt-"))
    return folder


@functools.cache
def _digest(file: Path) -> str:
    """A hash of a module and of all the modules of this package that it imports by their own names."""
    source = file.read_text(encoding="utf-8")
    imported = (_PACKAGE / f"{name.replace('.', '/')}.py" for name in _OWN_IMPORT.findall(source))
    parts = [source, *(_digest(module) for module in imported if module.exists())]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:16]
