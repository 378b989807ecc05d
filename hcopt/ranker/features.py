"""A situation as the learned ranker's inputs. Every power is a part of the network's own scale."""

from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from hcopt.numerics.arrays import Floats, Ints
from hcopt.ranker.estimates import MoveEstimates, estimate_moves
from hcopt.ranker.heuristic import promise
from hcopt.ranker.margins import EXPORT, FAULTED, IMPORT, NORMAL
from hcopt.ranker.situation import Situation

FEATURE_SET = 1
"""Goes up whenever a feature changes its meaning or place: a model for another set is refused."""

NODE_FEATURES: int = 24
MOVE_FEATURES: int = 109
MOVE_NODES: int = 4

_KNEE = 0.01  # of the scale: smaller powers count linearly, larger ones by their logarithm
_MOST = 5.0  # times the scale


class Inputs(NamedTuple):
    """A tree in depth-first order, and some of its exchanges. The arrays are NumPy's or torch's."""

    nodes: np.ndarray  # (positions, NODE_FEATURES)
    links: np.ndarray  # (positions, 3): the parent, the head of the feeder, and the position after the subtree
    moves: np.ndarray  # (moves, MOVE_FEATURES)
    move_nodes: np.ndarray  # (moves, MOVE_NODES): the opened edge's ends and the closed one's, the moving side first


def describe(situation: Situation, slot: int, moves: Ints) -> Inputs:
    estimates = estimate_moves(situation, slot, moves)
    vertices, price = estimates.standing.now.layout.vertices, _nodal_prices(situation, slot)
    move_nodes = _move_nodes(situation, estimates, moves)
    return Inputs(
        nodes=_node_features(estimates, price[vertices["node"]]).astype(np.float32),
        links=np.column_stack([vertices["parent"], vertices["feeder"], vertices["leave"].astype(np.int64)]),
        moves=_move_features(situation, estimates, moves, move_nodes, price[vertices["node"]]).astype(np.float32),
        move_nodes=move_nodes,
    )


def _squashed(parts: Floats) -> Floats:
    return np.arcsinh(parts.clip(-_MOST, _MOST) / _KNEE) / 4


def _nodal_prices(situation: Situation, slot: int) -> Floats:
    """The capacity that one more MW at each node would cost, by limits in the normal state and after a fault."""
    price = np.zeros((situation.system.grid.graph.node_count, 2))
    for state in situation.binding:
        if situation.space.layouts.slot[state.period] == slot:
            price[state.steps["node"], int(state.fault >= 0)] -= state.dual * state.adjoints["power"].real
    return np.nan_to_num(price).clip(-2, 2)  # a state on the edge of collapse has no prices


def _move_nodes(situation: Situation, estimates: MoveEstimates, moves: Ints) -> Ints:
    vertices, position = estimates.standing.now.layout.vertices, estimates.standing.now.layout.position
    top, (one, other) = position[moves[:, 2]], position[situation.system.grid.graph.ends[moves[:, 0]]].T
    is_moved = (top <= one) & (one < vertices["leave"][top])
    return np.column_stack(
        [top, vertices["parent"][top], np.where(is_moved, one, other), np.where(is_moved, other, one)]
    )


def _node_features(estimates: MoveEstimates, price: Floats) -> Floats:
    standing, loading, scale_mw = estimates.standing, estimates.loading, estimates.scale_mw
    vertices, margins = standing.now.layout.vertices, standing.now.margins
    node, edge, flow = vertices["node"], vertices["edge"], margins["flow"][:, NORMAL]
    powers = [
        *flow.real,
        flow[EXPORT].imag,
        *margins["stress"].reshape(4, -1),
        *margins["pressure"].reshape(4, -1),
        loading.tolerated[IMPORT, edge],
        standing.placed_mw[node],
        standing.unused_mw[node],
    ]
    plain = [
        (margins["over"][:, NORMAL] * 5).clip(-2, 2).T,
        np.log1p(vertices["path"].real.clip(0) * scale_mw * 15),
        (scale_mw / loading.rating[EXPORT, NORMAL, edge]).clip(0, 4),
        np.log1p(vertices["tie_ends"]),
        price,
        loading.can_fault[edge],
        loading.is_trunk[edge],
        vertices["chain"] == np.arange(len(vertices)),
    ]
    return np.column_stack([_squashed(np.array(powers).T / scale_mw), *plain])


def _move_features(
    situation: Situation, estimates: MoveEstimates, moves: Ints, move_nodes: Ints, price: Floats
) -> Floats:
    effects, now, scale_mw = estimates.effects, estimates.standing.now, estimates.scale_mw
    vertices, (top, _, inner, outer), count = now.layout.vertices, move_nodes.T, len(moves)
    flat = structured_to_unstructured(effects) / scale_mw
    before, after = (effects[name].clip(-_MOST * scale_mw) for name in ("before", "after"))
    flow = now.margins["flow"][:, NORMAL, top].real
    slope = vertices["path"].real * scale_mw
    detour = slope[outer] + now.layout.slope[moves[:, 0]].real * scale_mw - slope[inner]
    powers = [
        flat[:, :-2],
        (after - before).reshape(count, -1)[:, np.arange(16) % 4 < 3] / scale_mw,
        after.max(axis=3).reshape(count, -1) / scale_mw,
        (effects["relief"] - effects["burden"]) / scale_mw,
        (effects["opening"] - effects["strain"]) / scale_mw,
        flow.T / scale_mw,
        (price[inner] - price[outer]) * flow[EXPORT, :, None] / scale_mw,
        (now.margins["pressure"][:, :, outer] + flow[:, None]).reshape(4, -1).T / scale_mw,
        detour * 2.5,
        (detour + 2 * (slope[inner] - slope[top])) * 2.5,
    ]
    by_duals, formula = effects["relief"] - effects["burden"], promise(estimates)
    hopes = np.column_stack([by_duals, effects["opening"], effects["fault_relief"]])
    steps_from_tie = np.arange(count) - np.searchsorted(moves[:, 0], moves[:, 0])
    room = estimates.standing.unused_mw.sum()
    whole = [
        np.log1p(len(estimates.standing.bounds)) / 2,
        (estimates.standing.bounds["node"] >= 0).sum() / max(len(estimates.standing.bounds), 1),
        (estimates.standing.bounds["fault"] >= 0).sum() / max(len(estimates.standing.bounds), 1),
        min(room / scale_mw, _MOST) / _MOST,
        estimates.standing.bounds["worth_per_mw"].max(initial=0) > 100,  # only a broken limit is worth so much
        np.ptp(situation.space.layouts.slot) > 0,
        situation.system.study.power_factor < 1,
        situation.system.study.faults.pv_share,
        len(situation.cases.allowances) > 0,
    ]
    plain = [
        formula.clip(-8, 4) / 2,
        (formula - formula.max()).clip(-6) / 2,
        effects["fault_opened"],
        effects["tie_lost"],
        (hopes / np.maximum(hopes.max(axis=0), _KNEE * scale_mw / 10)).clip(-1),
        np.log1p(steps_from_tie) / 2,
        np.log1p(vertices["tie_ends"][top] - 1),
        (vertices["leave"][top] - top) / (vertices["leave"] - np.arange(len(vertices)))[vertices["feeder"][top]],
        vertices["feeder"][top] == vertices["feeder"][outer],
        vertices["feeder"][top] == top,
        situation.system.grid.graph.built[moves[:, :2]],
        (scale_mw / estimates.loading.rating[EXPORT, FAULTED, moves[:, 0]]).clip(0, 4),
        np.broadcast_to(np.array(whole, float), (count, len(whole))),
    ]
    return np.column_stack([_squashed(np.column_stack(powers)), *plain])
