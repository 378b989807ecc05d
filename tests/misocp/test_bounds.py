"""Bounds against the screen's best plans, and against plans that hold in pandapower."""

import json
import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from networks import random_net

from hcopt.api.verify import verify
from hcopt.certification.bounds import Bounds
from hcopt.certification.misocp import proof, prove_with_misocp, relaxation_bound, search
from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.model.branch_flow import PowerFlow
from hcopt.certification.misocp.outline.bound import outline_bound
from hcopt.certification.misocp.solvers import load_solver
from hcopt.readers import read_study
from hcopt.runtime.clock import Clock
from hcopt.states import CompiledStudy, check, to_plan
from hcopt.trees import enumerate_trees

from .studies import CountingBounds, best_plan, seeded, solved


@pytest.fixture(params=["highs", "scip"])
def solver(request):
    if request.param == "scip":
        pytest.importorskip("pyscipopt")
    return request.param


def poorer(plan):
    """Puts the cutoff below the optimum, so that a cut which removed the optimum would show in the bound."""
    return replace(plan, capacity_mw=0.99 * plan.capacity_mw)


def assert_converges(system, plan, solver="highs", within=1.002):
    bounds = CountingBounds(poorer(plan), enough_mw=within * plan.total_mw)
    prove_with_misocp(system, bounds, solver)
    assert plan.total_mw - 1e-6 <= bounds.bound_mw <= within * plan.total_mw


@seeded(6)
@given(st.integers(0, 10_000))
def test_no_bound_is_below_the_screens_best_plan(seed):
    system, plan = solved(seed)
    assume(plan is not None and plan.total_mw > 0)  # another seed is drawn in its place
    bounds = CountingBounds(poorer(plan), entries=60, enough_mw=1.001 * plan.total_mw)
    prove_with_misocp(system, bounds, "highs")
    assert plan.total_mw - 1e-6 <= bounds.bound_mw < math.inf


@pytest.mark.parametrize("rules", [("fixed", "battery", "vehicles"), ("fixed", "overloaded"), ("pv_share",)])
def test_bound_converges_to_a_plan_that_holds_in_pandapower(rules):
    system, plan = solved(2, rules, ("charging", "line_switches", "taps"))
    assert verify(system.study, to_plan(system, plan, check(system, plan).tie)).holds
    assert_converges(system, plan)


def test_bound_converges_when_the_solver_chooses_the_topology(solver, monkeypatch):
    monkeypatch.setattr(proof, "FEW_TREES", 0)
    monkeypatch.setattr(proof, "outline_bound", lambda *_: 0)
    assert_converges(*solved(5, ("max_changes",), ()), solver, within=1.01)


def test_outline_lies_between_the_best_plan_and_the_caps(solver):
    system, plan = solved(5, ("max_changes",), ())
    bounds = CountingBounds(plan, entries=6)
    outline_bound(Model(system), load_solver(solver), bounds, 0, bounds.clock, Counter())
    assert plan.total_mw <= bounds.bound_mw < sum(site.max_mw for site in system.study.sites)


@pytest.mark.parametrize("seed", [205, 213])
def test_intervals_as_narrow_as_the_solvers_tolerances_cut_off_nothing(solver, seed, monkeypatch):
    monkeypatch.setattr(proof, "FEW_TREES", 0)
    monkeypatch.setattr(proof, "outline_bound", lambda *_: 0)
    system, plan = solved(seed)
    bounds = CountingBounds(poorer(plan), entries=6)
    prove_with_misocp(system, bounds, solver)
    assert bounds.bound_mw >= plan.total_mw


def test_a_secant_that_is_too_tight_gives_a_bound_that_is_caught(monkeypatch):
    system, plan = solved(5, ("fixed",), ())
    assert_converges(system, plan)
    true_rows = search.cuts.secant_rows

    def too_tight(program):
        rows = true_rows(program)
        return rows._replace(upper=rows.upper - 0.01 * np.tile(program.lower[program.losses["current"]], 2))

    monkeypatch.setattr(search.cuts, "secant_rows", too_tight)
    with pytest.raises(AssertionError):
        assert_converges(system, plan)


def test_one_line_has_the_capacity_that_its_voltage_rise_allows(solver):
    """Through a resistance of 0.01 p.u., 1.05 p.u. drives a current of 5, and so a power of 5.25."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 4.0, 1e-4, 0.0, 1.0)
    system = CompiledStudy(read_study(net, {"pv": {"sites": {1: 20.0}}, "faults": {"branches": "none"}}))
    bounds = CountingBounds(None)
    prove_with_misocp(system, bounds, solver)
    assert 5.25 <= bounds.bound_mw <= 5.2501


def test_only_the_surviving_trees_are_covered():
    system, plan = solved(5, ("max_changes",), ())
    _, as_built = solved(5, ("fixed",), ())
    assert as_built.total_mw < 0.99 * plan.total_mw
    trees = next(enumerate_trees(system.grid.graph, 2))
    for survivors, least_mw in ((trees[:0], 0.0), (trees[:1], 0.0), (plan.topologies, plan.total_mw)):
        bounds = CountingBounds(as_built, gap=0.005, enough_mw=1.002 * least_mw)
        prove_with_misocp(system, bounds, "highs", trees=(survivors, None))
        assert bounds.bound_mw == pytest.approx(max(bounds.target_mw, least_mw), rel=0.002)
        assert bounds.bound_mw >= max(bounds.target_mw, least_mw)


@pytest.mark.parametrize("mode", ["fixed", "static"])
def test_it_proves_that_no_plan_exists(solver, mode):
    """In the evening, with no sun, the load pulls some voltage below 0.9999 of the source's."""
    net = random_net(0, buses=5, features=(), binds="voltage")
    net.ext_grid["vm_pu"] = 1.0
    limits = {"vm_min_pu": 0.9999, "existing_violations": "refuse"}
    system = CompiledStudy(
        read_study(net, {"limits": limits, "switching": {"mode": mode}, "faults": {"branches": "none"}})
    )
    bounds = CountingBounds(None, entries=2000)
    prove_with_misocp(system, bounds, solver)
    assert bounds.bound_mw == -math.inf


def test_a_better_plan_found_on_the_way_closes_the_gap():
    system, plan = solved(5, ("fixed",), ())

    def make_plan(topologies, slot, capacity_mw, clock):
        offered = replace(plan, capacity_mw=0.995 * capacity_mw, topologies=topologies, slot=slot)
        return offered if check(system, offered).holds else None

    bounds = Bounds(None, 0.01, Clock(), make_plan)
    prove_with_misocp(system, bounds, "highs")
    assert bounds.closed and bounds.best.total_mw == pytest.approx(plan.total_mw, rel=0.01)


def test_an_interrupted_proof_builds_nothing():
    system, plan = solved(5, ("fixed",), ())
    bounds = CountingBounds(plan)
    bounds.clock.interrupt()
    assert prove_with_misocp(system, bounds, "highs")["states_built"] == 0
    assert bounds.bound_mw == math.inf


@pytest.mark.parametrize("method", [prove_with_misocp, relaxation_bound])
def test_time_that_runs_out_within_a_block_leaves_it_unfinished(method, monkeypatch):
    system, plan = solved(5, ("fixed",), ())
    bounds = CountingBounds(plan)
    monkeypatch.setattr(PowerFlow, "power_balance", lambda _: bounds.clock.interrupt())
    monkeypatch.setattr(PowerFlow, "cone", lambda _: pytest.fail("the block was built on"))
    method(system, bounds, "highs")
    assert bounds.clock.interrupted and bounds.bound_mw == math.inf


def test_ieee33_with_every_fault_closes_on_a_worker_thread(solver):
    system = CompiledStudy(read_study("example:ieee33-noon-fixed"))
    bounds = CountingBounds(best_plan(system), gap=0.02)
    with ThreadPoolExecutor(1) as pool:
        facts = pool.submit(prove_with_misocp, system, bounds, solver).result()
    assert bounds.closed and 3.8582 <= bounds.bound_mw <= 1.02 * 3.8621
    assert json.loads(json.dumps(facts, allow_nan=False))["solver"] == solver


def test_plain_cone_on_ieee33(solver):
    bounds = CountingBounds(None)
    facts = relaxation_bound(CompiledStudy(read_study("example:ieee33-noon-fixed-nofault")), bounds, solver)
    assert facts["converged"] and bounds.bound_mw == pytest.approx(12.26, abs=0.001)


def test_plain_cone_with_switching_and_faults_is_above_the_best_plan(solver):
    system, plan = solved(5, ("max_changes",), ())
    bounds = CountingBounds(plan, entries=3)
    assert relaxation_bound(system, bounds, solver)["states_modelled"] > 1
    assert plan.total_mw <= bounds.bound_mw < math.inf
