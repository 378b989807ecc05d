import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from hypothesis import given, settings
from networks import FEATURES, random_net
from studies import SEEDS, lossless_net

import hcopt
from hcopt.flow import wire
from hcopt.flow.block import empty_block, link_tree, solve_block
from hcopt.flow.lanes import WIDTH
from hcopt.flow.model import solve_as_built
from hcopt.kernels.jit import kernel
from hcopt.states import CompiledStudy, at_rest, check, snapshot, space_of, to_plan
from hcopt.trees import sample_trees

AS_IN_THE_FILE = {
    "profiles": {"periods": [{"time": "12:00", "load": 1.0, "pv": 1.0}]},
    "switching": {"branches": "all"},
    "faults": {"branches": "all"},
}
DARK_NOON = {"periods": [{"time": "12:00", "load": 1.0, "pv": 0.01}]}
ONE_PERIOD = np.zeros(1, np.int64)


def solves_in_pandapower(net):
    try:
        pp.runpp(net, init="dc", max_iteration=50, numba=False, tolerance_mva=1e-9)
    except pp.LoadflowNotConverged:
        return False
    return True


def assert_matches_pandapower(study, seed, topologies, faults):
    """In random topologies, and after random faults of them; returns how many states were compared."""
    system, rng, network, compared = CompiledStudy(study), np.random.default_rng(seed), study.network, 0
    cases = system.cases(ONE_PERIOD)
    for closed in [system.grid.graph.built, *sample_trees(system.grid.graph, topologies, rng)]:
        operation = at_rest(system, rng.uniform(0, 2 / len(study.sites), len(study.sites)), closed[None], ONE_PERIOD)
        verdict, space = check(system, operation), space_of(system, operation, cases, ONE_PERIOD)
        plan = to_plan(system, operation, verdict.tie)
        possible = np.flatnonzero(np.isfinite(verdict.violation[0, 1:]))
        for fault in [-1, *rng.permutation(possible)[:faults].tolist()]:
            net = hcopt.apply_plan(study, plan, 0, system.wiring.fault_name(fault) if fault >= 0 else None)
            ours = snapshot(cases, space, 0, fault, verdict.tie[0, fault + 1])
            assert (ours is not None) == solves_in_pandapower(net)
            if ours is None:
                continue
            buses, nodes = zip(*network.node_of_bus.items(), strict=True)
            np.testing.assert_allclose(ours.vm_pu[list(nodes)], net.res_bus.vm_pu[list(buses)], rtol=0, atol=1e-6)
            for branch, loading in zip(network.branches, np.nan_to_num(ours.loading_percent), strict=True):
                if branch.kind != "switch":
                    theirs = net[f"res_{branch.kind}"].loading_percent[int(branch.name.split()[1])]
                    assert loading == pytest.approx(np.nan_to_num(theirs), abs=1e-3), branch.name
            compared += 1
    return compared


@settings(max_examples=15)
@given(SEEDS)
def test_random_networks_match_pandapower(seed):
    assert assert_matches_pandapower(hcopt.load_study(random_net(seed), AS_IN_THE_FILE), seed, 1, 2)


def test_every_feature_and_fault_at_once_matches_pandapower():
    assert assert_matches_pandapower(hcopt.load_study(random_net(1, features=FEATURES), AS_IN_THE_FILE), 1, 1, 99) > 20


def test_a_state_that_we_cannot_solve_has_no_solution_in_pandapower():
    net = lossless_net([(0, 1, 9), (0, 2, 9)], {1: 2.0, 2: 2.0}, ties=[(1, 2, 9)])
    net.line["r_ohm_per_km"] = 40.0  # 0.1 p.u.: one line feeds one load, but after a fault not both
    study = hcopt.load_study(net, AS_IN_THE_FILE | {"pv": {"sites": [1]}, "profiles": DARK_NOON})
    assert assert_matches_pandapower(study, 0, 0, 99) == 1


def test_oberrhein_matches_pandapower():
    net = pandapower.networks.mv_oberrhein()
    net.load["scaling"] = 0.1
    assert assert_matches_pandapower(hcopt.load_study(net, AS_IN_THE_FILE), 0, 2, 1) == 6


def test_parallel_transformers_on_different_taps_share_a_circulating_current():
    net = random_net(3, features=("transformer", "taps", "magnetising", "parallel_transformers"))
    net.trafo["tap_pos"] = [2, -1]
    assert assert_matches_pandapower(hcopt.load_study(net, AS_IN_THE_FILE), 0, 0, 99) > 5


@kernel
def solve_lanes(block, demand):
    solve_block(block, demand, 0, 1e-11)


def in_lanes(grid, demand):
    """The voltages by row and node, from the vector kernel; NaN in a lane that does not converge."""
    tree, block = solve_as_built(grid, 0 * demand[0]), empty_block(grid.graph.node_count)
    link_tree(tree, block)
    solve_lanes(block, demand)
    by_position = block.lanes[: 4 * demand.size].reshape(-1, 4, WIDTH)[:, -1]
    return np.sqrt(np.where(block.converged, by_position, np.nan))[tree.position].T


@settings(max_examples=6)
@given(SEEDS)
def test_the_vector_kernel_matches_pandapower_in_every_lane(seed):
    net = random_net(seed, without=("other_injections", "storage", "sgens"))
    network = hcopt.load_study(net).network
    demand, factors = np.zeros(network.node_count, complex), np.linspace(-0.5, 1.2, WIDTH)
    np.add.at(demand, network.injections.node, network.injections.demand_mva)
    vm_pu = in_lanes(wire(network).grid, np.outer(factors, demand))
    buses, nodes = zip(*network.node_of_bus.items(), strict=True)
    for lane in (0, 3, WIDTH - 1):
        scaled = copy.deepcopy(net)
        scaled.load["scaling"] *= factors[lane]
        pp.runpp(scaled, init="dc", numba=False)
        np.testing.assert_allclose(vm_pu[lane, nodes], scaled.res_bus.vm_pu[list(buses)], rtol=0, atol=1e-6)


@pytest.mark.parametrize(("opened", "losses_kw"), [((32, 33, 34, 35, 36), 202.677), ((6, 8, 13, 31, 36), 139.551)])
def test_the_33_bus_feeder_has_the_published_losses(opened, losses_kw):
    net = pandapower.networks.case33bw()
    net.line["in_service"] = ~net.line.index.isin(opened)
    assert hcopt.inspect(net).losses_kw == pytest.approx(losses_kw, abs=1e-3)


def test_each_lane_reports_its_own_convergence():
    net = lossless_net([(0, 1, 1.0)], {1: 1.0})
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 40.0, 0.0  # 0.1 p.u., through which at most 2.5 MW can be drawn
    network = hcopt.load_study(net).network
    load_mw = np.array([1.0, 2.6, 2.0, 1e9, np.nan, 0.0, -1.0, 0.5])
    demand = np.zeros((WIDTH, network.node_count), complex)
    demand[:, network.node_of_bus[1]] = load_mw
    expected = np.where(load_mw < 2.5, 0.5 + np.sqrt(np.abs(0.25 - 0.1 * load_mw)), np.nan)
    np.testing.assert_allclose(in_lanes(wire(network).grid, demand)[:, network.node_of_bus[1]], expected, atol=1e-8)
