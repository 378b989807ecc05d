"""Fitting the network that ranks exchanges, with a ranking loss."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch.nn import functional

from hcopt.learning.descent import Drop, Recipe, Tensors, descend
from hcopt.learning.examples import Example
from hcopt.learning.labels import LEAST_GAIN, WORST_GAIN
from hcopt.ranker.features import Inputs
from hcopt.ranker.network import Weights, forward

_BATCH = 16  # situations
_DROPOUT, _WEIGHT_DECAY = 0.15, 0.7
_NOTABLE_GAIN = 0.01  # a situation with less to gain counts for less


def fit(
    start: Weights,
    examples: Sequence[Example],
    epochs: int,
    rate: float,
    rng: np.random.Generator,
    on_epoch: Callable[[int, float], None] = lambda _epoch, _loss: None,
) -> Weights:
    def loss(weights: Tensors, chosen: np.ndarray, drop: Drop) -> torch.Tensor:
        inputs, gain = stack([examples[index] for index in chosen])
        return ranking_loss(forward(weights, inputs, torch, drop), gain)

    return descend(start, loss, len(examples), Recipe(epochs, rate, _BATCH, _DROPOUT, _WEIGHT_DECAY), rng, on_epoch)


def stack(examples: Sequence[Example]) -> tuple[Inputs, torch.Tensor]:
    """The examples as one forest of tensors, and their gains, shape (examples, most moves), padded with NaN."""
    gain = np.full((len(examples), max(len(example.gain) for example in examples)), np.nan, np.float32)
    parts, first = [], 0
    for row, (inputs, own_gain) in zip(gain, examples, strict=True):
        row[: len(own_gain)] = own_gain
        parts.append(inputs._replace(links=inputs.links + first, move_nodes=inputs.move_nodes + first))
        first += len(inputs.nodes)
    tensors: list = [torch.from_numpy(np.concatenate(arrays)) for arrays in zip(*parts, strict=True)]
    return Inputs(*tensors), torch.from_numpy(gain)


def ranking_loss(answers: torch.Tensor, padded_gain: torch.Tensor) -> torch.Tensor:
    """A listwise loss that wants the largest gains first, and a pairwise one that orders the rest."""
    real = ~padded_gain.isnan()
    gain, score = padded_gain.nan_to_num(), torch.zeros(real.shape).masked_scatter(real, answers[:, 0])
    best = gain.amax(1, keepdim=True).clamp(min=LEAST_GAIN)
    wanted = (gain * (gain > LEAST_GAIN) / best) ** 2
    wanted = wanted / wanted.sum(1, keepdim=True).clamp(min=1) * (best / _NOTABLE_GAIN).clamp(max=1) ** 0.3
    listwise = -(wanted * score.masked_fill(~real, -1e4).log_softmax(1)).sum(1).mean()

    grade = torch.asinh(gain.clamp(max=0.3) / 2e-3) / 3
    apart = (grade[:, :, None] - grade[:, None, :]).clamp(0, 1) * (real[:, :, None] & real[:, None, :])
    pairwise = (apart * functional.softplus(score[:, None, :] - score[:, :, None])).sum() / apart.sum().clamp(min=1)

    # A score above zero then means that a gain is likelier than not.
    gains = functional.binary_cross_entropy_with_logits(answers[:, 0], (gain[real] > 3 * LEAST_GAIN).float())
    fatal = functional.binary_cross_entropy_with_logits(answers[:, 1], (gain[real] <= 0.99 * WORST_GAIN).float())
    return listwise + 2 * pairwise + gains + fatal + 3 * functional.smooth_l1_loss(answers[:, 2], grade[real], beta=0.3)
