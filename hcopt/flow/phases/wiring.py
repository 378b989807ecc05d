"""From a feeder to the tables of its power flow."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hcopt.flow.phases.matrix import Stamps, StampTerms, joined, make_stamps, order_and_pattern, targets
from hcopt.flow.phases.reach import ReachRules, make_rules
from hcopt.flow.phases.tables import PLANT_LEG, REGULATOR, TAP_CONDUCTOR, PhaseGrid
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints, csr_starts
from hcopt.study import VoltVar
from hcopt.study.conductors import feeding_rules
from hcopt.study.feeder import GROUND, Element, Feeder
from hcopt.study.voltage_laws import has_jumps

Connection = Sequence[tuple[int, int]]
_WATCH_OF_FLOATING = 1e-8  # constant power to a ground that is not there lets the common voltage drift, unfelt


@dataclass(frozen=True, eq=False)
class PhaseWiring:
    feeder: Feeder
    grid: PhaseGrid
    row: Ints  # by node, and last the ground's
    row_count: int  # of a voltage array
    stamps: Stamps  # each branch's, each of `hanging`, and last what is always in the matrix
    hanging: dict[tuple[int, int], int]  # by a branch and the terminal that alone is closed: its stamp
    feeding: ReachRules  # of rows
    joining: ReachRules  # of buses
    row_bus: Ints
    is_phase: Bools  # by row, up to the ground's, which is not
    leg_targets: np.ndarray  # (legs, 4): among the matrix's values
    is_floating: Bools  # by leg: the matrix is all but singular without it
    has_jumps: bool  # in the law of some load or plant
    watch: Floats  # by row: see `PhaseCircuit`


def wire_feeder(
    feeder: Feeder,
    reference_taps: Floats,
    connections: Sequence[Connection],
    volt_var: VoltVar | None,
    may_hang: Iterable[tuple[int, int]],
) -> PhaseWiring:
    """New plants can be at `connections`. `may_hang` are branches, each with a terminal that may be closed alone."""
    admittances_pu = _at_taps(feeder, reference_taps)
    hanging = {end: len(feeder.branches) + at for at, end in enumerate(dict.fromkeys(may_hang))}
    always = [_terms(each, each.admittance_pu) for each in (*feeder.sources, *feeder.shunts)]
    stamps: list[StampTerms] = [
        *map(_terms, feeder.branches, admittances_pu),
        *(_terms(feeder.branches[at], _hanging(feeder.branches[at], admittances_pu[at], end)) for at, end in hanging),
        joined(always),
    ]
    legs = feeder.injections.legs.copy()
    between = legs[(legs["node"] != GROUND) & (legs["other"] != GROUND)]
    ones, others, _ = joined([*stamps, (between["node"], between["other"], np.zeros(0, complex))])
    order, pattern = order_and_pattern(feeder.node_count, ones, others)
    row, node_of_row = np.append(order, feeder.node_count), np.argsort(order)
    is_grounded = np.array([bus.is_grounded or not bus.is_fed for bus in feeder.buses])
    is_neutral = np.append(~feeder.is_phase, False)
    is_floating = is_neutral[legs["node"]] | is_neutral[legs["other"]] | feeder.is_only_ground
    legs["node"], legs["other"] = ends = row[legs["node"]], row[legs["other"]]
    emf_pu = np.concatenate([source.emf_pu for source in feeder.sources])
    regulators, conductors, tap_admittance_pu = _regulators(feeder, reference_taps, admittances_pu, row, len(emf_pu))
    plant_legs = [(*row[[*pair]], 1 / len(own), rated_pu(pair)) for own in connections for pair in own]
    grid = PhaseGrid(
        pattern=pattern,
        source_rows=row[np.concatenate([source.nodes.ravel() for source in feeder.sources])],
        source_currents_pu=np.concatenate([source.admittance_pu @ source.emf_pu for source in feeder.sources]),
        emf_pu=emf_pu,
        legs=legs,
        laws=feeder.injections.laws,
        regulators=regulators,
        tap_conductors=conductors,
        tap_admittance_pu=tap_admittance_pu,
        first_plant_leg=csr_starts(list(map(len, connections))),
        plant_legs=np.array(plant_legs, PLANT_LEG),
        curve_vm_pu=np.array(volt_var.vm_pu if volt_var else (), float),
        curve_mvar_per_mw=np.array(volt_var.mvar_per_mw if volt_var else (), float),
    )
    return PhaseWiring(
        feeder=feeder,
        grid=grid,
        row=row,
        row_count=len(row) + len(emf_pu) + 2 * len(conductors),
        stamps=make_stamps(pattern, row, stamps),
        hanging=hanging,
        feeding=_feeding(feeder, row),
        joining=_joining(feeder),
        row_bus=feeder.node_bus[node_of_row],
        is_phase=np.append(feeder.is_phase[node_of_row], False),
        leg_targets=np.column_stack([targets(pattern, ends[a], ends[b]) for a, b in ((0, 0), (1, 1), (0, 1), (1, 0))]),
        is_floating=is_floating,
        has_jumps=has_jumps(feeder.injections.laws),
        watch=np.where(
            is_grounded[feeder.node_bus[node_of_row]] | ~feeder.is_only_ground.any(), 1.0, _WATCH_OF_FLOATING
        ),
    )


def rated_pu(pair: tuple[int, int]) -> float:
    """Of the voltage between two phases, or from one to ground."""
    return 1.0 if pair[1] == GROUND else 3**0.5


def turns(element: Element, terminal: int, ratio: float) -> Floats:
    """By conductor: `ratio` at one terminal, and else 1."""
    return np.where(np.arange(len(element.buses)) == terminal, ratio, 1.0).repeat(element.nodes.shape[1])


def _at_taps(feeder: Feeder, taps: Floats) -> list[Complexes]:
    admittances_pu = [branch.admittance_pu for branch in feeder.branches]
    for regulator, tap in zip(feeder.regulators, taps, strict=True):
        scale = turns(feeder.branches[regulator.branch], regulator.terminal, 1 / tap)
        admittances_pu[regulator.branch] = admittances_pu[regulator.branch] * scale * scale[:, None]
    return admittances_pu


def _terms(element: Element, admittance_pu: Complexes) -> StampTerms:
    nodes = element.nodes.ravel()
    is_wired = nodes != GROUND
    ones, others = np.nonzero((admittance_pu != 0) & is_wired & is_wired[:, None])
    return nodes[ones], nodes[others], admittance_pu[ones, others]


def _hanging(branch: Element, admittance_pu: Complexes, terminal: int) -> Complexes:
    """With every other terminal open."""
    kept = turns(branch, terminal, 0.0) == 0
    loose, reduced = ~kept, np.zeros_like(admittance_pu)
    inner = np.linalg.lstsq(admittance_pu[np.ix_(loose, loose)], admittance_pu[np.ix_(loose, kept)], rcond=None)[0]
    reduced[np.ix_(kept, kept)] = admittance_pu[np.ix_(kept, kept)] - admittance_pu[np.ix_(kept, loose)] @ inner
    return reduced


def _regulators(
    feeder: Feeder, taps: Floats, admittances_pu: list[Complexes], row: Ints, emf_count: int
) -> tuple[np.ndarray, np.ndarray, Complexes]:
    regulators = np.zeros(len(feeder.regulators), REGULATOR)
    conductors: list[tuple[int, int, int, bool, int]] = []
    terms: list[complex] = []
    for table, regulator, tap in zip(regulators, feeder.regulators, taps, strict=True):
        branch, first = feeder.branches[regulator.branch], len(conductors)
        is_tapped = turns(branch, regulator.terminal, 0.0) == 0
        for node, tapped, own in zip(branch.nodes.ravel(), is_tapped, admittances_pu[regulator.branch], strict=True):
            current_row = len(row) + emf_count + 2 * len(conductors)
            conductors.append((row[node], current_row, current_row + 1, tapped, len(terms)))
            terms += own.tolist()
        table["first"], table["last"], table["reference_tap"] = first, len(conductors), tap
        table["sensed"], table["local"] = row[[*regulator.sensed]], row[[*regulator.local]]
        table["sensed_current"] = conductors[first + regulator.conductor][1]
        for key in ("tap_min", "tap_max", "compensation_pu", "vm_pu", "band_pu", "local_max_pu"):
            table[key] = getattr(regulator, key)
    return regulators, np.array(conductors, TAP_CONDUCTOR), np.array(terms, complex)


def _feeding(feeder: Feeder, row: Ints) -> ReachRules:
    rows = row.tolist()
    sources = (rows[node] for source in feeder.sources for node in source.nodes[0].tolist() if node != GROUND)
    rules = (
        (branch, [rows[node] for node in set(needed)], [rows[node] for node in given])
        for branch, needed, given in feeding_rules(feeder.branches, feeder.is_phase)
    )
    return make_rules(feeder.node_count, sources, rules)


def _joining(feeder: Feeder) -> ReachRules:
    rules = ((at, [bus], list(branch.buses)) for at, branch in enumerate(feeder.branches) for bus in set(branch.buses))
    return make_rules(len(feeder.buses), feeder.source_buses, rules)
