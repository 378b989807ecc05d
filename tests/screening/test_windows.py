"""Networks of so many feeders that the screen looks at a few at a time."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from studies import assert_holds, hand_study, lossless_net

import hcopt
from hcopt.allocation.evaluator import Evaluator
from hcopt.allocation.resources import Resources
from hcopt.states import CompiledStudy
from hcopt.states.contingencies import can_happen
from hcopt.states.evaluation import evaluate
from hcopt.trees import exchanges

PAIRS = 8


def ring_of_feeders(seed, **sections):
    """Twelve feeders of four buses. A tie joins each one's end to the middle of the next."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network(add_stdtypes=False)
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    own = np.reshape(pp.create_buses(net, 48, 20.0), (12, 4))
    above = np.column_stack([np.zeros(12, int), own[:, :-1]])
    ends = np.append(above, own[:, -1]), np.append(own, np.roll(own[:, 1], -1))
    length_km, max_ka = rng.uniform(1, 6, 60), rng.uniform(0.1, 0.3, 60)
    pp.create_lines_from_parameters(net, *ends, length_km, 0.3, 0.2, 10.0, max_ka, in_service=np.arange(60) < 48)
    pp.create_loads(net, own.ravel(), rng.uniform(0.05, 0.2, 48))
    profiles = pd.DataFrame({"time": ["00:00", "12:00"], "load": [0.3, 1.0], "pv": [0.8, 1.0]})
    pv = {"sites": dict.fromkeys(rng.choice(own.ravel(), 20, replace=False).tolist(), 9.0), "power_factor": 0.95}
    return hcopt.load_study(net, {"profiles": {"file": profiles}, "pv": pv} | sections)


def test_each_pair_of_feeders_moves_its_site_to_the_stronger_one():
    lines, ties, sites = [], [], {}
    for pair in range(PAIRS):
        weak, site, strong = 3 * pair + 1, 3 * pair + 2, 3 * pair + 3
        lines += [(0, weak, 1.0), (weak, site, 20.0), (0, strong, 2.0 + pair)]
        ties.append((strong, site, 20.0))
        sites[site] = 20.0
    study = hand_study(lossless_net(lines, ties=ties), [1.0], sites, switching={"mode": "static", "branches": "lines"})
    plan = hcopt.screen(study, max_evaluations=200)
    assert plan.total_mw == pytest.approx(sum(2.0 + pair for pair in range(PAIRS)), rel=2e-4)
    assert_holds(study, plan)


@pytest.mark.parametrize("mode", ["static", "dynamic"])
def test_a_plan_made_window_by_window_holds_after_every_fault(mode):
    study = ring_of_feeders(1, switching={"mode": mode, "branches": "lines"})
    assert_holds(study, hcopt.screen(study, max_evaluations=60))


@pytest.mark.parametrize("seed", range(2))
def test_what_holds_in_a_window_holds_in_the_whole_network(seed):
    system = CompiledStudy(ring_of_feeders(seed, switching={"branches": "lines"}))
    evaluator = Evaluator(Resources(system), np.arange(2), np.zeros(2, int), np.zeros(1, bool))
    rng, graph = np.random.default_rng(seed), system.grid.graph
    current, windows = evaluator.evaluate(graph.built[None]), 0
    for _ in range(25):
        to_close, to_open, _ = rng.choice(exchanges(graph, current.topologies[0]))
        topologies = current.topologies.copy()
        topologies[0, [to_close, to_open]] = True, False
        found = evaluator.evaluate(topologies, current.outcome, within=evaluator.near(topologies, current))
        if found is None or not evaluator.holds(found):
            continue
        assert found.score == pytest.approx(evaluator.controls.objective @ found.outcome.point)
        space = evaluator.space_at(found)
        for case, tie in enumerate(found.outcome.tie):
            fault = case % system.cases_per_period - 1
            if can_happen(system.grid, space.layouts, 0, fault):
                assert evaluate(evaluator.cases, space, case, tie, 0.0) < 1e-6
        current, windows = found, windows + (found.subproblem is not None)
    assert windows >= 10


@pytest.mark.parametrize("max_mw", [0.05, 20.0])
def test_sites_that_are_not_on_the_shortlist_share_in_the_plan(max_mw):
    """Eight feeders of twelve sites. Each takes what its first line carries, or else all its caps."""
    lines = [
        (bus - 1 if place else 0, bus, 50.0 if place else 1.0 + feeder)
        for feeder in range(8)
        for place in range(12)
        for bus in [1 + 12 * feeder + place]
    ]
    study = hand_study(lossless_net(lines), [1.0], dict.fromkeys(range(1, 97), max_mw))
    plan = hcopt.screen(study, max_evaluations=10)
    assert plan.total_mw == pytest.approx(sum(min(1.0 + feeder, 12 * max_mw) for feeder in range(8)), rel=3e-4)
    assert_holds(study, plan)
