"""Many power flows in one call of pandapower, as unconnected copies of the net or of its parts.

A call costs some 20 ms before it solves anything, which is far more than a feeder's own power flow takes.
"""

import copy
from collections.abc import Iterator, Sequence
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
    export_mw: Floats  # into each `ext_grid`, then each `gen`


class Stack:
    """Some flows of a net, solved as one net of its own, whose indices are its rows."""

    def __init__(self, net: Any, flows: Sequence[Flow]) -> None:
        self._rows = rows = {table: np.array([flow.part.rows[table] for flow in flows]) for table in flows[0].part.rows}
        self.net = stack = _stacked(net, rows)
        for table, column in flows[0].columns:
            stack[table][column] = np.concatenate([each[table, column][part.rows[table]] for each, part in flows])
        self._is_fed = _has_a_source(stack)
        unsolved = set(np.nonzero(rows["bus"])[0][run_power_flow(stack)].tolist()) if self._is_fed else set()
        solutions = map(
            Solution,
            self._by_flow("bus", "vm_pu"),
            np.hstack([self._by_flow(kind, "loading_percent") for kind in SWITCH_TYPE]),
            np.hstack([self._by_flow(kind, _LEADING_POWER[kind]) for kind in SWITCH_TYPE]),
            -np.hstack([self._by_flow(kind, "p_mw") for kind in ("ext_grid", "gen")]),
        )
        self.solutions = [None if flow in unsolved else solution for flow, solution in enumerate(solutions)]

    def places(self, table: str, flow: int) -> Ints:
        """For each row of the first net's table that is in the flow's part, its row here."""
        rows = self._rows[table]
        return np.count_nonzero(rows[:flow]) + rows[flow].cumsum() - 1

    def _by_flow(self, table: str, column: str) -> Floats:
        values = np.full(self._rows[table].shape, np.nan)
        if self._is_fed:
            values[self._rows[table]] = self.net[f"res_{table}"][column].to_numpy(float)
        return values


def stacks(net: Any, flows: Sequence[Flow]) -> Iterator[Stack]:
    """The flows in their order, in stacks of even length."""
    if flows:
        count = -(-sum(int(flow.part.rows["bus"].sum()) for flow in flows) // _STACKED_BUSES)
        size = -(-len(flows) // count)
        if size == len(flows):
            yield Stack(net, flows)
        else:
            yield from (stack for first in range(0, len(flows), size) for stack in stacks(net, flows[first:][:size]))


def solve(net: Any, flows: Sequence[Flow]) -> list[Solution | None]:
    """Each power flow of `net`, or None where it has no solution."""
    return [solution for stack in stacks(net, flows) for solution in stack.solutions]


def _has_a_source(net: Any) -> bool:
    """A fault's section may take in every one, and pandapower refuses such a net."""
    buses = [*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.in_service & net.gen.slack]]
    return bool(net.bus.in_service.to_numpy()[buses].any())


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
