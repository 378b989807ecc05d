"""A method of proof runs only on a study that it supports."""

import pytest
from studies import hand_study, lossless_net

import hcopt
from hcopt.certification import methods


@pytest.fixture
def study_with_a_new_rule(monkeypatch):
    known = methods.features_of
    monkeypatch.setattr(methods, "features_of", lambda system: known(system) | {"a new rule"})
    return hand_study(lossless_net([(0, 1, 2)]), [1.0], {1: 9.0})


@pytest.mark.parametrize("method", methods.METHODS)
def test_a_study_that_no_method_supports_is_refused(study_with_a_new_rule, method):
    with pytest.raises(hcopt.InputError, match=f"{method} cannot bound a study with a new rule"):
        hcopt.certify(study_with_a_new_rule, method=method)


def test_no_model_file_is_written_for_it(study_with_a_new_rule, tmp_path):
    with pytest.raises(hcopt.InputError, match="a new rule"):
        hcopt.write_model(study_with_a_new_rule, tmp_path / "model.lp")
    assert not list(tmp_path.iterdir())


def test_a_new_method_bounds_what_the_others_do_not_support(study_with_a_new_rule, monkeypatch):
    def by_the_lines_rating(proof):
        proof.bounds.prove(2.05, "the line's rating")

    added = methods.BoundMethod(by_the_lines_rating, frozenset({"fixed switching", "a new rule"}))
    monkeypatch.setitem(methods.METHODS, "auto", (*methods.METHODS["auto"], added))
    plan = hcopt.certify(study_with_a_new_rule, max_evaluations=1, threads=1)
    facts = plan.details["certificate"]
    assert plan.total_mw == pytest.approx(2.0, rel=1e-3)
    assert (plan.upper_bound_mw, facts["bound_from"]) == (2.05, "the line's rating")
    assert facts["trees"] is None and facts["solver"] is None
