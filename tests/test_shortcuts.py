"""Folded subtrees and the sieve over periods only save work: every verdict is that of the whole power flow."""

from dataclasses import replace

import numpy as np
import pytest
from networks import random_net
from regulated import add_tap_changers, features_with_transformers
from studies import assert_holds, random_settings
from switchgear import sectioned_study
from test_own_limits import draw_limits

import hcopt
from hcopt.states import CompiledStudy, at_rest, check, folds, period_sieve, space_of
from hcopt.states.contingencies import can_happen, restorations_of
from hcopt.states.evaluation import evaluate, find_violated_zones
from hcopt.states.limits import ROUNDING
from hcopt.trees import sample_trees

NEVER = 10**9


def drawn_study(seed, periods):
    """Plain, strained as built, with tap changers, with limits of their own, or with switch sections, in turn."""
    if seed % 5 == 4:
        return sectioned_study(seed, periods)
    rng, features = np.random.default_rng(seed), features_with_transformers(seed) if seed % 5 == 2 else None
    net = random_net(seed, 30, 4, features, binds="current" if seed % 2 else None, reach=8)
    settings = random_settings(net, seed, periods, "static")
    settings["faults"]["branches"] = "all"
    if seed % 5 == 1:
        settings["limits"] |= {"loading_percent": 25.0, "vm_min_pu": 0.995}
    if seed % 5 in (2, 3):
        (add_tap_changers if seed % 5 == 2 else draw_limits)(net, settings, rng)
    return hcopt.load_study(net, settings)


def verdicts(study, capacities_mw, monkeypatch, has_shortcuts):
    """In two topologies that take turns, with ties chosen and with those ties given."""
    monkeypatch.setattr(folds, "FEWEST_NODES", 0 if has_shortcuts else NEVER)
    monkeypatch.setattr(period_sieve, "WIDTH", 8 if has_shortcuts else NEVER)
    system = CompiledStudy(study)
    graph, slot = system.grid.graph, (np.arange(len(study.horizon)) >= 9).astype(int)
    topologies = np.array([graph.built, *sample_trees(graph, 1, np.random.default_rng(0))])
    for capacity_mw in capacities_mw:
        operation = at_rest(system, capacity_mw, topologies, slot)
        yield (chosen := check(system, operation, threads=1))
        yield check(system, operation, -5e-4, chosen.tie, threads=1)


@pytest.mark.parametrize("seed", range(10))
def test_a_check_gives_the_same_verdict_without_them(seed, monkeypatch):
    study = drawn_study(seed, 12)
    at_limit = hcopt.screen(replace(study, power_factor=1.0), max_evaluations=1, threads=1).pv_mw
    capacities_mw = np.outer([0.3, 1.0, 1.0002, 1.3], list(at_limit.values()))
    whole, quick = (list(verdicts(study, capacities_mw, monkeypatch, each)) for each in (False, True))
    for expected, found in zip(whole, quick, strict=True):
        np.testing.assert_allclose(found.violation, expected.violation, rtol=0, atol=1e-8)
        assert (found.tie == expected.tie).all()
    assert (whole[0].violation <= ROUNDING).any()


def test_folded_states_are_small_and_out_by_little(monkeypatch):
    monkeypatch.setattr(folds, "FEWEST_NODES", 0)
    sizes, errors, periods = [], [], np.zeros(1, np.int64)
    for seed in range(10):
        system = CompiledStudy(study := drawn_study(seed, 1))
        plan = hcopt.screen(study, max_evaluations=1, threads=1)
        assert_holds(study, plan)
        operation = at_rest(system, 1.3 * np.array([*plan.pv_mw.values()]), system.grid.graph.built[None], periods)
        cases, grid = system.cases(periods), system.grid
        whole = space_of(system, operation, cases, periods)
        folded = space_of(system, operation, cases, periods)._replace(is_exact=False)
        find_violated_zones(cases, folded, 0)
        for fault in (fault for fault in range(len(grid.faults)) if can_happen(grid, whole.layouts, 0, fault)):
            for tie in restorations_of(grid, whole.layouts, 0, fault):
                expected, found = (evaluate(cases, space, fault + 1, tie, ROUNDING) for space in (whole, folded))
                sizes.append(folded.tree.size[0] / whole.tree.size[0])
                errors.append(abs(found - expected) if expected > ROUNDING or found > ROUNDING else np.nan)
    assert np.mean(sizes) < 0.7 and np.isfinite(errors).sum() > 50 and np.nanmax(errors) < 5e-5
