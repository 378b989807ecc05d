"""Where terminals and shells differ, above all on Windows."""

import errno
import glob
import io
import os
import shlex
import subprocess
import sys
from collections.abc import Iterable


def escape_what_cannot_be_encoded() -> None:
    """Redirected output on Windows has a code page that lacks most letters. Standard error escapes them already."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def is_closed_pipe(error: OSError) -> bool:
    """Windows reports one as an invalid argument."""
    on_windows = sys.platform == "win32" and error.errno == errno.EINVAL and error.filename is None
    return isinstance(error, BrokenPipeError) or on_windows


def discard_output() -> None:
    """So that Python does not fail again when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def shell_word(text: str) -> str:
    """Quoted for the user's shell; cmd.exe knows no single quotes."""
    return subprocess.list2cmdline([text]) if sys.platform == "win32" else shlex.quote(text)


def expand_wildcards(words: Iterable[str]) -> list[str]:
    """The shells of Windows leave `*.toml` to the program. A word that matches no file stays as it is."""
    return [path for word in words for path in _matches(word) or [word]]


def _matches(word: str) -> list[str]:
    if os.path.lexists(word) or not set(word) & set("*?"):
        return []
    return sorted(glob.glob(word.replace("[", "[[]")))  # noqa: PTH207 (`Path.glob` takes no absolute pattern)
