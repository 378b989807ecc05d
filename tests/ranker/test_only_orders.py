"""Whatever a ranker says, plans hold, bounds are valid, and the search keeps its rules."""

from dataclasses import replace

import numpy as np
import pytest
from networks import random_net
from ranking import random_switch_weights, random_weights, ring

import hcopt
from hcopt.allocation.evaluator import Evaluator
from hcopt.ranker.model_file import write_model
from hcopt.screening import moves
from hcopt.states import CompiledStudy
from hcopt.trees import exchanges, root_tree


def random_model(folder, seed, factor=1.0):
    rng = np.random.default_rng(seed)
    both = random_weights(rng) | random_switch_weights(rng)
    weights = {name: values * np.float32(factor) for name, values in both.items()}
    write_model(path := folder / "random.safetensors", weights, "a test")
    return path


@pytest.mark.parametrize(("seed", "factor"), [(0, 1.0), (1, -3.0), (2, 0.0), (3, 1e30), (4, 1.0), (5, 1.0)])
def test_plans_hold_with_random_weights(seed, factor, tmp_path):
    settings = {"switching": {"mode": "dynamic" if seed % 2 else "static"}, "faults": {"branches": "all"}}
    study = hcopt.load_study(random_net(seed, buses=12, ties=3), settings)
    plan = hcopt.screen(study, model=random_model(tmp_path, seed, factor), max_evaluations=25)
    assert plan.total_mw > 0
    assert hcopt.verify(study, plan).holds


@pytest.mark.parametrize("seed", range(3))
def test_bounds_are_valid_with_random_weights(seed, tmp_path):
    # With a site on each feeder, 2 MVA and 4 MW of cap make 6 MW; one evaluation after as built need not find that.
    plan = hcopt.certify(ring({2: 4.0, 3: 4.0}), model=random_model(tmp_path, seed), max_evaluations=2, gap=0.01)
    assert 5.999 <= plan.upper_bound_mw <= 6.07
    assert plan.total_mw <= 6.001


@pytest.mark.parametrize("ranker", ["heuristic", "learned"])
@pytest.mark.parametrize("budget", [30, 520])
def test_the_plan_does_not_depend_on_the_threads(ranker, budget):
    one, three = (
        hcopt.screen("example:ieee33-noon-nofault", ranker=ranker, max_evaluations=budget, threads=threads, seed=4)
        for threads in (1, 3)
    )
    assert (one.pv_mw, one.periods) == (three.pv_mw, three.periods)


@pytest.mark.parametrize("ranker", ["heuristic", "learned"])
def test_every_topology_that_is_evaluated_is_counted(ranker, monkeypatch):
    seen, evaluate = set(), Evaluator.evaluate

    def spy(self, topologies, *arguments, **options):
        seen.add(topologies.tobytes())
        return evaluate(self, topologies, *arguments, **options)

    monkeypatch.setattr(Evaluator, "evaluate", spy)
    hcopt.screen("example:ieee33-noon", ranker=ranker, max_evaluations=20, threads=1)
    assert 10 < len(seen) <= 1 + 20  # the one as built is not counted


@pytest.mark.parametrize("max_changes", [None, 4])
def test_proposals_are_trees_within_the_limits(max_changes):
    study = hcopt.load_study(random_net(1, buses=40, ties=9, features=()), {"switching": {"branches": "lines"}})
    graph, switching = CompiledStudy(study).grid.graph, replace(study.switching, max_changes=max_changes)
    rng, topologies, proposals = np.random.default_rng(0), graph.built[None], 0
    for _ in range(60):
        near = moves.Neighbourhood(graph, switching, topologies, lambda _, some: 9 * rng.random(len(some)), rng)
        for proposed in near.proposal():
            root_tree(graph, proposed[0])  # raises unless it is a tree
            assert (proposed != topologies).sum() >= 4 and graph.changes(proposed[0]) <= (max_changes or 99)
            proposals += 1
        topologies = next(iter(near))
    assert proposals > 5


def test_exchanges_beyond_those_that_can_be_scored_are_still_offered(monkeypatch):
    monkeypatch.setattr(moves, "_MOST_SCORED_NODES", 0)
    study = hcopt.load_study("example:ieee33-noon")
    graph, asked = CompiledStudy(study).grid.graph, []

    def scorer(_, some):
        asked.append(len(some))
        return np.zeros(len(some))

    near = moves.Neighbourhood(graph, study.switching, graph.built[None], scorer, np.random.default_rng(0))
    assert asked[0] < len({each.tobytes() for each in near}) == len(exchanges(graph, graph.built))
