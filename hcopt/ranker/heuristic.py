"""Branch exchanges ranked by what the binding limits' sensitivities say about them."""

import numpy as np

from hcopt.arrays import Floats, Ints
from hcopt.ranker.situation import BindingState, Situation
from hcopt.trees import Graph


class HeuristicRanker:
    name = "heuristic"

    def score(self, situation: Situation, slot: int, moves: Ints) -> Floats:
        graph, slot_of = situation.system.grid.graph, situation.probe.layouts.slot
        gain_mw = np.zeros(len(moves))
        for state in situation.binding:
            if slot_of[state.period] == slot:
                gain_mw -= state.dual * first_order_excess(graph, state, moves)
        steps_from_tie = np.arange(len(moves)) - np.searchsorted(moves[:, 0], moves[:, 0])
        return gain_mw / (1 + steps_from_tie)


def first_order_excess(graph: Graph, state: BindingState, moves: Ints) -> Floats:
    """What each exchange adds to a binding limit's excess: the opened edge's power now comes through the tie."""
    steps = state.steps
    position, edge_position = np.zeros(graph.node_count, np.int64), np.zeros(len(graph.ends), np.int64)
    position[steps["node"]] = np.arange(len(steps))
    edge_position[steps["edge"][1:]] = np.arange(1, len(steps))
    size, parent = [1] * len(steps), steps["parent"].tolist()
    for child in range(len(steps) - 1, 0, -1):
        size[parent[child]] += size[child]
    top, ends = edge_position[moves[:, 1]], position[graph.ends[moves[:, 0]]]
    below = (top[:, None] <= ends) & (ends < (top + np.array(size)[top])[:, None])
    price = state.prices["power"][ends]
    difference = (price[:, 1] - price[:, 0]) * (below[:, 0].astype(int) - below[:, 1])
    return np.where(edge_position[moves[:, 0]] == 0, (difference.conj() * steps["power"][top]).real, 0.0)
