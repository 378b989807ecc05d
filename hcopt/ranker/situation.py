"""What a ranker is told, and what it has to answer."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.states import CompiledStudy
from hcopt.states.cases import Cases
from hcopt.states.evaluation import FlowSpace


@dataclass(frozen=True, eq=False)
class BindingState:
    """One limit that holds the capacity down, in the state in which it does."""

    period: int  # position among the situation's periods
    fault: int
    tie: int
    limit: int
    dual: float  # MW gained for each unit of violation that the limit is relieved of
    steps: np.ndarray  # of STEP: the state's solved tree, over the zones that it touches
    adjoints: np.ndarray  # of ADJOINT, by step: what the limit's violation gains from each node's demand


@dataclass(frozen=True, eq=False)
class Situation:
    """The topologies at which a search stands, with their best allocation."""

    system: CompiledStudy
    cases: Cases  # of the critical periods
    space: FlowSpace  # with the allocation applied; its layouts give each period's slot
    periods: Ints
    topologies: Bools  # (slots, edges)
    capacity_mw: Floats  # (sites,)
    caps_mw: Floats  # (sites,)
    binding: tuple[BindingState, ...]
    threads: int  # that the ranker may use


class Ranker(Protocol):
    """Orders the work. It can change neither what holds nor what is proven."""

    name: str

    def score(self, situation: Situation, slot: int, moves: Ints) -> Floats:
        """How promising each of one slot's `moves` is, as `hcopt.trees.exchanges` lists them.

        A score is finite, and reads as the log-odds of a gain: more is better, and above zero a gain is likely.
        """
        ...
