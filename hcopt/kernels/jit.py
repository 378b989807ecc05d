"""How kernels are compiled, cached and spread over threads."""

import contextlib
import functools
import hashlib
import os
import re
import stat
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit  # its type stubs do not know `_nrt`
_config: Any = numba.config
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_choosing_folder = threading.Lock()
_PACKAGE = Path(__file__).parents[1]
_OWN_IMPORT = re.compile(r"^from hcopt\.([\w.]+) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing: its caller hands it all the memory that it needs.

    Such a function can do without reference counts, whose atomic updates on shared arrays would
    otherwise cost more than the arithmetic, and keep threads from scaling.
    """
    return cast(Function, _Kernel(function, fastmath={"contract"}))


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered. NaN and infinity keep their meaning in both."""
    return cast(Function, _Kernel(function, fastmath={"contract", "reassoc", "nsz"}))


def inlined(function: Function) -> Function:
    """As `kernel`, for a few lines that are compiled into each caller, with its rules of arithmetic."""
    return cast(Function, _Kernel(function, forceinline=True))


def pasted(function: Function) -> Function:
    """As `inlined`, but put into its caller before anything is compiled, so that it can make a bundle there."""
    return cast(Function, _njit(function, inline="always", **_OPTIONS))


def thread_count(threads: int | None) -> int:
    """The number asked for, or else the cores that this process may use."""
    if threads is not None:
        return threads
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Kernel:
    """One function, compiled apart for calls from Python and from kernels.

    The code that unpacks Python's arguments takes longer to compile than most kernels, and few of them need it.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options
        self._digest = _digest(Path(function.__code__.co_filename))  # now, while the files are as they were imported
        self._for_kernels = _for_kernels(function, **options)
        self._numba_type_ = numba.typeof(self._for_kernels)

    def __call__(self, *arguments: Any) -> Any:
        return self.for_python(*arguments)

    @functools.cached_property
    def for_python(self) -> Any:
        # Numba notices a change in a kernel's own file only. A folder for each state of the files that it
        # imports keeps it from running a stale copy of a callee, and lets the install be read-only.
        with _choosing_folder:
            theirs = _config.CACHE_DIR
            _config.CACHE_DIR = str(_cache_folder(theirs) / self._digest)
            try:
                return _njit(self._function, cache=True, nogil=True, **_OPTIONS, **self._options)
            finally:
                _config.CACHE_DIR = theirs


def _for_kernels(function: Callable[..., Any], **options: Any) -> Any:
    compiled = _njit(function, no_cpython_wrapper=True, **_OPTIONS, **options)
    resolve = compiled.get_call_template
    # Else it is compiled once more for each constant that it is called with.
    compiled.get_call_template = lambda types, named: resolve(tuple(map(numba.types.unliteral, types)), named)
    return compiled


@functools.cache
def _cache_folder(configured: str) -> Path:
    folder = Path(configured) / "hcopt" if configured else platformdirs.user_cache_path("hcopt")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return _private_temporary_folder()
    return folder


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


@functools.cache
def _digest(file: Path) -> str:
    """A hash of a module and of all the modules of this package that it imports by their own names."""
    source = file.read_text(encoding="utf-8")
    imported = (_PACKAGE / f"{name.replace('.', '/')}.py" for name in _OWN_IMPORT.findall(source))
    parts = [source, *(_digest(module) for module in imported if module.exists())]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:16]
