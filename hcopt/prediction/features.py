"""A study as the graph network's inputs: a row of figures for each edge of its linear model, and how edges are related.

All is read from the network as built. Every power is a part of a feeder's usual capacity.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from hcopt.numerics.arrays import Floats, Ints
from hcopt.prediction.annealing import Walker, try_exchanges
from hcopt.prediction.decoder import plain_scores
from hcopt.prediction.linear_flow import HEAVY, NONE, lay_out, spread
from hcopt.prediction.linear_model import LinearModel
from hcopt.prediction.reduced import EXPORT, FAULTED, IGNORED, IMPORT, NORMAL

FEATURE_SET = 1
"""Goes up whenever a feature changes its meaning or place: a model for another set is refused."""

FEATURES, RELATIONS = 54, 6

_WORST_LOSS = 0.6  # an exchange that loses more is not estimated to the end
_MOST_NODE_EXCHANGES = 2_000_000  # beyond, only those nearest to their ties are estimated


class SwitchInputs(NamedTuple):
    """The rows are the root, the closed edges in depth-first order, and the ties."""

    rows: np.ndarray  # (rows, FEATURES)
    relations: tuple[tuple[sparse.csr_array, ...], ...]  # each is a product of matrices that takes means over rows
    row_of_edge: Ints
    plain: np.ndarray  # (edges,): the scores that the network corrects


def describe(model: LinearModel) -> SwitchInputs:
    reduced, plain = model.reduced, plain_scores(model)
    walk = model.walk_from(model.as_built.point, plain)
    flows, graph = walk.local.flows, reduced.graph
    exchanged = _by_exchanges(model, walk)
    lay_out(reduced, graph.built, flows)
    for loading in (NORMAL, HEAVY):
        spread(reduced, flows, loading, walk.now.capacity_mw)
    places = flows.places[:-1]
    edge = np.concatenate([[0], places["edge"][1:], flows.ties])
    row_of_edge, tie_ends = np.argsort(edge[1:]) + 1, flows.position[graph.ends[flows.ties]]
    size = places["leave"] - np.arange(len(places))
    starts = np.append(0, size.cumsum())
    members = np.arange(starts[-1]) - (starts[:-1] - np.arange(len(places))).repeat(size)
    below = sparse.csr_array((np.ones(len(members)), members, starts))
    above = below.T.tocsr()
    loops = above[tie_ends[:, 0]] - above[tie_ends[:, 1]]  # (ties, positions), signed
    by_node = _by_node(model, walk, below)
    own = np.concatenate([by_node, by_node[tie_ends].mean(axis=1)])
    by_edge = np.column_stack([exchanged, _by_edge(model)])[edge]
    rows = np.column_stack([own, _carried(model, walk, below, loops, edge), by_edge])
    relations = _relations(places, tie_ends, below, loops)
    return SwitchInputs(
        np.nan_to_num(rows).clip(-4, 4).astype(np.float32), relations, row_of_edge, plain.astype(np.float32)
    )


def _squashed(parts: Floats, knee: float = 0.05) -> Floats:
    return np.arcsinh(parts / knee) / 3


def _by_exchanges(model: LinearModel, walk: Walker) -> Floats:
    """By edge: what the single exchanges that it is part of would gain, and whether they break a limit."""
    moves, feeder_mw, edges = model.exchanges, model.feeder_mw, len(model.reduced.key)
    distance = np.arange(len(moves)) - np.searchsorted(moves[:, 0], moves[:, 0])
    tried = np.sort(np.argsort(distance, kind="stable")[: _MOST_NODE_EXCHANGES // model.reduced.graph.node_count])
    moves, distance, built_mw = moves[tried], distance[tried], walk.now.capacity_mw.sum()
    found = np.tile([built_mw - _WORST_LOSS * feeder_mw, 0.5], (len(moves), 1))
    try_exchanges(walk, moves, built_mw - _WORST_LOSS * feeder_mw, found)
    gain, violation = (found[:, 0] - built_mw) / feeder_mw, found[:, 1]
    net = np.maximum(gain - 3 * violation - 0.02 * (violation > 0), -_WORST_LOSS)
    chance = np.zeros(len(moves))
    for own in np.split(np.arange(len(moves)), np.flatnonzero(distance == 0)[1:]):
        chance[own] = softmax(np.append(net[own], 0.0) / 0.05)[:-1]

    def most(values: Floats, least: float) -> Floats:
        np.maximum.at(largest := np.full(edges, least), moves[:, :2], values[:, None])
        return largest

    def summed(values: Floats) -> Floats:
        return np.bincount(moves[:, :2].ravel(), values.repeat(2), edges).astype(float)

    count, best = summed(np.ones(len(moves))), most(net, -_WORST_LOSS)
    gains = [best, most(gain, -_WORST_LOSS), summed(net) / count.clip(1), best - best.max()]
    gains += [most(net - best[moves[:, 0]], -1.0), -most(-violation, -0.5), summed(violation) / count.clip(1)]
    plain = [
        np.log1p(count) / 2,
        np.log1p(-most(-1.0 * distance, -99.0)) / 2,
        summed(chance),
        np.sqrt(most(chance, 0.0)),
    ]
    return np.column_stack([_squashed(np.array(gains).T, 0.02), *plain, summed(1.0 * (violation == 0)) / count.clip(1)])


def _by_edge(model: LinearModel) -> Floats:
    reduced, point, feeder_mw = model.reduced, model.as_built.point, model.feeder_mw
    graph, binding = reduced.graph, point.binding[: point.counts[0]]
    ties, edges = (~graph.built).sum(), np.arange(len(graph.built))
    whole = [
        min(reduced.most_changes / (2 * ties), 1.0),
        np.log(ties) / 3,
        point.capacity_mw.sum() / reduced.caps_mw.sum(),
        (binding["node"] != NONE).sum() / max(len(binding), 1),
        (binding["tie"] != NONE).sum() / max(len(binding), 1),
    ]
    return np.column_stack(
        [
            graph.built,
            graph.switchable,
            reduced.can_cut.any(axis=1),
            _squashed(reduced.impedance.real * feeder_mw, 0.002),
            reduced.per_rating[FAULTED] * feeder_mw / 2,
            (reduced.limit_row > 2 * IMPORT + FAULTED).T,
            reduced.limit_row[IMPORT] == IGNORED,
            *(np.isin(edges, binding[role]) for role in ("fault", "tie", "edge")),
            np.broadcast_to(whole, (len(edges), len(whole))),
        ]
    )


def _by_node(model: LinearModel, walk: Walker, below: sparse.csr_array) -> Floats:
    """By position."""
    reduced, flows, point, feeder_mw = model.reduced, walk.local.flows, walk.now, model.feeder_mw
    places = flows.places[:-1]
    node, sited = places["node"], np.zeros((len(places), 3))
    usable_mw = np.minimum(reduced.caps_mw, 2 * feeder_mw)
    sited[flows.position[reduced.site_node]] = np.column_stack(
        [point.capacity_mw, usable_mw, usable_mw * 0 + feeder_mw]
    )
    summed = below @ sited
    powers = np.column_stack(
        [sited[:, :2], summed, summed[places["head"]] - summed, reduced.current[IMPORT, node].real]
    )
    room = reduced.voltage_limit[[2 * EXPORT, 2 * IMPORT]][:, node] - flows.voltage[[NORMAL, HEAVY]].real
    return np.column_stack(
        [
            _squashed(powers / feeder_mw, 0.1),
            20 * room.T,
            _squashed(places["path"].real * feeder_mw, 0.01),
            _squashed(places["path"].imag * feeder_mw, 0.01),
            reduced.is_trunk[node],
            places["head"] == np.arange(len(places)),
            places["chain"] == np.arange(len(places)),
            np.isin(node, point.binding["node"][: point.counts[0]]),
        ]
    )


def _carried(model: LinearModel, walk: Walker, below: sparse.csr_array, loops: sparse.csr_array, edge: Ints) -> Floats:
    """By row: the flows as built, and with every tie closed. An edge that carries little there is a good open point."""
    reduced, flows, nodes = model.reduced, walk.local.flows, below.shape[0]
    usable = np.zeros(nodes)
    usable[flows.position[reduced.site_node]] = np.minimum(reduced.caps_mw, model.feeder_mw)
    radial = np.column_stack([flows.flow[NORMAL].real, flows.flow[HEAVY].real, below @ usable])
    radial = np.concatenate([radial, np.zeros((len(flows.ties), 3))])
    resistance = np.abs(reduced.impedance[edge].real) + 1e-6 / model.feeder_mw
    circuits = sparse.hstack([loops, sparse.eye_array(len(flows.ties))], format="csr")
    weighed = circuits * resistance
    meshed = radial - circuits.T @ np.linalg.solve((weighed @ circuits.T).toarray(), weighed @ radial)
    loading = np.column_stack([radial[:, :2], np.abs(meshed[:, :2])]) * reduced.per_rating[NORMAL, edge, None]
    return np.column_stack([_squashed(np.column_stack([radial[:, :2], meshed]) / model.feeder_mw), loading])


def _relations(
    places: np.ndarray, tie_ends: Ints, below: sparse.csr_array, loops: sparse.csr_array
) -> tuple[tuple[sparse.csr_array, ...], ...]:
    """The edges above, those below, the subtree, a tie's loop or an edge's ties, the chain, and the feeder."""
    nodes, count = len(places), len(places) + len(tie_ends)

    def means(rows: Ints, columns: Ints) -> sparse.csr_array:
        weight = (1 / np.bincount(rows, minlength=1)[rows]).astype(np.float32)
        return sparse.csr_array((weight, (rows, columns)), shape=(count, count))

    own = np.arange(nodes)
    rows, at = np.append(own, np.arange(nodes, count).repeat(2)), np.append(own, tie_ends)
    upper, (tie, on_loop) = np.append(places["parent"], tie_ends), loops.nonzero()
    return (
        (means(rows, upper),),
        (means(upper, rows),),
        (means(*below.nonzero()),),
        (means(np.append(nodes + tie, on_loop), np.append(on_loop, nodes + tie)),),
        *((means(places[top], own), means(rows, places[top][at])) for top in ("chain", "head")),
    )
