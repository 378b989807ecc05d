"""States on which the sweep fails: solved if they have a solution, and only then."""

import numpy as np
import pandapower as pp
import pytest
from feeders import KV, NOON, feeder

import hcopt
from hcopt.flow import wire
from hcopt.flow.model import solve_as_built


def vm_pu_behind(ohms, load_mva):
    """The larger root of the two-bus equation, or NaN."""
    drop = np.conj(ohms) * load_mva / KV**2
    half = 0.5 - drop.real
    with np.errstate(invalid="ignore"):
        return np.sqrt(half + np.sqrt(half**2 - abs(drop) ** 2))


def compensated(load_mw):
    """A series capacitor cancels most of a long line's reactance."""
    return feeder((0, 1, 0.3 + 9j, 99), (1, 2, 0.1 - 8j, 99), loads={2: load_mw})


def solved_vm_pu(net, bus, loads_mva):
    network = hcopt.load_study(net).network
    grid, node = wire(network).grid, network.node_of_bus[bus]
    demand = np.zeros((len(loads_mva), network.node_count), complex)
    demand[:, node] = loads_mva
    trees = (solve_as_built(grid, row) for row in demand)
    return np.sqrt([tree.steps["squared_voltage"][tree.position[node]] if tree else np.nan for tree in trees])


@pytest.mark.parametrize(
    "ohms", [(0.3 + 9j, 0.1 - 8j), (0.1 - 8j, 0.3 + 9j), (0.2 + 30j, 0.5 - 31j), (1 + 0.1j, 2 + 0.2j), (0.1 + 1j, 1j)]
)
def test_two_impedances_in_series_are_solved_just_where_their_sum_is(ohms):
    rng = np.random.default_rng(0)
    loads_mva = KV**2 / abs(sum(ohms)) * 10 ** rng.uniform(-2, 0.7, 400) * np.exp(2j * np.pi * rng.random(400))
    expected = vm_pu_behind(sum(ohms), loads_mva)
    assert 40 < np.isnan(expected).sum() < 360
    found = solved_vm_pu(feeder((0, 1, ohms[0], 99), (1, 2, ohms[1], 99), loads={2: 1.0}), 2, loads_mva)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_the_point_of_collapse_is_found_to_a_millionth():
    most_mw = KV**2 / (2 * (0.4 + abs(0.4 + 1j)))
    found = solved_vm_pu(compensated(1.0), 2, most_mw * np.array([1 - 1e-6, 1 + 1e-6]))
    assert np.isnan(found).tolist() == [False, True]


def test_a_compensated_feeder_keeps_its_limits():
    net = compensated(9.0)
    study = hcopt.load_study(net, {"profiles": {"periods": NOON}, "faults": {"branches": "none"}})
    plan = hcopt.screen(study, threads=1, max_evaluations=1)
    assert plan.details["unsolved_as_built"] == [] and plan.total_mw > 9
    applied = hcopt.apply_plan(study, plan)
    pp.runpp(applied, numba=False)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu[1] > 1.05 and (applied.res_bus.vm_pu <= net.res_bus.vm_pu.clip(1.049) + 0.00101).all()
    assert hcopt.verify(study, plan).holds


@pytest.mark.parametrize("command", [hcopt.screen, hcopt.certify, hcopt.capacity_map])
def test_no_solution_with_no_fault_is_bad_input(command):
    net = feeder((0, 1, 1 + 1j, 9), (1, 2, 1 + 1j, 9), loads={1: 120.0, 2: 300.0})
    with pytest.raises(hcopt.InputError, match=r"no fault. The total load then is 126 MW.*load 1.*kW read as MW"):
        command(net, threads=1)
