"""A situation's physics, as both rankers use it: the margins of its tree, and what each exchange does to them."""

import weakref
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import NO_FAULT, OPEN, fault_edges
from hcopt.flow.model import losses_by_node
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints
from hcopt.ranker.effects import BOUND, Standing, find_effects
from hcopt.ranker.margins import EXPORT, FAR_MW, FAULTED, IMPORT, NORMAL, Loading, Margins, empty_margins, measure
from hcopt.ranker.situation import BindingState, Situation
from hcopt.states import CompiledStudy
from hcopt.states.contingencies import ties_of
from hcopt.states.evaluation import NEAR, NO_SOLUTION, evaluate
from hcopt.states.layout import NO_TIE
from hcopt.states.limits import (
    EXPORT_CAP,
    FORWARD_LOADING,
    HIGH_VOLTAGE,
    KINDS,
    LOW_VOLTAGE,
    PER_VOLT_PU,
    REVERSE_LOADING,
)
from hcopt.trees import on_loops

_SIGN = np.array([-1.0, 1.0])  # by side: turns a demand into the power that the side is about
_NO_MW = 1e-6
_LOSS_DROP = 0.25  # times the square of the drop in squared voltage


@dataclass(frozen=True, eq=False)
class MoveEstimates:
    loading: Loading
    standing: Standing
    effects: np.ndarray  # of EFFECT, by move
    scale_mw: float  # the most that a switchable edge carries, which makes powers free of the network's size


class _Edges(NamedTuple):
    """What no topology or period changes. Arrays have shape (edges,)."""

    rating_mva: Floats  # at 100 %
    branch: Ints  # one of the edge's branches
    can_fault: Bools
    is_trunk: Bools


_edges_of: weakref.WeakKeyDictionary[CompiledStudy, _Edges] = weakref.WeakKeyDictionary()


def estimate_moves(situation: Situation, slot: int, moves: Ints) -> MoveEstimates:
    """For `moves` of one slot's topology, as `hcopt.trees.exchanges` lists them."""
    grid, closed = situation.system.grid, situation.topologies[slot]
    periods = _sunniest_and_heaviest(situation, slot)
    loading = _loading(situation, periods)
    now, built = _measure_with_tolerated(situation, periods, loading, closed)
    slot_of = situation.space.layouts.slot
    kind = situation.system.limits.kind  # the margins know nothing of a cap on export
    seen = [state for state in situation.binding if slot_of[state.period] == slot and kind[state.limit] != EXPORT_CAP]
    bounds = np.array([_bound(situation, state) for state in seen], BOUND)
    placed_mw = _output_by_node(situation, periods[EXPORT], situation.capacity_mw)
    unused_mw = _output_by_node(situation, periods[EXPORT], situation.caps_mw - situation.capacity_mw)
    standing = Standing(now, built, bounds, placed_mw, unused_mw)
    effects = find_effects(grid, loading, standing, closed, moves, situation.threads)
    switched = grid.graph.switchable[now.layout.vertices["edge"][1:]]
    carried_mva = np.abs(now.margins["flow"][:, NORMAL, 1:][:, switched])
    return MoveEstimates(loading, standing, effects, float(carried_mva.max(initial=_NO_MW)))


def _measure_with_tolerated(
    situation: Situation, periods: Ints, loading: Loading, closed: Bools
) -> tuple[Margins, Margins]:
    """The present tree, and the one as built without the plan. What either shows after a fault is tolerated."""
    grid = situation.system.grid

    def grant(found: Margins, powers: Loading) -> None:
        measure(grid, powers, found)
        edges = found.layout.vertices["edge"][1:]
        loading.tolerated[:, edges] = np.maximum(loading.tolerated[:, edges], found.margins["stress"][:, FAULTED, 1:])

    built = now = empty_margins(grid, closed)  # with nothing tolerated, the present tree is the only guide
    if len(situation.cases.allowances):
        built = empty_margins(grid, grid.graph.built)
        grant(built, loading._replace(power=loading.power - _SIGN[:, None, None] * situation.space.added[periods]))
    grant(now, loading)  # it keeps its limits, so what stress it shows is tolerated, or is the linear model's error
    measure(grid, loading, now)  # the pressures depend on that
    return now, built


def _output_by_node(situation: Situation, period: int, capacity_mw: Floats) -> Floats:
    system = situation.system
    pv = system.study.horizon.pv[situation.periods[period]]
    output_mw = pv * capacity_mw.clip(0, FAR_MW) * (capacity_mw > _NO_MW)
    return np.bincount(system.site_nodes, output_mw, system.grid.graph.node_count).astype(float)


def _sunniest_and_heaviest(situation: Situation, slot: int) -> Ints:
    periods = np.flatnonzero(situation.space.layouts.slot == slot)
    net_mw = (situation.cases.demand[periods] + situation.space.added[periods, NORMAL]).real.sum(axis=1)
    return periods[[net_mw.argmin(), net_mw.argmax()]]


def _loading(situation: Situation, periods: Ints) -> Loading:
    system, cases = situation.system, situation.cases
    if (edges := _edges_of.get(system)) is None:
        edges = _edges_of[system] = _describe_edges(system)
    nodes = system.grid.graph.node_count
    power, limit = np.zeros((2, 2, nodes), np.complex128), np.zeros((2, 2, nodes))
    rating = np.zeros((2, 2, len(edges.branch)))
    for side, period in enumerate(periods.tolist()):
        case = period * system.cases_per_period
        power[side] = _SIGN[side] * (cases.demand[period] + situation.space.added[period] + _losses(situation, case))
        values = system.limits.value
        if len(cases.allowances):  # what is tolerated with no fault is taken to be after one too
            in_force = cases.in_force(case)
            values = np.where(in_force > values[NORMAL], np.maximum(values, in_force), values)
        limits = system.limits.by_kind(values)
        limit[side] = -_SIGN[side] * (limits[HIGH_VOLTAGE if side == EXPORT else LOW_VOLTAGE] / PER_VOLT_PU) ** 2
        # The losses that a fault adds lower the voltage further than the linear model has it.
        limit[side, FAULTED] -= _SIGN[side] * _LOSS_DROP * (np.abs(limit[side, FAULTED]) - 1).clip(-0.3, 0.3) ** 2
        rating[side] = edges.rating_mva * np.maximum(limits[FORWARD_LOADING], limits[REVERSE_LOADING])[:, edges.branch]
    return Loading(power, limit, rating, np.zeros((2, len(edges.branch))), edges.can_fault, edges.is_trunk)


def _losses(situation: Situation, case: int) -> Complexes:
    """What the shunts and the series impedances draw in a normal state, by node. It makes the linear flows right."""
    is_solved = evaluate(situation.cases, situation.space, case, NO_TIE, NEAR) < NO_SOLUTION
    return losses_by_node(situation.space.tree) if is_solved else np.zeros_like(situation.cases.demand[0])


def _describe_edges(system: CompiledStudy) -> _Edges:
    grid, count = system.grid, len(system.grid.graph.built)
    whole = grid.terminals[: grid.ports["last_terminal"][count - 1]]
    per_rating, branch = np.full(count, 1 / FAR_MW), np.zeros(count, np.int64)
    np.maximum.at(per_rating, whole["edge"], np.abs(whole["share"]) * whole["per_rating"])
    branch[whole["edge"]] = whole["branch"]
    can_fault = np.isin(np.arange(count), grid.actions["edge"][grid.actions["port"] <= OPEN])
    can_fault &= grid.graph.branch_count > 0  # the margins know of no source that goes dark
    branches = system.study.network.branches
    is_line = np.array([bool(own) and "trafo" not in branches[own[0]].kind for own in system.wiring.edge_branches])
    return _Edges(1 / per_rating, branch, can_fault, ~(is_line & on_loops(grid.graph)))


def _bound(situation: Situation, state: BindingState) -> tuple[int, int, int, int, int, int, float, float]:
    grid, edges = situation.system.grid, _edges_of[situation.system]
    kind, element = situation.system.limits.kind[state.limit], situation.system.limits.element[state.limit]
    adjoints = np.nan_to_num(state.adjoints["power"].real, posinf=0, neginf=0)
    steepest = adjoints[np.abs(adjoints).argmax()]
    if KINDS[kind].at_buses:
        side, node, edge, per_unit = IMPORT if kind == LOW_VOLTAGE else EXPORT, element, -1, PER_VOLT_PU / 2
    else:
        edge = grid.terminals["edge"][np.argmax(grid.terminals["branch"] == element)]
        side, node, per_unit = IMPORT if steepest > 0 else EXPORT, -1, 1 / edges.rating_mva[edge]
    (fault, tie), faulted = _lost_edge_and_tie(situation, state, adjoints), int(state.fault != NO_FAULT)
    return side, faulted, node, edge, fault, tie, state.dual * per_unit, state.dual * abs(steepest)


def _lost_edge_and_tie(situation: Situation, state: BindingState, adjoints: Floats) -> tuple[int, int]:
    """The estimates know one of each. For a section: the tie that the limit feels most, and the cut that it mends."""
    grid, layouts = situation.system.grid, situation.space.layouts
    if state.tie == NO_TIE:
        return -1, -1
    ties = grid.ties["edge"][ties_of(grid, state.tie)]
    if not grid.faults["is_wide"][state.fault]:
        return grid.faults["edge"][state.fault], ties[0]
    felt = np.bincount(state.steps["edge"][1:], np.abs(adjoints[1:]), len(grid.graph.ends))
    tie, slot = ties[felt[ties].argmax()], layouts.slot[state.period]
    enter, leave, cuts = layouts.enter[slot], layouts.leave[slot], []
    for edge in fault_edges(grid, state.fault):
        top, ends = enter[grid.graph.ends[edge]].max(), enter[grid.graph.ends[tie]]
        if (
            layouts.closed[slot, edge]
            and grid.graph.branch_count[edge]
            and sum((top <= ends) & (ends < leave[top])) == 1
        ):
            cuts.append((top, edge))
    return (max(cuts)[1], tie) if cuts else (-1, -1)
