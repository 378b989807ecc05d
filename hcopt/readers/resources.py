"""A study's PV sites and batteries."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hcopt.numerics.arrays import Floats
from hcopt.readers.buses import BUS, BUS_NAME, NO_BUS, BusFinder
from hcopt.readers.findings import Findings, listing
from hcopt.readers.settings import PvKeys, StorageKeys, TableKeys
from hcopt.readers.tables.columns import MW_PER, Column, TableLayout
from hcopt.readers.tables.quantities import read_amounts
from hcopt.readers.tables.table import Table, read_table
from hcopt.study import Battery, Network, Site

SITES = TableLayout("pv", (BUS, BUS_NAME, Column("max_mw", ("max", "capacity", "max capacity", "pmax"), False, MW_PER)))


def read_sites(keys: PvKeys, buses: BusFinder, findings: Findings) -> tuple[Site, ...]:
    if keys.sites is None:
        findings.note_unused("pv", keys.given(TableKeys), "there is no table of `sites`")
        return _default_sites(buses.network, math.inf if keys.max_mw is None else keys.max_mw, findings)
    table, caps_mw = read_site_table(keys, findings)
    found = buses.column(table)
    table.refuse_flaws()
    repeated = pd.Series(found).duplicated().to_numpy() & (found != NO_BUS)
    table.refuse_rows("", repeated, lambda row: f"bus {found[row]} has a site already; give it one row")
    at_source = np.isin(found, _source_buses(buses.network))
    unbounded = "bus {} is at a source, where the network sets no limit; give it a finite max_mw, or leave it out"
    table.refuse_rows("", at_source & np.isinf(caps_mw), lambda row: unbounded.format(found[row]))
    table.findings.raise_problems()
    table.note_columns()
    if at_source.any():
        findings.note(f"The network sets no limit on PV at a source: bus {listing(found[at_source])}.")
    return tuple(map(Site, found.tolist(), caps_mw.tolist()))


def read_site_table(keys: PvKeys, findings: Findings) -> tuple[Table, Floats]:
    """The table, whose buses are yet to be found, and each row's cap."""
    table = read_table(keys.sites, SITES, keys, findings)
    if "max_mw" in table:
        caps_mw = read_amounts(table, "max_mw", blank=keys.max_mw, unlimited=True)
        if keys.max_mw is not None and not table.blanks("max_mw").any():
            table.note_unused_key("max_mw", "every site has a cap of its own")
    else:
        caps_mw = np.full(len(table), math.inf if keys.max_mw is None else keys.max_mw)
        is_list = isinstance(keys.sites, pd.DataFrame) and keys.sites.shape[1] == 1
        if keys.max_mw is None and not is_list:
            table.refuse_missing("max_mw", "; or cap every site alike, as max_mw = 2.0 (inf for no cap)")
    if "bus" not in table and "bus_name" not in table:
        table.refuse_missing("bus")
        table.refuse_flaws()
        table.findings.raise_problems()
    return table, caps_mw


def _source_buses(network: Network | None) -> list[int]:
    if network is None:
        return []
    held = {network.busbar[source.node] for source in network.sources}
    return [bus for bus, node in network.node_of_bus.items() if network.busbar[node] in held]


def _default_sites(network: Network | None, max_mw: float, findings: Findings) -> tuple[Site, ...]:
    if network is None:
        return ()
    at_source = set(_source_buses(network))
    load_buses = set(network.node_of_bus) & network.inventory.load_buses
    if load_buses & at_source:
        where = listing(sorted(load_buses & at_source))
        findings.note(f"No site is placed at a source, where the network sets no limit: bus {where}.")
    chosen = load_buses - at_source
    if not chosen:
        chosen = set(network.node_of_bus) - at_source
        findings.note("The network feeds no load, so every fed bus is a site.")
    if not chosen:
        findings.refuse("pv.sites", "the network feeds no bus beyond its sources, so there is no site for PV")
    return tuple(Site(bus, max_mw) for bus in sorted(chosen))


def read_batteries(units: Sequence[StorageKeys | None], buses: BusFinder, findings: Findings) -> tuple[Battery, ...]:
    batteries = []
    for position, unit in enumerate(units):
        if unit is None:
            continue
        where, bus = f"storage[{position}]", NO_BUS
        try:
            bus = buses.find(unit.bus)
        except ValueError as error:
            findings.refuse(f"{where}.bus", str(error))
        if unit.soc_min > unit.soc_max:
            findings.refuse(f"{where}.soc_min", f"{unit.soc_min:g} is above soc_max, {unit.soc_max:g}")
        elif not unit.soc_min <= unit.soc_start <= unit.soc_max:
            span = f"{unit.soc_min:g} to {unit.soc_max:g}"
            findings.refuse(f"{where}.soc_start", f"{unit.soc_start:g} is outside soc_min to soc_max, {span}")
        rating_mva = unit.power_mw if unit.rating_mva is None else unit.rating_mva
        batteries.append(Battery(bus=bus, rating_mva=rating_mva, **unit.model_dump(exclude={"bus", "rating_mva"})))
    return tuple(batteries)
