"""The optima of generated studies, in files of a few studies each, so that an interrupted run loses little."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hcopt.errors import InputError
from hcopt.learning.optima import Optimum, find_optimum, linear_model_of
from hcopt.prediction.decoder import plain_scores
from hcopt.runtime.files import write_atomically
from training.studies import SPLITS, make_study

_STUDIES_A_FILE = 20


def optima(folder: Path, split: str, count: int, seed: int) -> Iterator[tuple[int, Optimum]]:
    """Those of the first `count` studies that have one, with their numbers. What the folder has is only read."""
    for first in range(0, count, _STUDIES_A_FILE):
        numbers = range(first, min(first + _STUDIES_A_FILE, count))
        if not (path := folder / f"{split}-{numbers[0]}-{numbers[-1]}.npz").exists():
            found = {str(number): _label(split, number, seed) for number in numbers}
            arrays = {number: np.append(*optimum) for number, optimum in found.items() if optimum}
            np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
            write_atomically(path, buffer.getvalue())
            print(f"labelled {split} studies {numbers[0]}-{numbers[-1]}", flush=True)
        with np.load(path) as file:
            yield from [(int(number), Optimum(values[:-1], float(values[-1]))) for number, values in file.items()]


def _label(split: str, number: int, seed: int) -> Optimum | None:
    try:
        model = linear_model_of(make_study(split, number, seed))
    except InputError:  # a section has too many restorations, or the peak hour has no power flow
        return None
    return find_optimum(model, plain_scores(model), np.random.default_rng([seed, SPLITS.index(split), number, 3]))
