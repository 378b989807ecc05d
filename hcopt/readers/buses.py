"""Buses as users name them: by index, or by name."""

import re
import unicodedata
from functools import cached_property

import numpy as np

from hcopt.numerics.arrays import Ints
from hcopt.readers.findings import listing, quoted, suggestion
from hcopt.readers.tables.columns import Column
from hcopt.readers.tables.table import Table
from hcopt.study import Network

NO_BUS = -1
BUS = Column("bus", ("bus", "bus index", "bus id", "bus number", "node"), required=False)
BUS_NAME = Column("bus_name", ("bus name", "node name"), required=False)


def plain_name(name: object) -> str:
    """The same for names that differ in case, width or spacing, and for 7 and 7.0."""
    text = " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


class BusFinder:
    """A whole number is an index, and anything else a name. Without a network, every bus is `NO_BUS`."""

    def __init__(self, network: Network | None) -> None:
        self.network = network

    @cached_property
    def _named(self) -> dict[str, list[int]]:
        named: dict[str, list[int]] = {}
        for bus, name in self.network.inventory.bus_names.items() if self.network else ():
            named.setdefault(plain_name(name), []).append(bus)
        return named

    def find(self, text: str, by_name: bool = False) -> int:
        """Raises a ValueError with the cause."""
        name = plain_name(text)
        if not name:
            raise ValueError("is empty")
        if self.network is None:
            return NO_BUS
        if re.fullmatch(r"\d{1,18}", name) and not by_name:
            bus = int(name)
            if bus not in self.network.node_of_bus and bus not in self.network.net.bus.index:
                hint = "; it is a bus's name, which a column headed bus_name can give" if name in self._named else ""
                raise ValueError(f"the network has no bus {bus}{hint}")
        else:
            bus = self._by_name(text, name)
        if bus not in self.network.node_of_bus:
            raise ValueError(
                f"bus {bus} is {'not fed as built' if bus in self.network.unfed_buses else 'out of service'}"
            )
        return bus

    def _by_name(self, text: str, name: str) -> int:
        buses = self._named.get(name, [])
        if len(buses) > 1:
            raise ValueError(f"the buses {listing(buses)} are all named {quoted(text)}; give the index")
        if not buses:
            raise ValueError(f"the network has no bus named {quoted(text)}")
        return buses[0]

    def column(self, table: Table) -> Ints:
        """The table's `bus` column, or else its `bus_name`."""
        name = "bus" if "bus" in table else "bus_name"
        cells = table.texts(name).tolist()
        buses, causes = {}, {}
        for cell in set(cells):
            try:
                buses[cell] = self.find(cell, by_name=name == "bus_name")
            except ValueError as error:
                causes[cell] = str(error)

        def cause(row: int) -> str:
            cell = cells[row]
            if table.cells.encoding_guessed and not cell.isascii():
                return f'{causes[cell]}; the file is not UTF-8, so name its encoding, as encoding = "cp1251"'
            return causes[cell] + (suggestion(cell, self._named, 0.8) if "no bus named" in causes[cell] else "")

        wrong, blank = np.array([cell in causes for cell in cells]), table.blanks(name)
        table.flag_rows(name, wrong & blank, cause)
        table.flag_rows(name, wrong & ~blank, cause, needs_key=True)
        return np.array([buses.get(cell, NO_BUS) for cell in cells], dtype=np.int64)
