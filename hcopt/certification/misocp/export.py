"""The model as a file for another solver."""

import itertools
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from hcopt.certification.misocp.cuts import secant_rows
from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.model.compile import Linear, add_family, new_block
from hcopt.certification.misocp.program import ConeProgram
from hcopt.certification.misocp.propagate import propagate
from hcopt.certification.misocp.replay import all_breaches
from hcopt.errors import refusal
from hcopt.flow.grid import NO_FAULT
from hcopt.runtime.clock import Clock
from hcopt.runtime.files import require_writable, write_atomically
from hcopt.states import CompiledStudy, Operation
from hcopt.study.assumptions import standby_branches

MODEL_FORMAT = 1

_COMMENTS = {".lp": "\\* {} *\\\n", ".mps": "* {}\n"}
_MOST_ARCS = 4000
_MOST_NAMES = 5  # some solvers read no line longer than 255 characters


def write_model(system: CompiledStudy, best: Operation | None, path: str | os.PathLike[str]) -> None:
    """Write the MISOCP with its secants, as LP or MPS by the suffix. Its first line says what its optimum bounds.

    It has as many states as fit, first those that a little more than `best` would break.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in _COMMENTS:
        raise refusal(str(path), "", "a model file must end in .lp or .mps")
    require_writable(path)
    whole, count = _whole_model(system, best)
    with tempfile.TemporaryDirectory() as folder:
        whole.write(str(draft := Path(folder, f"model{suffix}")), io_options={"symbolic_solver_labels": True})
        cases = len(system.study.horizon) * system.cases_per_period
        title = f"hcopt model, format {MODEL_FORMAT}: {count} of {cases} cases; {_claim(system)}"
        text = draft.read_text().replace(" ^ 2", " ^2")  # the one spelling that SCIP reads too
    write_atomically(path, _COMMENTS[suffix].format(title) + text)


def _claim(system: CompiledStudy) -> str:
    """The model's topologies are trees, so it misses a standby branch that is closed beside its twin."""
    if not (standby := standby_branches(system.study)):
        return "its optimum is an upper bound in MW"
    names = ", ".join(standby[:_MOST_NAMES]) + (", ..." if len(standby) > _MOST_NAMES else "")
    return f"its optimum in MW bounds only plans that close no standby branch ({names}) in parallel with another"


def _whole_model(system: CompiledStudy, best: Operation | None) -> tuple[pyo.ConcreteModel, int]:
    model, states, tried, arcs = Model(system, whole=True), [], set(), 0
    for case in _cases_by_weight(model, best):
        if case not in tried and (state := model.state(*case)):
            states.append(state)
            if (arcs := arcs + len(state.shape.arcs)) >= _MOST_ARCS:
                break
        tried.add(case)
    slots = {model.slot(state.period) for state in states}
    if len(slots) > 1:
        model.operations(dict.fromkeys(slots))
    whole, program = model.whole, ConeProgram([model.sites.part, *(state.part for state in states)])
    assert whole is not None
    whole.total_mw = pyo.Objective(expr=sum(model.capacity) + 0 * whole.sites.one[0], sense=pyo.maximize)
    blocks = list(whole.component_objects(pyo.Block))
    if propagate(program, program.rows):
        whole.cuts = new_block(model.clock)
        _add_secants(whole.cuts, program, list(whole.component_data_objects(pyo.Var)))
    for block in blocks:
        _add_cones(block)
    return whole, len(states)


def _add_cones(block: pyo.Block) -> None:
    """What is squared gets a variable of its own, so that any solver sees that the row is convex."""
    block.squared, block.is_squared = pyo.VarList(), pyo.ConstraintList()

    def named(term: Linear) -> Linear:
        if isinstance(term, int | float) or term.is_variable_type():
            return term
        block.is_squared.add((variable := block.squared.add()) == term)
        return variable

    add_family(block, "cone", (named(x) ** 2 + named(y) ** 2 <= a * b for x, y, a, b, _ in block.cones))


def _add_secants(block: pyo.Block, program: ConeProgram, variables: list[pyo.Var]) -> None:
    """The model's variables are in the order of their columns."""
    matrix = secant_rows(program).matrix
    rows = zip(
        np.split(program.columns[matrix.indices], matrix.indptr[1:-1]),
        np.split(matrix.data, matrix.indptr[1:-1]),
        strict=True,
    )
    add_family(
        block, "secant", (sum(weight * variables[at] for at, weight in zip(*row, strict=True)) <= 0 for row in rows)
    )


def _cases_by_weight(model: Model, best: Operation | None) -> Iterator[tuple[int, int]]:
    """A case may come twice."""
    by_sun = np.argsort(-model.study.horizon.pv, kind="stable").tolist()
    yield by_sun[0], NO_FAULT
    if best is not None:
        more = replace(best, capacity_mw=1.05 * best.capacity_mw)
        yield from ((period, fault) for _, period, fault in all_breaches(model, more, Clock()))
    yield from itertools.product(by_sun, range(NO_FAULT, len(model.grid.faults)))
