import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from studies import assert_holds

import hcopt
from hcopt.certification import checkpoint
from hcopt.cli import main
from hcopt.errors import refusal

STUDY, KNOWN_MW = "example:ieee33-noon", 4.2143  # a plan of this size holds
SMALL = "example:ieee33-noon-fixed"
OPTIONS = {"gap": 0.01, "threads": 1, "max_evaluations": 100}
HALF_WAY_MW = 1.5 * KNOWN_MW

KILLED = f"""
import os, signal, sys
import hcopt
from hcopt.certification import checkpoint

def progress(best_mw, bound_mw):
    if bound_mw is not None and bound_mw < {HALF_WAY_MW}:
        print(repr(bound_mw), flush=True)
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

checkpoint._EVERY_S, checkpoint._SAVING_SHARE = 0.0, float("inf")
hcopt.certify({STUDY!r}, checkpoint=sys.argv[1], progress=progress, **{OPTIONS!r})
"""


def facts(plan):
    return plan.details["certificate"]


def ctrl_c_when(condition):
    def progress(_best_mw, bound_mw):
        if not pressed and condition(bound_mw):
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)

    pressed = []
    return progress


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.npz"


@pytest.fixture(scope="module")
def in_one_go():
    return hcopt.certify(STUDY, **OPTIONS)


@pytest.fixture(scope="module")
def small_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "proof.npz"
    hcopt.certify(SMALL, checkpoint=path, threads=1)
    return path.read_bytes()


def assert_finishes(path, in_one_go):
    plan = hcopt.certify(STUDY, checkpoint=path, **OPTIONS)
    assert KNOWN_MW <= plan.upper_bound_mw <= 1.01 * plan.total_mw
    assert_holds(STUDY, plan)
    trees = facts(plan)["trees"]
    assert (trees["total"], trees["discarded"], trees["surviving"]) == (50_751, 50_751, 0)
    assert 0 < trees["nodes_solved"] < facts(in_one_go)["trees"]["nodes_solved"]
    assert plan.details["search"] == in_one_go.details["search"]
    assert "went on from a checkpoint" in " ".join(facts(plan)["words"])
    assert facts(plan)["earlier_seconds"] > 0
    assert facts(in_one_go)["earlier_seconds"] is None


def test_it_goes_on_after_ctrl_c(path, in_one_go):
    progress = ctrl_c_when(lambda bound_mw: bound_mw is not None and bound_mw < HALF_WAY_MW)
    first = hcopt.certify(STUDY, checkpoint=path, progress=progress, **OPTIONS)
    assert (facts(first)["interrupted"], facts(first)["gap_reached"]) == (True, False)
    no_time = hcopt.certify(STUDY, checkpoint=path, time_limit_s=0, **OPTIONS)
    assert (no_time.total_mw, no_time.upper_bound_mw) == (first.total_mw, first.upper_bound_mw)
    assert no_time.details["search"]["as_built_mw"] == first.details["search"]["as_built_mw"]
    assert_finishes(path, in_one_go)


def test_it_goes_on_after_a_kill(path, in_one_go):
    killed = subprocess.run([sys.executable, "-c", KILLED, path], capture_output=True, text=True, check=False)
    assert killed.returncode != 0
    assert killed.stdout, killed.stderr
    assert hcopt.certify(STUDY, checkpoint=path, time_limit_s=0, **OPTIONS).upper_bound_mw == float(killed.stdout)
    assert_finishes(path, in_one_go)


def test_the_gap_may_differ_from_run_to_run(path):
    wide, narrow, wide_again = (
        hcopt.certify(STUDY, checkpoint=path, **OPTIONS | {"gap": gap}) for gap in (0.2, 0.05, 0.2)
    )
    assert KNOWN_MW <= narrow.upper_bound_mw <= 1.05 * narrow.total_mw < wide.upper_bound_mw
    assert (wide_again.total_mw, wide_again.upper_bound_mw) == (narrow.total_mw, narrow.upper_bound_mw)
    assert (facts(wide_again)["gap_asked"], facts(wide_again)["gap_reached"]) == (0.2, True)


def test_a_screen_that_was_cut_short_goes_on(path):
    options = OPTIONS | {"gap": 9.0, "checkpoint": path}
    first = hcopt.certify(STUDY, time_limit_s=0, **options)
    second = hcopt.certify(STUDY, **options)
    assert first.details["search"]["evaluations"] < 100 == second.details["search"]["evaluations"]
    assert second.details["search"]["as_built_mw"] == pytest.approx(3.8583, abs=1e-3)
    assert second.total_mw > 4


def test_the_ladder_is_kept(path):
    study = hcopt.load_study(STUDY, {"switching": {"max_changes": 2}})
    first = facts(hcopt.certify(study, checkpoint=path, ladder=True, **OPTIONS))["ladder"]
    assert len(first) == 2
    assert facts(hcopt.certify(study, checkpoint=path, ladder=True, time_limit_s=0, **OPTIONS))["ladder"] == first


def rewritten(path, change):
    with np.load(path) as file:
        arrays = dict(file)
    index = json.loads(str(arrays["index"]))
    change(index, arrays)
    np.savez(path, **arrays | {"index": np.array(json.dumps(index))})


def with_a_flipped_byte(path):
    content = bytearray(path.read_bytes())
    content[200] ^= 0xFF
    path.write_bytes(content)


DAMAGES = {
    "text": lambda path: path.write_text("notes"),
    "other arrays": lambda path: np.savez(path, index=np.arange(3)),
    "cut off": lambda path: path.write_bytes(path.read_bytes()[:-40]),
    "flipped byte": with_a_flipped_byte,
    "lost entry": lambda path: rewritten(path, lambda _, arrays: arrays.pop("whole.topologies")),
    "changed bound": lambda path: rewritten(path, lambda index, _: index["bounds"].update(whole=["1.0", ""])),
    "no format": lambda path: rewritten(path, lambda index, _: index.pop("format")),
}


def assert_refused(study, path, cause, capsys):
    before = path.read_bytes()
    assert main(["certify", study, "--checkpoint", str(path)]) == 2
    assert cause in capsys.readouterr().err
    assert path.read_bytes() == before


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_foreign_or_damaged_file_is_refused(damage, path, small_file, capsys):
    path.write_bytes(small_file)
    DAMAGES[damage](path)
    assert_refused(SMALL, path, "is not a checkpoint of hcopt, or is damaged", capsys)


def test_another_studys_file_and_a_newer_format_are_refused(path, small_file, capsys):
    path.write_bytes(small_file)
    assert_refused(STUDY, path, "another study", capsys)
    rewritten(path, lambda index, _: index.update(format=2))
    assert_refused(SMALL, path, "format 2, which needs a newer hcopt", capsys)


@pytest.mark.parametrize(
    ("more", "cause"), [("--out ./proof.npz", "another output"), ("--method relaxation", "the cone's own bound")]
)
def test_options_that_do_not_go_with_it_are_refused(more, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["certify", SMALL, "--checkpoint", "proof.npz", *more.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("proof.npz").exists()


def test_a_full_disk_does_not_cost_the_proof(path, monkeypatch, caplog):
    def full(path, _content):
        raise refusal(str(path), "", "cannot be written: No space left on device")

    monkeypatch.setattr(checkpoint, "write_atomically", full)
    assert facts(hcopt.certify(SMALL, checkpoint=path, threads=1))["gap_reached"]
    assert "No space left" in caplog.text
