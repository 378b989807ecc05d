"""A part of all plans, and the relaxation that covers it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.model.blocks import StateModel
from hcopt.certification.misocp.program import ConeProgram, Part, Rows, stack
from hcopt.flow.grid import NO_FAULT
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.states.contingencies import restorations_of
from hcopt.states.layout import NO_TIE, make_layouts


class Box(NamedTuple):
    columns: Ints
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Region:
    """The plans with these topologies, with none of the excluded ones, with the ties of these states, in this box."""

    bound_mw: float = math.inf
    topologies: Mapping[int, Bools] = field(default_factory=dict)  # by slot
    excluded: tuple[tuple[int, Bools], ...] = ()
    states: tuple[StateModel, ...] = ()
    box: Box | None = None
    operations: Part | None = None

    @property
    def periods(self) -> list[int]:
        return sorted({state.period for state in self.states})

    @property
    def is_switched(self) -> bool:
        """Whether the solver chooses any topology or tie."""
        return any(state.tie is None for state in self.states)

    def has(self, period: int, fault: int) -> bool:
        return any((state.period, state.fault) == (period, fault) for state in self.states)

    def within(self, program: ConeProgram) -> "Region":
        return replace(self, box=Box(program.columns, program.lower.copy(), program.upper.copy()))


def formulate(model: Model, region: Region, cutoff_mw: float = -math.inf) -> tuple[ConeProgram, Rows]:
    """The region's program, and its rows without any cut."""
    parts = [model.sites.part, *(state.part for state in region.states)]
    program = ConeProgram([*parts, region.operations] if region.operations else parts)
    if region.box is not None:
        _, here, there = np.intersect1d(program.columns, region.box.columns, assume_unique=True, return_indices=True)
        program.lower[here], program.upper[here] = region.box.lower[there], region.box.upper[there]
    rows = [program.rows, program.row(program.total, max(cutoff_mw, 0.0), math.inf)]
    for slot, closed in region.excluded:
        if program.has(topology := model.topology(slot).part):  # any other tree closes one of this one's open edges
            weights = np.zeros(len(program.columns))
            weights[program.at(topology.named["closed"])] = ~closed
            rows.append(program.row(weights, 1, math.inf))
    return program, stack(rows)


def with_case(model: Model, region: Region, period: int, fault: int) -> list[Region]:
    """Regions that cover this one and model the case: one for each tie, if its topology is known.

    There are none if it cannot be modelled.
    """
    closed = region.topologies.get(model.slot(period))
    if closed is None:
        states = [model.state(period, fault)]
    else:
        states = [model.state(period, fault, closed, tie) for tie in restorations(model, fault, closed)]
    regions = [replace(region, states=(*region.states, state)) for state in states if state is not None]
    return regions if period in region.periods else [_with_operations(model, each) for each in regions]


def with_topology(model: Model, region: Region, slot: int, closed: Bools) -> Region:
    """The slot's faults are dropped, to come back with their ties when they are broken."""
    states = [state for state in region.states if model.slot(state.period) != slot]
    for period in region.periods:
        if model.slot(period) == slot and (normal := model.state(period, NO_FAULT, closed, NO_TIE)):
            states.append(normal)
    excluded = tuple(entry for entry in region.excluded if entry[0] != slot)
    known = replace(region, topologies={**region.topologies, slot: closed}, excluded=excluded, states=tuple(states))
    return _with_operations(model, known)


def without_topology(region: Region, slot: int, closed: Bools) -> Region:
    return replace(region, excluded=(*region.excluded, (slot, closed)))


def restorations(model: Model, fault: int, closed: Bools) -> list[int]:
    return restorations_of(model.grid, make_layouts(model.grid, closed[None], np.zeros(1, np.int64)), 0, fault)


def _with_operations(model: Model, region: Region) -> Region:
    rules, slots = model.study.switching, {model.slot(period) for period in region.periods} | set(region.topologies)
    if len(slots) < 2 or (rules.max_operations is None and rules.max_operations_per_switch is None):
        return region
    return replace(region, operations=model.operations({slot: region.topologies.get(slot) for slot in slots}))
