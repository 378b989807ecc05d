"""All that one thread keeps while it bounds a family."""

from typing import NamedTuple

import numpy as np

from hcopt.allocation.controls import Controls
from hcopt.certification.families.skeletons import FIRST, LAST, NO_LINK, Chains
from hcopt.flow.sweep import ADJOINT
from hcopt.flow.tree import REGULATOR, STEP, Tree, empty_tree
from hcopt.kernels.bundles import bundle, like
from hcopt.kernels.jit import inlined, pasted
from hcopt.kernels.simplex import Program, empty_program
from hcopt.numerics.arrays import Bools, Floats, Ints, record
from hcopt.states.cases import Cases
from hcopt.states.contingencies import empty_options
from hcopt.states.layout import NO_TIE
from hcopt.states.tie_sets import JOIN

MOST_LEVELS = 200
MOST_CANDIDATES = 12
NO_COLUMN = -1
_MOST_STATES = 128
_SAVED_FLOATS = 12_000_000

ACTIVE, REACTIVE, VOLTAGE, CURRENT, LOADING = range(5)
LOW, HIGH = range(2)


COPY = record(
    # A step is in use if the break lies from `first_link` to `last_link`; with NO_LINK there, always.
    first_link="i4",
    last_link="i4",
    side="i4",
    term="i4",  # where what it draws is entered, if it is not always in use
    zone="i4",  # the edge at a source from which it hangs
    group="i4",  # steps that carry the same controls share a number; 0 for none
    demand="c16",  # these two are drawn in every tree of the family
    shunt="c16",
    weight="f8",  # MW that the bound gains from a unit of error in the squared current
    tightened="i4",  # a bit for each quantity
)
TERM = record(position="i4", first_link="i4", last_link="i4", is_assumed="?", demand="c16", shunt="c16")
"""What is drawn at a step only if a break lies between two links."""

STATE = record(
    case="i8",
    tie="i8",
    band_edge="i8",
    terms="i8",
    saved_at="i8",  # the level at which its box was last saved, or made
    violation="f8",  # in the power flow at the point
    has_narrowed="?",  # since its rows were made
    binds="?",
    # The interval whose width costs most:
    position="i8",
    quantity="i8",
    cost="f8",
    is_regulators="?",  # a regulator makes it cost that
)
VOLTAGE_WEIGHT = record(inverter="f8", tap="f8", slack="f8")
"""MW that the bound loses for each unit of a step's volt-var curve and of its squared voltage behind a tap, and MW by
which its plants' planes lift the bound at the point."""

INVERTER = record(
    site="i8",
    column="i8",
    position="i8",
    per_mw="f8",  # the MW on the curve, for each of the column
    # In the row in hand:
    stiffness="f8",  # its plane's Mvar for each unit of squared voltage
    weight="f8",  # on that voltage
    slack="f8",  # of its plane at the point
)
ELIMINATED = record(fixed="f8", slope="f8", move="f8")

PASSED = record(power="c16", current="f8", voltage="f8")
"""Of a tapped step's voltage in a row: what went into its seeds, and what was bounded over its interval."""

READING = record(violation="f8", quantity="i4", end="i4", terminal="i4", stands_out="?", high="f8", low="f8")
PLANE = record(by_power="c16", by_voltage="f8", constant="f8")
CUT = record(
    state="i8",  # -1 for a row that holds in all states
    position="i8",
    quantity="i8",
    end="i8",  # of the quantity's interval; for a loading, HIGH is forward and LOW reverse
    terminal="i8",
    direction="c16",  # a loading's row limits the power's component this way
    bound="f8",
    dual="f8",
    violation="f8",  # of its limit, in the power flow at the point
    outdated_at="i8",  # the level at which its limit got a newer row
    row="i8",  # in the program, or -1
)
LEVEL = record(
    # How many there were at the node that was split here:
    states="i8",
    cuts="i8",
    saved="i8",
    kind="i8",
    children="i8",  # still to visit
    first_half="i8",  # 1 if the upper one is visited first
    case="i8",  # whose ties are tried
    link="i8",  # before which a span is split
    # An interval that is split:
    state="i8",
    position="i8",
    quantity="i8",
    at="f8",
)
CANDIDATE = record(case="i8", limit="i8", violation="f8")
STATUS = record(
    level="i8",
    states="i8",
    cuts="i8",
    saved="i8",
    candidates="i8",
    rests_on_cutoff="?",
    proven_mw="f8",  # bounds all nodes of the family that are done with
    promise_mw="f8",
)


@bundle
class Family(NamedTuple):
    """The family in hand. Columns: the controls, a twin for each that may be fed from either side, and the links."""

    whole: Ints  # (breaks, 2): the spans that it began with, whose nodes stand twice
    spans: Ints  # (breaks, 2): as the branching has narrowed them
    span_of_link: Ints  # (links,): -1 outside the whole spans of several links
    link_column: Ints  # (links,): its value is the share of the break that is at this link
    twin: Ints  # (control columns,): the part that is fed from the left; the control's own column keeps the rest
    column_node: Ints  # (control columns,)
    edge_port: Ints  # (edges,)
    leave: Ints  # (positions,): in the normal state, the position after each subtree
    lower: Floats  # (columns,)
    upper: Floats  # (columns,)
    most: Floats  # (columns,): what the held states' intervals allow
    total: Floats  # (columns,): 1 for each capacity
    point: Floats  # (columns,)
    share_before: Floats  # (links, 2): of the point's break, before each link and up to it


@bundle
class States(NamedTuple):
    """The first axis of each array is the state. The normal states come first, and the last is scratch."""

    heads: np.ndarray  # of STATE
    steps: np.ndarray  # of STEP
    copies: np.ndarray  # of COPY
    terms: np.ndarray  # of TERM
    size: Ints  # (states, 1)
    position: Ints  # (states, nodes, 2): from the left and from the right, the same where a node stands once
    box: Floats  # (states, positions, 4, 2): each step's P, Q, squared voltage and squared current, low and high
    voltage_weights: np.ndarray  # of VOLTAGE_WEIGHT; no positions if nothing regulates


@bundle
class Scratch(NamedTuple):
    tree: Tree
    pending: Ints
    wanted: Bools  # (edges + 1,): by zone
    edge_port: Ints  # (edges,): the family's, but while a state is being made
    decided: Bools  # (breaks,): the spans that stand once in that state
    joins: np.ndarray  # of JOIN
    limits: Floats  # (limits,)
    normal_limits: Floats  # (limits,)
    readings: np.ndarray  # of READING, by position
    adjoints: np.ndarray  # of ADJOINT
    planes: np.ndarray  # of PLANE: (positions, 2)
    passed: np.ndarray  # of PASSED, by position
    inverters: np.ndarray  # of INVERTER
    inverter_count: Ints  # (1,)
    eliminated: np.ndarray  # of ELIMINATED, by position
    sure_shunt: np.ndarray  # (positions,)
    summed: Floats  # (positions, 2, 2)
    by_group: Floats  # (positions, 3)
    by_link: Floats  # (links + 1,)
    span_link: Ints  # (breaks,)
    span_mw: Floats  # (breaks,)
    objective: Floats  # (columns,)
    point: Floats  # (columns,)
    options: Ints  # the restorations of one case
    child_bounds: Floats  # (options,)
    program: Program


@bundle
class Promise(NamedTuple):
    """A tree and capacities that may be near a better plan."""

    breaks: Ints
    capacity_mw: Floats


@bundle
class Workspace(NamedTuple):
    cases: Cases
    controls: Controls
    chains: Chains
    family: Family
    states: States
    status: np.ndarray  # of STATUS: (1,)
    program: Program
    cuts: np.ndarray  # of CUT
    coefficients: Floats  # (cuts, columns): coefficients . point <= bound
    levels: np.ndarray  # of LEVEL
    level_spans: Ints  # (levels, breaks, 2)
    level_point: Floats  # (levels, columns)
    level_most: Floats  # (levels, columns)
    level_ties: Ints  # (levels, options)
    level_bounds: Floats  # (levels, options): each child's
    saved: Floats  # a stack of boxes
    candidates: np.ndarray  # of CANDIDATE: cases that fail with every tie, worst first
    state_of_case: Ints  # (cases,): counts only while that state is held, and has that case
    last_tie: Ints  # (cases,): the one that did best
    heat: Ints  # (cases,): above zero if it has failed lately
    violated_zones: Bools  # (periods, edges + 1): break a limit for faults even when the fault is elsewhere
    tier: Ints  # (cases,)
    tier_pause: Ints  # (tiers, 2): how many scans pass over a tier in which none failed, and how many have
    start_mw: Floats  # (sites,): at which a family's first rows are made
    promise: Promise
    scratch: Scratch
    stop: Bools  # (1,)


def column_nodes(controls: Controls) -> Ints:
    nodes = np.zeros(len(controls.upper), np.int64)
    moves = controls.column >= 0
    nodes[controls.column[moves]] = np.broadcast_to(controls.node, moves.shape)[moves]
    return nodes


def columns_needed(chains: Chains, controls: Controls, families: Ints) -> int:
    """The most that any of the families has."""
    after = chains.link_after[column_nodes(controls)]
    twins = np.cumsum(np.bincount(after[after != NO_LINK], minlength=len(chains.edge)))
    links, first, last = np.cumsum(chains.may_open), families[..., FIRST], families[..., LAST]
    added = (twins + links).astype(np.int32)
    return len(controls.upper) + int((added[last] - added[first] + (last > first)).sum(axis=1).max())


def empty_workspace(cases: Cases, controls: Controls, chains: Chains, columns: int, stop: Bools) -> Workspace:
    grid, (periods, nodes), case_count = cases.grid, cases.demand.shape, len(cases.unsolved)
    edges, links, options = len(grid.graph.ends), len(chains.edge), empty_options(grid)
    breaks = int((~grid.graph.built[chains.edge]).sum())
    positions, states = (
        nodes + int((chains.link_after != NO_LINK).sum()),
        min(2 * grid.regulation.band_edges * case_count, _MOST_STATES) + periods + 1,
    )
    regulated = positions * grid.regulation.is_active
    cuts, rows = 3000 + 2 * controls.rules[..., 0].size + 4 * columns, 100 + 2 * columns
    family = Family(
        whole=np.zeros((breaks, 2), np.int64),
        spans=np.zeros((breaks, 2), np.int64),
        span_of_link=np.full(links, -1),
        link_column=np.full(links, NO_COLUMN),
        twin=np.full(len(controls.upper), NO_COLUMN),
        column_node=column_nodes(controls),
        edge_port=np.zeros(edges, np.int64),
        leave=np.zeros(positions, np.int64),
        lower=np.zeros(columns),
        upper=np.zeros(columns),
        most=np.zeros(columns),
        total=np.zeros(columns),
        point=np.zeros(columns),
        share_before=np.zeros((links, 2)),
    )
    scratch = Scratch(
        tree=empty_tree(grid)._replace(regulators=np.zeros(regulated, REGULATOR)),
        pending=np.zeros((2 * len(grid.graph.link_edge) + 1, 6), np.int64),
        wanted=np.zeros(edges + 1, bool),
        edge_port=np.zeros(edges, np.int64),
        decided=np.zeros(breaks, bool),
        joins=np.zeros(len(grid.ties), JOIN),
        limits=np.zeros(len(cases.limits.kind)),
        normal_limits=np.zeros(len(cases.limits.kind)),
        readings=np.zeros(positions, READING),
        adjoints=np.zeros(positions, ADJOINT),
        planes=np.zeros((positions, 2), PLANE),
        passed=np.zeros(regulated, PASSED),
        inverters=np.zeros(2 * controls.site_count, INVERTER),
        inverter_count=np.zeros(1, np.int64),
        eliminated=np.zeros(regulated, ELIMINATED),
        sure_shunt=np.zeros(positions, np.complex128),
        summed=np.zeros((positions, 2, 2)),
        by_group=np.zeros((positions, 3)),
        by_link=np.zeros(links + 1),
        span_link=np.zeros(breaks, np.int64),
        span_mw=np.zeros(breaks),
        objective=np.zeros(columns),
        point=np.zeros(columns),
        options=options,
        child_bounds=np.zeros(len(options)),
        program=empty_program(rows, columns),
    )
    return Workspace(
        cases=cases,
        controls=controls,
        chains=chains,
        family=family,
        states=States(
            heads=np.zeros(states, STATE),
            steps=np.zeros((states, positions), STEP),
            copies=np.zeros((states, positions), COPY),
            terms=np.zeros((states, 4 * (positions - nodes) + breaks + 1), TERM),
            size=np.zeros((states, 1), np.int64),
            position=np.full((states, nodes, 2), -1),
            box=np.zeros((states, positions, 4, 2)),
            voltage_weights=np.zeros((states, regulated), VOLTAGE_WEIGHT),
        ),
        status=np.zeros(1, STATUS),
        program=empty_program(rows, columns),
        cuts=np.zeros(cuts, CUT),
        coefficients=np.zeros((cuts, columns)),
        levels=np.zeros(MOST_LEVELS + 1, LEVEL),
        level_spans=np.zeros((MOST_LEVELS + 1, breaks, 2), np.int64),
        level_point=np.zeros((MOST_LEVELS + 1, columns)),
        level_most=np.zeros((MOST_LEVELS + 1, columns)),
        level_ties=np.zeros((MOST_LEVELS + 1, len(options)), np.int64),
        level_bounds=np.zeros((MOST_LEVELS + 1, len(options))),
        saved=np.zeros(min(_SAVED_FLOATS, MOST_LEVELS * states * (8 * positions + 2))),
        candidates=np.zeros(MOST_CANDIDATES, CANDIDATE),
        state_of_case=np.zeros(case_count, np.int64),
        last_tie=np.full(case_count, NO_TIE),
        heat=np.zeros(case_count, np.int64),
        violated_zones=np.zeros((periods, edges + 1), bool),
        tier=np.zeros(case_count, np.int64),
        tier_pause=np.zeros((3, 2), np.int64),
        start_mw=np.zeros(controls.site_count),
        promise=Promise(np.zeros(breaks, np.int64), np.zeros(controls.site_count)),
        scratch=scratch,
        stop=stop,
    )


@inlined
def voltage_in_box(work: Workspace, state: int, position: int) -> float:
    """A step's squared voltage in the last power flow, moved into its interval."""
    voltage, interval = work.states.steps[state, position].squared_voltage, work.states.box[state, position, VOLTAGE]
    return min(voltage if voltage > interval[LOW] else interval[LOW], interval[HIGH])


@pasted
def tree_of(work: Workspace, state: int) -> Tree:
    """A state's steps as a tree to sweep. Its other fields do not count."""
    model, steps, size = work.scratch.tree, work.states.steps[state], work.states.size[state]
    return like(model, (steps, size, model.position, model.stubs, model.pending, model.regulators))
