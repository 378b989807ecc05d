"""The best so far: on the critical periods, and as a plan for all of them."""

import math

import numpy as np

from hcopt.allocation.evaluator import Allocation, Evaluator
from hcopt.allocation.from_estimate import evaluate_from_estimate, widened
from hcopt.allocation.horizon import extend_to_horizon
from hcopt.allocation.long_curtailment import needs_a_sample
from hcopt.allocation.multistart import RESTARTS, multistart
from hcopt.allocation.resources import FULL_TRUST, Resources, Trust
from hcopt.allocation.schedule import daily_operations, slots_of
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.screening.as_built import first_critical_periods
from hcopt.screening.shortlist import fill, shortlist, spread
from hcopt.states import CompiledStudy, Operation
from hcopt.states.evaluation import make_space

_MOST_BINDING_PERIODS = 6
_AGREES = 1e-3  # the critical periods stand for the horizon if the capacities differ by less than this part
_EQUAL = 2e-5
_CLEARLY, _NEAR = 2e-4, 0.01  # a prediction must gain the first part; with other ties it may gain the second
_MANY_NODES = 1000  # with more, one allocation of the whole network can outlast a time limit
_LAST_CHECKS = 6.0  # the time of so many follows the end of a search, before the plan is written
_CHECKS_SHARE = 0.08  # of a time limit, where plans are slow
_MISSES = 5e-3  # a shortlist lacks a site if all sites together take this part more
_TRUST = FULL_TRUST, Trust(1.0, 0.3), Trust(1.0, 0.0), Trust(0.0, 0.0)  # after each lead whose energy did not last


class Incumbent:
    """A lead that fails on the whole horizon changes the evaluator, so that the search does not repeat the mistake."""

    def __init__(self, system: CompiledStudy, clock: Clock, threads: int, rng: np.random.Generator) -> None:
        self.system, self.resources = system, Resources(system)
        self.clock, self.threads, self.rng = clock, threads, rng
        self.best: Operation | None = None
        self.lead: Allocation | None = None  # the best on the critical periods
        self._floor_mw = 0.0  # what a start has reached: no saving in switching may go below it
        self.spreading_s = 0.0  # the longest that it has taken to spread a lead over all sites
        self.plans_are_slow = needs_a_sample(self.resources)  # so they are made seldom, and need a running clock
        self.planning_s = 0.0  # the longest that one of those has taken
        periods, began_s = first_critical_periods(system), clock.elapsed_s
        self.evaluator = self._evaluator_for(periods, FULL_TRUST)
        self._check_s = clock.elapsed_s - began_s  # finding what is broken as built is about one check of these periods

    def begin(self) -> None:
        """Lead with the network as built. Of very many sites, leads use a shortlist from now on."""
        self.clock.reserve_s = max(self.clock.reserve_s, min(_LAST_CHECKS * self._check_s, self.clock.remaining_s / 2))
        built = np.tile(self.system.grid.graph.built, (self.evaluator.slot_count, 1))
        self.evaluator = self.evaluator.restricted_to(self._shortlisted(built, np.zeros(len(self.system.site_nodes))))
        first = fill(self.evaluator, built) if self.system.grid.graph.node_count > _MANY_NODES else None
        if first is None:
            self.lead = self.evaluator.evaluate(built)
        else:  # the zones that came first have taken the room that they share with others
            afresh = self.evaluator.fresh_outcome()._replace(tie=first.outcome.tie)
            self.lead = self.evaluator.evaluate(built, afresh, first.score, has_held=True) or first
        if not self.evaluator.movable.all():  # refining takes long, so there is a plan first
            self.extend_lead()
        if self.lead is not None:
            self.lead = multistart(self.evaluator, self.lead, self.rng, RESTARTS)

    def start_from(self, start: Operation) -> None:
        self._floor_mw = max(self._floor_mw, start.total_mw)
        self._keep(start)
        _, first_of_slot = np.unique(self.evaluator.slot, return_index=True)
        found = self.evaluator.evaluate(start.topologies[start.slot[self.evaluator.periods[first_of_slot]]])
        if found is not None and (self.lead is None or found.score > self.lead.score):
            self.lead = found
            self.extend_lead()

    def lead_with(self, topologies: Bools) -> None:
        found = self.evaluator.evaluate(topologies)
        self.lead = None if found is None else multistart(self.evaluator, found, self.rng, RESTARTS)

    def try_prediction(self, closed: Bools, capacity_mw: Floats) -> None:
        """Evaluate a topology that comes with an estimate of its capacities. It leads if it is clearly better."""
        lead_mw = -math.inf if self.lead is None else self.lead.score
        evaluator = widened(self.evaluator, self.resources, capacity_mw)
        found = evaluate_from_estimate(evaluator, closed, capacity_mw, lead_mw - _NEAR * abs(lead_mw))
        if found is not None:
            found = multistart(evaluator, found, self.rng, restarts=int(found.score > lead_mw))
            if self.lead is None or found.score > lead_mw + _CLEARLY * abs(lead_mw):
                self.evaluator, self.lead = evaluator, found

    def polish_lead(self) -> None:
        """Look for other local optima of the lead's split, where that is cheap: its restorations are settled."""
        if self.lead is not None and self.lead.complete:
            self.lead = multistart(self.evaluator, self.lead, self.rng, RESTARTS)

    def extend_lead(self) -> None:
        """Make the lead a plan. Where the critical periods have misjudged it, add to them and do it again."""
        while self.lead is not None and self.evaluator.holds(self.lead):
            lead = self._spread(self.lead)
            began_s = self.clock.elapsed_s
            extension = extend_to_horizon(self.resources, self.evaluator, lead, self.clock, self.threads)
            self._reserve_for(self.clock.elapsed_s - began_s)
            if extension.operation is not None:
                self._keep(extension.operation)
                enough = self.plans_are_slow or len(self.evaluator.periods) >= _MOST_BINDING_PERIODS
                if enough or extension.operation.total_mw >= lead.score * (1 - _AGREES):
                    return
            if self.clock.expired or not self._learn_from(
                extension.blame, self.lead, failed=extension.operation is None
            ):
                return

    def _reserve_for(self, extending_s: float) -> None:
        """Leave the time for one more extension, and for the checks that follow it."""
        clock, reserve_s = self.clock, 1.5 * extending_s
        if self.plans_are_slow:
            self.planning_s = max(self.planning_s, extending_s)
            reserve_s = min(extending_s, _CHECKS_SHARE * (clock.elapsed_s + clock.remaining_s))
        clock.reserve_s = max(clock.reserve_s, reserve_s)

    def _spread(self, lead: Allocation) -> Allocation:
        """The lead over all sites. If that is clearly more, the shortlist is drawn up anew from it."""
        if self.evaluator.movable.all():
            return lead
        began_s = self.clock.elapsed_s
        whole = spread(self.evaluator.restricted_to(np.ones_like(self.evaluator.movable)), lead)
        if whole.score > lead.score * (1 + _MISSES) and not self.clock.expired:
            sites = self.resources.capacity
            movable = self._shortlisted(lead.topologies, whole.outcome.point[sites])
            evaluator = self.evaluator.restricted_to(
                movable | self.resources.controls_of(lead.outcome.point[sites] > 0)
            )
            found = spread(evaluator, lead)
            if found.score > lead.score * (1 + _AGREES):
                self.evaluator, self.lead = evaluator, found
        self.spreading_s = max(self.spreading_s, self.clock.elapsed_s - began_s)
        return whole

    def _shortlisted(self, topologies: Bools, capacity_mw: Floats) -> Bools:
        layouts = make_space(self.evaluator.cases, topologies, self.evaluator.slot).layouts
        return self.resources.controls_of(shortlist(self.resources, layouts, capacity_mw))

    def _learn_from(self, blame: Floats, lead: Allocation, failed: bool) -> bool:
        """Change the evaluator so that it sees what went wrong with the lead; False if no change would help."""
        old, unseen = self.evaluator, blame.copy()
        unseen[old.periods] = 0.0
        if unseen.max() > 0:
            self._look_at(np.union1d(old.periods, [unseen.argmax()]), old.trust, lead)
            is_news = self.lead is not None and self.lead.score < lead.score * (1 - _AGREES)
            if is_news or (failed and not self._lacks_energy(old, lead)):
                return True
            self.evaluator, self.lead = old, lead  # one more period would only slow the search
        if not failed or not self.resources.stores_energy or old.trust == _TRUST[-1]:
            return False
        self._look_at(old.periods, _TRUST[_TRUST.index(old.trust) + 1], lead)
        return True

    def _lacks_energy(self, evaluator: Evaluator, lead: Allocation) -> bool:
        """Whether the lead counts on stored energy to feed the network, which may not last."""
        return bool(evaluator.settings(lead)[:, self.resources.stored < 0].any())

    def _look_at(self, periods: Ints, trust: Trust, lead: Allocation) -> None:
        """Go over to other critical periods. Each slot takes the topology of the nearest earlier one that there was."""
        old, clock_hours = self.evaluator, self.system.study.horizon.clock_hours
        self.evaluator = self._evaluator_for(periods, trust).restricted_to(old.movable)
        old_hours = np.unique(clock_hours[old.periods])[: old.slot_count]
        new_hours = np.unique(clock_hours[periods])[: self.evaluator.slot_count]
        self.lead_with(lead.topologies[np.searchsorted(old_hours, new_hours, side="right") - 1])

    def _evaluator_for(self, periods: Ints, trust: Trust) -> Evaluator:
        study, resources = self.system.study, self.resources.with_feed_in_limit()
        return Evaluator(resources, periods, slots_of(study.switching, study.horizon, periods), self.clock.stop, trust)

    def _keep(self, found: Operation) -> None:
        def rank(operation: Operation) -> tuple[int, int]:
            by_day = daily_operations(self.system.study.horizon, operation.topologies, operation.slot)
            return by_day.sum(), self.system.grid.graph.changes(operation.topologies[np.unique(operation.slot)]).max()

        best_mw = -math.inf if self.best is None else self.best.total_mw
        is_better = found.total_mw > best_mw * (1 + _EQUAL) or best_mw < self._floor_mw
        is_equal = found.total_mw >= max(best_mw * (1 - _EQUAL), self._floor_mw)
        if self.best is None or is_better or (is_equal and rank(found) < rank(self.best)):
            self.best = found
