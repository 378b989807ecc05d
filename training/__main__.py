"""Find the optima of generated studies, train the network that scores switches on them, and write the model.

Run it again after an interruption, and it goes on.
"""

from pathlib import Path

import numpy as np

from hcopt.learning.fit_switches import fit_switches
from hcopt.learning.optima import Solved, linear_model_of, solved, switch_loss
from hcopt.ranker.model_file import read_model, write_model
from training.command import read_options, write_report
from training.labels import optima
from training.studies import make_study
from training.weights import random_switch_weights

_RATE = 3e-3
_VALIDATION_EVERY = 12


def main(argv: list[str] | None = None) -> None:
    options = read_options(argv, "training", __doc__, "predictor", 720, 12, _VALIDATION_EVERY)
    seed, studies, epochs = options.seed, options.studies, options.epochs
    folder = options.work / f"optima-seed-{seed}"
    held_out = _examples(folder, "validation", studies // _VALIDATION_EVERY, seed)
    examples = _examples(folder, "training", studies, seed)

    def tell(epoch: int, loss: float) -> None:
        print(f"epoch {epoch} of {epochs} on {len(examples)} studies, loss {loss:.3f}", flush=True)

    if not (fitted := folder / f"fitted-{studies}-{epochs}.safetensors").exists():
        rng = np.random.default_rng(seed)
        write_model(fitted, fit_switches(random_switch_weights(rng), examples, epochs, _RATE, rng, tell), "a step")
    weights = read_model(fitted)
    figures = {
        "training": _sizes(examples),
        "validation": _sizes(held_out),
        "validation_loss": {"plain": switch_loss(None, held_out), "learned": switch_loss(weights, held_out)},
    }
    write_report(options, weights, figures)


def _examples(folder: Path, split: str, count: int, seed: int) -> list[Solved]:
    found = optima(folder, split, count, seed)
    return [solved(linear_model_of(make_study(split, number, seed)), optimum) for number, optimum in found]


def _sizes(examples: list[Solved]) -> dict[str, int]:
    return {"studies": len(examples), "open_points": round(sum(float(each.opened.sum()) for each in examples))}


if __name__ == "__main__":
    main()
