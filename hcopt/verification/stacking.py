"""Many power flows in one call of pandapower, as unconnected copies of the net or of its parts.

A call costs some 20 ms before it solves anything, which is far more than a feeder's own power flow takes.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.study import BUS_COLUMNS, SWITCH_TYPE
from hcopt.verification.parts import SubNet
from hcopt.verification.power_flow import run_power_flow
from hcopt.verification.staging import Columns

_BUS_COLUMNS = ["bus", *(column for ends in BUS_COLUMNS.values() for column in ends)]
_LEADING_POWER = {"line": "p_from_mw", "trafo": "p_hv_mw", "trafo3w": "p_hv_mw"}
_STACKED_BUSES = 16_000


class Flow(NamedTuple):
    """A power flow to solve."""

    columns: Columns
    part: SubNet


class Solution(NamedTuple):
    """Branches run through the tables of `SWITCH_TYPE`. What has no voltage, or lies outside the part, is NaN."""

    vm_pu: Floats
    loading_percent: Floats
    p_mw: Floats  # at the from or high-voltage end


def solve(net: Any, flows: Sequence[Flow]) -> list[Solution | None]:
    """Each power flow of `net`, or None where it has no solution."""
    buses = sum(int(flow.part.rows["bus"].sum()) for flow in flows)
    if buses > _STACKED_BUSES and len(flows) > 1:
        return _in_stacks(net, flows, -(-buses // _STACKED_BUSES))
    if not flows:
        return []
    rows = {table: np.array([flow.part.rows[table] for flow in flows]) for table in flows[0].part.rows}
    stack = _stacked(net, rows)
    for table, column in flows[0].columns:
        stack[table][column] = np.concatenate([each[table, column][part.rows[table]] for each, part in flows])
    unsolved = set(np.nonzero(rows["bus"])[0][run_power_flow(stack)].tolist())

    def by_flow(table: str, column: str) -> Floats:
        values = np.full(rows[table].shape, np.nan)
        values[rows[table]] = stack[f"res_{table}"][column].to_numpy(float)
        return values

    loading = np.hstack([by_flow(kind, "loading_percent") for kind in SWITCH_TYPE])
    power = np.hstack([by_flow(kind, _LEADING_POWER[kind]) for kind in SWITCH_TYPE])
    solutions = map(Solution, by_flow("bus", "vm_pu"), loading, power)
    return [None if flow in unsolved else solution for flow, solution in enumerate(solutions)]


def _in_stacks(net: Any, flows: Sequence[Flow], count: int) -> list[Solution | None]:
    size = -(-len(flows) // count)
    return [each for first in range(0, len(flows), size) for each in solve(net, flows[first : first + size])]


def _stacked(net: Any, rows: dict[str, Bools]) -> Any:
    """`rows` has, for each table that plays a part, the rows of each copy: shape (copies, rows)."""
    stack = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and "characteristic" not in name and name not in rows:
            stack[name] = table.iloc[:0].copy()
    taken = {name: np.nonzero(chosen) for name, chosen in rows.items()}
    places = {name: np.flatnonzero(rows[name]) for name in ("bus", *SWITCH_TYPE)}

    def renumbered(table: str, copies: Ints, indices: pd.Series) -> Ints:
        return np.searchsorted(places[table], copies * len(net[table]) + net[table].index.get_indexer(indices))

    for name, (copies, own) in taken.items():
        stack[name] = table = net[name].iloc[own].reset_index(drop=True)
        for column in table.columns.intersection(_BUS_COLUMNS):
            table[column] = renumbered("bus", copies, table[column])
    element = np.zeros(len(stack.switch), np.int64)
    for name, letter in (SWITCH_TYPE | {"bus": "b"}).items():
        of_kind = (stack.switch.et == letter).to_numpy()
        element[of_kind] = renumbered(name, taken["switch"][0][of_kind], stack.switch.element[of_kind])
    stack.switch["element"] = element
    return stack
