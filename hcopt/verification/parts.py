"""The part of a net that a fault and its restoration can change.

A source holds its bus's voltage, so feeders that meet only at sources do not feel each other. Those that the switching
does not touch keep the power flow that they had before it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hcopt.numerics.arrays import Bools, Ints
from hcopt.study import BUS_COLUMNS, SWITCH_TYPE
from hcopt.verification.staging import Columns

_AT_A_BUS = ("ext_grid", "gen", "shunt", "load", "sgen", "storage", "motor", "ward")


class SubNet(NamedTuple):
    """Some feeders, as a net of their own."""

    rows: dict[str, Bools]  # by table
    own_buses: Bools  # without those that are there only as the far end of an open branch


class SubNets:
    """A vertex is a row of the net's buses, branches or switches, in that order."""

    def __init__(self, net: Any) -> None:
        tables = ("bus", *SWITCH_TYPE, "switch")
        sizes = [len(net[table]) for table in tables]
        self._count, self._bus_count = sum(sizes), len(net.bus)
        self._vertices = dict(zip(tables, np.split(np.arange(self._count), np.cumsum(sizes)[:-1]), strict=True))
        bus_row = net.bus.index.get_indexer
        self._bus_of = {table: bus_row(net[table].bus) for table in (*_AT_A_BUS, "switch")}
        self._is_source = np.zeros(self._bus_count, bool)
        self._is_source[self._bus_of["ext_grid"][net.ext_grid.in_service.to_numpy(bool)]] = True
        self._is_source[self._bus_of["gen"][(net.gen.in_service & net.gen.slack).to_numpy(bool)]] = True
        self._owner = self._vertices["switch"].copy()  # of a switch: its branch, or itself if it is a coupler
        ends = []
        for kind, letter in SWITCH_TYPE.items():
            own = (net.switch.et == letter).to_numpy()
            self._owner[own] = self._vertices[kind][net[kind].index.get_indexer(net.switch.element[own])]
            ends += [(self._vertices[kind], bus_row(net[kind][column])) for column in BUS_COLUMNS[kind]]
        couplers = (net.switch.et == "b").to_numpy()
        ends += [(self._owner[couplers], bus_row(net.switch[column][couplers])) for column in ("bus", "element")]
        self._end_branch, self._end_bus = np.hstack(ends)
        self.whole = self._part(np.ones(self._count, bool))

    def feeders(self, columns: Columns) -> Ints:
        """For each vertex, a number that it shares with all that it is joined to other than through a source."""
        works = np.ones(self._count, bool)
        works[self._vertices["switch"]] = closed = columns["switch", "closed"].astype(bool)
        for kind in SWITCH_TYPE:
            works[self._vertices[kind]] = columns[kind, "in_service"]
        open_ends = (self._owner * self._bus_count + self._bus_of["switch"])[~closed]
        joins = works[self._end_branch] & ~self._is_source[self._end_bus]
        joins &= ~np.isin(self._end_branch * self._bus_count + self._end_bus, open_ends)
        links = np.ones(joins.sum()), (self._end_branch[joins], self._end_bus[joins])
        return connected_components(sparse.coo_array(links, shape=(self._count,) * 2), directed=False)[1]

    def changed(self, feeders: Ints, before: Columns, after: Columns) -> SubNet:
        """The `feeders` of `before` that hold or adjoin a bus or a branch which is switched otherwise in `after`."""
        differs = np.zeros(self._count, bool)
        for (table, column), values in after.items():
            vertices = self._owner if table == "switch" else self._vertices[table]
            differs[vertices[values != before[table, column]]] = True
        differs[self._end_branch[differs[self._end_bus]]] = True
        differs[self._end_bus[differs[self._end_branch]]] = True
        touched = np.zeros(self._count, bool)
        touched[feeders[differs]] = True
        return self._part(touched[feeders])

    def _part(self, inside: Bools) -> SubNet:
        own_buses = inside[: self._bus_count] | self._is_source
        buses = own_buses.copy()
        buses[self._end_bus[inside[self._end_branch]]] = True
        rows = {kind: inside[self._vertices[kind]] for kind in SWITCH_TYPE}
        rows |= {table: own_buses[self._bus_of[table]] for table in _AT_A_BUS}
        return SubNet(rows | {"bus": buses, "switch": inside[self._owner]}, own_buses)
