"""A study as a small linear model: the nodes on loops or on the way to a site, with each other spur as a load.

It has two sides: export in the sunniest period, and import in the heaviest. Loads are constant currents. Currents and
voltages are signed so that on either side more is worse.
"""

import math
from typing import NamedTuple

import numpy as np

from hcopt.flow.grid import OPEN, Grid
from hcopt.flow.model import solve_as_built
from hcopt.flow.regulation import NO_TAP
from hcopt.kernels.bundles import bundle
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints
from hcopt.states import CompiledStudy
from hcopt.states.cases import Cases
from hcopt.states.existing import GROWTH
from hcopt.states.layout import make_layouts
from hcopt.states.limits import FORWARD_LOADING, HIGH_VOLTAGE, LOW_VOLTAGE, PER_VOLT_PU, REVERSE_LOADING
from hcopt.study import Study
from hcopt.trees import Graph, make_graph, on_loops, root_tree
from hcopt.trees.graph import Rooted

EXPORT, IMPORT = range(2)
NORMAL, FAULTED = range(2)
IGNORED = -1
"""In place of a row of limits: the fault is not looked at."""

_SIGN = np.array([1.0, -1.0])  # by side
_UNRATED_PU = 1e6
_MOST_LIMITS = 3_000_000  # in each table
_VOLTAGE_ERROR, _LOADING_ERROR = 0.025, 0.035  # as parts of a drop and of a current
_MOST_SITES, _SITES_A_FEEDER = 150, 4  # whichever makes more
_SAG = 0.8  # the loads along a feeder see about this part of the drop at its end, and draw that much more current


@bundle
class Reduced(NamedTuple):
    """The tables of limits start with the rows `2 * side + state`. A fault that tolerates more has a row of its own."""

    graph: Graph
    full_edge: Ints  # (edges,): in the study's graph
    impedance: Complexes  # (edges,)
    boost: Floats  # (sides, edges): what its second end has more than its first, with no current
    can_cut: Bools  # (edges, 2): a fault can cut off the part that hangs from it, if that is at this end
    key: Ints  # (edges,): random bits, by which sets of ties are told apart
    is_trunk: Bools  # (nodes,): above all feeders
    buses: Floats  # (nodes,): that it stands for
    current: Complexes  # (sides, nodes): with no new PV
    shed: Complexes  # (nodes,): on the export side, the current of its most loaded spur that a fault can darken
    site: Ints  # (nodes,): or -1
    site_node: Ints  # (sites,)
    study_site: Ints  # (sites,): the first of the study's sites that it stands for
    caps_mw: Floats  # (sites,)
    site_current: Complexes  # (states,): for each MW, at `ceiling_pu[NORMAL]`
    ceiling_pu: Floats  # (states,)
    nominal_pu: Floats  # (sides,): the feeders' voltage with no current
    voltage_limit: Floats  # (rows, nodes)
    per_rating: Floats  # (rows, edges)
    limit_row: Ints  # (sides, edges): after its fault
    growth: Floats  # (sides,): by which a violation that exists as built may grow
    most_changes: int


def reduce_study(system: CompiledStudy, cases: Cases, caps_mw: Floats, caution: float) -> Reduced:
    """For the `cases` of some critical periods, and finite caps. Nothing is tolerated yet.

    With a `caution` of 1 the import side's limits are tighter by what the model's error can be, as less PV would not
    mend that.
    """
    grid, tree = system.grid, root_tree(system.grid.graph, system.grid.graph.built)
    graph, looped = grid.graph, on_loops(system.grid.graph)
    is_trunk = _trunk(system, tree, looped)
    node_caps_mw = np.bincount(_merged_sites(system, tree, is_trunk), caps_mw, graph.node_count).astype(float)
    is_kept, host = _hosts(tree, (node_caps_mw > 0) | np.isin(np.arange(graph.node_count), graph.ends[looped]))
    nodes = np.flatnonzero(is_kept)
    edges = np.flatnonzero(is_kept[graph.ends].all(axis=1) & (graph.built | looped))

    periods = side_periods(cases, caps_mw)
    limits = system.limits.by_kind(system.limits.value)
    impedance, boost = _series(grid, tree)
    fed = np.append(0, tree.parent_edge[1:])
    way = np.where(graph.ends[fed, 1] == np.arange(len(fed)), 1, -1)
    no_load = np.array([_summed_along(tree, way * each[fed]) for each in boost])
    nominal_pu = np.abs(np.median(no_load[:, np.append(graph.ends[looped], 1)], axis=1))
    ceiling_pu = np.median(limits[HIGH_VOLTAGE][:, 1:], axis=1) / PER_VOLT_PU
    load_pu = np.array([[(nominal_pu[EXPORT] + 2 * ceiling_pu[NORMAL]) / 3], [nominal_pu[IMPORT]]])
    current = -_SIGN[:, None] * (cases.demand[periods] / load_pu + _shunts(grid) * load_pu).conj()
    flow = np.array([_summed_below(tree, each) for each in current])
    rise = np.array([_summed_along(tree, impedance[fed] * each) for each in flow])
    voltage = no_load + rise.real
    limit = np.concatenate([limits[HIGH_VOLTAGE], limits[LOW_VOLTAGE]]) / PER_VOLT_PU
    limit[2:] = _without_sag(limit[2:], nominal_pu[IMPORT], caution)
    bent = voltage - _SIGN[:, None] * rise.imag**2 / 2
    limit += _errors_as_built(grid, cases.demand[periods], bent, nominal_pu[IMPORT]).repeat(2, axis=0)
    limit[:, 0] = np.inf
    rows = 4 + min(2 * len(edges), _MOST_LIMITS // len(edges))
    voltage_limit, per_rating = np.zeros((rows, len(nodes))), np.zeros((rows, len(edges)))
    voltage_limit[:4] = np.inf
    np.minimum.at(voltage_limit[:4].T, host, (limit - (voltage - voltage[:, nodes[host]]).repeat(2, axis=0)).T)
    per_rating[:4] = np.tile(_per_rating(grid, limits)[:, edges], (2, 1))
    per_rating[2:4] *= 1 + caution * _LOADING_ERROR

    can_cut, limit_row = _cuts(system, cases, periods)
    spurs = np.flatnonzero(~is_kept & can_cut[fed].any(axis=1) & (flow[EXPORT].real < 0))
    spurs, shed = spurs[np.argsort(-flow[EXPORT, spurs].real)], np.zeros(len(nodes), complex)
    shed[host[spurs]] = flow[EXPORT, spurs]
    hosted = np.zeros((2, len(nodes)), complex)
    np.add.at(hosted.T, host, current.T)
    site_node, site = np.flatnonzero(node_caps_mw[nodes] > 0), np.full(len(nodes), -1)
    site[site_node] = np.arange(len(site_node))
    study, switchable = system.study, graph.switchable & looped
    sun = cases.pv[periods[EXPORT]] * np.array([1.0, study.faults.pv_share])
    return Reduced(
        graph=make_graph(
            len(nodes), host[graph.ends[edges]], graph.built[edges], switchable[edges], graph.branch_count[edges]
        ),
        full_edge=edges,
        impedance=impedance[edges],
        boost=np.ascontiguousarray(boost[:, edges]),
        can_cut=can_cut[edges],
        key=np.random.default_rng(0).integers(1, 2**62, len(edges)),
        is_trunk=is_trunk[nodes],
        buses=np.bincount(host).astype(float),
        current=hosted,
        shed=shed,
        site=site,
        site_node=site_node,
        study_site=(system.site_nodes == nodes[site_node, None]).argmax(axis=1),
        caps_mw=node_caps_mw[nodes[site_node]],
        site_current=sun / ceiling_pu[NORMAL] * (1 + 1j * _absorbed(study, float(ceiling_pu.mean()))),
        ceiling_pu=ceiling_pu,
        nominal_pu=nominal_pu,
        voltage_limit=voltage_limit,
        per_rating=per_rating,
        limit_row=np.ascontiguousarray(limit_row[:, edges]),
        growth=GROWTH * np.array([1.0, 0.9 - 0.7 * caution]),
        most_changes=int(graph.branch_count.sum()) if (most := study.switching.max_changes) is None else most,
    )


def side_periods(cases: Cases, caps_mw: Floats) -> Ints:
    """Each side's position among the cases' periods."""
    net_mw = cases.demand.real.sum(axis=1)
    return np.array([(cases.pv * caps_mw.sum() - net_mw).argmax(), net_mw.argmax()])


def _hosts(tree: Rooted, is_needed: Bools) -> tuple[Bools, Ints]:
    """The nodes on the way to those that are needed, and for every node the nearest of them, by its number there."""
    is_kept = _summed_below(tree, is_needed.astype(int)) > 0
    is_kept[0] = True
    host = np.cumsum(is_kept) - 1
    for node in tree.order[~is_kept[tree.order]].tolist():
        host[node] = host[tree.parent[node]]
    return is_kept, host


def _errors_as_built(grid: Grid, demand: Complexes, voltage: Floats, nominal_pu: float) -> Floats:
    """By side and node, the model's voltage less the AC power flow's. Zero where taps hold the voltage."""
    errors = np.zeros_like(voltage)
    for side in () if len(grid.regulation.taps) else (EXPORT, IMPORT):
        if (solved := solve_as_built(grid, demand[side])) is not None:
            exact = _SIGN[side] * np.sqrt(solved.steps["squared_voltage"][solved.position])
            errors[side] = voltage[side] - (exact if side == EXPORT else _without_sag(exact, nominal_pu, 0.0))
    return errors


def _merged_sites(system: CompiledStudy, tree: Rooted, is_trunk: Bools) -> Ints:
    """Each site's node. Of very many sites, each run of neighbours on a feeder stands at the first of them."""
    nodes, graph = system.site_nodes, system.grid.graph
    feeder = _summed_along(tree, np.arange(graph.node_count) * (~is_trunk & is_trunk[tree.parent]))[nodes]
    most = max(_MOST_SITES, _SITES_A_FEEDER * len(np.unique(feeder)))
    if len(nodes) <= most:
        return nodes
    enter, merged = make_layouts(system.grid, graph.built[None], np.zeros(1, np.int64)).enter[0], nodes.copy()
    for head in np.unique(feeder[feeder > 0]):
        own = np.flatnonzero(feeder == head)
        runs = min(max(round(most * len(own) / len(nodes)), 3), len(own))
        for run in np.array_split(own[np.argsort(enter[nodes[own]], kind="stable")], runs):
            merged[run] = nodes[run[0]]
    return merged


def _without_sag(voltage: Floats, nominal_pu: float, caution: float) -> Floats:
    """A voltage of the import side, as constant currents would make it."""
    drop = (voltage + nominal_pu).clip(0, 0.5)
    return voltage - (_SAG * drop / nominal_pu + caution * _VOLTAGE_ERROR) * drop


def _absorbed(study: Study, vm_pu: float) -> float:
    """The Mvar that a plant draws for each MW, where its voltage binds."""
    if study.volt_var is not None:
        return -float(np.interp(vm_pu, study.volt_var.vm_pu, study.volt_var.mvar_per_mw))
    return math.tan(math.acos(study.power_factor))


def _summed_below(tree: Rooted, values: np.ndarray) -> np.ndarray:
    summed, parent = values.tolist(), tree.parent.tolist()
    for node in tree.order[:0:-1].tolist():
        summed[parent[node]] += summed[node]
    return np.array(summed)


def _summed_along(tree: Rooted, values: np.ndarray) -> np.ndarray:
    """From the root, whose own value does not count."""
    summed, parent = [0.0, *values[1:].tolist()], tree.parent.tolist()
    for node in tree.order[1:].tolist():
        summed[node] += summed[parent[node]]
    return np.array(summed)


def _series(grid: Grid, tree: Rooted) -> tuple[Complexes, Floats]:
    """Each edge's impedance and boost. A tap changer holds its voltage at the side's edge of the band."""
    graph, regulation = grid.graph, grid.regulation
    ports = grid.ports[: len(graph.ends)]
    impedance = ports["impedance"][:, 1].copy()
    boost = np.tile(np.sqrt(ports["squared_ratio"][:, 1]) - (graph.ends[:, 0] != 0), (2, 1))
    voltage = np.zeros((graph.node_count, 2))
    for node in tree.order[1:].tolist() if len(regulation.taps) else ():
        edge, above = tree.parent_edge[node], voltage[tree.parent[node]]
        way = 1 if graph.ends[edge, 1] == node else -1
        if (tap := regulation.tap_of_port[edge]) != NO_TAP:
            impedance[edge], boost[:, edge] = 0, way * (np.sqrt(regulation.taps["held"][tap]) - above)
        voltage[node] = above + way * boost[:, edge]
    return impedance, _SIGN[:, None] * boost


def _shunts(grid: Grid) -> Complexes:
    """By node, as built."""
    graph, shunt, stubs = grid.graph, grid.shunt.copy(), grid.terminals[grid.stub[grid.stub >= 0]]
    np.add.at(shunt, graph.ends[graph.built], grid.ports["shunt"][: len(graph.ends)][graph.built])
    np.add.at(shunt, stubs["node"], stubs["shunt"])
    return shunt


def _per_rating(grid: Grid, limits: list[Floats]) -> Floats:
    """By state and edge. What a fault leaves of parallel branches must carry the normal state's current."""
    terminals, count = grid.terminals, len(grid.graph.ends)
    allowed = np.maximum(limits[FORWARD_LOADING], limits[REVERSE_LOADING])[:, terminals["branch"]]
    loading = np.abs(terminals["share"]) * terminals["per_rating"] / allowed
    per_rating, whole = np.full((2, count), 1 / _UNRATED_PU), slice(grid.ports["last_terminal"][count - 1])
    np.maximum.at(per_rating.T, terminals["edge"][whole], loading[:, whole].T)
    for _, edge, port, *_ in grid.actions[grid.actions["port"] > OPEN].tolist():
        left = loading[FAULTED, grid.ports["first_terminal"][port] : grid.ports["last_terminal"][port]]
        per_rating[NORMAL, edge] = left.max(initial=per_rating[NORMAL, edge])
    return per_rating


def _cuts(system: CompiledStudy, cases: Cases, periods: Ints) -> tuple[Bools, Ints]:
    """`can_cut` and `limit_row`. Each part that a switch section cuts off is taken to be restored by itself."""
    graph, actions = system.grid.graph, system.grid.actions
    cutting = actions[(actions["port"] <= OPEN) & (graph.branch_count[actions["edge"]] > 0)]
    can_cut = np.zeros(graph.ends.shape, bool)
    for fault, edge, *_ in cutting.tolist():
        dark = system.outages[fault].nodes
        can_cut[edge] |= [node not in dark for node in graph.ends[edge].tolist()] if dark else True
    limit_row = np.tile([[2 * EXPORT + FAULTED], [2 * IMPORT + FAULTED]], len(graph.ends))
    side, unsolved = np.nonzero(cases.unsolved.reshape(len(cases.pv), -1)[periods][:, 1 + cutting["fault"]])
    limit_row[side, cutting["edge"][unsolved]] = IGNORED
    return can_cut, limit_row


def _trunk(system: CompiledStudy, tree: Rooted, looped: Bools) -> Bools:
    """The nodes that hang from a source by nothing that switches on a loop, and by no line on one."""
    branches, graph = system.study.network.branches, system.grid.graph
    is_line = np.array([bool(own) and branches[own[0]].kind == "line" for own in system.wiring.edge_branches])
    return _summed_along(tree, (looped & (is_line | graph.switchable))[tree.parent_edge].astype(float)) == 0
