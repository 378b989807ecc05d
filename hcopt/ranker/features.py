"""A situation as the learned ranker's inputs. Every power is a part of the network's own scale."""

from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from hcopt.numerics.arrays import Floats, Ints
from hcopt.ranker.heuristic import promise
from hcopt.ranker.margins import EXPORT, FAULTED, IMPORT, NORMAL
from hcopt.ranker.outlook import Outlook, look_out
from hcopt.ranker.situation import Situation

FEATURE_SET = 1
"""Goes up whenever a feature changes its meaning or place: a model for another set is refused."""

NODE_FEATURES, MOVE_FEATURES, MOVE_NODES = 24, 109, 4

_KNEE = 0.01  # of the scale: smaller powers count linearly, larger ones by their logarithm
_MOST = 5.0  # times the scale


class Inputs(NamedTuple):
    """A tree in depth-first order, and some of its exchanges. The arrays are NumPy's or torch's."""

    nodes: np.ndarray  # (positions, NODE_FEATURES)
    links: np.ndarray  # (positions, 3): the parent, the head of the feeder, and the position after the subtree
    moves: np.ndarray  # (moves, MOVE_FEATURES)
    move_nodes: np.ndarray  # (moves, MOVE_NODES): the opened edge's ends and the closed one's, the moving side first


def describe(situation: Situation, slot: int, moves: Ints) -> Inputs:
    outlook = look_out(situation, slot, moves)
    places, price = outlook.standing.now.layout.places, _nodal_prices(situation, slot)
    move_nodes = _move_nodes(situation, outlook, moves)
    return Inputs(
        nodes=_node_features(outlook, price[places["node"]]).astype(np.float32),
        links=np.column_stack([places["parent"], places["feeder"], places["leave"].astype(np.int64)]),
        moves=_move_features(situation, outlook, moves, move_nodes, price[places["node"]]).astype(np.float32),
        move_nodes=move_nodes,
    )


def _squashed(parts: Floats) -> Floats:
    return np.arcsinh(parts.clip(-_MOST, _MOST) / _KNEE) / 4


def _nodal_prices(situation: Situation, slot: int) -> Floats:
    """The capacity that one more MW at each node would cost, by limits in the normal state and after a fault."""
    price = np.zeros((situation.system.grid.graph.node_count, 2))
    for state in situation.binding:
        if situation.probe.layouts.slot[state.period] == slot:
            price[state.steps["node"], int(state.fault >= 0)] -= state.dual * state.prices["power"].real
    return np.nan_to_num(price).clip(-2, 2)  # a state on the edge of collapse has no prices


def _move_nodes(situation: Situation, outlook: Outlook, moves: Ints) -> Ints:
    places, position = outlook.standing.now.layout.places, outlook.standing.now.layout.position
    top, (one, other) = position[moves[:, 2]], position[situation.system.grid.graph.ends[moves[:, 0]]].T
    is_moved = (top <= one) & (one < places["leave"][top])
    return np.column_stack([top, places["parent"][top], np.where(is_moved, one, other), np.where(is_moved, other, one)])


def _node_features(outlook: Outlook, price: Floats) -> Floats:
    standing, loading, scale_mw = outlook.standing, outlook.loading, outlook.scale_mw
    places, margins = standing.now.layout.places, standing.now.margins
    node, edge, flow = places["node"], places["edge"], margins["flow"][:, NORMAL]
    powers = [
        *flow.real,
        flow[EXPORT].imag,
        *margins["stress"].reshape(4, -1),
        *margins["pressure"].reshape(4, -1),
        loading.grace[IMPORT, edge],
        standing.placed_mw[node],
        standing.unused_mw[node],
    ]
    plain = [
        (margins["over"][:, NORMAL] * 5).clip(-2, 2).T,
        np.log1p(places["path"].real.clip(0) * scale_mw * 15),
        (scale_mw / loading.rating[EXPORT, NORMAL, edge]).clip(0, 4),
        np.log1p(places["tie_ends"]),
        price,
        loading.can_fault[edge],
        loading.is_trunk[edge],
        places["chain"] == np.arange(len(places)),
    ]
    return np.column_stack([_squashed(np.array(powers).T / scale_mw), *plain])


def _move_features(situation: Situation, outlook: Outlook, moves: Ints, move_nodes: Ints, price: Floats) -> Floats:
    effects, now, scale_mw, grid = outlook.effects, outlook.standing.now, outlook.scale_mw, situation.system.grid
    places, (top, _, inner, outer), count = now.layout.places, move_nodes.T, len(moves)
    flat = structured_to_unstructured(effects) / scale_mw
    before, after = (effects[name].clip(-_MOST * scale_mw) for name in ("before", "after"))
    flow = now.margins["flow"][:, NORMAL, top].real
    slope = places["path"].real * scale_mw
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
    by_duals, formula = effects["relief"] - effects["burden"], promise(outlook)
    hopes = np.column_stack([by_duals, effects["opening"], effects["fault_relief"]])
    steps_from_tie = np.arange(count) - np.searchsorted(moves[:, 0], moves[:, 0])
    room = outlook.standing.unused_mw.sum()
    whole = [
        np.log1p(len(outlook.standing.bounds)) / 2,
        (outlook.standing.bounds["node"] >= 0).sum() / max(len(outlook.standing.bounds), 1),
        (outlook.standing.bounds["fault"] >= 0).sum() / max(len(outlook.standing.bounds), 1),
        min(room / scale_mw, _MOST) / _MOST,
        outlook.standing.bounds["worth_per_mw"].max(initial=0) > 100,  # only a broken limit is worth so much
        np.ptp(situation.probe.layouts.slot) > 0,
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
        np.log1p(places["tie_ends"][top] - 1),
        (places["leave"][top] - top) / (places["leave"] - np.arange(len(places)))[places["feeder"][top]],
        places["feeder"][top] == places["feeder"][outer],
        places["feeder"][top] == top,
        grid.graph.built[moves[:, :2]],
        (scale_mw / outlook.loading.rating[EXPORT, FAULTED, moves[:, 0]]).clip(0, 4),
        np.broadcast_to(np.array(whole, float), (count, len(whole))),
    ]
    return np.column_stack([_squashed(np.column_stack(powers)), *plain])
