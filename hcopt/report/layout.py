"""Coordinates for a network that has none."""

import math

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from hcopt.numerics.arrays import Floats
from hcopt.study import ROOT

_MOST_RELAXED_NODES = 1500  # relaxing takes seconds at this size
_RELAXATIONS = 120
_TIE_LENGTH = 8.0  # against 1 for the last line of a feeder


def lay_out(tree: nx.Graph, ties: list[tuple[int, int]]) -> dict[int, Floats]:
    """Rings round the source, each subtree in a wedge of its own; then relaxed, and turned to lie flat."""
    rooted = nx.bfs_tree(tree, ROOT)
    order = list(nx.topological_sort(rooted))
    leaves: dict[int, int] = {}
    for node in reversed(order):
        leaves[node] = sum(leaves[child] for child in rooted[node]) or 1
    first, depth, placed = {ROOT: 0}, {ROOT: 0}, {}
    for node in order:
        angle = 2 * math.pi * (first[node] + leaves[node] / 2) / leaves[ROOT] + 0.01 * depth[node]
        placed[node] = depth[node] * np.array([math.cos(angle), math.sin(angle)])
        start = first[node]
        for child in rooted[node]:
            first[child], depth[child], start = start, depth[node] + 1, start + leaves[child]
    if len(tree) <= _MOST_RELAXED_NODES:
        # Long trunks and short twigs keep the middle clear.
        springs = nx.Graph([(*tie, {"weight": _TIE_LENGTH}) for tie in ties])
        springs.add_weighted_edges_from((parent, child, leaves[child] ** 0.4) for parent, child in rooted.edges)
        placed = _relaxed(springs, placed)
    points = np.array([*placed.values()])
    points -= points.mean(axis=0)
    return dict(zip(placed, points @ np.linalg.svd(points, full_matrices=False)[2].T, strict=True))


def _relaxed(springs: nx.Graph, placed: dict[int, Floats]) -> dict[int, Floats]:
    """Stress majorisation: the layout of networkx's `kamada_kawai_layout`, in a fraction of its time."""
    wanted = shortest_path(nx.to_numpy_array(springs, list(placed)), method="D")
    np.fill_diagonal(wanted, np.inf)
    pull, weight = 1 / wanted, wanted**-2
    settle = np.linalg.inv(np.diag(weight.sum(axis=1)) - weight + 1 / len(placed))
    points = np.array([*placed.values()])
    for _ in range(_RELAXATIONS):
        force = pull / (cdist(points, points) + 1e-9)
        np.fill_diagonal(force, 0.0)
        points = settle @ (force.sum(axis=1)[:, None] * points - force @ points)
    return dict(zip(placed, points, strict=True))
