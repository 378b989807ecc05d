"""The graph network: messages between a tree's nodes, then a score for each exchange from the nodes that it joins.

It is written once, in what NumPy and torch have in common.
"""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from hcopt.ranker.features import MOVE_FEATURES, MOVE_NODES, NODE_FEATURES, Inputs

Weights = dict[str, np.ndarray]

_WIDTH, _HEAD, _NECK = 12, 128, 64
_ROUNDS = ("messages_1", "messages_2")
_LAYERS = {
    "encode": (NODE_FEATURES, _WIDTH),
    **dict.fromkeys(_ROUNDS, (4 * _WIDTH, _WIDTH)),
    "join": (MOVE_FEATURES + MOVE_NODES * _WIDTH, _HEAD),
    "refine": (_HEAD, _NECK),
    "answer": (_NECK, 3),  # the score, and two answers that only help training: a fatal loss, and the gain's size
}
SHAPES = {
    f"{layer}.{part}": shape
    for layer, (inputs, outputs) in _LAYERS.items()
    for part, shape in (("weight", (inputs, outputs)), ("bias", (outputs,)))
}


def forward(
    weights: Mapping[str, Any], inputs: Inputs, library: ModuleType = np, drop: Callable[[Any], Any] = lambda same: same
) -> Any:
    """The three answers for each exchange, shape (moves, 3). `inputs` may hold several trees, one after another."""

    def linear(layer: str, values: Any) -> Any:
        return values @ weights[f"{layer}.weight"] + weights[f"{layer}.bias"]

    def bent(layer: str, values: Any) -> Any:
        return linear(layer, values).clip(0)

    parent, feeder, leave = inputs.links.T
    size = library.asarray(leave - library.arange(len(leave)), dtype=inputs.nodes.dtype)[:, None]
    state = bent("encode", inputs.nodes)
    for layer in _ROUNDS:
        summed = state.cumsum(0)  # a subtree is a run of positions
        below = (summed[leave - 1] - summed + state) / size
        state = state + bent(layer, library.concatenate([state, state[parent], below, below[feeder]], 1))
    ends = state[inputs.move_nodes].reshape(len(inputs.moves), MOVE_NODES * _WIDTH)
    joined = bent("join", library.concatenate([inputs.moves, drop(ends)], 1))
    return linear("answer", bent("refine", drop(joined)))
