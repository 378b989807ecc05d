"""A situation's physics, as both rankers use it: the margins of its tree, and what each exchange does to them."""

import weakref
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import NO_EDGE, OPEN
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints
from hcopt.ranker.effects import BOUND, Standing, find_effects
from hcopt.ranker.margins import EXPORT, FAR_MW, FAULTED, IMPORT, NORMAL, Loading, Margins, empty_margins, measure
from hcopt.ranker.situation import BindingState, Situation
from hcopt.states import System
from hcopt.states.judge import NEAR, NO_SOLUTION, judge
from hcopt.states.layout import NO_FAULT, NO_TIE
from hcopt.states.limits import PER_VOLT_PU
from hcopt.trees import on_loops

_SIGN = np.array([-1.0, 1.0])  # by side: turns a demand into the power that the side is about
_NO_MW = 1e-6
_LOSS_DROP = 0.25  # times the square of the drop in squared voltage


@dataclass(frozen=True, eq=False)
class Outlook:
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


_edges_of: weakref.WeakKeyDictionary[System, _Edges] = weakref.WeakKeyDictionary()


def look_out(situation: Situation, slot: int, moves: Ints) -> Outlook:
    """For `moves` of one slot's topology, as `hcopt.trees.exchanges` lists them."""
    grid, closed = situation.system.grid, situation.topologies[slot]
    periods = _sunniest_and_heaviest(situation, slot)
    loading = _loading(situation, periods)
    now, built = _measure_with_grace(situation, periods, loading, closed)
    slot_of = situation.probe.layouts.slot
    bounds = np.array([_bound(situation, state) for state in situation.binding if slot_of[state.period] == slot], BOUND)
    placed_mw = _output_by_node(situation, periods[EXPORT], situation.capacity_mw)
    unused_mw = _output_by_node(situation, periods[EXPORT], situation.caps_mw - situation.capacity_mw)
    standing = Standing(now, built, bounds, placed_mw, unused_mw)
    effects = find_effects(grid, loading, standing, closed, moves, situation.threads)
    switched = grid.graph.switchable[now.layout.places["edge"][1:]]
    carried_mva = np.abs(now.margins["flow"][:, NORMAL, 1:][:, switched])
    return Outlook(loading, standing, effects, float(carried_mva.max(initial=_NO_MW)))


def _measure_with_grace(
    situation: Situation, periods: Ints, loading: Loading, closed: Bools
) -> tuple[Margins, Margins]:
    """The present tree, and the one as built without the plan. What either shows after a fault becomes the grace."""
    grid = situation.system.grid

    def grant(found: Margins, powers: Loading) -> None:
        measure(grid, powers, found)
        edges = found.layout.places["edge"][1:]
        loading.grace[:, edges] = np.maximum(loading.grace[:, edges], found.margins["stress"][:, FAULTED, 1:])

    built = now = empty_margins(grid, closed)  # with nothing tolerated, the present tree is the only guide
    if len(situation.cases.allowances):
        built = empty_margins(grid, grid.graph.built)
        grant(built, loading._replace(power=loading.power - _SIGN[:, None, None] * situation.probe.added[periods]))
    grant(now, loading)  # it keeps its limits, so what stress it shows is tolerated, or is the linear model's error
    measure(grid, loading, now)  # the pressures depend on the grace
    return now, built


def _output_by_node(situation: Situation, period: int, capacity_mw: Floats) -> Floats:
    system = situation.system
    pv = system.study.horizon.pv[situation.periods[period]]
    output_mw = pv * capacity_mw.clip(0, FAR_MW) * (capacity_mw > _NO_MW)
    return np.bincount(system.site_nodes, output_mw, system.grid.graph.node_count).astype(float)


def _sunniest_and_heaviest(situation: Situation, slot: int) -> Ints:
    periods = np.flatnonzero(situation.probe.layouts.slot == slot)
    net_mw = (situation.cases.demand[periods] + situation.probe.added[periods, NORMAL]).real.sum(axis=1)
    return periods[[net_mw.argmin(), net_mw.argmax()]]


def _loading(situation: Situation, periods: Ints) -> Loading:
    system, cases = situation.system, situation.cases
    if (edges := _edges_of.get(system)) is None:
        edges = _edges_of[system] = _describe_edges(system)
    nodes = system.grid.graph.node_count
    power, ceiling = np.zeros((2, 2, nodes), np.complex128), np.zeros((2, 2, nodes))
    rating = np.zeros((2, 2, len(edges.branch)))
    for side, period in enumerate(periods.tolist()):
        case = period * system.cases_per_period
        power[side] = _SIGN[side] * (cases.demand[period] + situation.probe.added[period] + _losses(situation, case))
        tolerated = cases.allowances[cases.first_allowance[case] : cases.first_allowance[case + 1]]
        limits = cases.ceiling
        if len(tolerated):
            limits, at = limits.copy(), tolerated["limit"]
            limits[:, at] = np.maximum(limits[:, at], limits[NORMAL, at] + tolerated["excess"])
        ceiling[side] = -_SIGN[side] * (limits[:, side * nodes : (side + 1) * nodes] / PER_VOLT_PU) ** 2
        # The losses that a fault adds lower the voltage further than the linear model has it.
        ceiling[side, FAULTED] -= _SIGN[side] * _LOSS_DROP * (np.abs(ceiling[side, FAULTED]) - 1).clip(-0.3, 0.3) ** 2
        rating[side] = edges.rating_mva * limits[:, 2 * nodes :].reshape(2, 2, -1).max(axis=1)[:, edges.branch]
    return Loading(power, ceiling, rating, np.zeros((2, len(edges.branch))), edges.can_fault, edges.is_trunk)


def _losses(situation: Situation, case: int) -> Complexes:
    """What the shunts and the series impedances draw in a normal state, by node. It makes the linear flows right."""
    losses = np.zeros(situation.system.grid.graph.node_count, np.complex128)
    if judge(situation.cases, situation.probe, case, NO_TIE, NEAR) < NO_SOLUTION and not situation.cases.unsolved[case]:
        steps = situation.probe.tree.steps[1:]
        losses[steps["node"]] = steps["shunt"] * steps["squared_voltage"]
        above = situation.probe.tree.steps["node"][steps["parent"]]
        np.add.at(losses, above, steps["impedance"] * steps["squared_current"])
    return losses


def _describe_edges(system: System) -> _Edges:
    grid, count = system.grid, len(system.grid.graph.built)
    whole = grid.terminals[: grid.ports["last_terminal"][count - 1]]
    per_rating, branch = np.full(count, 1 / FAR_MW), np.zeros(count, np.int64)
    np.maximum.at(per_rating, whole["edge"], np.abs(whole["share"]) * whole["per_rating"])
    branch[whole["edge"]] = whole["branch"]
    can_fault = np.zeros(count, bool)
    lost = grid.faults["edges"][grid.faults["port"] == OPEN]
    can_fault[lost[lost != NO_EDGE]] = True
    branches = system.study.network.branches
    is_line = np.array([bool(own) and "trafo" not in branches[own[0]].kind for own in system.wiring.edge_branches])
    return _Edges(1 / per_rating, branch, can_fault, ~(is_line & on_loops(grid.graph)))


def _bound(situation: Situation, state: BindingState) -> tuple[int, int, int, int, int, int, float, float]:
    grid, edges = situation.system.grid, _edges_of[situation.system]
    nodes, branches = grid.graph.node_count, len(situation.system.study.network.branches)
    prices = np.nan_to_num(state.prices["power"].real, posinf=0, neginf=0)
    steepest = prices[np.abs(prices).argmax()]
    if state.limit < 2 * nodes:
        (side, node), edge, per_unit = divmod(state.limit, nodes), -1, PER_VOLT_PU / 2
    else:
        edge = grid.terminals["edge"][np.argmax(grid.terminals["branch"] == (state.limit - 2 * nodes) % branches)]
        side, node, per_unit = IMPORT if steepest > 0 else EXPORT, -1, 1 / edges.rating_mva[edge]
    fault, tie = (
        (-1, -1) if state.tie == NO_TIE else (grid.faults["edges"][state.fault, 0], grid.ties["edge"][state.tie])
    )
    faulted = int(state.fault != NO_FAULT)
    return side, faulted, node, edge, fault, tie, state.dual * per_unit, state.dual * abs(steepest)
