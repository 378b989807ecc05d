"""What is known so far: the best plan that holds, and the least proven bound."""

import math
import threading
from collections.abc import Callable

from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.states import Operation

_INSIDE = 1 - 1e-12  # so that no rounding puts a gap that is reached above the one asked for
_NO_GAP_MW = 1e-5  # closes any gap, that of a plan of 0 MW too

MakePlan = Callable[[Bools, Ints, Floats, Clock], Operation | None]
"""Makes in time a plan that holds, from topologies (slots, edges), each period's slot, and capacities to start from."""

Watcher = Callable[[float, float], None]
"""Is told the best plan's total and the bound, in MW, whenever one of them moves."""


class Bounds:
    """Every method of proof reads its target here, and enters what it finds. Any thread may."""

    def __init__(
        self,
        best: Operation | None,
        gap: float,
        clock: Clock,
        make_plan: MakePlan,
        on_change: Watcher = lambda *_: None,
    ) -> None:
        self.best, self.gap, self.clock = best, gap, clock
        self.bound_mw = math.inf  # minus infinity: it is proven that no plan exists
        self.bound_source = ""
        self._make_plan, self._on_change = make_plan, on_change
        self._lock = threading.Lock()

    @property
    def target_mw(self) -> float:
        """The bound that would close the gap. Whatever cannot exceed it need not be looked at any further."""
        return (
            -math.inf
            if self.best is None
            else max(self.best.total_mw * (1 + self.gap) * _INSIDE, self.best.total_mw + _NO_GAP_MW)
        )

    @property
    def closed(self) -> bool:
        return self.bound_mw <= self.target_mw

    def prove(self, bound_mw: float, source: str) -> None:
        """Enter a bound for the whole study. A proof that assumed a total above a cutoff enters no less than that."""
        with self._lock:
            if bound_mw < self.bound_mw:
                self.bound_mw, self.bound_source = bound_mw, source
                self._on_change(0.0 if self.best is None else self.best.total_mw, bound_mw)

    def offer(self, topologies: Bools, slot: Ints, capacity_mw: Floats, clock: Clock) -> bool:
        """Try a relaxation's solution as the start of a plan; True if that gave a better one."""
        found = None if clock.expired else self._make_plan(topologies, slot, capacity_mw, clock)
        return found is not None and self.enter(found)

    def for_part(self, best: Operation | None, clock: Clock) -> "Bounds":
        """Bounds for some of the study's plans, which this bound covers too."""
        part = Bounds(best, self.gap, clock, self._make_plan)
        part.prove(self.bound_mw, self.bound_source)
        return part

    def enter(self, found: Operation) -> bool:
        """Keep a plan that holds; True if it is the best."""
        with self._lock:
            if self.best is not None and found.total_mw <= self.best.total_mw:
                return False
            self.best = found
            self._on_change(found.total_mw, self.bound_mw)
            return True
