"""Criteria fill the table of limits, and every command follows it."""

import runpy
from pathlib import Path

import pandapower as pp
import pytest
from feeders import feeder
from studies import hand_study

import hcopt
from hcopt.states import criteria
from hcopt.states.criteria import Limit
from hcopt.states.limits import HIGH_VOLTAGE

EXAMPLE = Path(__file__).parents[1] / "docs" / "examples" / "reverse_power_limit.py"


@pytest.fixture(autouse=True)
def own_criteria(monkeypatch):
    monkeypatch.setattr(criteria, "CRITERIA", [*criteria.CRITERIA])


def test_the_manuals_example_limits_the_power_upwards_and_not_downwards():
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 110.0), pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, high)
    pp.create_transformer_from_parameters(net, high, low, 10.0, 110.0, 20.0, 0.001, 0.01, 0.0, 0.0)
    pp.create_load(net, low, 9.0)  # 90 % downwards, in the dark
    study = hand_study(net, [0.0, 1.0], {low: 50.0}, load=[1.0, 0.0])
    assert hcopt.screen(study, max_evaluations=1).total_mw == pytest.approx(10.0, rel=1e-3)

    runpy.run_path(EXAMPLE)
    plan = hcopt.certify(study, gap=0.005, max_evaluations=1)
    assert plan.total_mw == pytest.approx(6.0, rel=1e-3)
    assert 6.0 <= plan.upper_bound_mw <= 6.03
    assert [(each["element"], each["allowed"]) for each in plan.details["binding"]] == [("trafo 0", 60.0)]
    assert hcopt.capacity_map(study).buses[low].capacity_mw == pytest.approx(6.0, rel=1e-3)


@pytest.mark.parametrize(("own", "vm_pu"), [({1: 1.02}, 1.02), ({1: 1.08}, 1.05), ({1: 1.08, 2: 1.07}, 1.07)])
def test_a_limit_replaces_the_general_one_and_fused_buses_keep_the_tightest(own, vm_pu):
    net = feeder((0, 1, 10 + 0j, 99))  # 0.1 p.u., so a plant of P MW has the voltage v with P = 10 v (v - 1)
    pp.create_switch(net, 1, pp.create_bus(net, 10.0), "b")
    criteria.CRITERIA.append(lambda _: [Limit(HIGH_VOLTAGE, [bus], most, most) for bus, most in own.items()])
    plan = hcopt.screen(hand_study(net, [1.0], {1: 50.0}), max_evaluations=1)
    assert plan.total_mw == pytest.approx(10 * vm_pu * (vm_pu - 1), rel=1e-3)
