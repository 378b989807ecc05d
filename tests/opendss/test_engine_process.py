"""The engine's process: what comes back from it, and that nothing of it is left."""

import importlib.util
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest
from dss_scripts import FEEDER, ask, load, write

from hcopt import InputError
from hcopt.errors import refusal
from hcopt.opendss.engine import Engine
from hcopt.opendss.script import read_script


@pytest.fixture
def script(tmp_path):
    return read_script(write(tmp_path, FEEDER))


def whereabouts(_):
    return os.getpid(), Path.cwd()


def is_gone(pid, folder):
    try:
        is_dead = psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        is_dead = True
    return is_dead and not Path(folder).exists()


def switches(dss):
    basic = dss.Basic
    allowed = basic.AllowChangeDir(), basic.AllowDOScmd(), basic.AllowEditor(), basic.AllowForms()
    return any(allowed), Path(basic.DataPath()) == Path.cwd(), list(Path.cwd().iterdir())


def test_it_runs_apart_with_everything_switched_off(script, monkeypatch):
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    with Engine(script) as engine:
        pid, folder = engine.run(whereabouts)
        assert pid != os.getpid() and not is_gone(pid, folder)
        assert engine.run(switches) == (False, True, [])
    assert is_gone(pid, folder)


def test_state_lasts_until_a_reload(engine):
    engine.run(lambda dss: dss.Text.Commands(["load.farm.kw=1", "set defaultbasefrequency=50"]))
    assert engine.run(ask, "load.farm.kw") == ["1"]
    engine.reload()
    assert engine.run(ask, "load.farm.kw", "line.main.basefreq") == ["900", "60"]


def test_a_jobs_error_comes_back_and_the_engine_goes_on(engine):
    def refuse(_):
        print("not a reply")
        raise refusal("a.dss", "line 3", "no good")

    with pytest.raises(InputError) as caught:
        engine.run(refuse)
    assert str(caught.value) == "a.dss: line 3: no good"
    with pytest.raises(TypeError, match="pickle"):
        engine.run(lambda _: threading.Lock())
    assert engine.run(lambda _, data: data[::-1], b"ab" * 500_000) == b"ba" * 500_000


def test_the_engines_error_has_its_file_and_line(engine, tmp_path):
    write(tmp_path, "New Line.x bus1=end bus2=far\n~ linecode=lost", "lines.dss")
    with pytest.raises(InputError, match=r"lines\.dss: line 2: OpenDSS says: .*lost"):
        load(engine, write(tmp_path, f"{FEEDER}Redirect lines.dss"))


def test_controls_that_do_not_settle_are_no_error(engine, tmp_path):
    load(engine, write(tmp_path, f"{FEEDER}Solve maxcontroliter=1\nLoad.farm.kw=5"))
    assert engine.notes == ("The controls did not settle in the solve at master.dss, line 11.",)
    assert engine.run(ask, "load.farm.kw") == ["5"]


def interrupt_the_parent(_, parent):
    os.kill(parent, signal.SIGINT)
    time.sleep(600)


@pytest.mark.parametrize(
    ("job", "error", "cause"),
    [
        (lambda *_: os.abort(), InputError, "master.dss: OpenDSS crashed"),
        (lambda *_: time.sleep(600), InputError, "master.dss: OpenDSS gave no answer in 0.3 s"),
        pytest.param(
            interrupt_the_parent, KeyboardInterrupt, None, marks=pytest.mark.skipif(os.name == "nt", reason="signals")
        ),
    ],
    ids=["crash", "hang", "ctrl-c"],
)
def test_a_failure_leaves_nothing_behind(script, job, error, cause):
    with Engine(script) as engine:
        place = engine.run(whereabouts)
        with pytest.raises(error, match=cause):
            engine.run(job, os.getpid(), patience_s=0.3 if "no answer" in (cause or "") else None)
        assert is_gone(*place)
        engine.reload()
        assert engine.run(ask, "load.farm.kw") == ["900"]


def test_too_much_memory_is_an_error(script, monkeypatch):
    with Engine(script) as engine, pytest.raises(InputError, match="of memory, and was stopped"):
        monkeypatch.setattr("hcopt.opendss.engine.MOST_MEMORY_SHARE", 1e-6)
        engine.run(lambda _: time.sleep(600))


def test_a_script_that_never_ends_is_stopped_at_its_line(script, tmp_path):
    endless = f"{FEEDER}Set maxiterations=2000000000 miniterations=2000000000\nSolve\nLoad.farm.kw=5"
    with Engine(script) as engine, pytest.raises(InputError, match="line 12: OpenDSS gave no answer"):
        engine.patience_s = 2
        load(engine, write(tmp_path, endless))


UNGUARDED_PROGRAM = """
import os, sys
from hcopt.opendss.engine import Engine
from hcopt.opendss.script import read_script

def solve_for_ever(dss, mark):
    open(mark, "w").close()
    dss.Text.Command("solve maxiterations=2000000000 miniterations=2000000000")

with Engine(read_script("master.dss")) as engine:
    print(*engine.run(lambda dss: (os.getpid(), os.getcwd())), "opendssdirect" in sys.modules, sep="\\n", flush=True)
    engine.run(solve_for_ever, os.path.abspath("solving"))
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.usefixtures("script")
def test_it_ends_with_a_parent_that_is_killed_while_it_solves(tmp_path):
    program = write(tmp_path, UNGUARDED_PROGRAM, "program.py")
    with subprocess.Popen([sys.executable, program], cwd=tmp_path, stdout=subprocess.PIPE, text=True) as parent:
        try:
            pid, folder, has_engine = (parent.stdout.readline().strip() for _ in range(3))
            assert has_engine == "False"
            wait_until((tmp_path / "solving").exists)
        finally:
            parent.kill()
    wait_until(lambda: is_gone(int(pid), folder))


def test_it_works_in_a_dask_worker(script):
    from distributed import Client

    def load_kw(script):
        with Engine(script) as engine:
            return engine.run(lambda dss: [each.kW() for each in dss.Loads])

    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        assert client.submit(load_kw, script).result() == [900]


def test_without_the_extra_the_error_names_it(script, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"hcopt\[opendss\]"), Engine(script):
        pass
