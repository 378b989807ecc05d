"""Make the data, train, evaluate and write the model. Run it again after an interruption, and it goes on."""

import argparse
import json
import time
from pathlib import Path

import numpy as np

from hcopt.learning.examples import Example, first_choice_share
from hcopt.learning.fit import fit
from hcopt.learning.labels import LEAST_GAIN
from hcopt.ranker import HeuristicRanker, LearnedRanker
from hcopt.ranker.model_file import read_model, write_model
from hcopt.ranker.network import Weights
from hcopt.runtime.files import write_atomically
from training.data import labelled_examples
from training.weights import random_weights

_RATE = 3e-3


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("models/ranker.safetensors"), help="with a .json beside it")
    parser.add_argument("--work", type=Path, default=Path("build/training"), help="keeps each finished step")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--studies", type=int, default=1800, help="to train on; a fifteenth as many validate")
    parser.add_argument("--epochs", type=int, default=20)
    options = parser.parse_args(argv)
    if options.studies < 15 or options.epochs < 1 or options.seed < 0:
        parser.error("--studies must be at least 15, --epochs at least 1, and --seed at least 0")
    seed, studies, epochs = options.seed, options.studies, options.epochs
    folder = options.work / f"seed-{seed}-studies-{studies}"

    # A first model leads most of the walks, so that its own mistakes get labels.
    examples = labelled_examples(folder, "training", range(studies // 3), HeuristicRanker(), seed)
    guide = LearnedRanker(_fitted(folder / "guide.safetensors", examples, 8, seed))
    examples += labelled_examples(folder, "training", range(studies // 3, studies), guide, seed)
    weights = _fitted(folder / f"final-{epochs}.safetensors", examples, epochs, seed)

    held_out = labelled_examples(folder, "validation", range(studies // 15), HeuristicRanker(), seed)
    gaining = [example.gain for example in held_out if example.gain.max() > LEAST_GAIN]
    command = f"python -m training --seed {seed} --studies {studies} --epochs {epochs}"
    report = {
        "format": 1,
        "command": command,
        "weights": sum(values.size for values in weights.values()),
        "training": _sizes(examples),
        "validation": _sizes(held_out) | {"situations_with_a_gain": len(gaining)},
        "first_choice_share": {
            # The heuristic chose which exchanges to label, so its own first choice stands first.
            "heuristic": float(np.mean([max(gain[0], 0) / gain.max() for gain in gaining])) if gaining else None,
            "learned": first_choice_share(weights, held_out),
        },
    }
    write_model(options.out, weights, command)
    write_atomically(options.out.with_suffix(".json"), json.dumps(report, indent=1) + "\n")
    print(json.dumps(report, indent=1), f"This run took {time.process_time():.0f} s of CPU time.", sep="\n")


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
