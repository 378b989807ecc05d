"""Teach the learned ranker a user's own network."""

import importlib.util
import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hcopt.api.inputs import StudySource, load_balanced
from hcopt.api.options import FINE_TUNE_EVALUATIONS, require_options
from hcopt.errors import refusal
from hcopt.learning.examples import Example, example_of, first_choice_share
from hcopt.learning.labels import walk
from hcopt.learning.variants import vary
from hcopt.ranker import LearnedRanker
from hcopt.ranker.model_file import read_model, shipped_model, write_model
from hcopt.runtime.clock import Clock
from hcopt.runtime.files import require_writable
from hcopt.study import Study

_STEPS = 5  # of one walk
_HELD_OUT_EVERY = 4  # walks
_MOST_EMPTY_WALKS = 10  # in a row
_EPOCHS, _RATE = 10, 7e-4


@dataclass(frozen=True)
class FineTuning:
    """A share is the part of the best labelled gain that the model's first choice gets, on walks that it did not learn.

    It is None where those walks had no exchange that gains.
    """

    evaluations: int
    learned_situations: int
    held_out_situations: int
    share_before: float | None
    share_after: float | None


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
    """Label exchanges on the study and on variants of it, and train the learned ranker on them.

    Labelling ends at a limit, or on Ctrl-C. Needs the extra `train`. A study in which no exchange can be labelled is
    bad input.

    Args:
        study: A study, or anything that `load_study` reads.
        out: Where to write the new model.
        model: The model file to start from; by default, the shipped one.
        max_evaluations: Exchanges to label.
        time_limit_s: Seconds for labelling.
        seed: For the variants and the training.
        progress: Is called with the evaluations so far.
    """
    require_options(max_evaluations=max_evaluations, time_limit_s=time_limit_s, seed=seed)
    if importlib.util.find_spec("torch") is None:
        raise refusal("", "", 'fine-tuning needs torch: pip install "hcopt[train]"')
    require_writable(out)
    start, loaded = (
        read_model(shipped_model() if model is None else model),
        load_balanced(study, "The learned model is for balanced networks."),
    )
    if loaded.switching.mode == "fixed":
        raise refusal(loaded.name, "switching.mode", 'is "fixed", so there is nothing to rank')
    rng, ranker = np.random.default_rng(seed), LearnedRanker(start)
    with Clock(time_limit_s).running() as clock:
        walks = _label(loaded, ranker, rng, clock, max_evaluations, progress or (lambda _: None))
    if not walks:
        cause = "no branch can be exchanged, no limit binds the capacity, or some state has no power flow"
        raise refusal(loaded.name, "", f"there is nothing to learn from: {cause}")
    learned: list[Example] = []
    held_out: list[Example] = []
    for number, examples in enumerate(walks, start=1):
        (learned if number % _HELD_OUT_EVERY else held_out).extend(examples)

    from hcopt.learning.fit import fit

    weights = fit(start, learned, _EPOCHS, _RATE, rng)
    write_model(out, weights, f"fine-tuned on {loaded.name} with seed {seed}")
    shares = first_choice_share(start, held_out), first_choice_share(weights, held_out)
    return FineTuning(sum(len(each.gain) for each in learned + held_out), len(learned), len(held_out), *shares)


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
