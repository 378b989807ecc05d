"""Make the data, train, evaluate and write the model. Run it again after an interruption, and it goes on."""

from pathlib import Path

import numpy as np

from hcopt.learning.examples import Example, first_choice_share
from hcopt.learning.fit import fit
from hcopt.learning.labels import LEAST_GAIN
from hcopt.ranker import HeuristicRanker, LearnedRanker
from hcopt.ranker.model_file import read_model, write_model
from hcopt.ranker.network import Weights
from training.command import read_options, write_report
from training.ranker.data import labelled_examples
from training.weights import random_weights

_RATE = 3e-3


def main(argv: list[str] | None = None) -> None:
    options = read_options(argv, "training.ranker", __doc__, "ranker", 1800, 20, 15)
    seed, studies, epochs = options.seed, options.studies, options.epochs
    folder = options.work / f"seed-{seed}-studies-{studies}"

    # A first model leads most of the walks, so that its own mistakes get labels.
    examples = labelled_examples(folder, "training", range(studies // 3), HeuristicRanker(), seed)
    guide = LearnedRanker(_fitted(folder / "guide.safetensors", examples, 8, seed))
    examples += labelled_examples(folder, "training", range(studies // 3, studies), guide, seed)
    weights = _fitted(folder / f"final-{epochs}.safetensors", examples, epochs, seed)

    held_out = labelled_examples(folder, "validation", range(studies // 15), HeuristicRanker(), seed)
    gaining = [example.gain for example in held_out if example.gain.max() > LEAST_GAIN]
    figures = {
        "training": _sizes(examples),
        "validation": _sizes(held_out) | {"situations_with_a_gain": len(gaining)},
        "first_choice_share": {
            # The heuristic chose which exchanges to label, so its own first choice stands first.
            "heuristic": float(np.mean([max(gain[0], 0) / gain.max() for gain in gaining])) if gaining else None,
            "learned": first_choice_share(weights, held_out),
        },
    }
    write_report(options, weights, figures)


def _fitted(path: Path, examples: list[Example], epochs: int, seed: int) -> Weights:
    def tell(epoch: int, loss: float) -> None:
        print(f"{path.stem}: epoch {epoch} of {epochs} on {len(examples)} situations, loss {loss:.3f}", flush=True)

    if not path.exists():
        rng = np.random.default_rng(seed)
        write_model(path, fit(random_weights(rng), examples, epochs, _RATE, rng, tell), "a step of training")
    return read_model(path)


def _sizes(examples: list[Example]) -> dict[str, int]:
    return {
        "situations": len(examples),
        "labels": sum(len(example.gain) for example in examples),
        "median_nodes": int(np.median([len(example.inputs.nodes) for example in examples] or 0)),
        "most_nodes": max((len(example.inputs.nodes) for example in examples), default=0),
    }


if __name__ == "__main__":
    main()
