"""Gradient descent for either graph network. It and the two modules that use it are all that needs torch."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch

from hcopt.ranker.network import Weights

Tensors = dict[str, torch.Tensor]
Drop = Callable[[torch.Tensor], torch.Tensor]


class Recipe(NamedTuple):
    epochs: int
    rate: float
    batch: int  # examples
    dropout: float
    weight_decay: float


def descend(
    start: Weights,
    loss_of: Callable[[Tensors, np.ndarray, Drop], torch.Tensor],
    count: int,
    recipe: Recipe,
    rng: np.random.Generator,
    on_epoch: Callable[[int, float], None],
) -> Weights:
    """AdamW on `count` examples, with a rate that rises and then falls to zero. A loss is of some of them."""
    weights = {name: torch.tensor(values, requires_grad=True) for name, values in start.items()}
    optimiser = torch.optim.AdamW(weights.values(), recipe.rate, weight_decay=recipe.weight_decay, fused=True)
    batches, step = math.ceil(count / recipe.batch), 0

    def drop(values: torch.Tensor) -> torch.Tensor:
        kept = rng.random(values.shape, np.float32) >= recipe.dropout
        return values * torch.from_numpy(kept / np.float32(1 - recipe.dropout))

    with _one_thread():
        for epoch in range(recipe.epochs):
            total = 0.0
            for chosen in np.array_split(rng.permutation(count), batches):
                done = (step := step + 1) / (recipe.epochs * batches + 1)
                optimiser.param_groups[0]["lr"] = recipe.rate * min(done / 0.1, (1 - done) / 0.9)
                loss = loss_of(weights, chosen, drop)
                optimiser.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(weights.values(), 2.0, error_if_nonfinite=True)
                optimiser.step()
                total += loss.item()
            on_epoch(epoch + 1, total / batches)
    return {name: values.detach().numpy() for name, values in weights.items()}


@contextmanager
def _one_thread() -> Iterator[None]:
    """The matrices are too small to share out, and sums in a fixed order repeat."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
