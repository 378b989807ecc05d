"""The start of a search: whole topologies that the model predicts, each evaluated exactly."""

from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from hcopt.allocation.evaluator import Evaluator
from hcopt.numerics.arrays import Bools, Floats
from hcopt.prediction.decoder import Decoder
from hcopt.prediction.linear_model import LinearModel
from hcopt.prediction.network import score_switches
from hcopt.ranker.network import Weights
from hcopt.runtime.clock import Clock

_ROUNDS, _IDLE_ROUNDS = 6, 3  # of the decoder, and in a row with no gain
_LEAST_GAIN = 1e-3  # of the capacity
_RUNNERS_UP = 3
_AMPLE_EVALUATIONS = 20  # with more, the best of each round is worth one
_TIME_SHARE = 0.5  # of what is left, after which no round begins


def predictions(
    weights: Weights,
    evaluator: Evaluator,
    caps_mw: Floats,
    evaluations: float,
    clock: Clock,
    rng: np.random.Generator,
    pool: Executor,
) -> Iterator[tuple[Bools, Floats]]:
    """Topologies with estimates of their capacities, in the order in which to spend the `evaluations`. Some repeat."""
    turn, model = (
        clock.part(_TIME_SHARE * clock.remaining_s),
        LinearModel(evaluator.system, evaluator.cases, caps_mw, clock.stop),
    )
    if not model.has_choices:
        return
    decoder, best_mw, idle = Decoder(model, score_switches(weights, model), rng), model.as_built.worth_mw, 0
    for _ in range(_ROUNDS):
        decoder.run_round(pool.map)
        best = decoder.best()[0]
        best_mw, idle = best.worth_mw, 0 if best.worth_mw > best_mw + _LEAST_GAIN * abs(best_mw) else idle + 1
        if idle == _IDLE_ROUNDS or turn.expired:
            break
        if evaluations > _AMPLE_EVALUATIONS and not idle:
            yield model.in_study(best.point)
    best, *others = decoder.best()
    yield model.in_study(best.point)
    if not turn.expired:
        yield model.in_study(decoder.bolder().point)
    for other in others[:_RUNNERS_UP]:
        yield model.in_study(other.point)
