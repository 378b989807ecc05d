import csv
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import dask
import distributed
import pandapower as pp
import pytest
from feeders import feeder

import hcopt
from hcopt.batching import cluster as batch_cluster
from hcopt.batching.cluster import local_cluster
from hcopt.cli import main


def write_feeder(name, ohms, load_mw=0.0, limits=""):
    """It takes 5.25 / ohms MW, by Ohm's law, if it has no load."""
    pp.to_json(feeder((0, 1, ohms + 1e-6j, 99), loads={1: load_mw}), f"{name}.json")
    Path(f"{name}.toml").write_text(f'network = "{name}.json"\n[pv]\nsites = {{ 1 = 99 }}\n[limits]\n{limits}')
    return f"{name}.toml"


def summary():
    with Path("out/summary.csv").open() as file:
        return {row["study"]: row for row in csv.DictReader(file)}


@pytest.fixture(scope="module")
def scheduler():
    """Its worker starts in another folder than the tests', and so cannot follow their relative paths."""
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_cluster(1) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(scheduler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_bad_studies_cost_no_other_and_a_second_run_resumes(scheduler, capsys):
    studies = [write_feeder("one", 1), write_feeder("=two", 2), "missing.toml"]
    studies.append(write_feeder("weak", 10, 1.0, 'existing_violations = "refuse"'))
    command = ["batch", *studies, "--out", "out", "--scheduler", scheduler]
    assert main(command) == 1
    assert "2 of 4 studies have a plan" in capsys.readouterr().out
    rows = summary()
    assert {name: row["status"] for name, row in rows.items()} == {
        "one": "done",
        "'=two": "done",
        "missing": "bad input",
        "weak": "no plan",
    }
    assert "low voltage at bus 1" in rows["weak"]["message"]
    assert json.loads(Path("out/one.json").read_text())["total_mw"] == pytest.approx(5.25, rel=1e-3)
    assert hcopt.verify("=two.toml", "out/=two.json").holds

    written = Path("out/one.json").stat().st_mtime_ns
    write_feeder("=two", 3)
    write_feeder("weak", 4)
    write_feeder("missing", 5)
    assert main(command) == 0
    assert [row["status"] for row in summary().values()] == ["kept", "done", "done", "done"]
    assert float(summary()["'=two"]["total_mw"]) == pytest.approx(1.75, rel=1e-3)
    assert Path("out/one.json").stat().st_mtime_ns == written
    assert hcopt.batch(["one.toml"], "out", scheduler=scheduler, seed=1)[0].status == "done"


def test_a_study_that_kills_its_workers_costs_no_other(scheduler):
    class Killer(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            first_time = "unlucky" in key and not marker.exists()
            if finish == "executing" and ("fatal" in key or first_time):
                if first_time:
                    marker.touch()
                os._exit(1)

    marker = Path("killed-once").resolve()
    with distributed.Client(scheduler, set_as_default=False) as client:
        client.register_plugin(Killer())
    results = hcopt.batch([write_feeder(name, 1) for name in ("fatal", "unlucky", "fine")], "out", scheduler=scheduler)
    assert [result.status for result in results] == ["failed", "done", "done"], results
    assert "KilledWorker" in results[0].message
    assert marker.exists()


def test_a_local_worker_comes_back_however_long_it_is_down():
    def die_once(marker):
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return "back"

    impatient = {"distributed.deploy.lost-worker-timeout": "0s", "distributed.scheduler.allowed-failures": 1}
    with (
        dask.config.set(impatient),
        local_cluster(1) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert client.submit(die_once, Path("died").resolve()).result(timeout=120) == "back"


def test_a_local_cluster_starts_by_itself_and_another_process_resumes():
    command = [sys.executable, "-m", "hcopt", "batch", write_feeder("one", 1), "--out", "out", "--json"]
    environment = os.environ | {"PYTHONPATH": str(Path(hcopt.__file__).parents[1])}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert json.loads(run.stdout)["studies"][0]["total_mw"] == pytest.approx(5.25, rel=1e-3)
    assert "Scheduler at" not in run.stderr
    assert hcopt.batch([Path("one.toml").resolve()], "out")[0].status == "kept"


def test_a_lost_scheduler_fails_what_is_left():
    with local_cluster(0) as cluster:

        def close_the_cluster(result):
            cluster.close()

        studies = [write_feeder("sent", 1), "missing.toml", write_feeder("late", 1)]
        results = hcopt.batch(studies, "out", scheduler=cluster.scheduler_address, progress=close_the_cluster)
    assert [result.status for result in results] == ["failed", "bad input", "failed"]


def test_an_interrupted_batch_still_writes_its_summary(scheduler):
    def interrupt(_result):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hcopt.batch([write_feeder("one", 1), write_feeder("two", 2)], "out", scheduler=scheduler, progress=interrupt)
    assert sorted(row["status"] for row in summary().values()) == ["done", "not run"]


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch, capsys):
    monkeypatch.setattr(batch_cluster, "_CONNECT_S", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert main(["batch", write_feeder("one", 1), "--out", "out", "--scheduler", address]) == 2
    assert "cannot connect" in capsys.readouterr().err


def test_no_plan_takes_the_place_of_another_or_of_a_network():
    with pytest.raises(hcopt.InputError, match="several studies have this name"):
        hcopt.batch(["north/feeder.toml", "south/Feeder.toml"], "out")
    study = write_feeder("one", 1)
    network = Path("one.json").read_bytes()
    assert "is not overwritten" in hcopt.batch([study], ".")[0].message
    assert Path("one.json").read_bytes() == network
