import json
from dataclasses import replace
from itertools import pairwise

import pytest
from studies import assert_holds, hand_study, lossless_net, random_study

import hcopt
from hcopt.certification import methods, spaces
from hcopt.screening.answer import answer


def two_weak_spurs(**switching):
    """Each site exports 1 MW as built. Its tie carries 3 MW from bus 1, and 2 MW from bus 2."""
    net = lossless_net([(0, 1, 1), (0, 2, 1), (0, 3, 99)], ties=[(1, 3, 3), (2, 3, 2)])
    return hand_study(net, [1.0], {1: 9.0, 2: 9.0}, switching={"mode": "static", "branches": "lines", **switching})


def ladder_of(study, **options):
    plan = hcopt.certify(study, gap=0.001, threads=1, **options)
    return json.loads(plan.to_json())["certificate"]["ladder"]


@pytest.mark.parametrize("mode", ["static", "dynamic"])
def test_each_pair_of_changes_takes_the_best_tie_that_is_left(mode):
    steps = ladder_of(two_weak_spurs(mode=mode), ladder=True)
    assert [(step["max_changes"], step["close"], step["open"]) for step in steps] == [
        (0, [], []),
        (2, ["line 3"], ["line 0"]),
        (4, ["line 3", "line 4"], ["line 0", "line 1"]),
    ]
    for step, best_mw in zip(steps, (2, 4, 5), strict=True):
        assert step["total_mw"] == pytest.approx(best_mw, rel=1e-3)
        assert best_mw <= step["bound_mw"] <= 1.001 * step["total_mw"]
        assert step["gap_reached"]
    assert steps[1]["pv_mw"] == pytest.approx({"1": 3, "2": 1}, rel=2e-3)


@pytest.mark.parametrize(("switching", "changes"), [({"max_changes": 3}, [0, 2]), ({"mode": "fixed"}, [0])])
def test_it_ends_at_the_studys_own_limit(switching, changes):
    assert [step["max_changes"] for step in ladder_of(two_weak_spurs(**switching), ladder=True)] == changes


@pytest.mark.usefixtures("unscreened")
def test_it_is_climbed_unasked_only_where_the_whole_space_is_out_of_reach(monkeypatch):
    assert ladder_of(two_weak_spurs()) == []
    bound = spaces.Spaces.bound
    monkeypatch.setattr(
        spaces.Spaces, "bound", lambda self, most, *rest: bound(self, most, *rest) if most in (0, 2) else None
    )
    monkeypatch.setitem(methods.METHODS, "auto", (methods.FAMILIES, methods.LADDER))
    plan = hcopt.certify(two_weak_spurs(), gap=0.001, threads=1)
    facts = plan.details["certificate"]
    assert [step["bound_mw"] for step in facts["ladder"]] == pytest.approx([2, 4], rel=2e-3)
    assert plan.total_mw == pytest.approx(4, rel=1e-3)
    assert plan.upper_bound_mw >= 5, "a step's bound is not the study's"
    assert not facts["gap_reached"]


def test_a_step_without_any_plan_says_so():
    net = lossless_net([(0, 1, 1), (0, 2, 9)], {1: 2.0}, ties=[(1, 2, 3)])
    study = hand_study(net, [0.0, 1.0], {1: 9.0}, switching={"mode": "static", "branches": "lines"})
    facts = hcopt.certify(study, ladder=True, threads=1).details["certificate"]
    as_built, switched = facts["ladder"]
    assert (as_built["total_mw"], as_built["bound_mw"]) == (None, None)
    assert "With no change no plan exists." in facts["words"]
    assert switched["total_mw"] == pytest.approx(5, rel=1e-3)


@pytest.mark.parametrize("seed", [6, 12, 14])
@pytest.mark.usefixtures("unscreened")
def test_steps_hold_and_agree_with_the_study_that_has_their_limit(seed, monkeypatch):
    def limited(max_changes):
        study = random_study(seed, buses=8, ties=3, mode="static")
        return replace(study, switching=replace(study.switching, max_changes=max_changes))

    def keeping_plans(spaces, *rest):
        for step in climb(spaces, *rest):
            kept.append((spaces.resources.system, step))
            yield step

    climb, kept = methods.climb, []
    monkeypatch.setattr(methods, "climb", keeping_plans)
    steps = ladder_of(limited(None), ladder=True)
    monkeypatch.undo()
    assert len(steps) > 1
    for fewer, more in pairwise(steps):
        assert fewer["total_mw"] <= more["total_mw"]
        assert fewer["bound_mw"] <= more["bound_mw"]
    for step, (system, own) in zip(steps, kept, strict=True):
        study, plan = limited(step["max_changes"]), answer(system, own.bounds.best, 1)
        assert_holds(study, plan)
        assert plan.total_mw == pytest.approx(step["total_mw"])
        assert len(step["close"]) + len(step["open"]) <= step["max_changes"]
        assert set(step["open"]) <= set(plan.periods[0].open)
        alone = hcopt.certify(study, gap=0.001, threads=1)
        assert alone.total_mw <= step["bound_mw"] <= 1.001 * alone.upper_bound_mw
        assert step["total_mw"] <= alone.upper_bound_mw
