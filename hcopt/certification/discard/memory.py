"""All that one thread keeps while it proves."""

from typing import NamedTuple

import numpy as np

from hcopt.arrays import Bools, Floats, Ints
from hcopt.bundles import bundle, like
from hcopt.certification.discard.cuts import PLANE
from hcopt.flow.tree import STEP, Tree
from hcopt.jit import pasted
from hcopt.screening.allocate import Branching, empty_branching
from hcopt.screening.controls import Controls
from hcopt.screening.pool import Pool, empty_pool
from hcopt.simplex import Program, empty_program
from hcopt.states.judge import Cases, Probe, make_probe

MOST_LEVELS = 200
_MOST_STATES = 128
_SAVED_FLOATS = 12_000_000

LEVEL = np.dtype(
    [
        ("bound", "f8"),  # proven for the node that was split here
        ("states", "i8"),  # how many were held
        ("saved_end", "i8"),  # of its boxes on the stack
        # A split of an interval. For a choice among ties `state` is -1.
        ("state", "i8"),
        ("position", "i8"),
        ("quantity", "i8"),
        ("at", "f8"),
        ("end", "i8"),  # the end of the interval that the present child has moved
        ("children", "i8"),  # still to visit
    ],
    align=True,
)


@bundle
class States(NamedTuple):
    """The held states, in the order of `Pool.held`. The first axis of each array is the state."""

    steps: np.ndarray  # of STEP
    size: Ints
    position: Ints
    stubs: Ints
    box: Floats
    demand: Floats
    planes: np.ndarray  # of PLANE
    chain: Ints  # (states, positions): steps that carry the same controls share a number; -1 for none
    weight: Floats  # (states, positions): MW that the bound gains from a unit of error in the squared current
    tightened: Bools  # (states, positions, 3)


@bundle
class Memory(NamedTuple):
    probe: Probe
    pool: Pool
    branching: Branching
    program: Program
    source: Ints  # (program rows,): the pool's row, a level as -2 - level, or -1
    states: States
    levels: np.ndarray  # of LEVEL
    saved: Floats  # a stack of boxes
    by_control: Floats  # (controls,): scratch
    summed: Floats  # (positions, 2, 2): scratch
    by_chain: Floats  # (positions, 3): scratch
    warm: Bools  # (cases,)
    was_held: Bools  # (cases,)
    stop: Bools  # (1,)


def empty_memory(cases: Cases, controls: Controls, stop: Bools) -> Memory:
    grid, (periods, nodes) = cases.grid, cases.demand.shape
    count, pool_rows = min(len(cases.unsolved), _MOST_STATES), 400 + 2 * len(controls.upper)
    program = empty_program(3 * pool_rows + MOST_LEVELS + controls.rules[..., 0].size, len(controls.upper))
    states = States(
        steps=np.zeros((count, nodes), STEP),
        size=np.zeros((count, 1), np.int64),
        position=np.full((count, nodes), -1),
        stubs=np.full((count, len(grid.stub) + 1), -1),
        box=np.zeros((count, nodes, 4, 2)),
        demand=np.zeros((count, nodes, 2, 2)),
        planes=np.zeros((count, nodes, 2), PLANE),
        chain=np.zeros((count, nodes), np.int64),
        weight=np.zeros((count, nodes)),
        tightened=np.zeros((count, nodes, 3), bool),
    )
    return Memory(
        probe=make_probe(cases, grid.graph.built[None], np.zeros(periods, np.int64)),
        pool=empty_pool(cases, controls, pool_rows, margin=0.0),
        branching=empty_branching(cases, MOST_LEVELS),
        program=program,
        source=np.zeros(len(program.bound), np.int64),
        states=states,
        levels=np.zeros(MOST_LEVELS + 1, LEVEL),
        saved=np.zeros(min(_SAVED_FLOATS, MOST_LEVELS * states.box.size)),
        by_control=np.zeros(len(controls.node)),
        summed=np.zeros((nodes, 2, 2)),
        by_chain=np.zeros((nodes, 3)),
        warm=np.zeros(len(cases.unsolved), bool),
        was_held=np.zeros(len(cases.unsolved), bool),
        stop=stop,
    )


@pasted
def tree_of(memory: Memory, state: int) -> Tree:
    states, model = memory.states, memory.probe.tree
    return like(
        model, (states.steps[state], states.size[state], states.position[state], states.stubs[state], model.pending)
    )


@pasted
def probe_on(probe: Probe, tree: Tree) -> Probe:
    before, after = (
        (probe.layouts, probe.added, probe.loud, probe.wanted),
        (probe.allowed, probe.readings, probe.reading_count, probe.options),
    )
    return like(probe, (*before, tree, *after))
