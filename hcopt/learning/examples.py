"""Labelled exchanges in the form that the graph network learns from, and a measure of an order of them."""

import io
import os
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hcopt.learning.labels import LEAST_GAIN, Labelled
from hcopt.numerics.arrays import Floats
from hcopt.ranker.features import FEATURE_SET, Inputs, describe
from hcopt.ranker.network import Weights, forward
from hcopt.runtime.files import write_atomically


class Example(NamedTuple):
    inputs: Inputs  # of the labelled exchanges alone
    gain: Floats  # (moves,)


def example_of(labelled: Labelled) -> Example:
    inputs, tried = describe(labelled.situation, labelled.slot, labelled.moves), labelled.tried
    return Example(inputs._replace(moves=inputs.moves[tried], move_nodes=inputs.move_nodes[tried]), labelled.gain)


def first_choice_share(weights: Weights, examples: Iterable[Example]) -> float | None:
    """The part of the best labelled gain that the first choice gets, as a mean. None if no exchange gains."""
    shares = [
        max(example.gain[forward(weights, example.inputs)[:, 0].argmax()], 0) / example.gain.max()
        for example in examples
        if example.gain.max() > LEAST_GAIN
    ]
    return float(np.mean(shares)) if shares else None


def write_examples(path: str | os.PathLike[str], examples: Sequence[Example]) -> None:
    columns = zip(*((*example.inputs, example.gain) for example in examples), strict=True)
    sizes = np.array([(len(example.inputs.nodes), len(example.gain)) for example in examples], np.int64).reshape(-1, 2)
    np.savez(buffer := io.BytesIO(), *map(np.concatenate, columns), sizes=sizes, format=FEATURE_SET)
    write_atomically(path, buffer.getvalue())


def read_examples(path: str | os.PathLike[str]) -> list[Example]:
    with np.load(path) as file:
        if file["format"] != FEATURE_SET:
            raise ValueError(f"{path} holds another set of features; delete it")
        if not len(file["sizes"]):
            return []
        by_node, by_move = file["sizes"].cumsum(axis=0)[:-1].T
        columns = [np.split(file[f"arr_{index}"], by_node if index < 2 else by_move) for index in range(5)]
    return [Example(Inputs(*arrays), gain) for *arrays, gain in zip(*columns, strict=True)]
