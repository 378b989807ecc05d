"""Which topologies to try first."""

import os

from hcopt.errors import refusal
from hcopt.ranker.heuristic import HeuristicRanker
from hcopt.ranker.learned import LearnedRanker
from hcopt.ranker.model_file import read_networks
from hcopt.ranker.situation import BindingState, Ranker, Situation

__all__ = ["BindingState", "HeuristicRanker", "LearnedRanker", "Ranker", "Situation", "load_ranker"]


def load_ranker(name: str | None = None, model: str | os.PathLike[str] | None = None) -> Ranker:
    """The ranker of this name. The default is the learned one, with `model` or else the shipped weights."""
    if name not in (None, "learned", "heuristic"):
        raise refusal("", "ranker", f'must be "learned" or "heuristic", not {name!r}')
    if name == "heuristic":
        if model is not None:
            raise refusal("", "model", "is for the learned ranker, and the heuristic was asked for")
        return HeuristicRanker()
    return LearnedRanker(*read_networks(model))
