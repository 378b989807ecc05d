"""From LLVM's intermediate code to machine code, in other processes, while this one goes on with the next kernel.

Such a process runs this file, which imports nothing of hcopt's.
"""

import contextlib
import pickle
import queue
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm

_IDLE_S = 5.0  # after this long with no work a process ends


class Unit(NamedTuple):
    """One function, with those that are compiled into it."""

    name: str
    sources: list[str]
    symbols: dict[str, str]  # by their names in the sources: its own, and those of the units that it calls
    target: dict[str, Any]  # options of the processor


def translate(name: str, sources: list[str], symbols: dict[str, str], target: dict[str, Any]) -> bytes:
    """A unit's object file."""
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(**target)
    module = llvm.parse_assembly(sources[0])
    for source in sources[1:]:
        module.link_in(llvm.parse_assembly(source))
    for function in list(module.functions):
        if not function.is_declaration and function.name != name:
            function.linkage = "internal"
        elif function.name in symbols:
            function.name = symbols[function.name]
    tuning = llvm.create_pipeline_tuning_options(speed_level=target["opt"])
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


class Translators:
    """Starts up to `count` processes, as they are needed."""

    def __init__(self, count: int) -> None:
        self._jobs: queue.SimpleQueue[tuple[Unit, Future[bytes]]] = queue.SimpleQueue()
        self._count, self._threads, self._lock = count, list[threading.Thread](), threading.Lock()

    def submit(self, unit: Unit) -> Future[bytes]:
        translated = Future[bytes]()
        with self._lock:
            self._jobs.put((unit, translated))
            self._threads = [thread for thread in self._threads if thread.is_alive()]  # none is after a fork
            if len(self._threads) < self._count:
                self._threads.append(threading.Thread(target=self._serve, daemon=True))
                self._threads[-1].start()
        return translated

    def _serve(self) -> None:
        process = start_python([__file__], subprocess.PIPE)
        while (job := self._next_job()) is not None:
            unit, translated = job
            try:
                translated.set_result(_ask(process, unit) or translate(*unit))
            except Exception as error:  # the compile that waits for it raises it
                translated.set_exception(error)
        if process is not None:
            with contextlib.suppress(OSError):
                process.communicate()

    def _next_job(self) -> tuple[Unit, Future[bytes]] | None:
        while True:
            with contextlib.suppress(queue.Empty):
                return self._jobs.get(timeout=_IDLE_S)
            with self._lock:
                if self._jobs.empty():
                    self._threads.remove(threading.current_thread())
                    return None


def start_python(arguments: list[str], streams: int) -> "subprocess.Popen[bytes] | None":
    """None where Python is part of another program, as in a GIS, or may start no process."""
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return None
    command, hidden = [sys.executable, "-P", *arguments], getattr(subprocess, "CREATE_NO_WINDOW", 0)
    try:
        return subprocess.Popen(command, stdin=streams, stdout=streams, stderr=subprocess.DEVNULL, creationflags=hidden)
    except OSError:
        return None


def _ask(process: "subprocess.Popen[bytes] | None", unit: Unit) -> bytes | None:
    if process is None or process.stdin is None or process.stdout is None:
        return None
    try:
        pickle.dump(tuple(unit), process.stdin)
        process.stdin.flush()
        return bytes(pickle.load(process.stdout))
    except (OSError, EOFError, pickle.UnpicklingError):
        process.kill()
        return None


def _main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, whose end closes the pipe
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    with contextlib.suppress(EOFError):
        while True:
            pickle.dump(translate(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _main()
