"""Labelled exchanges in the form that the graph network learns from, and a measure of an order of them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hcopt.learning.labels import LEAST_GAIN, Labelled
from hcopt.numerics.arrays import Floats
from hcopt.ranker.features import Inputs, describe
from hcopt.ranker.network import Weights, forward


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
