"""The proof by topology never removes a true power flow, and its bound is never below a plan."""

import numpy as np
import pytest
from hcopt.certification.discard.branch import Attempt, bound_trees
from hcopt.certification.discard.cuts import ABOVE, PLANE, bound_below, fit_planes, seed_limit
from hcopt.certification.discard.memory import empty_memory
from hcopt.certification.discard.ranges import open_box, propagate
from hypothesis import given, settings
from networks import FEATURES
from studies import SEEDS, assert_holds, random_study

import hcopt
from hcopt.flow.sweep import PRICE
from hcopt.screening.controls import Resources, by_period
from hcopt.screening.evaluator import Evaluator
from hcopt.screening.pool import ROW
from hcopt.screening.rows import apply_point
from hcopt.states import System
from hcopt.states.check import check_cases
from hcopt.states.judge import judge, make_probe
from hcopt.trees import enumerate_trees

GO = np.zeros(1, bool)


class Setup:
    def __init__(self, study):
        self.system, periods = System(study), np.arange(len(study.horizon))
        self.resources = Resources(self.system)
        self.evaluator = Evaluator(self.resources, periods, np.zeros_like(periods), GO)
        self.cases, self.controls = self.evaluator.cases, self.resources.controls(periods, corners=4, outside=True)
        max_changes = 0 if study.switching.mode == "fixed" else study.switching.max_changes
        self.trees = np.concatenate(list(enumerate_trees(self.system.grid.graph, max_changes)))

    def best_mw(self, closed):
        """A total that holds in this topology; minus infinity if none is found."""
        found = self.evaluator.evaluate(closed[None])
        if found is None or not self.evaluator.holds(found):
            return -np.inf
        assert check_cases(self.cases, self.evaluator.probe_at(found)).holds
        return found.outcome.point[: self.controls.site_count].sum()

    def bound_mw(self, closed, cutoff_mw, cases=None, most_nodes=3000):
        cases, columns = cases or self.cases, len(self.controls.upper)
        results = np.full(1, np.inf), np.full(1, -np.inf), np.zeros((1, self.controls.site_count)), np.zeros(1, int)
        attempt = Attempt(closed[None].copy(), np.zeros(columns), cutoff_mw, 1e-5, most_nodes, *results)
        bound_trees(cases, self.controls, empty_memory(cases, self.controls, GO), attempt)
        return attempt.bound_mw[0]


def assert_bounds_every_tree(study):
    """A cutoff just below a plan is the hardest test: the proof narrows everything down on that plan."""
    setup = Setup(study)
    for closed in setup.trees[:: 1 + len(setup.trees) // 8]:
        if (best_mw := setup.best_mw(closed)) > -np.inf:
            for cutoff_mw, most_nodes in ((best_mw * (1 - 1e-5), 300), (0.8 * best_mw, 3), (-np.inf, 30)):
                assert setup.bound_mw(closed, cutoff_mw, most_nodes=most_nodes) >= best_mw


@settings(max_examples=40)
@given(SEEDS)
def test_no_tree_is_bounded_below_a_plan_of_its_own(seed):
    assert_bounds_every_tree(random_study(seed, flexible=seed % 3 == 0))


@pytest.mark.parametrize("seed", range(3))
def test_nor_with_every_feature_at_once(seed):
    assert_bounds_every_tree(random_study(seed, features=FEATURES, mode="static"))


@settings(max_examples=10)
@given(SEEDS)
def test_a_certificate_covers_brute_force_and_a_plan_that_holds_in_pandapower(seed):
    study = random_study(seed, buses=5)
    plan = hcopt.certify(study, gap=0.002, max_evaluations=1, time_limit_s=60)  # so the proof has to find the plan too
    setup = Setup(study)
    assert_holds(study, plan)
    over_trees = plan.details["certificate"]["without_standby"] or {"bound_mw": plan.upper_bound_mw}
    assert max(map(setup.best_mw, setup.trees)) <= over_trees["bound_mw"] <= 1.002 * plan.total_mw + 1e-5


def test_limits_that_are_slightly_too_tight_are_caught():
    setup = Setup(hcopt.load_study("example:ieee33-noon-fixed"))
    built = setup.trees[0]
    best_mw, tight = setup.best_mw(built), setup.cases._replace(ceiling=setup.cases.ceiling - 2e-4)  # 0.00002 p.u.
    assert setup.bound_mw(built, best_mw * (1 - 1e-5)) >= best_mw > setup.bound_mw(built, best_mw * (1 - 1e-5), tight)


def worst_removal(study, seed, lowered_roof=0.0):
    """By how much a box, a cut or a limit's row removes a true power flow that keeps its limits. At most zero."""
    setup, rng = Setup(study), np.random.default_rng(seed)
    cases, controls, built = setup.cases, setup.controls, setup.trees[0]
    probe, each = make_probe(cases, built[None], np.zeros(len(cases.demand), int)), setup.system.cases_per_period
    optimum = setup.evaluator.evaluate(built[None]).outcome.point
    worst = -np.inf
    for part in (1.0, *rng.random(3)):
        point = np.where(controls.gain > -1, optimum * part, 0.0)
        apply_point(cases, controls, point, probe)
        verdict = check_cases(cases, probe)
        holding = np.flatnonzero((np.abs(verdict.excess.ravel()) <= 1e-9) & ~cases.unsolved)
        for case in rng.permutation(holding)[:4].tolist():
            judge(cases, probe, case, verdict.tie.ravel()[case], -np.inf)
            setting = by_period(controls, point)[case // each]
            worst = max(worst, *_removals(cases, controls, probe, case, setting, rng, lowered_roof))
    return worst


def _removals(cases, controls, probe, case, setting, rng, lowered_roof):
    tree, nodes = probe.tree, len(probe.tree.steps)
    steps = tree.steps[: tree.size[0]]
    truth = np.column_stack(
        [steps["power"].real, steps["power"].imag, steps["squared_voltage"], steps["squared_current"]]
    )
    box, demand, planes = np.zeros((nodes, 4, 2)), np.zeros((nodes, 2, 2)), np.zeros((nodes, 2), PLANE)
    open_box(cases, controls, case, tree, box, demand)
    own, by_control = box[1 : len(steps)], np.zeros(len(setting))
    for width in (1.0, 0.1, 1e-3):
        own += (1 - width * rng.random(own.shape)) * (truth[1:, :, None] + [-1e-8, 1e-8] - own) * (width < 1)
        assert propagate(tree, demand, box, np.zeros((nodes, 2, 2)))
        yield max((own[..., 0] - truth[1:]).max(), (truth[1:] - own[..., 1]).max())
        solution = steps.copy()
        steps["power"] *= 1 + width * rng.normal(size=len(steps))  # planes fitted anywhere must be valid
        fit_planes(tree, box, planes)
        steps[:] = solution
        planes["constant"][:, ABOVE] -= lowered_roof * np.resize(truth[:, 3], nodes)
        seeds, prices = rng.normal(size=(len(steps) - 1, 4)), np.zeros(nodes, PRICE)
        for sign in (1, -1):
            prices[:] = 0
            prices["power_seed"][1 : len(steps)] = sign * (seeds[:, 0] + 1j * seeds[:, 1])
            prices["voltage_seed"][1 : len(steps)], prices["current_seed"][1 : len(steps)] = sign * seeds[:, 2:].T
            constant = bound_below(cases, controls, case, tree, box, planes, prices, by_control)
            yield constant + by_control @ setting - sign * (seeds * truth[1:]).sum()
        readings = np.sort(probe.readings[: probe.reading_count[0]], order="excess")
        for reading in (*readings[-3:], *rng.choice(readings, 3)):
            row, prices[:] = np.zeros(1, ROW)[0], 0
            row["case"], row["limit"], row["terminal"] = case, reading["limit"], reading["terminal"]
            row["node"], row["direction"] = (
                steps["node"][reading["position"]],
                rng.choice([1, -1, np.exp(7j * rng.random())]),
            )
            most = seed_limit(cases, tree, box, row, 1.0, prices)
            yield (
                bound_below(cases, controls, case, tree, box, planes, prices, by_control) + by_control @ setting - most
            )


@settings(max_examples=40)
@given(SEEDS)
def test_no_box_or_cut_removes_a_true_power_flow(seed):
    assert worst_removal(random_study(seed, flexible=seed % 3 == 0), seed) <= 1e-8


def test_a_cut_that_is_slightly_too_tight_is_caught():
    study = hcopt.load_study("example:ieee33-noon-fixed")
    assert worst_removal(study, 0) <= 1e-8 < worst_removal(study, 0, lowered_roof=1e-4)
