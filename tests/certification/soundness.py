"""Checks of the proof by families against single trees and their exact power flows. Each counts what it compared."""

import itertools
from collections import Counter

import numpy as np
from networks import FEATURES, random_net
from studies import random_settings

import hcopt
from hcopt.allocation.evaluator import Evaluator
from hcopt.allocation.linearise import apply_point
from hcopt.allocation.resources import Resources
from hcopt.certification.families.branch import Batch, advance
from hcopt.certification.families.faults import hold
from hcopt.certification.families.node import BY_INTERVAL
from hcopt.certification.families.prover import bounding_controls
from hcopt.certification.families.shares import keep_half, sum_shares
from hcopt.certification.families.skeletons import NO_LINK, Skeletons
from hcopt.certification.families.states import list_ties
from hcopt.certification.families.workspace import columns_needed, empty_workspace
from hcopt.flow.grid import NO_FAULT, fault_edges
from hcopt.states import CompiledStudy
from hcopt.states.check import check_cases
from hcopt.states.contingencies import can_happen, restorations_of, ties_of
from hcopt.states.evaluation import evaluate, make_space
from hcopt.states.layout import NO_TIE
from hcopt.states.limits import ROUNDING
from hcopt.trees import enumerate_trees

GO = np.zeros(1, bool)
FLOW_ERROR = 1e-7  # the exact power flow's own, in the units of a box or a row


def chained_study(seed, features=None, strained=None, add_rules=None):
    """A study with chains of several links. A strained one has violations as built, some of them in reverse."""
    rng = np.random.default_rng([seed, 2])
    buses, ties, reach, by_seed = rng.integers(7, 12), rng.integers(1, 4), rng.integers(1, 3), rng.random() < 0.35
    if features is None and rng.random() < 0.5:
        features = {"charging", "line_switches", *(feature for feature in FEATURES if rng.random() < 0.3)}
    net = random_net(seed, buses, ties, features, reach=reach)
    flexible = rng.random() < 0.3
    settings = random_settings(
        net, seed, periods=2 if flexible else rng.integers(1, 3), mode="static", flexible=flexible
    )
    settings["pv"]["sites"] |= random_settings(net, seed + 1)["pv"]["sites"]
    if by_seed if strained is None else strained:
        net.sgen["p_mw"] *= 5
        settings["limits"] |= {"loading_percent": float(rng.choice([12, 25])), "vm_min_pu": 0.995}
        settings["faults"] |= {"vm_min_pu": float(rng.choice([0.9, 0.99]))}
    if add_rules:
        add_rules(net, settings, rng)
    return hcopt.load_study(net, settings)


def breaks_in(skeletons, family):
    """Each tree of a family, as its open links."""
    may_open = skeletons.chains.may_open
    return list(itertools.product(*([k for k in range(a, b + 1) if may_open[k]] for a, b in family.tolist())))


def assert_same_trees(grid, families, max_changes):
    """Gives their number. With no limit on changes, each tree must be in just one family."""
    skeletons = Skeletons(grid)
    held = [skeletons.topology(np.array(b, int)).tobytes() for each in families for b in breaks_in(skeletons, each)]
    trees = {tree.tobytes() for batch in enumerate_trees(grid.graph, max_changes) for tree in batch}
    assert set(held) == trees, "the families do not hold just the trees"
    assert max_changes is not None or len(held) == len(trees), "a tree is in two families"
    assert skeletons.count(max_changes) == len(trees), "the trees are miscounted"
    return len(trees)


class Flows:
    """The exact power flows of one tree at one point of the controls."""

    def __init__(self, audit, breaks, point):
        self.cases, self.breaks, self.point = audit.cases, np.array(breaks, int), point
        self.total_mw = point[: audit.controls.site_count].sum()
        closed, periods = audit.skeletons.topology(self.breaks), len(audit.cases.demand)
        self.space, self._solved = make_space(audit.cases, closed[None], np.zeros(periods, int)), {}
        apply_point(audit.cases, audit.controls, point, self.space)
        self.space.violated[:] = True

    def restorations(self, fault):
        """None if the branch is open."""
        grid, space = self.cases.grid, self.space
        if not can_happen(grid, space.layouts, 0, fault):
            return None
        return restorations_of(grid, space.layouts, 0, fault)

    def meant_by(self, work, case, tie):
        """The case and the tie that a family's state stands for in this tree."""
        grid, chains, whole = self.cases.grid, work.chains, work.family.whole
        fault = case % (len(grid.faults) + 1) - 1
        if (own := self.restorations(fault)) is None:
            assert not grid.faults["is_wide"][fault], "a section is taken out that cannot fault"
            return case - fault - 1, NO_TIE

        def at_breaks(edges):
            links = chains.link_of_edge[edges][:, None]
            return chains.edge[self.breaks[((whole[:, 0] <= links) & (links <= whole[:, 1])).any(axis=0)]].tolist()

        named = set()
        for each in set(ties_of(grid, tie).tolist()) - {NO_TIE}:
            (edge,) = at_breaks(grid.ties["edge"][[each]])
            named.add(each if edge == grid.ties["edge"][each] else grid.ties["edge"].tolist().index(edge))
        # A span that the outage cuts is closed without being named.
        unnamed = {NO_TIE, *np.flatnonzero(np.isin(grid.ties["edge"], at_breaks(fault_edges(grid, fault))))} - named
        meant = [each for each in own if set(ties_of(grid, each).tolist()) - unnamed == named]
        assert len(meant) == 1, "a choice of ties is missed, or a tie restores nothing"
        return case, meant[0]

    def by_node(self, case, tie, band_edge):
        """P, Q, squared voltage and squared current; None if a limit is broken."""
        if (case, tie, band_edge) not in self._solved:
            holds, tree = evaluate(self.cases, self.space, case, tie, -1.0) <= ROUNDING, self.space.tree
            steps, values = self.space.steps[band_edge, : tree.size[0]], np.full((len(tree.steps), 4), np.nan)
            power, voltage, current = steps["power"], steps["squared_voltage"], steps["squared_current"]
            values[steps["node"]] = np.column_stack([power.real, power.imag, voltage, current])
            self._solved[case, tie, band_edge] = values if holds else None
        return self._solved[case, tie, band_edge]

    def by_position(self, work, state):
        """As `by_node`, for the steps of a family's state. A copy that is not in use has no power."""
        head, size = work.states.heads[state], work.states.size[state, 0]
        band_edge = int(head["band_edge"])
        if (values := self.by_node(*self.meant_by(work, int(head["case"]), int(head["tie"])), band_edge)) is None:
            return None
        steps, copies = work.states.steps[state, :size], work.states.copies[state, :size]
        first, last, values = copies["first_link"][:, None], copies["last_link"][:, None], values[steps["node"]]
        in_use = (first[:, 0] == NO_LINK) | ((first <= self.breaks) & (self.breaks <= last)).any(axis=1)
        for position in np.flatnonzero(~in_use):
            values[position] = 0, 0, self._idle(steps[position], values[steps["parent"][position], 2], band_edge), 0
        assert not np.isnan(values).any(), "a dark node is fed"
        if not len(self.cases.grid.meters):  # a state may leave out some of a source's feeders
            values[np.ix_(steps["parent"] == 0, [0, 1, 3])] = np.nan
        return values

    def _idle(self, step, parent_voltage, band_edge):
        """The squared voltage behind a step with no power. A tap changer on a spur regulates even so."""
        grid = self.cases.grid
        if (row := grid.regulation.tap_of_port[step["port"]]) < 0:
            return step["squared_ratio"] * parent_voltage
        tap = grid.regulation.taps[row]
        ratio = grid.regulation.curves["coefficients"][
            tap["first_curve"] + 3 * (grid.graph.ends[step["edge"], 1] == step["node"])
        ]
        ends = np.polynomial.polynomial.polyval([tap["lowest"], tap["highest"]], ratio.real)
        return np.clip(tap["held"][band_edge], *parent_voltage * ends)

    def columns(self, work):
        family = work.family
        columns = np.zeros(len(family.upper))
        for own, (twin, node) in enumerate(zip(family.twin, family.column_node, strict=True)):
            link = work.chains.link_after[node]
            columns[twin if twin >= 0 and self.breaks[family.span_of_link[link]] >= link else own] = self.point[own]
        shares = family.link_column[self.breaks]
        columns[shares[shares >= 0]] = 1
        return columns


class Audit:
    """The checks on one study. To test the checks, the proof's limits or rows can be made too tight."""

    def __init__(self, study, seed=0, limits_tighter_by=0.0, rows_tighter_by=0.0):
        system, periods = CompiledStudy(study), np.arange(len(study.horizon))
        resources, self.rng, self.compared = Resources(system), np.random.default_rng(seed), Counter()
        self.evaluator = Evaluator(resources, periods, np.zeros_like(periods), GO)
        self.cases, self.controls = self.evaluator.cases, bounding_controls(resources, periods)
        self.skeletons, self.rows_tighter_by, self._best = Skeletons(system.grid), rows_tighter_by, {}
        self.families = self.skeletons.families(0 if study.switching.mode == "fixed" else study.switching.max_changes)
        columns = columns_needed(self.skeletons.chains, self.controls, self.families)
        cases = self.cases._replace(limits=system.limits._replace(value=system.limits.value - limits_tighter_by))
        self.work = empty_workspace(cases, self.controls, self.skeletons.chains, columns, GO)

    def check_all(self):
        self.check_coverage()
        for family in self.some_families(3):
            self.check_states(family)
            self.check_search(family)
            self.check_bound(family)
        return self.compared

    def some_families(self, count):
        """The largest, and others at random."""
        largest = int(np.argmax([len(breaks_in(self.skeletons, family)) for family in self.families]))
        return self.families[list(dict.fromkeys([largest, *self.rng.permutation(len(self.families))]))[:count]]

    def best(self, breaks):
        """The best point that the screen finds for a tree, and its total; minus infinity if it does not hold."""
        if breaks not in self._best:
            found = self.evaluator.evaluate(self.skeletons.topology(np.array(breaks, int))[None])
            point = np.where(self.controls.objective > -1, found.outcome.point, 0.0)  # without the violation
            flows = Flows(self, breaks, point)
            self._best[breaks] = point, flows.total_mw if check_cases(self.cases, flows.space).holds else -np.inf
        return self._best[breaks]

    def best_mw(self, family):
        return max(self.best(breaks)[1] for breaks in breaks_in(self.skeletons, family))

    def bound_mw(self, family, cutoff_mw, most_nodes, goal_mw=np.inf):
        batch = self._batch(family)
        while not batch.done[0] and batch.nodes[0] < most_nodes:
            advance(self.work, batch, cutoff_mw, most_nodes - batch.nodes[0], min(goal_mw, cutoff_mw))
        return batch.bound_mw[0]

    def check_coverage(self):
        for max_changes in (None, 0, 2, 3, 4, 6):
            families = self.skeletons.families(max_changes)
            self.compared["trees listed"] += assert_same_trees(self.cases.grid, families, max_changes)

    def check_bound(self, family):
        """A cutoff just below a plan is the hardest test: the proof narrows everything down on that plan."""
        if (best_mw := self.best_mw(family)) > -np.inf:
            below_mw = best_mw * (1 - 1e-5) - 1e-7
            for aims in ((below_mw, 200), (0.8 * best_mw, 3), (-np.inf, 20), (1.2 * best_mw, 50, below_mw)):
                assert self.bound_mw(family, *aims) >= best_mw, "a bound is below a plan"
            self.compared["families bounded"] += 1
            self.compared["trees bounded"] += len(breaks_in(self.skeletons, family))

    def check_states(self, family, most_cases=12):
        """Faults with each of their ties, whether the search would take them up or not, some in a narrowed family."""
        work, rng, each = self.work, self.rng, len(self.cases.grid.faults) + 1
        for case in rng.permutation(len(self.cases.unsolved))[:most_cases].tolist():
            links = [rng.integers(a, b) + 1 for a, b in family if a < b and rng.random() < 0.3]
            halves, fault = [(int(link), bool(rng.integers(2))) for link in links], case % each - 1
            if not self._open(family, halves):
                continue
            ties = [] if fault == NO_FAULT else work.scratch.options[: list_ties(work, case)].tolist()
            trees = breaks_in(self.skeletons, work.family.spans)
            trees = [trees[index] for index in rng.permutation(len(trees))[:3]]
            for flows in (Flows(self, breaks, self.best(breaks)[0]) for breaks in trees):
                if ties and (own := flows.restorations(fault)) is not None:
                    assert {flows.meant_by(work, case, tie)[1] for tie in ties} == set(own), "a tie is missed"
            for tie in ties or [None]:
                self._open(family, halves)
                is_alive = tie is None or hold(work, case, tie)
                for breaks in trees:
                    for flows in (Flows(self, breaks, self.best(breaks)[0]), self._at_a_limit(breaks)):
                        assert not self._compare(flows) or is_alive, "a state that holds is said to fail"

    def check_search(self, family, most_nodes=25):
        """After each node of a search, the power flows that belong to that node."""
        work, trees = self.work, breaks_in(self.skeletons, family)
        trees = sorted(trees, key=lambda breaks: -self.best(breaks)[1])[:12]
        witnesses = [Flows(self, breaks, part * self.best(breaks)[0]) for breaks in trees for part in (1.0, 0.97)]
        best_mw = self.best_mw(family)
        for cutoff_mw in {best_mw * (1 - 1e-5), 0.9 * best_mw}:
            batch = self._batch(family)
            while not batch.done[0] and batch.nodes[0] < most_nodes:
                depth = int(work.status[0]["level"])
                advance(work, batch, cutoff_mw, 1, cutoff_mw)
                for flows in witnesses:
                    if flows.total_mw > cutoff_mw and self._compare(flows, work.levels[1 : depth + 1]):
                        self.compared["flows after branching"] += depth > 0

    def _batch(self, family):
        self.work.status["level"] = 0
        self.work.start_mw[:] = self.rng.random() * self.controls.upper[: self.controls.site_count]
        counts = np.zeros(1, np.int64), np.full(1, NO_LINK), np.zeros(1, np.int64)
        return Batch(family[None].astype(np.int64), np.full(1, np.inf), *counts)

    def _open(self, family, halves):
        """Hold the normal states alone, and move the point far out, so that a further state gets many rows."""
        work, own = self.work, self.work.family
        advance(work, self._batch(family), np.inf, 1, np.inf)
        box, size = work.states.box, work.states.size[:, 0]
        if any((np.diff(box[state, : size[state]]) < 0).any() for state in range(work.status[0]["states"])):
            return False
        for link, is_after in halves:
            keep_half(work, link, is_after)
        own.point[:] = own.upper * self.rng.random(len(own.upper))
        for first, last in own.spans[own.whole[:, 0] < own.whole[:, 1]]:
            shares = own.link_column[first : last + 1]
            own.point[shares[shares >= 0]] = self.rng.dirichlet(np.full((shares >= 0).sum(), 0.5))
        sum_shares(work)
        return True

    def _at_a_limit(self, breaks):
        """From a tree's best point towards more PV, as far as the held states keep their limits."""
        work, sites, start = self.work, self.controls.site_count, self.best(breaks)[0] * self.rng.random()
        step = np.zeros_like(start)
        step[:sites] = (self.controls.upper - start)[:sites] * self.rng.random(sites)
        flows, low, high = Flows(self, breaks, start), 0.0, 1.0
        heads = work.states.heads[: work.status[0]["states"]]
        states = [flows.meant_by(work, case, tie) for case, tie in heads[["case", "tie"]].tolist()]
        for _ in range(16):
            middle = (low + high) / 2
            apply_point(self.cases, self.controls, start + middle * step, flows.space)
            holds = all(evaluate(self.cases, flows.space, case, tie, ROUNDING) <= ROUNDING for case, tie in states)
            low, high = (middle, high) if holds else (low, middle)
        return Flows(self, breaks, start + low * step)

    def _compare(self, flows, path=()):
        """Assert that the node in hand admits the power flows. False if they belong to another, or break a limit."""
        work, status, family = self.work, self.work.status[0], self.work.family
        if ((flows.breaks < family.spans[:, 0]) | (flows.breaks > family.spans[:, 1])).any():
            return False
        truth = [flows.by_position(work, state) for state in range(status["states"])]
        if any(values is None for values in truth):
            return False
        for split in path:
            if split["kind"] == BY_INTERVAL:
                is_upper = (split["children"] == 1) == (split["first_half"] == 1)
                if (truth[split["state"]][split["position"], split["quantity"]] >= split["at"]) != is_upper:
                    return False
        for state, values in enumerate(truth):
            low, high = np.moveaxis(work.states.box[state, : len(values)], -1, 0)
            beyond = np.maximum(low - values, values - high) / (1 + abs(values))
            assert np.nanmax(beyond) <= FLOW_ERROR, "a box removes a true power flow"
            assert work.states.heads[state]["terms"] <= work.states.terms.shape[1], "a state outgrows its memory"
        columns, cuts = flows.columns(work), work.cuts[: status["cuts"]]
        beyond = np.maximum(family.lower - columns, columns - family.upper)
        assert beyond.max() <= FLOW_ERROR, "a column's bound removes a true power flow"
        bound = cuts["bound"] - self.rows_tighter_by * (cuts["state"] >= 0)
        assert (work.coefficients[: len(cuts)] @ columns - bound).max() <= FLOW_ERROR, "a row removes a true power flow"
        is_normal = work.states.heads["case"][: len(truth)] % (len(self.cases.grid.faults) + 1) == 0
        self.compared["normal states"] += int(is_normal.sum())
        self.compared["fault states"] += int((~is_normal).sum())
        for case, tie in work.states.heads[: len(truth)][~is_normal][["case", "tie"]].tolist():
            self._count_section(case % (len(self.cases.grid.faults) + 1) - 1, tie)
        self.compared["rows"] += int((cuts["state"] >= 0).sum())
        self.compared["flows in a span of several links"] += bool((family.spans[:, 0] < family.spans[:, 1]).any())
        return True

    def _count_section(self, fault, tie):
        grid, links = self.cases.grid, self.work.chains.link_of_edge[fault_edges(self.cases.grid, fault)]
        if grid.faults["is_wide"][fault]:
            self.compared["sections in a span"] += bool((self.work.family.span_of_link[links[links >= 0]] >= 0).any())
            self.compared["sections with several ties"] += len(ties_of(grid, tie)) > 1
