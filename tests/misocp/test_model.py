"""Families whose absence no bound from above would show, the model's files, and the choice of solver."""

import sys

import numpy as np
import pytest

from hcopt.certification.misocp import require_solver, write_model
from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.program import ConeProgram, stack
from hcopt.certification.misocp.region import restorations
from hcopt.certification.misocp.solvers import load_solver
from hcopt.errors import InputError
from hcopt.runtime.clock import Clock
from hcopt.states import CompiledStudy
from hcopt.states.layout import NO_TIE
from hcopt.trees import enumerate_trees

from .studies import random_study, solved


def solve(program, rows=None):
    return load_solver("highs").solve(program, rows or program.rows, Clock(), 0.0)


def fix(program, columns, values):
    program.lower[program.at(columns)] = program.upper[program.at(columns)] = values


@pytest.mark.parametrize("rules", [(), ("some_switch",), ("max_changes",)])
def test_topologies_are_just_the_spanning_trees(rules):
    system = CompiledStudy(random_study(4, rules, ("sources", "parallel_rows")))
    program = ConeProgram([part := Model(system).topology(0).part])
    rows, found, at = program.rows, set(), program.at(part.named["closed"])
    while (point := solve(program, rows).point) is not None:
        found.add((closed := point[at] > 0.5).tobytes())
        other = np.bincount(at, np.where(closed, -1.0, 1.0), len(point))
        rows = stack([rows, program.row(other, 1 - closed.sum(), np.inf)])
    trees = next(enumerate_trees(system.grid.graph, system.study.switching.max_changes))
    assert found == {tree.tobytes() for tree in trees} and len(found) > 1


def test_restorations_are_just_the_ties_that_feed_what_is_cut_off():
    model = Model(CompiledStudy(random_study(4, (), ())))
    closed, tried = next(enumerate_trees(model.grid.graph))[-1], 0
    for fault in np.flatnonzero(closed[model.grid.faults["edge"]]).tolist():
        state, possible = model.state(0, fault), []
        for tie in state.shape.ties:
            program = ConeProgram([state.part])
            fix(program, model.topology(0).part.named["closed"], closed)
            fix(program, state.part.named["tie"], np.array(state.shape.ties) == tie)
            possible += [tie] * (solve(program).point is not None)
            tried += 1
        assert (possible or [NO_TIE]) == restorations(model, fault, closed)
    assert tried > 5


def test_operations_are_counted_round_the_day():
    system = CompiledStudy(random_study(4, ("dynamic",), ()))
    trees, most = next(enumerate_trees(system.grid.graph)), system.study.switching.max_operations
    model, outcomes = Model(system), set()
    for day in (*np.random.default_rng(0).choice(trees, (25, 3)), trees[[0, 0, 0]]):
        program = ConeProgram([model.sites.part, model.operations(dict(enumerate(day)))])
        outcomes.add(within := (day != np.roll(day, 1, axis=0)).sum() <= most)
        assert (solve(program).point is not None) == within
    assert outcomes == {True, False}


def test_a_battery_and_a_station_take_no_more_than_their_energy_allows():
    model = Model(CompiledStudy(random_study(0, ("battery", "vehicles"), ())))
    program = ConeProgram([day := model.set_points(0)[0].part])

    def count(name, hours):
        return np.bincount(program.at(day.named[name][:hours]), minlength=len(program.columns)).astype(float)

    # An hour at 0.5 MW stores 0.45 MWh, of which 0.05 must first be made room for, at an efficiency of 0.95.
    program.total = count("battery_p", 2)
    assert solve(program).bound == pytest.approx(0.5 - 0.05 * 0.95, abs=1e-4)
    program.total = count("station", 3)
    at_rest_mwh = model.system.vehicles.rest_mw(np.arange(3)).sum()
    assert at_rest_mwh + solve(program).bound == pytest.approx(0.3 + 0.15, abs=1e-4)


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_another_solver_gets_a_bound_from_the_file(tmp_path, suffix):
    scip = pytest.importorskip("pyscipopt").Model()
    system, plan = solved(5, ("fixed",), ())
    write_model(system, plan, path := tmp_path / f"model{suffix}")
    assert "format 1" in path.read_text().splitlines()[0] and list(tmp_path.iterdir()) == [path]
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.setParam("limits/nodes", 1)
    scip.optimize()
    assert plan.total_mw <= scip.getDualbound() < sum(site.max_mw for site in system.study.sites)


def test_a_file_is_written_without_a_plan_and_with_every_block(tmp_path):
    system = CompiledStudy(random_study(0, ("dynamic", "battery", "vehicles", "power_factor", "pv_share"), ()))
    write_model(system, None, path := tmp_path / "model.lp")
    text = path.read_text()
    assert all(name in text for name in ("topology_2", "operations_in_all", "mva_energy", "set_points_1", "secant"))


def test_a_file_needs_a_known_suffix(tmp_path):
    with pytest.raises(InputError, match=r"must end in \.lp or \.mps"):
        write_model(CompiledStudy(random_study(0, (), ())), None, tmp_path / "model.txt")


def test_a_missing_solver_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(InputError, match=r'pip install "hcopt\[scip\]"'):
        require_solver("scip")
    with pytest.raises(InputError, match='"highs" or "scip"'):
        require_solver("cplex")
