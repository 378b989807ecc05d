"""Labelled examples, in files of a few studies each, so that an interrupted run loses little."""

import io
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hcopt.learning.examples import Example, example_of
from hcopt.learning.labels import walk
from hcopt.ranker import Ranker
from hcopt.ranker.features import FEATURE_SET, Inputs
from hcopt.runtime.files import write_atomically
from training.ranker.studies import SPLITS, make_study

_STUDIES_A_FILE = 25
_STEPS, _EFFORT = 4, 40_000  # of one study's walk


def labelled_examples(folder: Path, split: str, numbers: range, ranker: Ranker, seed: int) -> list[Example]:
    """Walk these studies, led by `ranker`. What the folder has already is only read."""
    examples = []
    for first in range(0, len(numbers), _STUDIES_A_FILE):
        part = numbers[first : first + _STUDIES_A_FILE]
        path = folder / f"{split}-{part[0]}-{part[-1]}-{ranker.name}.npz"
        if not path.exists():
            _write_examples(path, [example for number in part for example in _walk_study(split, number, ranker, seed)])
            print(f"labelled {split} studies {part[0]}-{part[-1]}", flush=True)
        examples += _read_examples(path)
    return examples


def _walk_study(split: str, number: int, ranker: Ranker, seed: int) -> list[Example]:
    rng = np.random.default_rng([seed, SPLITS.index(split), number, 1])
    steps = walk(make_study(split, number, seed), ranker, rng, _EFFORT)
    return [example_of(labelled) for labelled in itertools.islice(steps, _STEPS)]


def _write_examples(path: Path, examples: Sequence[Example]) -> None:
    columns = zip(*((*example.inputs, example.gain) for example in examples), strict=True)
    sizes = np.array([(len(example.inputs.nodes), len(example.gain)) for example in examples], np.int64).reshape(-1, 2)
    np.savez(buffer := io.BytesIO(), *map(np.concatenate, columns), sizes=sizes, format=FEATURE_SET)
    write_atomically(path, buffer.getvalue())


def _read_examples(path: Path) -> list[Example]:
    with np.load(path) as file:
        if file["format"] != FEATURE_SET:
            raise ValueError(f"{path} holds another set of features; delete it")
        if not len(file["sizes"]):
            return []
        by_node, by_move = file["sizes"].cumsum(axis=0)[:-1].T
        columns = [np.split(file[f"arr_{index}"], by_node if index < 2 else by_move) for index in range(5)]
    return [Example(Inputs(*arrays), gain) for *arrays, gain in zip(*columns, strict=True)]
