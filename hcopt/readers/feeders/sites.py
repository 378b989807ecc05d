"""The PV sites of a three-phase study."""

import math

import numpy as np

from hcopt.readers.findings import Findings, listing, quoted, suggestion
from hcopt.readers.resources import read_site_table
from hcopt.readers.settings import PvKeys, TableKeys
from hcopt.study import Site
from hcopt.study.feeder import Feeder


def site_name(feeder: Feeder, text: str) -> str:
    """As OpenDSS spells it. Node 0 is the ground, which every site has. Raises a ValueError with the cause."""
    bus, *numbers = text.strip().lower().split(".")
    if bus not in feeder.bus_position:
        raise ValueError(f"the feeder has no bus {quoted(bus)}{suggestion(bus, feeder.bus_position, 0.8)}")
    name = ".".join([bus, *(number for number in numbers if number != "0")])
    feeder.connection(name)
    return name


def bus_name(feeder: Feeder, text: str) -> str:
    """Of a whole bus."""
    if "." in (name := site_name(feeder, text)):
        raise ValueError("a limit holds for all the phases of a bus; name the bus alone")
    return name


def read_feeder_sites(keys: PvKeys, feeder: Feeder, findings: Findings) -> tuple[Site, ...]:
    if keys.sites is None:
        findings.note_unused("pv", keys.given(TableKeys), "there is no table of `sites`")
        return tuple(
            Site(bus, math.inf if keys.max_mw is None else keys.max_mw) for bus in _load_buses(feeder, findings)
        )
    table, caps_mw = read_site_table(keys, findings)
    column = "bus" if "bus" in table else "bus_name"
    names, causes, places = [], {}, set()
    for row, cell in enumerate(table.texts(column).tolist()):
        try:
            names.append(name := site_name(feeder, _with_point(cell, feeder)))
            if (place := frozenset(map(frozenset, feeder.connection(name)))) in places:
                raise ValueError(f"bus {name} has a site already; give it one row")
            places.add(place)
        except ValueError as error:
            causes[row] = str(error)
    table.refuse_rows(column, np.isin(np.arange(len(table)), list(causes)), lambda row: causes[int(row)])
    table.refuse_flaws()
    table.findings.raise_problems()
    table.note_columns()
    return tuple(map(Site, names, caps_mw.tolist()))


def _with_point(cell: str, feeder: Feeder) -> str:
    """A spreadsheet with a decimal comma saves the site 114.1 as 114,1. No name in OpenDSS has a comma."""
    return cell if cell.lower() in feeder.bus_position else cell.replace(",", ".")


def _load_buses(feeder: Feeder, findings: Findings) -> list[str]:
    fed = {position for position, bus in enumerate(feeder.buses) if bus.is_fed}
    loaded = fed.intersection(feeder.injections.bus[feeder.injections.is_load].tolist())
    if at_source := sorted(feeder.buses[bus].name for bus in loaded & feeder.source_buses):
        findings.note(f"No site is placed at a source: bus {listing(at_source)}.")
    if not (chosen := loaded - feeder.source_buses):
        chosen = fed - feeder.source_buses
        findings.note("The feeder has no load, so every fed bus is a site.")
    if not chosen:
        findings.refuse("pv.sites", "no bus beyond the sources is fed, so there is no site for PV")
    return [feeder.buses[bus].name for bus in sorted(chosen)]
