"""Which topologies to try first."""

import os

from hcopt.errors import InputError, InputProblem
from hcopt.ranker.heuristic import HeuristicRanker
from hcopt.ranker.situation import BindingState, Ranker, Situation

__all__ = ["BindingState", "Ranker", "Situation", "load_ranker"]


def load_ranker(name: str | None = None, model: str | os.PathLike[str] | None = None) -> Ranker:
    """The ranker of this name, or the default."""
    if name not in (None, "heuristic") or model is not None:
        raise InputError([InputProblem("", "ranker", "only the heuristic ranker is available")])
    return HeuristicRanker()
