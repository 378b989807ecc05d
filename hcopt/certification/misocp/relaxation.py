"""The paper's plain cone as a bound: no secant, no cutoff, and no interval but the limits."""

import math
from contextlib import suppress
from typing import Any

from hcopt.certification.bounds import Bounds
from hcopt.certification.misocp import cuts
from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.model.compile import OutOfTime
from hcopt.certification.misocp.program import ConeProgram, Rows, stack
from hcopt.certification.misocp.region import Region, formulate, with_case
from hcopt.certification.misocp.replay import all_breaches, operation_at
from hcopt.certification.misocp.solvers import MipSolver, load_solver
from hcopt.certification.misocp.solvers.base import TOLERANCES
from hcopt.flow.grid import NO_FAULT
from hcopt.numerics.arrays import Floats
from hcopt.runtime.clock import Clock
from hcopt.states import CompiledStudy

_GAP = 1e-5
_CONE_TOLERANCE = 1e-5
_EASED = 10 * TOLERANCES["room_in_inequalities"]  # a mixed-integer solution keeps its tangents only roughly
_MOST_ARCS = 20_000
_MOST_TANGENT_ROUNDS = 200
_ROUGH_SOLVE_S = 5.0


def relaxation_bound(system: CompiledStudy, bounds: Bounds, solver: str) -> dict[str, Any]:
    """Enter the cone's bound in `bounds`.

    States are added, worst first, while the true power flow breaks any that is left out; the cone admits all others.
    The fact `converged` is false if that was cut short, and the bound may then be above the cone's optimum.
    """
    backend, model, clock = load_solver(solver), Model(system, bounds.clock, plain=True), bounds.clock
    region, bound_mw, rounds, converged = Region(), math.inf, 0, False
    wanted = [(int(system.study.horizon.pv.argmax()), NO_FAULT)]
    while not (converged or clock.expired):
        grown = _with_more(model, region, wanted, clock)
        if clock.expired:
            break
        last, region, rounds = grown is region, grown, rounds + 1
        program, rows = formulate(model, region)
        # While states are still being added, a rough solution serves to find the next.
        bound, point, solved = _solve_cone(backend, program, rows, clock if last else clock.part(_ROUGH_SOLVE_S))
        bounds.prove(bound_mw := min(bound_mw, bound), "relaxation")
        wanted = []
        if point is not None:
            breaches = all_breaches(model, operation_at(model, region, program, point, bounds.best), clock)
            wanted = [(period, fault) for _, period, fault in breaches if not region.has(period, fault)]
        converged = solved and not wanted and not clock.expired
        if last and _with_more(model, region, wanted, clock) is region:
            break
    facts = {"rounds": rounds, "states_modelled": len(region.states), "converged": converged}
    return {**backend.facts(), **facts, "relaxation_mw": bound_mw if math.isfinite(bound_mw) else None}


def _with_more(model: Model, region: Region, cases: list[tuple[int, int]], clock: Clock) -> Region:
    """Half as many states again, from the first of these cases."""
    most = 1.5 * len(region.states)
    for period, fault in cases:
        arcs = sum(len(state.shape.arcs) for state in region.states)
        if len(region.states) > most or arcs > _MOST_ARCS or clock.expired:
            break
        with suppress(OutOfTime):
            region = next(iter(with_case(model, region, period, fault)), region)
    return region


def _solve_cone(solver: MipSolver, program: ConeProgram, rows: Rows, clock: Clock) -> tuple[float, Floats | None, bool]:
    """The bound, a solution if there is one, and whether that is the optimum."""
    linear = solver.linear(program, stack([rows, cuts.known_tangents(program)]))
    bound, point, with_integers = math.inf, None, solver.takes_cones
    for _ in range(_MOST_TANGENT_ROUNDS):
        if with_integers:
            result = solver.solve(program, linear.rows, clock, _GAP)
        else:
            result = linear.maximise(program.total, clock)
        bound = min(bound, result.bound)
        if result.point is None:
            break
        point = result.point if with_integers else point
        tangents = cuts.new_tangents(program, result.point, _CONE_TOLERANCE)
        broken = (tangents.matrix @ result.point > (_EASED if with_integers else _CONE_TOLERANCE)).any()
        if with_integers and (solver.takes_cones or not broken):
            return bound, point, clock.remaining_s > 0.05
        if broken:
            linear.add(tangents)
        else:
            with_integers = True
    return bound, point, bound == -math.inf
