import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from studies import SEEDS

import hcopt
from hcopt.flow import wire
from hcopt.trees import count_trees, enumerate_trees, exchanged, exchanges, make_graph, root_tree, sample_trees


def random_graph(seed, nodes, ties):
    """With parallel edges, edges from a node to itself, edges that cannot switch, and edges of two branches."""
    rng = np.random.default_rng(seed)
    ends = np.array(
        [(rng.integers(node), node) for node in range(1, nodes)] + rng.integers(nodes, size=(ties, 2)).tolist()
    )
    order = rng.permutation(len(ends))
    return make_graph(
        nodes, ends[order], order < nodes - 1, rng.random(len(ends)) < 0.85, rng.choice([1, 1, 2], len(ends))
    )


def brute_force(graph):
    trees = set()
    for edges in itertools.combinations(range(len(graph.ends)), graph.node_count - 1):
        closed = np.isin(np.arange(len(graph.ends)), edges)
        drawn = nx.MultiGraph(graph.ends[closed].tolist())
        if (closed == graph.built)[~graph.switchable].all() and len(drawn) == graph.node_count and nx.is_tree(drawn):
            trees.add(closed.tobytes())
    return trees


def streamed(graph, **options):
    return [closed.tobytes() for batch in enumerate_trees(graph, **options) for closed in batch]


@settings(max_examples=60)
@given(SEEDS, st.integers(2, 8), st.integers(0, 4), st.integers(0, 6))
def test_the_stream_has_each_tree_once(seed, nodes, ties, max_changes):
    graph = random_graph(seed, nodes, ties)
    expected = brute_force(graph)
    assert Counter(streamed(graph, batch_size=3)) == Counter(expected)
    assert count_trees(graph) == len(expected)
    near = {
        tree for tree in expected if graph.branch_count[np.frombuffer(tree, bool) != graph.built].sum() <= max_changes
    }
    assert Counter(streamed(graph, max_changes=max_changes)) == Counter(near)


@settings(max_examples=25)
@given(SEEDS, st.integers(10, 30), st.integers(1, 5))
def test_the_stream_is_as_long_as_kirchhoff_says(seed, nodes, ties):
    graph = random_graph(seed, nodes, ties)
    graph = graph._replace(switchable=graph.ends[:, 0] != graph.ends[:, 1])
    laplacian = nx.laplacian_matrix(nx.MultiGraph(graph.ends[graph.switchable].tolist())).toarray()
    trees = streamed(graph)
    assert len(trees) == len(set(trees)) == count_trees(graph) == round(np.linalg.det(laplacian[1:, 1:]))


def test_a_count_beyond_floats_is_exact():
    ends = np.array(list(itertools.combinations(range(30), 2)))
    complete = make_graph(30, ends, ends[:, 0] == 0, np.ones(len(ends), bool), np.ones(len(ends), int))
    assert count_trees(complete) == 30**28  # Cayley


def test_the_33_bus_feeder_has_the_published_number_of_trees():
    study = hcopt.load_study("example:ieee33-noon")
    graph = wire(study.network, study.switching.branches).grid.graph
    assert count_trees(graph) == len(set(streamed(graph))) == 50_751


@settings(max_examples=30)
@given(SEEDS, st.integers(2, 8), st.integers(0, 4))
def test_exchanges_reach_just_the_trees_that_differ_in_two_edges(seed, nodes, ties):
    graph = random_graph(seed, nodes, ties)
    closed = sample_trees(graph, 1, np.random.default_rng(seed))[0]
    reached = [exchanged(closed, to_close, to_open).tobytes() for to_close, to_open, _ in exchanges(graph, closed)]
    assert Counter(reached) == Counter(t for t in brute_force(graph) if (np.frombuffer(t, bool) != closed).sum() == 2)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_samples_are_uniform(seed):
    graph = random_graph(seed, 7, 4)
    counts = Counter(closed.tobytes() for closed in sample_trees(graph, 6000, np.random.default_rng(0)))
    assert set(counts) == brute_force(graph)
    assert len(counts) > 3
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_a_loop_is_no_tree():
    graph = make_graph(
        4, np.array([(0, 1), (1, 2), (2, 3), (0, 2)]), np.arange(4) < 3, np.ones(4, bool), np.ones(4, int)
    )
    with pytest.raises(ValueError, match="do not form a tree"):
        root_tree(graph, np.array([True, True, False, True]))
