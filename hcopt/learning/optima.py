"""The best topologies that a long search finds for a study, as a label for each switch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hcopt.allocation.evaluator import Evaluator
from hcopt.allocation.from_estimate import evaluate_from_estimate
from hcopt.allocation.resources import Resources
from hcopt.numerics.arrays import Bools, Floats
from hcopt.prediction.decoder import Decoder
from hcopt.prediction.features import SwitchInputs, describe
from hcopt.prediction.linear_model import Estimate, LinearModel
from hcopt.prediction.network import forward
from hcopt.ranker.network import Weights
from hcopt.screening.as_built import first_critical_periods
from hcopt.states import CompiledStudy
from hcopt.study import Study

_ROUNDS = 4  # of the decoder
_CHECKED = 4  # of its best, beside the one as built
_NOTABLE_GAIN, _LEAST_WEIGHT = 0.03, 0.25
_OF_THE_BEST = 0.3  # its part of the label
_NEARLY_AS_GOOD, _LEAST_SPREAD = 0.1, 0.02  # of the gain, and of a feeder's usual capacity


class Optimum(NamedTuple):
    opened: Floats  # by the linear model's edges: the part of the good topologies in which each is open
    gain: float  # of the best over the network as built, by the exact evaluation, as a part of the best


class Solved(NamedTuple):
    """A study and its optimum, in the form that the network learns from. The last two are by edge."""

    inputs: SwitchInputs
    opened: np.ndarray
    weight: np.ndarray


def solved(model: LinearModel, optimum: Optimum) -> Solved:
    """Each study counts alike, unless switching gains little in it."""
    graph = model.reduced.graph
    weight = graph.switchable * np.clip(optimum.gain / _NOTABLE_GAIN, _LEAST_WEIGHT, 1.0) / (~graph.built).sum()
    return Solved(describe(model), optimum.opened.astype(np.float32), weight.astype(np.float32))


def switch_loss(weights: Weights | None, examples: Sequence[Solved]) -> float | None:
    """The mean cross-entropy for each open point, which training lowers. With no weights, that of the plain scores."""
    losses = []
    for inputs, opened, weight in examples:
        scores = inputs.plain if weights is None else forward(weights, inputs)
        losses.append(weight @ (np.logaddexp(0, scores) - opened * scores))
    return float(np.mean(losses)) if losses else None


def linear_model_of(study: Study, stop: Bools | None = None) -> LinearModel:
    system = CompiledStudy(study)
    cases = system.cases(first_critical_periods(system))
    return LinearModel(system, cases, Resources(system).caps_mw, np.zeros(1, bool) if stop is None else stop)


def find_optimum(model: LinearModel, scores: Floats, rng: np.random.Generator) -> Optimum | None:
    """The best that holds exactly, blended with the others that the search met. None if no topology holds."""
    decoder = Decoder(model, scores, rng)
    for _ in range(_ROUNDS):
        decoder.run_round()
    evaluator, checked = _evaluator(model), dict[bytes, tuple[float, Estimate]]()
    for each in (model.as_built, *decoder.best(_CHECKED)):
        if (key := each.point.closed.tobytes()) not in checked:
            closed, capacity_mw = model.in_study(each.point)
            found = evaluate_from_estimate(evaluator, closed, capacity_mw, 0.0)
            checked[key] = found.score if found and evaluator.holds(found) else 0.0, each
    best_mw, best = max(checked.values(), key=lambda pair: pair[0])
    if best_mw <= 0:
        return None
    gain_mw = best_mw - checked[model.as_built.point.closed.tobytes()][0]
    met = [best, *(each for each in decoder.met if checked.get(each.point.closed.tobytes(), (1,))[0] > 0)]
    worth_mw = np.minimum([each.worth_mw for each in met], best.worth_mw)
    weight = softmax(worth_mw / max(_NEARLY_AS_GOOD * gain_mw, _LEAST_SPREAD * model.feeder_mw))
    opened = ~np.array([each.point.closed for each in met])
    return Optimum(_OF_THE_BEST * opened[0] + (1 - _OF_THE_BEST) * weight @ opened, gain_mw / best_mw)


def _evaluator(model: LinearModel) -> Evaluator:
    """With the linear model's sites."""
    system, resources = model.system, Resources(model.system).with_feed_in_limit()
    periods = first_critical_periods(system)
    sites = np.isin(system.site_nodes, system.site_nodes[model.reduced.study_site])
    return Evaluator(resources, periods, np.zeros_like(periods), model.stop).restricted_to(resources.controls_of(sites))
