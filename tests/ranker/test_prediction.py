"""The linear model, the decoder, and a prediction's place in the screen."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from networks import random_net
from ranking import ring

import hcopt
from hcopt.learning.optima import linear_model_of
from hcopt.prediction import reduced
from hcopt.prediction.capacity import empty_point
from hcopt.prediction.decoder import Decoder, plain_scores
from hcopt.prediction.features import describe
from hcopt.states import CompiledStudy
from hcopt.trees import enumerate_trees, lightest_tree

SUN_AND_PEAK = [{"time": "12:00", "load": 0.0, "pv": 1.0}, {"time": "18:00", "load": 1.0, "pv": 0.0}]


def meshed(seed, max_changes=None):
    study = hcopt.load_study(random_net(seed, buses=40, ties=9, features=()), {"switching": {"branches": "lines"}})
    return replace(study, switching=replace(study.switching, max_changes=max_changes))


def estimated(study, opened):
    model = linear_model_of(study)
    closed = model.system.wiring.topology([opened])[model.reduced.full_edge]
    return model.estimate(empty_point(model.reduced, closed)).point


@pytest.mark.parametrize(
    ("faults", "opened", "expected_mw"),
    [("none", "line 5", 2), ("none", "line 2", 6), ("none", "line 1", 5), ("lines", "line 2", 2)],
)
def test_the_estimate_is_what_the_ratings_allow(faults, opened, expected_mw):
    # The feeders carry 2 and 5 MVA, and after a fault on the stronger the weaker carries all.
    point = estimated(ring({2: 4.0, 3: 4.0}, faults=faults), opened)
    assert point.capacity_mw.sum() == pytest.approx(expected_mw, rel=0.005)


def test_the_estimate_sees_an_overload_at_the_peak_but_not_one_that_is_tolerated():
    study = ring({3: 4.0}, loads={2: 1.5, 5: 1.5}, periods=SUN_AND_PEAK)
    assert estimated(study, "line 5").violation[reduced.IMPORT] == 0
    assert estimated(study, "line 4").violation[reduced.IMPORT] == pytest.approx(3 / 2 - 1, abs=0.06)
    assert estimated(ring({3: 4.0}, loads={2: 3.0}, periods=SUN_AND_PEAK), "line 5").violation[reduced.IMPORT] == 0


@pytest.mark.parametrize(("name", "expected_mw"), [("noon", 3.8583), ("noon-nofault", 9.0514)])
def test_the_estimate_is_near_the_ac_capacity(name, expected_mw):
    point = linear_model_of(hcopt.load_study(f"example:ieee33-{name}")).as_built.point
    assert point.capacity_mw.sum() == pytest.approx(expected_mw, rel=0.02)


def test_very_many_sites_are_merged_and_keep_their_caps(monkeypatch):
    monkeypatch.setattr(reduced, "_MOST_SITES", 10)
    model = linear_model_of(hcopt.load_study("example:ieee33-every-bus"))
    assert len(model.reduced.caps_mw) < 20
    assert model.reduced.caps_mw.sum() == pytest.approx(model.caps_mw.sum())


@pytest.mark.parametrize("max_changes", [0, 2, 4, 99])
def test_the_lightest_tree_keeps_the_limit_and_without_one_is_the_lightest(max_changes):
    graph = CompiledStudy(hcopt.load_study("example:ieee33-noon")).grid.graph
    scores = np.random.default_rng(0).normal(size=len(graph.built))
    closed = lightest_tree(graph, scores, max_changes)
    assert nx.is_tree(nx.Graph(graph.ends[closed].tolist())) and closed.sum() == graph.node_count - 1
    assert graph.changes(closed) <= max_changes
    least = min((trees @ scores).min() for trees in enumerate_trees(graph, int(graph.changes(closed))))
    assert closed @ scores == pytest.approx(least)
    assert graph.changes(closed) >= min(max_changes, 2)


@pytest.mark.parametrize("max_changes", [None, 4])
@pytest.mark.parametrize("spread", [0.0, 10.0])
def test_the_decoder_gives_different_radial_topologies_within_the_limit(max_changes, spread):
    model, rng = linear_model_of(meshed(1, max_changes)), np.random.default_rng(0)
    graph, scores = model.system.grid.graph, plain_scores(model)
    decoder = Decoder(model, scores + spread * rng.normal(size=len(scores)), rng)
    for _ in range(3):
        decoder.run_round()
    topologies = [model.in_study(each.point)[0] for each in decoder.best(5)]
    assert len({closed.tobytes() for closed in topologies}) == len(topologies) >= 3
    for closed in topologies:
        tree = nx.MultiGraph(graph.ends[closed].tolist())
        assert nx.is_tree(tree) and len(tree) == graph.node_count
        assert graph.changes(closed) <= (max_changes or np.inf) and graph.switchable[closed != graph.built].all()


def test_the_decoder_does_not_depend_on_the_threads():
    model, found = linear_model_of(meshed(2)), []
    with ThreadPoolExecutor(2) as pool:
        for map_ in (map, pool.map):
            decoder = Decoder(model, plain_scores(model), np.random.default_rng(0))
            decoder.run_round(map_)
            found.append([each.worth_mw for each in decoder.met])
    assert found[0] == found[1]


def test_the_features_do_not_depend_on_the_size_of_the_network():
    small, large = (describe(linear_model_of(ring({2: 4.0, 3: 4.0}, loads={2: 0.5}, size=size))) for size in (1, 20))
    assert small.rows == pytest.approx(large.rows, abs=0.01)


def test_one_evaluation_is_a_prediction_that_is_checked():
    # As built it takes 3.8583 MW, and the proven optimum is 4.2159 MW.
    plan = hcopt.screen("example:ieee33-noon", max_evaluations=1, threads=1)
    assert plan.details["search"]["evaluations"] == plan.details["search"]["predictions"] == 1
    assert plan.details["search"]["as_built_mw"] == pytest.approx(3.8583, abs=1e-3)
    assert plan.total_mw > 3.8583 + 0.9 * (4.2159 - 3.8583)
    assert hcopt.verify("example:ieee33-noon", plan).holds


def test_the_heuristic_predicts_nothing():
    plan = hcopt.screen("example:ieee33-noon", max_evaluations=3, ranker="heuristic")
    assert plan.details["search"]["predictions"] == 0


def test_a_wrong_prediction_leaves_the_network_as_built(monkeypatch):
    def worst(weights, incumbent, *_):
        yield incumbent.system.wiring.topology(["line 3"]), np.array([1.0, 1.0])  # all on the feeder of 2 MVA

    monkeypatch.setattr("hcopt.screening.planner.predictions", worst)
    plan = hcopt.screen(ring({2: 4.0, 5: 4.0}), max_evaluations=1)
    assert plan.details["search"]["predictions"] == 1
    assert plan.total_mw == pytest.approx(6, rel=1e-3)
