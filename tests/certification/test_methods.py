"""A method of proof runs only on a study that it supports."""

import pytest
from studies import hand_study, lossless_net

import hcopt
from hcopt.certification import methods
from hcopt.flow.grid import Outage


@pytest.fixture
def study_with_a_section(monkeypatch):
    """The fault takes out two lines, so that two ties are needed. A proof with one tie would miss that plan."""
    monkeypatch.setattr("hcopt.states.compiled.outages", lambda study: [Outage(0, (1,), most_ties=2)])
    net = lossless_net([(0, 1, 3), (0, 2, 3), (0, 3, 9)], ties=[(3, 1, 2), (3, 2, 2)])
    return hand_study(net, [1.0], {1: 9.0})


@pytest.mark.parametrize("method", methods.METHODS)
def test_a_study_that_no_method_supports_is_refused(study_with_a_section, method):
    with pytest.raises(hcopt.InputError, match=f"{method} cannot bound a study with faults of a switch section"):
        hcopt.certify(study_with_a_section, method=method)


def test_no_model_file_is_written_for_it(study_with_a_section, tmp_path):
    with pytest.raises(hcopt.InputError, match="faults of a switch section"):
        hcopt.write_model(study_with_a_section, tmp_path / "model.lp")
    assert not list(tmp_path.iterdir())


def test_a_new_method_bounds_what_the_others_do_not_support(study_with_a_section, monkeypatch):
    def by_the_ties_rating(proof):
        proof.bounds.prove(2.1, "the tie's rating")

    added = methods.BoundMethod(by_the_ties_rating, frozenset({"fixed switching", "faults of a switch section"}))
    monkeypatch.setitem(methods.METHODS, "auto", (*methods.METHODS["auto"], added))
    monkeypatch.setattr("hcopt.api.certify.answer", lambda _, found, __: hcopt.Plan({1: found.total_mw}, ()))
    plan = hcopt.certify(study_with_a_section, max_evaluations=1, threads=1)
    facts = plan.details["certificate"]
    assert plan.total_mw == pytest.approx(2.0, rel=1e-3)
    assert (plan.upper_bound_mw, facts["bound_from"]) == (2.1, "the tie's rating")
    assert facts["trees"] is None and facts["solver"] is None
