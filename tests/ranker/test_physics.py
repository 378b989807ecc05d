"""What the rankers are told about an exchange, against figures worked out by hand."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from feeders import feeder
from ranking import SHORT, as_built, move_names, ring

import hcopt
from hcopt.ranker import load_ranker
from hcopt.ranker.effects import TAKING
from hcopt.ranker.estimates import estimate_moves
from hcopt.ranker.margins import EXPORT, FAR_MW, FAULTED, IMPORT, NORMAL, empty_margins, measure

DAY = [{"time": "12:00", "load": 0.0, "pv": 1.0}, {"time": "18:00", "load": 1.0, "pv": 0.0}]
RANKERS = pytest.mark.parametrize("name", ["heuristic", "learned"])


def effects_of(study):
    situation, moves = as_built(study)
    return dict(zip(move_names(situation, moves), estimate_moves(situation, 0, moves).effects, strict=True))


def test_moving_a_site_relieves_its_old_feeder_and_uses_room_on_the_new():
    effect = effects_of(ring({1: 0.5, 3: 1.6}))["line 5", "line 2"]  # the sites share the 2 MVA of line 0
    moved_mw = effect["placed"][0]
    assert 1.49 < moved_mw < 1.61
    assert effect["relief"] == pytest.approx([moved_mw] * 2, abs=0.01)
    assert effect["after"][EXPORT, NORMAL, TAKING] == pytest.approx(moved_mw - 5, abs=0.01)
    assert effect["opening"][0] == pytest.approx(0.1, abs=0.01)  # all that the caps leave


def test_moving_a_feeders_whole_load_onto_a_thin_one_is_an_overload():
    effects = effects_of(ring({3: 9.0}, {2: 0.5, 4: 2.0, 5: 1.0}, periods=DAY))
    assert effects["line 5", "line 4"]["after"][IMPORT, NORMAL, TAKING] == pytest.approx(0.5 + 1 - 2, abs=0.01)
    assert effects["line 5", "line 3"]["after"][IMPORT, NORMAL, TAKING] == pytest.approx(0.5 + 3 - 2, abs=0.01)


def test_in_a_single_ring_no_exchange_relieves_the_fault_at_the_other_head():
    effect = effects_of(ring({1: 0.5, 3: 9.0}, faults="lines"))["line 5", "line 2"]
    assert effect["after"][EXPORT, FAULTED].max() == pytest.approx(0, abs=0.01)
    assert effect["opening"][0] == pytest.approx(0, abs=0.01)


def test_a_tolerated_overload_is_no_breach_and_one_on_another_line_is():
    # Three feeders meet in ties. As built, losing line 0 puts 3 MW on line 2, of 2.5 MVA, which is tolerated.
    lines = (0, 1, SHORT, 9), (1, 2, SHORT, 9), (0, 3, SHORT, 2.5), (2, 3, SHORT, 9, "tie")
    third = (0, 4, SHORT, 2.1), (4, 5, SHORT, 9), (5, 1, SHORT, 9, "tie")
    settings = {"pv": {"sites": {1: 20.0}}, "profiles": {"periods": DAY}, "switching": {"branches": "lines"}}
    net = feeder(*lines, *third, loads={1: 2.0, 3: 1.0, 5: 2.0})
    effects = effects_of(hcopt.load_study(net, settings))
    # Bus 2 has no load, so it can change sides and leave that state as it is.
    assert effects["line 3", "line 1"]["breach"][IMPORT] == pytest.approx(0, abs=0.01)
    # With bus 5 on the first feeder too, the least that its fault can do is to put 4 MW on line 4, of 2.1 MVA.
    assert effects["line 6", "line 5"]["breach"][IMPORT] == pytest.approx(4 - 2.1, abs=0.02)


def test_exchanges_shared_among_threads_have_the_same_effects(monkeypatch):
    monkeypatch.setattr("hcopt.ranker.effects._NODE_MOVES_A_SHARE", 1)
    situation, moves = as_built(hcopt.load_study("example:ieee33-noon"))
    alone, shared = (estimate_moves(replace(situation, threads=threads), 0, moves).effects for threads in (1, 5))
    assert alone["relief"].any()
    assert np.array_equal(alone, shared)


def test_voltage_room_is_in_mw_at_the_site():
    # 10 ohms on 10 kV are 0.1 p.u. a line. Through three, v^2 rises by 0.6 a MW, and 1.05^2 allows 0.1025.
    situation, moves = as_built(ring({3: 0.1}, ohms=10 + 0j))
    now = estimate_moves(situation, 0, moves).standing.now
    site = now.layout.position[situation.system.site_nodes[0]]
    assert now.margins["stress"][EXPORT, NORMAL, site] == pytest.approx(0.1 - 0.1025 / 0.6, abs=0.003)


@pytest.mark.parametrize("number", [7, 9])
def test_measuring_only_near_an_exchange_misses_no_fault_that_it_changes(number, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from training.studies import make_study

    situation, moves = as_built(make_study("validation", number))
    grid, estimates = situation.system.grid, estimate_moves(situation, 0, moves)

    def stress_by_node(closed):
        measure(grid, estimates.loading, whole := empty_margins(grid, closed))
        return whole.margins["stress"][:, FAULTED, whole.layout.position]

    before = stress_by_node(grid.graph.built)
    for (to_close, to_open, _), effect in zip(moves, estimates.effects, strict=True):
        closed = grid.graph.built.copy()
        closed[[to_close, to_open]] = True, False
        after = stress_by_node(closed)
        worst_changed = after.max(axis=1, where=np.abs(after - before) > 1e-6, initial=-FAR_MW)
        assert effect["strict"] == pytest.approx(worst_changed, abs=1e-9)
    assert np.ptp(estimates.effects["strict"]) > 0


@RANKERS
def test_the_first_choice_splits_two_sites_between_the_feeders(name):
    situation, moves = as_built(ring({2: 4.0, 3: 4.0}, {4: 3.0}, periods=DAY))
    assert move_names(situation, moves)[load_ranker(name).score(situation, 0, moves).argmax()] == ("line 5", "line 2")


@RANKERS
def test_scores_do_not_depend_on_the_size_of_the_powers(name):
    def scores(size):
        study = ring({1: 0.7, 3: 4.0}, {2: 0.5, 4: 0.6}, "lines", DAY, ohms=1 + 1j, size=size)
        situation, moves = as_built(study)
        return load_ranker(name).score(situation, 0, moves)

    assert np.ptp(scores(1.0)) > 0.1
    assert scores(0.05) == pytest.approx(scores(1.0), abs=0.02)
