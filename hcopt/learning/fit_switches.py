"""Fitting the network that scores switches to the labels of `hcopt.learning.optima`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch.nn import functional

from hcopt.learning.descent import Drop, Recipe, Tensors, descend
from hcopt.learning.optima import Solved
from hcopt.prediction.features import SwitchInputs
from hcopt.prediction.network import forward
from hcopt.ranker.network import Weights

_BATCH = 4  # studies
_DROPOUT, _WEIGHT_DECAY = 0.1, 0.2


def fit_switches(
    start: Weights,
    examples: Sequence[Solved],
    epochs: int,
    rate: float,
    rng: np.random.Generator,
    on_epoch: Callable[[int, float], None] = lambda _epoch, _loss: None,
) -> Weights:
    def loss(weights: Tensors, chosen: np.ndarray, drop: Drop) -> torch.Tensor:
        some = [examples[index] for index in chosen]
        scores = forward(weights, stack([each.inputs for each in some]), torch, drop)
        opened, weight = (_joined([getattr(each, name) for each in some]) for name in ("opened", "weight"))
        return functional.binary_cross_entropy_with_logits(scores, opened, weight, reduction="sum") / len(some)

    return descend(start, loss, len(examples), Recipe(epochs, rate, _BATCH, _DROPOUT, _WEIGHT_DECAY), rng, on_epoch)


def stack(inputs: Sequence[SwitchInputs]) -> SwitchInputs:
    """Several studies as one, for torch."""
    first = np.cumsum([0, *(len(each.rows) for each in inputs)])
    by_relation = zip(*(each.relations for each in inputs), strict=True)
    parts: list[Any] = [
        _joined([each.rows for each in inputs]),
        [[_BlockDiagonal(matrices) for matrices in zip(*own, strict=True)] for own in by_relation],
        _joined([each.row_of_edge + row for each, row in zip(inputs, first, strict=False)]),
        _joined([each.plain for each in inputs]),
    ]
    return SwitchInputs(*parts)


def _joined(arrays: Sequence[np.ndarray]) -> torch.Tensor:
    return torch.from_numpy(np.concatenate(arrays))


class _BlockDiagonal:
    """Square sparse matrices along a diagonal. SciPy multiplies them faster than torch does."""

    def __init__(self, blocks: Sequence[sparse.csr_array]) -> None:
        rows, entries = (np.cumsum([0, *sizes]) for sizes in ([b.shape[0] for b in blocks], [b.nnz for b in blocks]))
        columns = np.concatenate([block.indices + first for block, first in zip(blocks, rows, strict=False)])
        ends = np.concatenate([[0], *(block.indptr[1:] + first for block, first in zip(blocks, entries, strict=False))])
        values = np.concatenate([block.data for block in blocks])
        self._matrix = sparse.csr_array((values, columns, ends), shape=(rows[-1], rows[-1]))

    def __matmul__(self, values: torch.Tensor) -> torch.Tensor:
        return _Product.apply(self._matrix, values)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, matrix: sparse.csr_array, values: torch.Tensor) -> torch.Tensor:
        context.matrix = matrix
        return torch.from_numpy(matrix @ values.detach().numpy())

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> tuple[None, torch.Tensor]:
        return None, torch.from_numpy(context.matrix.T @ gradients[0].numpy())
