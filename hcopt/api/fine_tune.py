"""Teach the learned ranker a user's own network."""

import importlib.util
import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hcopt.api.inputs import StudySource, load_balanced
from hcopt.api.options import FINE_TUNE_EVALUATIONS, require_options
from hcopt.errors import refusal
from hcopt.learning.examples import Example, example_of, first_choice_share
from hcopt.learning.labels import walk
from hcopt.learning.optima import Solved, find_optimum, linear_model_of, solved, switch_loss
from hcopt.learning.variants import vary
from hcopt.prediction.network import score_switches
from hcopt.ranker import LearnedRanker
from hcopt.ranker.model_file import read_networks, write_model
from hcopt.ranker.network import Weights
from hcopt.runtime.clock import Clock
from hcopt.runtime.files import require_writable
from hcopt.study import Study

Item = TypeVar("Item")

_STEPS = 5  # of one walk
_HELD_OUT_EVERY = 4  # walks, and solved studies
_MOST_EMPTY_WALKS = 10  # in a row
_EPOCHS, _RATE = 10, 7e-4
_EVALUATIONS_A_STUDY = 250  # one more study is solved for so many exchanges
_SWITCH_EPOCHS, _SWITCH_RATE = 10, 4e-4  # more learns the variants by heart


@dataclass(frozen=True)
class FineTuning:
    """A share is the part of the best labelled gain that the model's first choice gets, on walks that it did not learn.

    It is None where those walks had no exchange that gains. A loss is that of the switches' scores, on solved variants
    that the model did not learn: less is better. It is None where there were none.
    """

    evaluations: int
    learned_situations: int
    held_out_situations: int
    share_before: float | None
    share_after: float | None
    solved_studies: int = 0
    loss_before: float | None = None
    loss_after: float | None = None


def fine_tune(
    study: StudySource,
    out: str | os.PathLike[str],
    *,
    model: str | os.PathLike[str] | None = None,
    max_evaluations: int = FINE_TUNE_EVALUATIONS,
    time_limit_s: float | None = None,
    seed: int = 0,
    progress: Callable[[int], None] | None = None,
) -> FineTuning:
    """Solve the study and variants of it, label exchanges on them, and train both of the model's networks on that.

    Labelling ends at a limit, or on Ctrl-C. Needs the extra `train`. A study in which no exchange can be labelled is
    bad input.

    Args:
        study: A study, or anything that `load_study` reads.
        out: Where to write the new model.
        model: The model file to start from; by default, the shipped one.
        max_evaluations: Exchanges to label. One study is solved for each 250.
        time_limit_s: Seconds for labelling.
        seed: For the variants and the training.
        progress: Is called with the evaluations so far.
    """
    require_options(max_evaluations=max_evaluations, time_limit_s=time_limit_s, seed=seed)
    if importlib.util.find_spec("torch") is None:
        raise refusal("", "", 'fine-tuning needs torch: pip install "hcopt[train]"')
    require_writable(out)
    start, predictor = read_networks(model)
    loaded = load_balanced(study, "The learned models are for balanced networks.")
    if loaded.switching.mode == "fixed":
        raise refusal(loaded.name, "switching.mode", 'is "fixed", so there is nothing to rank')
    rng, ranker = np.random.default_rng(seed), LearnedRanker(start)
    with Clock(time_limit_s).running() as clock:
        with clock.part(clock.remaining_s / 2).running() as turn:
            optima = _solve(loaded, predictor, rng, turn, max_evaluations // _EVALUATIONS_A_STUDY)
        walks = _label(loaded, ranker, rng, clock, max_evaluations, progress or (lambda _: None))
    if not walks:
        cause = "no branch can be exchanged, no limit binds the capacity, or some state has no power flow"
        raise refusal(loaded.name, "", f"there is nothing to learn from: {cause}")
    learned, held_out = ([*itertools.chain(*part)] for part in _split(walks))
    learned_optima, held_out_optima = _split(optima)

    from hcopt.learning.fit import fit
    from hcopt.learning.fit_switches import fit_switches

    weights = fit(start, learned, _EPOCHS, _RATE, rng)
    tuned = fit_switches(predictor, learned_optima, _SWITCH_EPOCHS, _SWITCH_RATE, rng) if optima else predictor
    write_model(out, weights | tuned, f"fine-tuned on {loaded.name} with seed {seed}")
    counts = sum(len(each.gain) for each in learned + held_out), len(learned), len(held_out)
    shares = first_choice_share(start, held_out), first_choice_share(weights, held_out)
    losses = switch_loss(predictor, held_out_optima), switch_loss(tuned, held_out_optima)
    return FineTuning(*counts, *shares, len(optima), *losses)


def _split(items: list[Item]) -> tuple[list[Item], list[Item]]:
    """Those to learn, and those to hold out."""
    learned = [item for number, item in enumerate(items, start=1) if number % _HELD_OUT_EVERY]
    return learned, items[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]


def _solve(study: Study, predictor: Weights, rng: np.random.Generator, clock: Clock, count: int) -> list[Solved]:
    """The study itself, and then variants."""
    examples = []
    for number in range(count):
        model = linear_model_of(vary(study, rng) if number else study, clock.stop)
        if not model.has_choices:
            break
        optimum = find_optimum(model, score_switches(predictor, model), rng)
        example = optimum and solved(model, optimum)
        if clock.expired:  # it was cut short
            break
        if example:
            examples.append(example)
    return examples


def _label(
    study: Study, ranker: LearnedRanker, rng: np.random.Generator, clock: Clock, most: int, tell: Callable[[int], None]
) -> list[list[Example]]:
    """The examples of each walk. The first is on the study itself."""
    walks: list[list[Example]] = []
    evaluations, empty, variant = 0, 0, study
    while empty < _MOST_EMPTY_WALKS:
        examples: list[Example] = []
        for labelled in itertools.islice(walk(variant, ranker, rng), _STEPS):
            examples.append(example_of(labelled))
            tell(evaluations := evaluations + len(labelled.gain))
            if evaluations >= most or clock.expired:
                return [*walks, examples]
        if examples:
            walks.append(examples)
        empty, variant = 0 if examples else empty + 1, vary(study, rng)
    return walks
