"""What the network's scores add to the decoder, on generated validation studies, by the linear model's estimates.

    OMP_NUM_THREADS=1 python -m benchmarks.ranker_scores

It prints the mean share of the gain after each round. The best known is the best of these runs.
"""

import numpy as np
from tabulate import tabulate

from hcopt.errors import InputError
from hcopt.learning.optima import linear_model_of
from hcopt.numerics.arrays import Floats
from hcopt.prediction.decoder import Decoder, plain_scores
from hcopt.prediction.linear_model import LinearModel
from hcopt.prediction.network import score_switches
from hcopt.ranker.model_file import read_networks
from training.studies import make_study

_NUMBERS, _SEEDS = range(2000, 2060), 2  # training validates on lower numbers
_EFFORTS = 0.2, 0.5, 1.0  # as the screen begins
_LEAST_TIES, _MOST_NODES, _LEAST_GAIN = 10, 600, 0.03


def gains(model: LinearModel, scores: Floats, seed: int) -> list[float]:
    decoder, found = Decoder(model, scores, np.random.default_rng(seed)), []
    for effort in _EFFORTS:
        decoder.run_round(effort=effort)
        found.append(decoder.safe.best()[0].worth_mw / model.as_built.worth_mw - 1)
    return found


def main() -> None:
    weights, shares = read_networks(None)[1], []
    for study in (make_study("validation", number) for number in _NUMBERS):
        if len(study.network.open_as_built) < _LEAST_TIES or study.network.node_count > _MOST_NODES:
            continue
        try:
            model = linear_model_of(study)
        except InputError:
            continue
        both = plain_scores(model), score_switches(weights, model)
        found = np.array([[gains(model, scores, seed) for seed in range(_SEEDS)] for scores in both])
        if found.max() > _LEAST_GAIN:
            shares.append(100 * found.mean(axis=1) / found.max())
    rows = [(name, *row) for name, row in zip(("plain", "learned"), np.mean(shares, axis=0), strict=True)]
    print(
        tabulate(rows, ("scores", "round 1", "round 2", "round 3"), "github", ".1f"), f"{len(shares)} studies", sep="\n"
    )


if __name__ == "__main__":
    main()
