import json
import os
import subprocess
import sys
import time
from dataclasses import replace

import psutil
import pytest
from studies import hand_study, lossless_net

import hcopt
from hcopt.api import bench_methods
from hcopt.api import screen as screen_module
from hcopt.benching import runner
from hcopt.cli import main
from hcopt.kernels import jit
from hcopt.readers import write_study


def study():
    """As built it takes 1 MW; through the tie, 5."""
    net = lossless_net([(0, 1, 1), (0, 2, 50)], ties=[(1, 2, 5)])
    return hand_study(net, [1.0], {1: 9.0}, switching={"mode": "static", "branches": "lines"})


def plan_of(mw):
    return {"format": 1, "total_mw": mw, "upper_bound_mw": mw, "pv_mw": {"1": mw}, "periods": [{"open": ["line 2"]}]}


def rows_of(table):
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in table.splitlines() if line[:1] == "|")
    return {row[2]: dict(zip(header, row, strict=True)) for row in rows}


@pytest.fixture(scope="module")
def result():
    plans = plan_of(0.5), plan_of(0.7)

    def raises(study, time_limit_s, seed):
        raise ZeroDivisionError("oops")

    def greedy_for_memory(study, time_limit_s, seed):
        return b"x" * 200 * 2**20

    def proves_for_one_topology(study, **options):
        return hcopt.certify(replace(study, switching=replace(study.switching, mode="fixed")), **options)

    heuristics = {
        "hog": greedy_for_memory,
        "raises": raises,
        "exits": lambda study, time_limit_s, seed: sys.exit("enough"),
        "dies": lambda study, time_limit_s, seed: os._exit(1),
        "timid": lambda study, time_limit_s, seed: plans[seed],
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(bench_methods.METHODS, "narrow", proves_for_one_topology)
        return hcopt.bench(
            {"ring": study()},
            methods=list(bench_methods.METHODS),
            heuristics=heuristics,
            plans={"greedy": {"ring": plan_of(2.0)}, "boastful": {"ring": plan_of(0.5) | {"total_mw": 4.0}}},
            seeds=2,
            threads=2,
        )


def test_each_method_finds_what_it_should(result):
    totals_mw = {run.method: run.total_mw for run in result.runs}
    expected = {"as-built": 1} | dict.fromkeys(["branch-exchange", "learned", "enumeration", "cone", "certify"], 5)
    assert {method: totals_mw[method] for method in expected} == pytest.approx(expected, rel=1e-3)


def test_only_a_bound_for_the_whole_study_counts(result):
    assert {run.method for run in result.runs if run.upper_bound_mw is not None} == {"cone", "certify"}
    assert result.bounds_mw == {"ring": pytest.approx(5, rel=2e-3)}


def test_the_table_has_the_spread_and_the_bound(result):
    row = rows_of(result.table())["timid"]
    assert [row[column] for column in ("hold", "mean MW", "least", "most")] == ["2/2", "0.6000", "0.5000", "0.7000"]
    assert [float(row["bound"]), float(row["gap, %"])] == pytest.approx([5, 100 * (5 / 0.6 - 1)], rel=3e-3)


def test_a_run_that_fails_is_not_scored_and_says_why(result):
    failures = {run.method: run.failure.partition(":")[0] for run in result.runs if run.total_mw is None}
    assert failures == {
        "greedy": "the plan does not hold",
        "boastful": "the plan does not hold",
        "hog": "it does not fit the study",
        "raises": "ZeroDivisionError",
        "exits": "SystemExit",
        "dies": "its process died",
    }
    assert "- ring, raises: ZeroDivisionError: oops" in result.table()


def test_a_runs_memory_is_its_own(result):
    peaks_mb = {run.method: run.peak_memory_mb for run in result.runs}
    assert peaks_mb["hog"] - peaks_mb["timid"] > 150


def test_the_local_searches_take_no_help_from_the_proof(monkeypatch):
    asked = []

    def propose(_wait, _resources, _critical, best, *_):
        asked.append(True)
        return best, 0

    monkeypatch.setattr(screen_module, "propose", propose)
    many_trees = hcopt.load_study("example:ieee33-noon-nofault")
    for method, ranker in ("branch-exchange", "heuristic"), ("learned", "learned"):
        plan = bench_methods.METHODS[method](many_trees, time_limit_s=None, threads=1, seed=0, progress=None)
        assert (plan.details["search"]["ranker"], asked) == (ranker, [])
    hcopt.screen(many_trees, threads=1)
    assert asked == [True]


def test_the_proofs_kernels_are_loaded_before_any_method_is_timed(monkeypatch):
    called, call = set(), jit._Kernel.__call__
    monkeypatch.setattr(jit._Kernel, "__call__", lambda kernel, *values: (called.add(kernel), call(kernel, *values))[1])
    bench_methods.load_kernels([])
    loaded = set(called)
    called.clear()
    hcopt.certify("example:ieee33-noon-nofault", max_evaluations=20, threads=1)
    assert any(kernel.__module__.startswith("hcopt.certification") for kernel in called)
    assert [kernel.__name__ for kernel in called - loaded] == []


def test_late_plans_and_plans_above_the_bound_are_pointed_out():
    run = hcopt.BenchRun("ring", "odd", 0, 5.1, 5.0, 5 / 5.1 - 1, 40.0, 300.0, "", ())
    table = hcopt.Bench((run,), time_limit_s=10).table()
    assert "a plan took 40.0 s, and the limit is 10 s" in table
    assert "exceeds the bound" in table


@pytest.mark.parametrize("forks", [True, False] if sys.platform == "linux" else [False])
def test_a_method_that_hangs_is_stopped_with_its_children_and_the_next_still_runs(forks, tmp_path, monkeypatch):
    def hangs(study, time_limit_s):
        (tmp_path / "pid").write_text(str(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)"]).pid))
        time.sleep(99)

    monkeypatch.setattr(runner, "_GRACE_S", 2.0)
    monkeypatch.setattr(runner, "_FORKS", forks)
    running, half, bare = runner.Runner(int), plan_of(0.5), replace(study(), origin=None)
    stopped = running.attempt(hangs, None, {"time_limit_s": 0}, traced=False)
    after = running.attempt(lambda study, time_limit_s: half, bare, {"time_limit_s": 60}, traced=False)
    running.close()
    assert (stopped.failure, after.plan.total_mw) == ("it was stopped after 2 s", 0.5)
    child = int((tmp_path / "pid").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE


def test_the_command_takes_a_function_from_a_file_and_keeps_its_prints_out_of_the_json(tmp_path, capfd, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    write_study(study(), tmp_path / "ring.toml")
    (tmp_path / "beside_mine.py").write_text(f"PLAN = {plan_of(0.75)!r}")
    (tmp_path / "mine.py").write_text(
        "import beside_mine\nprint('loading')\n"
        "def guess(study, time_limit_s, seed):\n    print('guessing')\n    return beside_mine.PLAN\n"
    )
    options = ["--methods", "--heuristic", f"{tmp_path / 'mine.py'}:guess", "--seeds", "1", "--out", str(tmp_path)]
    assert main(["bench", str(tmp_path / "ring.toml"), *options, "--json"]) == 0
    saved = json.loads((tmp_path / "bench.json").read_text())
    assert json.loads(capfd.readouterr().out) == saved
    assert (saved["format"], saved["runs"][0]["total_mw"], saved["runs"][0]["gap"]) == (1, 0.75, None)
    assert "ring: no bound" in (tmp_path / "bench.html").read_text()


def test_unknown_names_are_refused_before_any_run():
    with pytest.raises(hcopt.InputError, match=r"(?s)'magic' is none of.*'other' is none of the studies"):
        hcopt.bench({"ring": study()}, methods=["magic"], plans={"mine": {"other": plan_of(1)}})
