import json

import pytest
from studies import assert_holds, hand_study, lossless_net, sessions

import hcopt
from hcopt.certification.certificate import inputs_digest
from hcopt.certification.families import finds

# Plans that hold in pandapower reach these totals, so no bound may be lower.
KNOWN_NOON_MW, KNOWN_NOFAULT_MW = 4.2159, 9.11577


def test_the_33_bus_feeder_as_built_is_certified_to_a_tenth_of_a_percent():
    study = hcopt.load_study("example:ieee33-noon-fixed")
    plan = hcopt.certify(study, gap=0.001)
    assert 3.8582 <= plan.total_mw <= plan.upper_bound_mw <= 1.001 * plan.total_mw
    assert json.loads(plan.to_json())["certificate"]["gap_reached"] is True
    assert "No plan can exceed 3.8622 MW" in hcopt.describe(study, plan)
    assert_holds(study, plan)


@pytest.mark.usefixtures("unscreened")
def test_the_proof_over_all_trees_finds_the_plan_that_the_screen_was_not_given_time_for():
    plan = hcopt.certify("example:ieee33-noon-nofault", gap=0.001)
    assert KNOWN_NOFAULT_MW <= plan.upper_bound_mw <= 1.001 * plan.total_mw
    assert plan.details["certificate"]["trees"]["discarded"] == 50_751
    assert KNOWN_NOFAULT_MW <= plan.details["certificate"]["trees"]["discarded_at_mw"] <= 1.001 * plan.total_mw


@pytest.mark.usefixtures("unscreened")
def test_a_find_that_has_to_wait_still_becomes_the_plan(monkeypatch):
    monkeypatch.setattr(finds, "_PLANS_SHARE", 0.0)
    plan = hcopt.certify("example:ieee33-noon-nofault", gap=0.001)
    assert KNOWN_NOFAULT_MW <= plan.upper_bound_mw <= 1.001 * plan.total_mw


def test_the_plain_cone_overstates():
    plan = hcopt.certify("example:ieee33-noon-fixed-nofault", method="relaxation")
    assert (plan.total_mw, plan.upper_bound_mw) == (pytest.approx(9.0514, abs=1e-3), pytest.approx(12.26, abs=0.005))
    assert "overstate" in " ".join(plan.details["certificate"]["words"])


def test_out_of_time_the_bound_is_valid_and_the_gap_is_said_to_be_missed():
    plan = hcopt.certify("example:ieee33-noon", gap=0.001, time_limit_s=0)
    assert KNOWN_NOON_MW <= plan.upper_bound_mw <= 21
    assert plan.details["certificate"]["gap_reached"] is False
    assert "was not reached" in " ".join(plan.details["certificate"]["words"])


@pytest.mark.parametrize("method", ["auto", "misocp"])
@pytest.mark.parametrize("mode", ["static", "dynamic"])
def test_it_proves_that_no_plan_exists(method, mode):
    net = lossless_net([(0, 1, 5), (0, 2, 5)], {1: 3.0}, ties=[(1, 2, 2)])
    study = hand_study(
        net, [0.0, 1.0], [1], faults={"branches": "lines"}, switching={"mode": mode, "branches": "lines"}
    )
    with pytest.raises(
        hcopt.NoPlanError, match=r"It is proven that no plan exists.*fault on line 0, loading at line 2"
    ):
        hcopt.certify(study, method=method)


def test_stored_energy_that_one_period_cannot_see_is_bounded_by_the_misocp():
    storage = [{"bus": 1, "power_mw": 0.5, "energy_mwh": 4.0, "charge_efficiency": 1.0, "discharge_efficiency": 1.0}]
    plan = hcopt.certify(
        hand_study(lossless_net([(0, 1, 1)]), [0, 0, 1, 1, 0, 0], {1: 5.0}, storage=storage[:1]), time_limit_s=60
    )
    assert plan.total_mw == pytest.approx(1.5, rel=1e-3)
    storage[0]["energy_mwh"] = 2.0
    plan = hcopt.certify(
        hand_study(lossless_net([(0, 1, 1)]), [0, 0, 1, 1, 0, 0], {1: 5.0}, storage=storage), time_limit_s=60
    )
    assert 1.25 <= plan.upper_bound_mw <= 1.01 * plan.total_mw


def test_a_standby_branch_that_could_close_in_parallel_gets_no_false_bound():
    net = lossless_net([(0, 1, 1)], ties=[(0, 1, 1)])
    study = hand_study(net, [1.0], {1: 5.0}, switching={"mode": "static", "branches": "lines"})
    assert_holds(study, {"format": 1, "total_mw": 1.99, "pv_mw": {"1": 1.99}, "periods": [{"open": []}]})
    plan = hcopt.certify(study)
    assert (plan.upper_bound_mw, plan.details["certificate"]["gap_reached"]) == (pytest.approx(2 * 1.05), False)
    assert plan.details["certificate"]["without_standby"]["bound_mw"] == pytest.approx(1.005, abs=0.005)  # 1 %


def test_the_hash_follows_the_question_and_not_its_name():
    def digest(energy_kwh=10.0, rating=1.0, name=""):
        net = lossless_net([(0, 1, rating)])
        net.name = name
        return inputs_digest(
            hand_study(net, [0.0, 1.0], [1], ev={"sessions": sessions([1], [1], [5], energy_kwh, 7.0)})
        )

    assert digest() == digest(name="other")
    assert len({digest(), digest(energy_kwh=11.0), digest(rating=1.001)}) == 3


@pytest.mark.parametrize("options", [{"gap": -0.1}, {"gap": float("nan")}, {"method": "guess"}, {"solver": "other"}])
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(hcopt.InputError, match=next(iter(options))):
        hcopt.certify("example:ieee33-noon", **options)
