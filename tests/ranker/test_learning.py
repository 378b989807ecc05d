import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from ranking import assert_resumes, move_names, random_weights, ring

import hcopt
from hcopt.cli import main
from hcopt.learning.examples import example_of, first_choice_share
from hcopt.learning.labels import walk
from hcopt.ranker import load_ranker
from hcopt.ranker.model_file import read_model, shipped_model
from hcopt.ranker.network import forward

torch = pytest.importorskip("torch")

from hcopt.learning.fit import fit, stack  # noqa: E402


@pytest.fixture(scope="module")
def labelled():
    studies = hcopt.load_study("example:ieee33-noon"), ring({2: 4.0, 3: 4.0})
    walks = (walk(study, load_ranker("heuristic"), np.random.default_rng(0)) for study in studies)
    return [each for steps in walks for each in itertools.islice(steps, 3)]


def test_a_label_is_the_exact_gain(labelled):
    first = labelled[3]  # the ring as built, where both sites share 2 MVA
    gain = dict(zip(move_names(first.situation, first.moves[first.tried]), first.gain, strict=True))
    assert gain["line 5", "line 2"] == pytest.approx(6 / 2 - 1, abs=0.01)
    assert gain["line 5", "line 1"] == pytest.approx(5 / 2 - 1, abs=0.01)
    assert gain["line 5", "line 4"] == pytest.approx(0, abs=0.001)


def test_torch_on_a_batch_and_numpy_in_the_search_give_the_same_scores(labelled):
    ranker = load_ranker("learned")
    inputs, _ = stack([example_of(each) for each in labelled])
    by_torch = forward({name: torch.tensor(values) for name, values in ranker.weights.items()}, inputs, torch)
    by_numpy = np.concatenate([ranker.score(each.situation, 0, each.moves)[each.tried] for each in labelled])
    assert np.ptp(by_numpy) > 1
    assert by_torch[:, 0].numpy() == pytest.approx(by_numpy, abs=1e-3)


def test_fitting_learns_an_order(labelled):
    rng = np.random.default_rng(0)
    examples = [
        example._replace(gain=0.01 * np.eye(len(example.gain))[-1]) for example in map(example_of, labelled[:3])
    ]
    start = random_weights(rng)
    assert first_choice_share(start, examples) < 0.5
    assert first_choice_share(fit(start, examples, 200, 1e-2, rng), examples) == 1


def test_a_fine_tuned_model_repeats_and_can_be_used(tmp_path, capsys):
    paths = [tmp_path / f"{name}.safetensors" for name in ("one", "two")]
    for path in paths:
        assert (
            main(["fine-tune", "example:ieee33-noon-nofault", "--out", str(path), "--max-evaluations=600", "--json"])
            == 0
        )
        done = json.loads(capsys.readouterr().out)
    assert done["evaluations"] >= 600 and done["learned_situations"] > done["held_out_situations"] > 0
    assert paths[0].read_bytes() == paths[1].read_bytes()
    assert (read_model(paths[0])["join.weight"] != read_model(shipped_model())["join.weight"]).any()
    assert done["solved_studies"] == 2
    assert (read_model(paths[0])["switches.score"] != read_model(shipped_model("predictor"))["switches.score"]).any()
    assert hcopt.screen("example:ieee33-noon-nofault", model=paths[0], max_evaluations=10).total_mw > 9.05


@pytest.mark.parametrize(
    ("study", "cause"), [("example:ieee33-noon-fixed", "nothing to rank"), (ring({3: 0.1}), "nothing to learn")]
)
def test_a_study_with_nothing_to_learn_is_refused(study, cause, tmp_path):
    with pytest.raises(hcopt.InputError, match=cause):
        hcopt.fine_tune(study, tmp_path / "own.safetensors")
    assert not list(tmp_path.iterdir())


def test_training_goes_on_after_an_interruption_to_the_same_model(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from training.ranker import __main__ as command
    from training.ranker import data

    monkeypatch.setattr(data, "_EFFORT", 3000)
    assert_resumes(command, 15, tmp_path, "*/final*", "*/*learned*")
