"""The start of a search: whole topologies that the model predicts, each evaluated exactly."""

from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from hcopt.allocation.evaluator import Evaluator
from hcopt.numerics.arrays import Bools, Floats
from hcopt.prediction.decoder import Decoder
from hcopt.prediction.linear_model import Estimate, LinearModel
from hcopt.prediction.network import score_switches
from hcopt.ranker.network import Weights
from hcopt.runtime.clock import Clock
from hcopt.screening.stopping import FirstOf

_EFFORTS = 0.2, 0.5, *[1.0] * 11  # of the decoder's rounds: the first are short, so that a first answer comes soon
_IDLE_ROUNDS = 4  # in a row, with no gain
_LEAST_GAIN = 1e-3  # of the capacity
_MOST_PREDICTIONS = 5  # after the last round
_AMPLE_EVALUATIONS = 20  # with more, the best of each round is worth one
_TIME_SHARE = 0.5  # of what is left, after which no round begins


def predictions(
    weights: Weights,
    evaluator: Evaluator,
    caps_mw: Floats,
    stop: FirstOf,
    clock: Clock,
    rng: np.random.Generator,
    pool: Executor,
) -> Iterator[tuple[Bools, Floats]]:
    """Different topologies with estimates of their capacities, for as long as the rules allow evaluations."""
    turn = clock.part(_TIME_SHARE * clock.remaining_s)
    model = LinearModel(evaluator.system, evaluator.cases, caps_mw, clock.stop)
    if not model.has_choices:
        return
    decoder, seen = Decoder(model, score_switches(weights, model), rng), {model.as_built.point.closed.tobytes()}
    estimates = _in_order(decoder, stop.left() > _AMPLE_EVALUATIONS, turn, pool)
    while not stop.is_due and (estimate := next(estimates, None)) is not None:
        if (key := estimate.point.closed.tobytes()) not in seen and not stop.is_due:
            seen.add(key)
            yield model.in_study(estimate.point)


def _in_order(decoder: Decoder, is_early: bool, turn: Clock, pool: Executor) -> Iterator[Estimate]:
    """The decoder's best few. If it `is_early`, the best of each round comes before them."""
    best_mw, idle = decoder.bold.best()[0].worth_mw, 0.0
    for effort in _EFFORTS:
        decoder.run_round(pool.map, effort)
        found_mw = decoder.bold.best()[0].worth_mw
        best_mw, idle = found_mw, 0.0 if found_mw > best_mw + _LEAST_GAIN * abs(best_mw) else idle + effort
        if idle >= _IDLE_ROUNDS or turn.expired:
            break
        if is_early and not idle:
            yield from decoder.best(2)
    yield from decoder.best(_MOST_PREDICTIONS)
