"""The process that holds the engine. `engine.Engine` starts it, in an empty folder, and sends it jobs."""

import contextlib
import os
import pickle
import queue
import shutil
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

import cloudpickle

STEP_MARK = b"\n#"  # in the log, before the index of each command, so that a crash can be traced to its line
_TOO_MANY_CONTROL_ITERATIONS = 485


class CommandError(Exception):
    """The index of the command that the engine rejected, and its message."""


def send(pipe: BinaryIO, message: bytes) -> None:
    pipe.write(len(message).to_bytes(8, "little"))
    pipe.write(message)
    pipe.flush()


def receive(pipe: BinaryIO) -> bytes | None:
    """The next message, or None if the other side has gone."""
    size = int.from_bytes(pipe.read(8), "little")
    message = pipe.read(size)
    return message if size and len(message) == size else None


def load(dss: Any, commands: list[str], copies: dict[str, bytes]) -> list[int]:
    """Run a script, and give the solves in which the controls did not settle."""
    from opendssdirect import DSSException

    for name, data in copies.items():
        Path(name).write_bytes(data)
    unsettled = []
    for index, command in enumerate(commands):
        os.write(2, b"%s%d " % (STEP_MARK, index))
        try:
            dss.Text.Command(command)
        except DSSException as error:
            if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
                raise CommandError(index, str(error.args[-1])) from None
            unsettled.append(index)
    _finish_switching(dss)
    return unsettled


def _finish_switching(dss: Any) -> None:
    """A SwtControl acts in the next solve. Let each act now and then rest, with no tap or capacitor moving."""
    if not dss.SwtControls.Count():
        return
    resting = []
    for name in dss.Circuit.AllElementNames():
        if name.lower().startswith(("regcontrol.", "capcontrol.")):
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                dss.CktElement.Enabled(False)
                resting.append(name)
    dss.CtrlQueue.ClearQueue()
    dss.Solution.SampleControlDevices()
    dss.CtrlQueue.DoAllQueue()
    dss.Text.Command("disable swtcontrol.*")
    for name in resting:
        dss.Circuit.SetActiveElement(name)
        dss.CktElement.Enabled(True)


def serve(parent: int) -> NoReturn:
    folder = Path.cwd()
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(nothing, 1)  # the engine prints
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox, folder), daemon=True).start()
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        threading.Thread(target=_watch, args=(parent, folder), daemon=True).start()
    dss = None
    while True:
        request = inbox.get()
        try:
            job, arguments = pickle.loads(request)
            if job is load:
                dss = _new_engine(dss, folder)
            reply = cloudpickle.dumps((True, job(dss, *arguments)))
        except Exception as error:
            reply = _pickled_failure(error)
        try:
            send(replies, reply)
        except OSError:
            _leave(folder)


def _new_engine(old: Any, folder: Path) -> Any:
    """A context of its own for each load, as some options outlast Clear."""
    if old is not None:
        old.Basic.ClearAll()
    # opendssdirect can do without pandas, which would take half of the time to start.
    hides_pandas = sys.modules.setdefault("pandas", None) is None  # type: ignore[arg-type]
    try:
        import opendssdirect
    finally:
        if hides_pandas:
            del sys.modules["pandas"]
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.dss.NewContext()
    for allow in (dss.Basic.AllowChangeDir, dss.Basic.AllowDOScmd, dss.Basic.AllowEditor, dss.Basic.AllowForms):
        allow(False)
    dss.Basic.DataPath(str(folder))
    return dss


def _pickled_failure(error: Exception) -> bytes:
    trace = "".join(traceback.format_exception(error))
    try:
        pickle.loads(reply := cloudpickle.dumps((False, (error, trace))))
    except Exception:
        return pickle.dumps((False, (RuntimeError(f"{type(error).__name__}: {error}"), trace)))
    return reply


def _listen(requests: BinaryIO, inbox: queue.SimpleQueue[bytes], folder: Path) -> None:
    """The pipe closes when the parent dies. This thread sees that even while the engine hangs."""
    with contextlib.suppress(OSError):
        while (request := receive(requests)) is not None:
            inbox.put(request)
    _leave(folder)


def _watch(parent: int, folder: Path) -> None:
    """A fork of the parent would keep the pipe open."""
    while os.getppid() == parent or _is_alive(parent):
        time.sleep(0.5)
    _leave(folder)


def _is_alive(process: int) -> bool:
    """For an interpreter that a launcher started, whose own parent is that launcher."""
    try:
        os.kill(process, 0)
    except OSError:
        return False
    return True


def _leave(folder: Path) -> NoReturn:
    with contextlib.suppress(OSError):
        os.chdir(folder.parent)  # Windows removes no folder that a process is in
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)
