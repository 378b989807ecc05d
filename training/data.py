"""Labelled examples, in files of a few studies each, so that an interrupted run loses little."""

import itertools
from pathlib import Path

import numpy as np

from hcopt.learning.examples import Example, example_of, read_examples, write_examples
from hcopt.learning.labels import walk
from hcopt.ranker import Ranker
from training.studies import SPLITS, make_study

_STUDIES_A_FILE = 25
_STEPS, _EFFORT = 4, 40_000  # of one study's walk


def labelled_examples(folder: Path, split: str, numbers: range, ranker: Ranker, seed: int) -> list[Example]:
    """Walk these studies, led by `ranker`. What the folder has already is only read."""
    examples = []
    for first in range(0, len(numbers), _STUDIES_A_FILE):
        part = numbers[first : first + _STUDIES_A_FILE]
        path = folder / f"{split}-{part[0]}-{part[-1]}-{ranker.name}.npz"
        if not path.exists():
            write_examples(path, [example for number in part for example in _walk_study(split, number, ranker, seed)])
            print(f"labelled {split} studies {part[0]}-{part[-1]}", flush=True)
        examples += read_examples(path)
    return examples


def _walk_study(split: str, number: int, ranker: Ranker, seed: int) -> list[Example]:
    rng = np.random.default_rng([seed, SPLITS.index(split), number, 1])
    steps = walk(make_study(split, number, seed), ranker, rng, _EFFORT)
    return [example_of(labelled) for labelled in itertools.islice(steps, _STEPS)]
