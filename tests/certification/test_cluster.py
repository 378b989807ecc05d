"""Proofs on a local cluster. Its worker is stopped by what the proof has done, never by the time."""

import os
import threading
import time
from concurrent.futures import wait

import dask
import distributed
import pytest
from studies import assert_holds

import hcopt
from hcopt.batching import proof_workers
from hcopt.batching.cluster import local_cluster

STUDY, KNOWN_MW = "example:ieee33-noon", 4.2143  # a plan of this size holds
OPTIONS = {"gap": 0.1, "threads": 1, "max_evaluations": 100}


@pytest.fixture(scope="module")
def cluster():
    """It does not try a dead worker's task again, so that the proof has to."""
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_cluster(1) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as client:
        yield client


def certify(cluster, **options):
    return hcopt.certify(STUDY, scheduler=cluster.scheduler_address, **OPTIONS | options)


def eventually(condition):
    for _ in range(1200):
        if condition():
            return True
        time.sleep(0.1)
    return False


def running(client):
    return sum(client.run(lambda dask_worker: len(dask_worker.active_keys)).values())


def test_a_dead_workers_share_is_done_again(cluster, client, monkeypatch, caplog):
    def die(*_):
        os._exit(1)

    def first_is_fatal(self, task):
        sent.append({family.tobytes() for family in task.families})
        if len(sent) > 1:
            return submit(self, task)
        with monkeypatch.context() as patch:
            patch.setattr(proof_workers, "_bound", die)
            wait([outcome := submit(self, task)])
            return outcome

    submit, sent = proof_workers._ToCluster.__call__, []
    monkeypatch.setattr(proof_workers._ToCluster, "__call__", first_is_fatal)
    plan = certify(cluster)
    assert "KilledWorker" in caplog.text
    assert sent[0] <= set().union(*sent[1:])
    assert KNOWN_MW <= plan.upper_bound_mw <= 1.1 * plan.total_mw
    assert plan.details["certificate"]["cluster_failure"] is None


def test_it_proves_what_threads_prove_and_leaves_nothing_behind(cluster, client):
    plan, on_threads = certify(cluster), hcopt.certify(STUDY, **OPTIONS)
    assert max(KNOWN_MW, on_threads.total_mw) <= plan.upper_bound_mw <= 1.1 * plan.total_mw
    assert plan.total_mw <= on_threads.upper_bound_mw
    assert plan.details["certificate"]["trees"]["discarded"] == 50_751
    assert_holds(STUDY, plan)
    assert eventually(lambda: not cluster.scheduler.tasks and not running(client))


def test_a_task_that_would_never_end_stops_with_the_proof(cluster, client, monkeypatch):
    def endless(*arguments):
        from types import SimpleNamespace

        from hcopt.batching import proof_workers as own

        def bound(_task, goes_on):
            while goes_on():
                time.sleep(0.01)

        prover, own._prover = own._prover, lambda _: SimpleNamespace(bound=bound)
        try:
            return own._bound(*arguments)
        finally:
            own._prover = prover

    def ctrl_c_once_it_runs(self, resources, periods, columns, clock):
        threading.Thread(
            target=lambda: (ran.append(eventually(lambda: running(client))), clock._parent.interrupt())
        ).start()
        return on(self, resources, periods, columns, clock)

    on, ran = proof_workers.ClusterWorkers.on, []
    monkeypatch.setattr(proof_workers.ClusterWorkers, "on", ctrl_c_once_it_runs)
    monkeypatch.setattr(proof_workers, "_bound", endless)
    assert certify(cluster).upper_bound_mw == 21  # the sum of the caps
    assert ran == [True]
    assert eventually(lambda: not running(client))


def test_tasks_that_always_fail_prove_nothing_and_the_certificate_says_why(cluster, monkeypatch):
    def fail(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(proof_workers, "_bound", fail)
    plan = certify(cluster)
    assert plan.upper_bound_mw == 21
    assert "kept failing (MemoryError: no room)" in " ".join(plan.details["certificate"]["words"])


def test_a_worker_of_another_version_and_a_method_without_tasks_are_refused(cluster, monkeypatch):
    with pytest.raises(hcopt.InputError, match="needs the method auto"):
        certify(cluster, method="misocp")
    monkeypatch.setattr(proof_workers, "__version__", "0.0.0")
    with pytest.raises(hcopt.InputError, match=r"this is 0\.0\.0; they must be the same"):
        certify(cluster)


def test_a_lost_scheduler_ends_the_proof_with_a_valid_bound():
    def progress(_best_mw, bound_mw):
        if bound_mw is not None and not closed:
            closed.append(True)
            cluster.close()

    closed = []
    with local_cluster(0) as cluster:
        plan = certify(cluster, progress=progress)
    facts = plan.details["certificate"]
    assert plan.upper_bound_mw == 21
    assert (facts["cluster_failure"], facts["gap_reached"], facts["solver"]) == ("the scheduler was lost", False, None)
    assert "was not reached: the scheduler was lost. The bound is valid." in " ".join(facts["words"])
    assert_holds(STUDY, plan)
