"""Many states in one call of pandapower, as unconnected copies of the net.

A call costs some 20 ms before it solves anything, which is far more than a feeder's own power flow takes.
"""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from hcopt.arrays import Floats
from hcopt.verification.staging import SWITCH_TYPE, Columns

_INJECTING = ("load", "sgen", "storage", "motor", "ward", "asymmetric_load", "asymmetric_sgen")
_COPIED = ("bus", "switch", "ext_grid", "gen", "shunt", *SWITCH_TYPE, *_INJECTING)
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_LEADING_POWER = {"line": "p_from_mw", "trafo": "p_hv_mw", "trafo3w": "p_hv_mw"}
_FEW = 4  # of so few states, among which one has no solution, each is solved alone


class Solution(NamedTuple):
    """Branches run through the tables of `SWITCH_TYPE`. What has no voltage is NaN."""

    vm_pu: Floats
    loading_percent: Floats
    p_mw: Floats  # at the from or high-voltage end


def solve(net: Any, states: Sequence[Columns]) -> list[Solution | None]:
    """The power flow of `net` with each state's columns, or None where it has no solution."""
    stack, count = _stacked(net, states), len(states)
    try:
        with warnings.catch_warnings(action="ignore"):
            # pandapower's Numba code is not cached, and takes longer to compile than it saves.
            pp.runpp(stack, init="dc", calculate_voltage_angles=True, max_iteration=30, numba=False)
    except pp.LoadflowNotConverged:
        if count == 1:
            return [None]
        size = -(-count // _FEW)
        return [each for first in range(0, count, size) for each in solve(net, states[first : first + size])]

    def by_state(table: str, column: str) -> Floats:
        return stack[f"res_{table}"][column].to_numpy(float).reshape(count, len(net[table]))

    loading = np.hstack([by_state(kind, "loading_percent") for kind in SWITCH_TYPE])
    power = np.hstack([by_state(kind, _LEADING_POWER[kind]) for kind in SWITCH_TYPE])
    return list(map(Solution, by_state("bus", "vm_pu"), loading, power))


def _stacked(net: Any, states: Sequence[Columns]) -> Any:
    stack, count = copy.copy(net), len(states)

    def renumbered(indices: pd.Series, table: str) -> np.ndarray:
        return (np.arange(count)[:, None] * len(net[table]) + net[table].index.get_indexer(indices)).ravel()

    for name, table in net.items():
        if name in _COPIED:
            stack[name] = table.iloc[np.tile(np.arange(len(table)), count)].reset_index(drop=True)
            for column in table.columns.intersection(_BUS_COLUMNS):
                stack[name][column] = renumbered(table[column], "bus")
        elif isinstance(table, pd.DataFrame) and "characteristic" not in name:
            stack[name] = table.iloc[:0].copy()
    element = np.zeros(len(stack.switch), np.int64)
    for table, kind in (SWITCH_TYPE | {"bus": "b"}).items():
        element[stack.switch.et == kind] = renumbered(net.switch.element[net.switch.et == kind], table)
    stack.switch["element"] = element
    for table, column in states[0]:
        stack[table][column] = np.concatenate([state[table, column] for state in states])
    return stack
