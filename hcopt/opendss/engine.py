"""OpenDSS in a process of its own, so that a crash or a hang is only an error."""

import contextlib
import importlib.util
import json
import os
import pickle
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, Self, TypeVar

import cloudpickle
import psutil

from hcopt.errors import InputError, refusal
from hcopt.opendss import child
from hcopt.opendss.script import Command, Script

PATIENCE_S = 600.0
MOST_MEMORY_SHARE = 0.5  # of the computer's
_POLL_S = 0.1
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from hcopt.opendss.child import serve; serve(int(sys.argv[2]))"
)
_Result = TypeVar("_Result")


class Engine:
    """`with Engine(script) as engine: engine.run(job, ...)`. On entry the script has run.

    `patience_s` is how long the script, and by default each job, may take. `notes` names the script's solves in which
    the controls did not settle.
    """

    def __init__(self, script: Script, patience_s: float = PATIENCE_S) -> None:
        self.script, self.patience_s = script, patience_s
        self.notes: tuple[str, ...] = ()
        self._process: subprocess.Popen[bytes] | None = None
        self._turn = threading.Lock()

    def __enter__(self) -> Self:
        if importlib.util.find_spec("opendssdirect") is None:
            message = 'an OpenDSS feeder needs the extra opendss: pip install "hcopt[opendss]"'
            raise refusal(self.script.path, "", message)
        try:
            self.reload()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._process is not None:
            self._process = None
            self._clean_up()

    def reload(self) -> None:
        """Run the script afresh, in an engine that remembers nothing. This also works after a crash."""
        if self._process is None:
            self._start()
        commands = self.script.commands
        try:
            unsettled = self.run(child.load, [command.text for command in commands], self.script.copies)
        except child.CommandError as error:
            index, message = error.args
            raise _refusal_at(commands[index], f"OpenDSS says: {' '.join(message.split())[:400]}") from None
        self.notes = tuple(
            f"The controls did not settle in the solve at {Path(command.file).name}, line {command.line}."
            for command in (commands[index] for index in unsettled)
        )

    def run(self, job: Callable[..., _Result], *arguments: Any, patience_s: float | None = None) -> _Result:
        """What `job(dss, *arguments)` returns or raises in the engine's process."""
        request = cloudpickle.dumps((job, arguments))
        with self._turn:
            if self._process is None:
                raise RuntimeError("the engine is not running: use it in a with block, or reload it after a crash")
            try:
                reply = self._exchange(self._process, request, self.patience_s if patience_s is None else patience_s)
                if isinstance(reply, str):
                    raise self._failure(reply, is_loading=job is child.load)
            except BaseException:
                self.close()
                raise
        succeeded, result = pickle.loads(reply)
        if succeeded:
            return result
        error, trace = result
        error.add_note(f"In the engine's process:\n{trace}")
        raise error

    def _start(self) -> None:
        folder = tempfile.mkdtemp(prefix="hcopt-opendss-")
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
        # The package may have been found by a hook that the path does not show.
        paths = [*(str(Path(entry).absolute()) for entry in sys.path), str(Path(__file__).parents[2])]
        # A group of its own keeps Ctrl-C from the child: the caller may want to finish its work with the engine.
        apart: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, json.dumps(paths), str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                cwd=folder,
                env={name: value for name, value in os.environ.items() if not name.startswith("DSS_")},
                **apart,
            )
        except BaseException:
            self._log.close()
            shutil.rmtree(folder, ignore_errors=True)
            raise
        self._clean_up = weakref.finalize(self, _end, self._process, self._log, folder, os.getpid())

    def _exchange(self, process: subprocess.Popen[bytes], request: bytes, patience_s: float) -> bytes | str:
        """The reply, or what went wrong."""
        replies: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        threading.Thread(target=_ask, args=(process, request, replies), daemon=True).start()
        deadline = time.monotonic() + patience_s
        while True:
            with contextlib.suppress(queue.Empty):
                return replies.get(timeout=_POLL_S) or "crashed"
            if time.monotonic() > deadline:
                return f"gave no answer in {patience_s:g} s, and was stopped"
            most_bytes = MOST_MEMORY_SHARE * psutil.virtual_memory().total
            if _memory_bytes(process) > most_bytes:
                return f"took more than {most_bytes / 1e9:.1f} GB of memory, and was stopped"

    def _failure(self, what: str, is_loading: bool) -> InputError:
        self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - 20_000))
        _, mark, last_words = self._log.read().rpartition(child.STEP_MARK)
        step, _, rest = last_words.partition(b" ")
        has_step = bool(mark) and step.isdigit()
        said = (rest if has_step else last_words).decode(errors="replace").strip().splitlines()
        message = f"OpenDSS {what}" + (f" ({said[-1][:200]})" if said else "")
        if is_loading and has_step:
            return _refusal_at(self.script.commands[int(step)], message)
        return refusal(self.script.path, "", message)


def _refusal_at(command: Command, message: str) -> InputError:
    return refusal(command.file, f"line {command.line}", message)


def _ask(process: Any, request: bytes, replies: queue.SimpleQueue[bytes | None]) -> None:
    reply = None
    try:
        with contextlib.suppress(OSError, ValueError):
            child.send(process.stdin, request)
            reply = child.receive(process.stdout)
    finally:
        replies.put(reply)


def _family(process: subprocess.Popen[bytes]) -> list[psutil.Process]:
    """On Windows, the interpreter of a virtual environment is the child of a launcher."""
    first = psutil.Process(process.pid)
    return [first, *first.children()] if sys.platform == "win32" else [first]


def _memory_bytes(process: subprocess.Popen[bytes]) -> int:
    try:
        return sum(member.memory_info().rss for member in _family(process))
    except psutil.Error:
        return 0


def _end(process: subprocess.Popen[bytes], log: IO[bytes], folder: str, owner: int) -> None:
    if os.getpid() != owner:  # a fork must leave its parent's engine alone
        return
    with contextlib.suppress(psutil.Error):
        for member in _family(process)[1:]:
            member.kill()
            member.wait(5)
    process.kill()
    process.wait()
    for file in (process.stdin, process.stdout, log):
        with contextlib.suppress(OSError):
            file.close()  # type: ignore[union-attr]
    shutil.rmtree(folder, ignore_errors=True)
