"""The decorators that make a kernel of a function."""

import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from hcopt.kernels.cache import cache_folder, source_digest
from hcopt.kernels.linking import AS_ENTRY, AS_INLINED, AS_SEPARATE

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit  # its type stubs do not know `_nrt`
_config: Any = numba.config
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_choosing_folder = threading.Lock()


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


def is_compiled(function: Any) -> bool:
    """Whether Python can call this kernel without waiting for a compile."""
    entry = function.for_python
    return bool(entry.overloads) or any(Path(entry.stats.cache_path).glob(f"*.{function.__name__}-*.nbc"))


class _Kernel:
    """One function, compiled apart for calls from Python and from kernels.

    The code that unpacks Python's arguments takes longer to compile than most kernels, and few of them need it.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options
        self._digest = source_digest(Path(function.__code__.co_filename))  # while the files are as imported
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
            _config.CACHE_DIR = str(cache_folder(theirs) / self._digest)
            try:
                options = _OPTIONS | self._options
                return _njit(self._function, cache=True, nogil=True, pipeline_class=AS_ENTRY, **options)
            finally:
                _config.CACHE_DIR = theirs


def _for_kernels(function: Callable[..., Any], **options: Any) -> Any:
    pipeline = AS_INLINED if options.get("forceinline") else AS_SEPARATE
    compiled = _njit(function, no_cpython_wrapper=True, pipeline_class=pipeline, **_OPTIONS, **options)
    resolve = compiled.get_call_template
    # Else it is compiled once more for each constant that it is called with.
    compiled.get_call_template = lambda types, named: resolve(tuple(map(numba.types.unliteral, types)), named)
    return compiled
