import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from ranking import random_switch_weights, random_weights

import hcopt
from hcopt.cli import main
from hcopt.ranker import load_ranker
from hcopt.ranker.model_file import read_model, shipped_model, write_model

WEIGHTS, SWITCH_WEIGHTS = random_weights(np.random.default_rng(0)), random_switch_weights(np.random.default_rng(0))


def rewritten(path, **changes):
    with safetensors.safe_open(path, "np") as file:
        about = json.loads(file.metadata()["hcopt-ranker"])
    safetensors.numpy.save_file(WEIGHTS, path, {"hcopt-ranker": json.dumps(about | changes)})


def flipped(path):
    content = bytearray(path.read_bytes())
    content[-40] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "no such model file": lambda path: path.unlink(),
    "is a folder": lambda path: (path.unlink(), path.mkdir()),
    "is damaged, or no": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "or no safetensors file": lambda path: path.write_bytes(pickle.dumps(WEIGHTS)),
    "no safetensors file": lambda path: path.write_bytes(b""),
    "do not match its checksum": flipped,
    "no hcopt ranker": lambda path: safetensors.numpy.save_file(WEIGHTS, path),
    "has format 99": lambda path: rewritten(path, format=99),
    "has feature set 0": lambda path: rewritten(path, feature_set=0),
    "fit this ranker: join.bias": lambda path: write_model(path, WEIGHTS | {"join.bias": np.zeros(3, "f4")}, ""),
    "fit this ranker: answer.bias": lambda path: write_model(path, WEIGHTS | {"answer.bias": np.zeros(3)}, ""),
    "has switch feature set None": lambda path: rewritten(path, format=2),
    "ranker: switches.score": lambda path: write_model(path, SWITCH_WEIGHTS | {"switches.score": np.zeros(3)}, ""),
    "not finite": lambda path: write_model(path, WEIGHTS | {"answer.bias": np.full(3, np.nan, "f4")}, ""),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_or_mismatched_file_is_refused_with_its_cause(cause, tmp_path, capsys):
    write_model(path := tmp_path / "own.safetensors", WEIGHTS, "a test")
    DAMAGE[cause](path)
    assert main(["screen", "example:ieee33-noon", "--model", str(path)]) == 2
    error = capsys.readouterr().err
    assert cause in error and str(path) in error


def test_a_file_gives_back_its_weights(tmp_path):
    write_model(path := tmp_path / "own.safetensors", WEIGHTS, "a test")
    np.testing.assert_equal(read_model(path), WEIGHTS)
    np.testing.assert_equal(load_ranker(model=path).weights, WEIGHTS)


def test_the_network_that_a_file_lacks_is_the_shipped_one(tmp_path):
    released = Path(__file__).parents[1] / "compatibility" / "saved" / "out" / "own.safetensors"
    np.testing.assert_equal(load_ranker(model=released).weights, safetensors.numpy.load_file(released))
    np.testing.assert_equal(load_ranker(model=released).predictor, read_model(shipped_model("predictor")))
    write_model(path := tmp_path / "own.safetensors", SWITCH_WEIGHTS, "a test")
    np.testing.assert_equal(load_ranker(model=path).weights, read_model(shipped_model()))
    np.testing.assert_equal(load_ranker(model=path).predictor, SWITCH_WEIGHTS)


def test_the_shipped_model_is_small():
    assert shipped_model().stat().st_size + shipped_model("predictor").stat().st_size < 2_000_000


@pytest.mark.parametrize(("name", "model", "field"), [("best", None, "ranker"), ("heuristic", "own", "model")])
def test_choices_that_make_no_sense_are_refused(name, model, field):
    with pytest.raises(hcopt.InputError) as raised:
        load_ranker(name, model)
    assert [problem.field for problem in raised.value.problems] == [field]


def test_without_torch_the_model_ranks_and_fine_tuning_says_what_to_install(tmp_path):
    code = f"""
import sys
import hcopt
print(hcopt.screen("example:ieee33-noon", ranker="learned", max_evaluations=4).details["search"]["ranker"])
print("torch" in sys.modules)
sys.modules["torch"] = None
hcopt.fine_tune("example:ieee33-noon", {str(tmp_path / "own.safetensors")!r})
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.split() == ["learned", "False"]
    assert 'InputError: fine-tuning needs torch: pip install "hcopt[train]"' in done.stderr
