"""Notes on what a net says that plays no part in the answer: its own limits, controls and other tables."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from hcopt.readers.findings import Findings, listing
from hcopt.readers.networks.columns import (
    POWER_LIMITS,
    STATED_LOADING_PERCENT,
    STATED_VM_PU,
    elements,
    in_service,
    is_set,
    numbers,
    span,
)
from hcopt.readers.networks.controllers import describe_controller, running_controllers, tap_controls
from hcopt.readers.networks.empty import is_standard_table

NO_POWER_LIMIT_MW = 1e9  # what pandapower's converters write for none
REFERENCE_CELSIUS = 20.0  # of r_ohm_per_km
# Results, types, drawings and names, and the tables of steps and curves, which their elements refer to.
DESCRIPTIVE_TABLES = re.compile(r"_.*|res_.*|.*std_types.*|.*_geodata|substation|.*characteristic.*|q_capability.*")


def note_unused(net: Any, regulating: Collection[int], uses_limits: bool, findings: Findings) -> None:
    """`regulating` are the transformers whose taps the study moves."""
    if not uses_limits and (limits := list(_operating_limits(net))):
        advice = "To use them, set from_network = true under [limits]."
        findings.note(f"The network's own limits are not used, only the study's: {'; '.join(limits)}. {advice}")
    if limits := [text for kind in ("ext_grid", "gen") for text in _power_limits(net, kind)]:
        findings.note(f"A source gives or takes any power. Its limits are not used: {'; '.join(limits)}.")
    if ranges := list(_control_ranges(net)):
        findings.note(f"Existing elements are not dispatched or held to their ranges: {'; '.join(ranges)}.")
    _note_controllers(net, regulating, findings)
    for kind, concerned, message in _unused_values(net):
        if (concerned := concerned & in_service(net[kind])).any():
            findings.note(message.format(elements(kind, concerned)))
    tables = [name for name, table in net.items() if isinstance(table, pd.DataFrame) and len(table)]
    if others := [name for name in tables if not is_standard_table(name) and not DESCRIPTIVE_TABLES.fullmatch(name)]:
        findings.note(f"These tables of the network are not used: {listing(sorted(others))}.")


def _stated(net: Any, kind: str, column: str, above: float, below: float) -> Iterator[str]:
    """The column's values between those that stand for no limit, if it has any."""
    values = numbers(net[kind], column)
    if (stated := values.between(above, below, "neither") & in_service(net[kind])).any():
        yield f"{column} {span(values[stated])} at {elements(kind, stated)}"


def _operating_limits(net: Any) -> Iterator[str]:
    for kind in ("bus", "gen"):
        for column in ("min_vm_pu", "max_vm_pu"):
            yield from _stated(net, kind, column, *STATED_VM_PU)
    for kind in ("line", "trafo", "trafo3w"):
        yield from _stated(net, kind, "max_loading_percent", *STATED_LOADING_PERCENT)


def _power_limits(net: Any, kind: str) -> Iterator[str]:
    for column in POWER_LIMITS:
        yield from _stated(net, kind, column, -NO_POWER_LIMIT_MW, NO_POWER_LIMIT_MW)


def _control_ranges(net: Any) -> Iterator[str]:
    for kind in ("load", "sgen", "storage"):
        table = net[kind]
        stated = {column: numbers(table, column).abs() < NO_POWER_LIMIT_MW for column in (*POWER_LIMITS, "max_e_mwh")}
        stated |= {flag: is_set(table, flag) for flag in ("controllable", "reactive_capability_curve")}
        rows = pd.DataFrame(stated).mul(in_service(table), axis=0).astype(bool)
        if rows.any(axis=None):
            yield f"{', '.join(rows.columns[rows.any()])} at {elements(kind, rows.any(axis=1))}"


def _note_controllers(net: Any, regulating: Collection[int], findings: Findings) -> None:
    def is_replaced(controller: Any) -> bool:
        controls = tap_controls(controller)
        return bool(controls) and all(each.table == "trafo" and each.element in regulating for each in controls)

    if not (objects := [controller for controller in running_controllers(net) if not is_replaced(controller)]):
        return
    findings.note(
        f"The network's controllers are not run ({len(objects)}), so taps and set points stay as in the file: "
        f"{listing(map(describe_controller, objects))}."
    )


def _unused_values(net: Any) -> Iterator[tuple[str, pd.Series, str]]:
    """The table, the rows concerned, and the note with a place for them."""
    is_coupler, is_rated = net.switch.et == "b", numbers(net.switch, "in_ka") > 0
    yield "switch", is_rated & is_coupler, "The rated current of a bus coupler is not checked: {}."
    yield "switch", is_rated & ~is_coupler, "The rated current (in_ka) of a branch's switch is not checked: {}."
    yield (
        "switch",
        (net.switch.z_ohm > 0) & ~is_coupler,
        "As in pandapower, the z_ohm of a branch's switch is ignored: {}.",
    )
    yield (
        "line",
        (numbers(net.line, "temperature_degree_celsius") - REFERENCE_CELSIUS).abs() > 0,
        "As in pandapower, resistance is not corrected for temperature_degree_celsius: {}.",
    )
    yield (
        "ext_grid",
        is_set(net.ext_grid, "s_sc_max_mva") | is_set(net.ext_grid, "s_sc_min_mva"),
        "A source holds its voltage, whatever its short-circuit power (s_sc_max_mva, s_sc_min_mva): {}.",
    )
