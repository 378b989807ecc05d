"""The proof by families covers every tree, removes no true power flow, and bounds no family below a plan."""

import functools
from collections import Counter

import numpy as np
import pytest
from networks import FEATURES
from soundness import Audit, assert_same_trees, breaks_in, chained_study
from switchgear import sectioned_study

import hcopt
from hcopt.certification.families.frontier import Frontier
from hcopt.certification.families.skeletons import FIRST, LAST, Skeletons
from hcopt.states import CompiledStudy
from hcopt.states.limits import FORWARD_LOADING, REVERSE_LOADING

STUDIES = {f"seed {seed}": (seed,) for seed in range(30)}
STUDIES |= {f"every feature {seed}": (seed, FEATURES, False) for seed in range(3)}
STUDIES |= {f"every feature, strained {seed}": (seed, FEATURES, True) for seed in range(3)}
STUDIES |= {f"cables {seed}": (seed, ("charging", "line_switches", "shunts", "sgens")) for seed in range(6)}


@functools.cache
def audits():
    sections = {f"sections {seed}": Audit(sectioned_study(seed), seed) for seed in range(10)}
    return {name: Audit(chained_study(*arguments), arguments[0]) for name, arguments in STUDIES.items()} | sections


def compared_by(check):
    """Run a check on some families of every study."""
    compared = Counter()
    for name, audit in audits().items():
        audit.compared.clear()
        audit.rng = np.random.default_rng(0)
        for family in audit.some_families(2):
            try:
                check(audit, family)
            except AssertionError as error:
                pytest.fail(f"{name}, family {family.tolist()}: {error}")
        compared.update(audit.compared)
    return compared


def feeder_as_built(**tighter):
    audit = Audit(hcopt.load_study("example:ieee33-noon-fixed"), **tighter)
    return audit, audit.families[0]


def test_the_studies_have_long_spans_and_tolerated_violations_both_ways():
    long_spans = forward = reverse = 0
    for audit in audits().values():
        tolerated = audit.cases.limits.kind[audit.cases.allowances["limit"]]
        long_spans += (audit.families[..., LAST] - audit.families[..., FIRST] >= 2).any()
        forward += FORWARD_LOADING in tolerated
        reverse += REVERSE_LOADING in tolerated
    assert long_spans >= 20 and forward >= 5 and reverse >= 3


def test_the_families_hold_just_the_trees():
    for audit in audits().values():
        audit.check_coverage()
        assert audit.compared["trees listed"] >= 6


@pytest.mark.parametrize("max_changes", [None, 4])
def test_so_do_those_of_the_33_bus_feeder(max_changes):
    grid = CompiledStudy(hcopt.load_study("example:ieee33-noon")).grid
    count = assert_same_trees(grid, Skeletons(grid).families(max_changes), max_changes)
    assert count == 50_751 if max_changes is None else 100 < count < 50_751


def test_splitting_a_frontier_down_to_single_trees_loses_none():
    rng, splits = np.random.default_rng(0), 0
    for audit in audits().values():
        frontier, index = Frontier(audit.skeletons, audit.skeletons.families(None), 7.0), 0
        while index < len(frontier.families):
            links = [link for first, last in frontier.families[index] for link in range(first + 1, last + 1)]
            index += not frontier.split(index, *rng.permutation(links)[: rng.integers(2)].tolist())
        count = assert_same_trees(audit.cases.grid, frontier.families, None)
        assert len(frontier.families) == frontier.count_above(6.0) == len(frontier.trees_above(6.0)) == count
        assert (frontier.bound_mw == 7.0).all()
        splits += len(frontier.splits)
    assert splits > 200


def test_a_family_that_leaves_out_one_tree_is_caught():
    tried = 0
    for audit in audits().values():
        families = audit.skeletons.families(None)
        for index, span in np.argwhere(families[..., LAST] > families[..., FIRST]):
            whole, short = len(breaks_in(audit.skeletons, families[index])), families.copy()
            short[index, span, LAST] -= 1
            if len(breaks_in(audit.skeletons, short[index])) == whole - 1:
                with pytest.raises(AssertionError, match="do not hold just the trees"):
                    assert_same_trees(audit.cases.grid, short, None)
                tried += 1
    assert tried >= 5


def test_a_bound_that_leaves_out_the_best_tree_is_caught():
    tried = 0
    for audit in audits().values():
        (family,) = audit.some_families(1)
        for link in (link for first, last in family for link in range(first + 1, last + 1)):
            poorer = min(audit.skeletons.halves(family, link), key=audit.best_mw)
            if 0 < audit.best_mw(poorer) < 0.98 * (best_mw := audit.best_mw(family)):
                tried += audit.bound_mw(poorer, best_mw * (1 - 1e-5), 200) < best_mw
    assert tried >= 5


def test_every_state_of_a_family_admits_the_true_power_flows_of_its_trees():
    compared = compared_by(Audit.check_states)
    assert min(compared[kind] for kind in ("normal states", "fault states", "rows")) > 1000
    assert compared["flows in a span of several links"] > 1000
    assert compared["sections in a span"] > 20 and compared["sections with several ties"] > 10


def test_so_does_every_node_of_a_search():
    compared = compared_by(Audit.check_search)
    assert min(compared[kind] for kind in ("normal states", "fault states", "rows")) > 500
    assert min(compared["flows after branching"], compared["flows in a span of several links"]) > 200


def test_no_family_is_bounded_below_a_plan_of_one_of_its_trees():
    compared = compared_by(Audit.check_bound)
    assert compared["families bounded"] >= 30 and compared["trees bounded"] >= 150


@pytest.mark.parametrize(
    ("check", "tighter", "message"),
    [
        (Audit.check_bound, {"limits_tighter_by": 2e-4}, "a bound is below a plan"),  # 0.00002 p.u.
        (Audit.check_states, {"limits_tighter_by": 2e-4}, "removes a true power flow"),
        (Audit.check_search, {"limits_tighter_by": 2e-4}, "removes a true power flow"),
        (Audit.check_search, {"rows_tighter_by": 2e-4}, "a row removes a true power flow"),
    ],
)
def test_limits_or_rows_that_are_slightly_too_tight_are_caught(check, tighter, message):
    check(*feeder_as_built())
    with pytest.raises(AssertionError, match=message):
        check(*feeder_as_built(**tighter))
