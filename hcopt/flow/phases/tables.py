"""What the kernels of the three-phase power flow work on.

The rows of a voltage array are the nodes in the order of their elimination, the ground, each source's EMF, and, for
each conductor of each regulator, its current and the voltage that its tap adds.
"""

from typing import NamedTuple

import numpy as np

from hcopt.flow.phases.matrix import Pattern
from hcopt.kernels.bundles import bundle
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints, record

PER_PU = 10.0
"""Gauges read in the unit of a violation, in which 0.1 p.u. weighs as 100 % loading, which is 1."""

DAMPING, LEAN, WANTED, EARLIER_CHANGE, COUNTS, SPARE_ROWS = range(6)
"""The rows of `PhaseLanes.spare`."""

REGULATOR = record(
    first="i8",  # of its conductors
    last="i8",
    reference_tap="f8",  # at which it stands in the matrix
    tap_min="f8",
    tap_max="f8",
    sensed="(2,)i8",
    sensed_current="i8",
    compensation_pu="c16",
    vm_pu="f8",
    band_pu="f8",
    local="(2,)i8",
    local_max_pu="f8",
)
TAP_CONDUCTOR = record(row="i8", current_row="i8", boost_row="i8", is_tapped="?", first_term="i8")
PLANT_LEG = record(row="i8", other="i8", share="f8", rated_pu="f8")
VOLTAGE_GAUGE = record(row="i8", other="i8", scale="f8")
METERED = record(first="i8", last="i8", first_gauge="i8", last_gauge="i8", branch="i8", per_mw="f8")
"""A branch, whose conductors' loadings are gauges; or a source (branch -1), whose export is one."""
METERED_CONDUCTOR = record(first_term="i8", last_term="i8", row="i8", gauge="i8", per_rating="f8")
"""`row` is the ground's unless it is at the first terminal, whose power gives the sign. `gauge` may be -1."""


@bundle
class PhaseGrid(NamedTuple):
    """What is the same in every state."""

    pattern: Pattern
    source_rows: Ints
    source_currents_pu: Complexes
    emf_pu: Complexes  # the rows after the ground's
    legs: np.ndarray  # of `feeder.LEG`, by row
    laws: np.ndarray
    regulators: np.ndarray  # of REGULATOR
    tap_conductors: np.ndarray  # of TAP_CONDUCTOR
    tap_admittance_pu: Complexes  # from each of those to each of its regulator's
    first_plant_leg: Ints  # (connections + 1,)
    plant_legs: np.ndarray  # of PLANT_LEG
    curve_vm_pu: Floats  # of volt-var; empty without it
    curve_mvar_per_mw: Floats


@bundle
class PhaseGauges(NamedTuple):
    """In the order of their readings: voltages, loadings and exports, unbalances, and each voltage's change."""

    voltages: np.ndarray  # of VOLTAGE_GAUGE
    metered: np.ndarray  # of METERED
    conductors: np.ndarray  # of METERED_CONDUCTOR
    term_row: np.ndarray
    term_admittance_pu: Complexes
    unbalanced: Ints  # (buses, 3): rows
    first_unbalance: int
    first_change: int
    total: int


@bundle
class PhaseCircuit(NamedTuple):
    """One state of the switches, factorised."""

    factors: Complexes
    closed: Bools  # by branch
    is_fed: Bools  # by row, up to the ground's, which is
    watch: Floats  # by row: how much its squared change counts in the test of convergence
    leg_share: Floats  # by leg: 0 for a plant that has tripped
    stamped_pu: Complexes  # by leg: the part of its admittance that is in the matrix
    is_running: Bools  # by regulator: its transformer is closed
    response: Floats  # (regulators, regulators): of each sensed voltage to each tap


@bundle
class PhaseLanes(NamedTuple):
    """Operating points of one circuit, in groups of `WIDTH`. The last axis is lanes, or phasors in lanes."""

    voltage: Floats  # (groups, rows, .)
    dropped: Floats  # the same when the new plants have dropped out; no rows if no change is read
    demand_mva: Floats  # (groups or 1, injections, .): nominal
    tap: Floats  # (groups, regulators, .)
    band_edge: Floats  # (groups, .): 1 or -1
    output: Floats  # (groups, .): of each new plant, per MW installed
    var_share: Floats  # (groups, .): of the volt-var curve
    connection: Ints  # (groups, plants)
    plant_mw: Floats  # (groups, plants, .): installed
    plant_mvar: Floats
    readings: Floats  # (groups, gauges, .): NaN where a gauge is not fed
    change_pu: Floats  # (groups, .): in the last iteration
    iterations: Ints  # (groups,)
    regulates: bool
    leans: bool  # towards the worse of two solutions: see `iteration.solve_group`
    # Scratch:
    injected: Floats  # (rows, .): zero between iterations
    tap_step: Floats  # (regulators, .)
    tap_error: Floats
    mvar_error: Floats  # (plants, .)
    spare: Floats  # (SPARE_ROWS, .)
