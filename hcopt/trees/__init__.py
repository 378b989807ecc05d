"""Spanning trees: counting, streaming, sampling and exchanging."""

from hcopt.trees.count import count_trees
from hcopt.trees.enumerate import count_trees_within, enumerate_trees
from hcopt.trees.exchange import exchanged, exchanges, on_loops
from hcopt.trees.graph import Graph, make_graph, root_tree
from hcopt.trees.lightest import lightest_tree
from hcopt.trees.sample import sample_trees

__all__ = [
    "Graph",
    "count_trees",
    "count_trees_within",
    "enumerate_trees",
    "exchanged",
    "exchanges",
    "lightest_tree",
    "make_graph",
    "on_loops",
    "root_tree",
    "sample_trees",
]
