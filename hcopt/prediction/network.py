"""The graph network that scores every switch: rounds of messages between related edges, in NumPy or in torch."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.prediction.features import FEATURES, RELATIONS, SwitchInputs, describe
from hcopt.prediction.linear_model import LinearModel

_WIDTH, _HIDDEN, _ROUNDS = 32, 64, 4
_MOST_SCORE = 12.0
_LAYERS = {
    "encode": (FEATURES, _HIDDEN),
    "embed": (_HIDDEN, _WIDTH),
    **{f"gather_{number}": ((1 + RELATIONS) * _WIDTH, _HIDDEN) for number in range(_ROUNDS)},
    **{f"update_{number}": (_HIDDEN, _WIDTH) for number in range(_ROUNDS)},
    "read": (_WIDTH, _HIDDEN),
    "score": (_HIDDEN, 1),
}
SHAPES = {f"switches.{layer}": (inputs + 1, outputs) for layer, (inputs, outputs) in _LAYERS.items()}
"""A layer's last row is its bias."""


def forward(
    weights: Mapping[str, Any],
    inputs: SwitchInputs,
    library: ModuleType = np,
    drop: Callable[[Any], Any] = lambda same: same,
) -> Any:
    """By edge, the log-odds that it is open in a good topology."""

    def layer(name: str, values: Any) -> Any:
        return values @ weights[f"switches.{name}"][:-1] + weights[f"switches.{name}"][-1]

    state = layer("embed", layer("encode", inputs.rows).clip(0))
    for number in range(_ROUNDS):
        scaled = state / ((state * state).mean(1)[:, None] + 1e-3) ** 0.5
        messages = [scaled] * (1 + RELATIONS)
        for index, matrices in enumerate(inputs.relations):
            for matrix in matrices:
                messages[index] = matrix @ messages[index]
        gathered = layer(f"gather_{number}", library.concatenate(messages, 1)).clip(0)
        state = state + layer(f"update_{number}", drop(gathered))
    return inputs.plain + layer("score", layer("read", state[inputs.row_of_edge]).clip(0))[:, 0]


def score_switches(weights: Mapping[str, np.ndarray], model: LinearModel) -> Floats:
    """However wild the weights, each score is a moderate number."""
    inputs = describe(model)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.nan_to_num(forward(weights, inputs).astype(float)).clip(-_MOST_SCORE, _MOST_SCORE)
