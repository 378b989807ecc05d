"""The start of a search: whole topologies that the model predicts, each evaluated exactly."""

from collections.abc import Iterator
from concurrent.futures import Executor

from hcopt.numerics.arrays import Bools, Floats
from hcopt.prediction.decoder import Decoder
from hcopt.prediction.linear_model import Estimate, LinearModel
from hcopt.prediction.network import score_switches
from hcopt.ranker.network import Weights
from hcopt.runtime.clock import Clock
from hcopt.screening.incumbent import Incumbent
from hcopt.screening.stopping import FirstOf

_EFFORTS = 0.2, 0.5, *[1.0] * 12  # of the decoder's rounds: the first are short, so that a first answer comes soon
_LEAST_PATIENCE, _PATIENCE_NODE_STEPS = 4, 1_000_000  # rounds in a row with no gain: more where they are cheap
_LEAST_GAIN = 1e-3  # of the capacity
_MOST_PREDICTIONS = 5  # after the last round
_AMPLE_EVALUATIONS = 20  # with more, the best of each round is worth one
_MOST_MISSES = 2  # in a row; then the few evaluations that are left go to branch exchange
_TIME_SHARE = 0.5  # of what is left, after which no round begins


def predictions(
    weights: Weights, incumbent: Incumbent, stop: FirstOf, pool: Executor
) -> Iterator[tuple[Bools, Floats]]:
    """Different topologies with estimates of their capacities. The incumbent is to try each before the next."""
    clock, is_ample, misses = incumbent.clock, stop.left() > _AMPLE_EVALUATIONS, 0
    turn = clock.part(_TIME_SHARE * clock.remaining_s)
    model = LinearModel(incumbent.system, incumbent.evaluator.cases, incumbent.resources.caps_mw, clock.stop)
    if not model.has_choices:
        return
    decoder = Decoder(model, score_switches(weights, model), incumbent.rng)
    estimates, seen = _in_order(decoder, is_ample, turn, pool), {model.as_built.point.closed.tobytes()}
    while not stop.is_due and (is_ample or misses < _MOST_MISSES) and (estimate := next(estimates, None)):
        if (key := estimate.point.closed.tobytes()) not in seen and not stop.is_due:
            seen.add(key)
            lead = incumbent.lead
            yield model.in_study(estimate.point)
            misses = misses + 1 if incumbent.lead is lead else 0


def _in_order(decoder: Decoder, is_ample: bool, turn: Clock, pool: Executor) -> Iterator[Estimate]:
    """The decoder's best few. Where evaluations are ample, the best of each round comes before them."""
    best_mw, idle = decoder.bold.best()[0].worth_mw, 0.0
    patience = max(_LEAST_PATIENCE, _PATIENCE_NODE_STEPS / decoder.node_steps)
    for effort in _EFFORTS:
        decoder.run_round(pool.map, effort, doubts=idle >= 1)
        found_mw = decoder.bold.best()[0].worth_mw
        best_mw, idle = found_mw, 0.0 if found_mw > best_mw + _LEAST_GAIN * abs(best_mw) else idle + effort
        if idle >= patience or turn.expired:
            break
        if is_ample and not idle:
            yield from decoder.best(2)
    yield from decoder.best(_MOST_PREDICTIONS)
