"""What a plan decides, as the columns of a linear program.

Every column is zero at rest and can only grow, so a set point has one column for each direction. A small cost on
each then keeps it at rest unless capacity is gained.
"""

from typing import NamedTuple

import numpy as np

from hcopt.kernels.bundles import bundle
from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints

VIOLATION_PENALTY_MW = 1e5
"""What a unit of violation costs. A topology that breaks limits gets a score too, so a search can climb out of it."""


@bundle
class Controls(NamedTuple):
    """Each period has the same controls: the capacities, which all periods share, its set points, and its violation."""

    node: Ints  # (controls,)
    of_plant: Bools  # (controls,): it drops out with the new PV
    effect: Complexes  # (periods, 2, controls): demand added by one unit, in the normal state and after a fault
    column: Ints  # (periods, controls): -1 for a control that cannot move
    upper: Floats  # (columns,)
    objective: Floats  # (columns,)
    site_count: int
    rules: Floats  # (periods, rules, controls): rules . controls <= rule_bound
    rule_bound: Floats  # (rules,)
    step: Floats  # (columns,): how far one linearisation may be followed at first
    violation_weight: float  # a violation column holds the violation times this


def narrow(controls: Controls, kept: Bools) -> tuple[Controls, Ints]:
    """The `kept` controls and the violation, and which of the columns they have."""
    kept = np.append(kept[:-1], True)
    column = controls.column[:, kept]
    columns = np.unique(column[column >= 0])
    rules = controls.rules[:, :, kept]
    applies = rules.any(axis=(0, 2))
    narrowed = controls._replace(
        node=controls.node[kept],
        of_plant=controls.of_plant[kept],
        effect=np.ascontiguousarray(controls.effect[:, :, kept]),
        column=np.ascontiguousarray(np.where(column >= 0, np.searchsorted(columns, column), -1)),
        upper=controls.upper[columns],
        objective=controls.objective[columns],
        site_count=int(kept[: controls.site_count].sum()),
        rules=np.ascontiguousarray(rules[:, applies]),
        rule_bound=controls.rule_bound[applies],
        step=controls.step[columns],
    )
    return narrowed, columns


def by_period(controls: Controls, point: Floats) -> Floats:
    """A point of the columns as (periods, controls)."""
    return np.where(controls.column >= 0, point[controls.column], 0.0)


def by_column(controls: Controls, settings: Floats) -> Floats:
    """The inverse of `by_period`, within the columns' bounds."""
    point = np.zeros(len(controls.upper))
    point[controls.column[controls.column >= 0]] = settings[controls.column >= 0]
    return point.clip(0, controls.upper)
