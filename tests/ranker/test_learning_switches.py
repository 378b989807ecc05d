"""Labels for the switches, the fit to them, and the command that makes the shipped weights."""

from pathlib import Path

import numpy as np
import pytest
from ranking import assert_resumes, random_switch_weights, ring

import hcopt
from hcopt.learning.optima import find_optimum, linear_model_of, solved, switch_loss
from hcopt.prediction.decoder import plain_scores
from hcopt.prediction.network import forward
from hcopt.ranker import load_ranker

torch = pytest.importorskip("torch")

from hcopt.learning.fit_switches import fit_switches, stack  # noqa: E402


@pytest.fixture(scope="module")
def optima():
    models = map(linear_model_of, (ring({2: 4.0, 3: 4.0}), hcopt.load_study("example:ieee33-noon")))
    return [(model, find_optimum(model, plain_scores(model), np.random.default_rng(0))) for model in models]


@pytest.fixture
def training(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])


def test_a_label_is_the_optimum(optima):
    model, optimum = optima[0]  # with line 2 open the sites take 2 and 4 MW, and as built 2 MW in all
    (edge,) = model.reduced.full_edge[optimum.opened > 0.95]
    assert model.system.wiring.edge_branches[edge] == (model.system.study.network.branch_position["line 2"],)
    assert optimum.gain == pytest.approx((6 - 2) / 6, abs=0.01)


def test_torch_on_a_batch_and_numpy_give_the_same_scores(optima):
    weights, inputs = load_ranker().predictor, [solved(*each).inputs for each in optima]
    by_torch = forward({name: torch.tensor(values) for name, values in weights.items()}, stack(inputs), torch)
    assert by_torch.numpy() == pytest.approx(np.concatenate([forward(weights, each) for each in inputs]), abs=1e-3)


def test_fitting_learns_the_open_points(optima):
    rng, examples = np.random.default_rng(0), [solved(*each) for each in optima]
    weights = fit_switches(random_switch_weights(rng), examples, 100, 3e-3, rng)
    assert switch_loss(weights, examples) < 0.5 * switch_loss(None, examples)
    assert all(each.opened[forward(weights, each.inputs).argmax()] > 0.5 for each in examples)


def test_a_generated_network_is_radial_and_opens_near_the_least_losses(training):
    from training.open_points import _least_losses
    from training.studies import make_study

    # A ring of eight equal loads, open beside the busbar's second feeder, is best opened in its middle.
    _, ties = _least_losses(np.array([0, 0, 1, 2, 3, 4, 5, 6, 7, 1]), [(8, 9)], np.array([0, 0] + [1.0] * 8))
    assert sorted(ties[0]) == [5, 6]
    for number in range(12):
        network = make_study("validation", number).network
        assert network.node_count > 100 and 5 <= len(network.open_as_built) <= 60
        assert hcopt.inspect(make_study("validation", number)).fed_buses == network.node_count - 1


def test_training_goes_on_after_an_interruption_to_the_same_model(tmp_path, monkeypatch, training):
    from training import __main__ as command
    from training import labels

    monkeypatch.setattr(labels, "_STUDIES_A_FILE", 12)
    for module in (command, labels):
        monkeypatch.setattr(module, "make_study", lambda split, number, seed: ring({2: 3.0 + number / 9, 3: 4.0}))
    assert_resumes(command, 13, tmp_path, "*/fitted*", "*/training-12-*")
