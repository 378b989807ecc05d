"""Time limits and Ctrl-C, as one flag that kernels can read."""

import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba.core import event

_POLL_S = 0.02


class _CompileWatch(event.Listener):
    """Times the compiling of kernels, which happens once on a machine and counts against no limit."""

    def __init__(self) -> None:
        self.depth = self.count = 0
        self.on_progress: Callable[[int | None], None] = lambda _count: None  # None: that kernel is ready
        self.since = self.total_s = 0.0

    def on_start(self, started: Any) -> None:
        if self._is_ours(started):
            self.enter()

    def on_end(self, ended: Any) -> None:
        if self._is_ours(ended):
            self.leave()

    def enter(self) -> None:
        if not self.since:
            logging.getLogger("hcopt").warning("Compiling kernels. This takes up to a minute, only once.")
        if not self.depth:
            self.since = time.monotonic()
        self.depth += 1

    def leave(self) -> None:
        if self.depth == 1:
            self.total_s += time.monotonic() - self.since
        self.depth, self.count = self.depth - 1, self.count + 1
        self.on_progress(self.count if self.depth else None)

    def now_s(self) -> float:
        """A time that stands still while a kernel compiles."""
        return (self.since if self.depth else time.monotonic()) - self.total_s

    @staticmethod
    def _is_ours(compiling: Any) -> bool:
        return bool(compiling.data["dispatcher"].py_func.__module__.startswith("hcopt."))


_compiling = _CompileWatch()
event.register("numba:compile", _compiling)


@contextmanager
def waiting_for_a_compile() -> Iterator[None]:
    """For one in another process. No clock runs meanwhile."""
    _compiling.enter()
    try:
        yield
    finally:
        _compiling.leave()


@contextmanager
def telling_of_compiles(on_progress: Callable[[int | None], None]) -> Iterator[None]:
    """Calls it with the number of functions that are compiled so far, and with None whenever the work can go on."""
    before, _compiling.on_progress = _compiling.on_progress, on_progress
    try:
        yield
    finally:
        _compiling.on_progress = before


class Clock:
    """Runs from its making. Inside `with clock.running():`, `stop[0]` turns true at the limit or on Ctrl-C."""

    def __init__(self, limit_s: float | None = None, parent: "Clock | None" = None) -> None:
        self.limit_s = math.inf if limit_s is None else limit_s
        self.reserve_s = 0.0  # stop this much earlier, for work that has to follow
        self.stop = np.zeros(1, bool)
        self._parent = parent
        self._interrupted = False
        self._started_s = _compiling.now_s()

    @property
    def elapsed_s(self) -> float:
        return _compiling.now_s() - self._started_s

    @property
    def remaining_s(self) -> float:
        own_s = self.limit_s - self.elapsed_s
        return min(own_s, self._parent.remaining_s if self._parent else math.inf) - self.reserve_s

    @property
    def interrupted(self) -> bool:
        return self._interrupted or (self._parent is not None and self._parent.interrupted)

    @property
    def expired(self) -> bool:
        return self.interrupted or self.remaining_s <= 0

    def part(self, limit_s: float | None) -> "Clock":
        """A clock for one stage, which also runs out when this one does."""
        return Clock(limit_s, self)

    def interrupt(self) -> None:
        self._interrupted = self.stop[0] = True

    @contextmanager
    def running(self) -> Iterator["Clock"]:
        finished = threading.Event()

        def watch() -> None:
            while not finished.wait(_POLL_S):
                self.stop[0] = self.expired

        self.stop[0] = self.expired
        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            with self._catching_ctrl_c():
                yield self
        finally:
            finished.set()
            watcher.join()

    @contextmanager
    def _catching_ctrl_c(self) -> Iterator[None]:
        """The first asks for the best answer so far; the second is Python's own."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def on_first(*_: object) -> None:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self.interrupt()

        signal.signal(signal.SIGINT, on_first)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
