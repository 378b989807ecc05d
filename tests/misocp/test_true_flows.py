"""No row, bound, cone or cut may remove the true power flow of a plan that holds."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from networks import FEATURES

from hcopt.certification.misocp import cuts
from hcopt.certification.misocp.model import Model, branch_flow
from hcopt.certification.misocp.model.shapes import fault_edges
from hcopt.certification.misocp.outline.model import Outline
from hcopt.certification.misocp.program import ConeProgram
from hcopt.certification.misocp.propagate import propagate
from hcopt.certification.misocp.region import restorations
from hcopt.certification.misocp.solvers import load_solver
from hcopt.certification.misocp.solvers.base import TOLERANCES
from hcopt.flow.grid import NO_FAULT
from hcopt.runtime.clock import Clock
from hcopt.states import space_of
from hcopt.states.evaluation import evaluate

from .studies import RULES, seeded, solved

SLACK = 1e-7


def fix(program, columns, values):
    at, values = program.at(columns), np.ravel(values)
    assert (program.lower[at] - SLACK <= values).all() and (values <= program.upper[at] + SLACK).all()
    program.lower[at] = program.upper[at] = values


def fix_decisions(model, program, plan, period):
    fix(program, model.sites.part.named["capacity"], plan.capacity_mw)
    storage_mva, vehicles = plan.entries["storage_mva"], model.system.vehicles
    values = {
        "pv_q": plan.entries["pv_q_mvar"][period],
        "battery_p_up": storage_mva.real.clip(0),
        "battery_p_down": (-storage_mva.real).clip(0),
        "battery_q": storage_mva.imag,
        "station": vehicles.station_mw(plan.entries["ev_kw"] - vehicles.uncontrolled_kw),
    }
    for _, part in model.set_points(period):
        for name in values.keys() & part.named.keys():
            fix(program, part.named[name], values[name])


def fix_flow(program, state, steps):
    by_arc = {(step["node"], step["port"]): step for step in steps[1:]}
    assert set(by_arc) <= {(arc.child, arc.port) for arc in state.shape.arcs}
    flows = np.array([by_arc.get((arc.child, arc.port), np.zeros(1, steps.dtype)[0]) for arc in state.shape.arcs])
    named = state.part.named
    fix(program, named["p"], flows["power"].real)
    fix(program, named["q"], flows["power"].imag)
    fix(program, named["current"], flows["squared_current"] * (flows["impedance"] != 0))
    fix(program, named["voltage"][steps["node"]], steps["squared_voltage"])


def completed(program, wanted=()):
    """Values for the variables that are not yet fixed, with the most in the columns `wanted`."""
    program.total = np.bincount(program.at(np.array(wanted, int)), minlength=len(program.total)).astype(float)
    rows = program.rows._replace(lower=program.rows.lower - SLACK, upper=program.rows.upper + SLACK)
    with mock.patch.dict(TOLERANCES, room_in_inequalities=0.0):
        point = load_solver("highs").solve(program, rows, Clock(), 0.0).point
    assert point is not None
    return point


def assert_no_cut_removes(parts, point, rng):
    program = ConeProgram(parts)
    x, y, a, b = (program.cone_terms @ point).reshape(-1, 4).T
    assert (x**2 + y**2 <= a * b + 1e-4 * (1 + a)).all()
    cones = np.flatnonzero(b > 0.1)
    for spread in (0.0, 1.0):
        touched = (x + 1j * y)[cones] / b[cones] + spread * rng.normal(size=len(cones))
        assert (cuts.tangent_rows(program, cones, touched).matrix @ point <= 1e-4).all()
    real = np.concatenate([program.losses[name] for name in ("p", "q", "current", "voltage")])
    for share in (1.0, 0.1, 1e-3):  # ever narrower boxes round the point, as tightening and splitting make them
        for bounds, side in ((program.lower, -1), (program.upper, 1)):
            bounds[real] = point[real] + share * (bounds[real] - point[real]) + side * 1e-5
        program.lower[program.losses["current"]] = program.lower[program.losses["current"]].clip(0)
        assert propagate(program, program.rows)
        assert (program.lower - 1e-4 <= point).all() and (point <= program.upper + 1e-4).all()
        secants = cuts.secant_rows(program).matrix
        assert (secants @ point <= 1e-4 + 5 * SLACK * abs(secants).sum(axis=1)).all()


def true_states(model, plan, period):
    """Each fault and tie whose state holds, with its power flow. A fault on an open branch leaves the normal state."""
    closed, cases = plan.topologies[plan.slot[period]], model.cases(period)
    space = space_of(model.system, plan, cases, np.array([period]))
    for fault in range(NO_FAULT, len(model.grid.faults)):
        happens = closed[fault_edges(model.grid, fault)].all()
        for tie in restorations(model, fault, closed):
            if evaluate(cases, space, fault + 1 if happens else 0, tie, -np.inf) <= 1e-9:
                yield fault, tie if happens else None, space.tree.steps[: space.tree.size[0]].copy()


def assert_admits(system, plan, period=0):
    """Returns how many states it has tried."""
    model, rng, tried = Model(system), np.random.default_rng(0), 0
    closed, outline = plan.topologies[plan.slot[period]], Outline(model, period)
    outlined = {}
    for fault, tie, steps in true_states(model, plan, period):
        known = None if tie is None else model.state(period, fault, closed, tie)
        for state in filter(None, (known, model.state(period, fault))):
            program = ConeProgram([state.part])
            fix_decisions(model, program, plan, period)
            if state.tie is None:
                fix(program, model.topology(model.slot(period)).part.named["closed"], closed)
                if fault != NO_FAULT:
                    fix(program, state.part.named["tie"], np.array(state.shape.ties) == tie)
            fix_flow(program, state, steps)
            assert_no_cut_removes([state.part], completed(program, state.part.named["tolerated_voltage"]), rng)
            tried += 1
        if part := outline.state(fault):
            outlined[fault] = part, steps
    if outlined:
        program, hubs = ConeProgram(part for part, _ in outlined.values()), outline.skeleton.hubs
        fix_decisions(model, program, plan, period)
        fix(program, outline.topology.named["opens"], ~closed)
        for part, steps in outlined.values():
            fix(program, part.named["voltage"], steps["squared_voltage"][steps["node"].argsort()][hubs])
        completed(program)
    return tried


@seeded(5)
@given(st.integers(0, 10_000))
def test_model_admits_the_best_plan_of_a_random_study(seed):
    system, plan = solved(seed)
    assume(plan is not None)  # another seed is drawn in its place
    assert assert_admits(system, plan) > 0


@pytest.mark.parametrize("rule", RULES)
def test_model_admits_the_best_plan_under_each_rule(rule):
    features = FEATURES[RULES.index(rule) :: len(RULES)]  # which between them are all
    system, plan = solved(3, (rule,), features)
    assert assert_admits(system, plan) > 5


def too_tight(function, change):
    return lambda *arguments: change(function(*arguments), *arguments)


def shifted(rows, program, *_):
    """Asks for 0.001 more in each row."""
    matrix = rows.matrix.tolil()
    matrix[:, 0] = matrix[:, [0]].toarray() + 1e-3
    return rows._replace(matrix=matrix.tocsr())


@pytest.mark.parametrize(
    ("module", "name", "change"),
    [
        (cuts, "secant_rows", shifted),
        (cuts, "tangent_rows", shifted),
        (branch_flow, "rated_current", lambda current, *_: 0.999 * current),
    ],
)
def test_a_cut_that_is_slightly_too_tight_is_caught(monkeypatch, module, name, change):
    system, plan = solved(1, ("fixed", "overloaded"), ())
    assert assert_admits(system, plan) > 0
    monkeypatch.setattr(module, name, too_tight(getattr(module, name), change))
    with pytest.raises(AssertionError):
        assert_admits(system, plan)
