"""What of a net cannot be modelled, and is refused, and what is assumed or left out, and is noted."""

import cmath
import json
from typing import Any

import numpy as np
import pandas as pd

from hcopt.readers.findings import Findings, counted, listing
from hcopt.readers.networks.assembly import INJECTING, demand_mva
from hcopt.readers.networks.columns import elements, in_service, is_set, load_model_columns
from hcopt.readers.networks.per_unit import PerUnit
from hcopt.readers.networks.ratings import PLACEHOLDER_KA, PLACEHOLDER_MVA
from hcopt.readers.networks.values import refuse_elements
from hcopt.readers.networks.wiring import Connections
from hcopt.study import Section

UNMODELLED = {
    "xward": "an extended ward",
    "impedance": "an impedance element",
    "dcline": "a DC line",
    **dict.fromkeys(("svc", "ssc", "tcsc"), "a FACTS device"),
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc"), "a converter"),
    **dict.fromkeys(("line_dc", "load_dc", "source_dc"), "a DC element"),
}
MOST_OPENINGS = 100  # a network with more loops is not one that is run radially


def refuse_unmodelled(net: Any, findings: Findings) -> None:
    for kind, what in UNMODELLED.items():
        message = f"{what} cannot be modelled; replace it or take it out of service"
        refuse_elements(findings, kind, in_service(net.get(kind)), "", message)
    held = net.gen.in_service & ~net.gen.slack
    message = (
        "a generator that holds its voltage cannot be modelled; fix its Q in the study, as gen_q_mvar = {{ {} = 0.0 }}"
    )
    faults = ((f"gen {index}", message.format(index)) for index in net.gen.index[held])
    findings.refuse_each(faults, int(held.sum()), "gen")
    for column in load_model_columns(net.load):
        dependent = net.load.in_service & net.load[column].notna() & net.load[column].ne(0)
        refuse_elements(findings, "load", dependent, column, "a voltage-dependent load cannot be modelled; set it to 0")
    for kind in ("trafo", "trafo3w"):
        message = "spline characteristics cannot be modelled; use pandapower's tap_dependency_table"
        splined = is_set(net[kind], "tap_dependent_impedance")
        refuse_elements(findings, kind, splined, "tap_dependent_impedance", message)


def refuse_unless_radial(wiring: Connections, findings: Findings) -> None:
    if not wiring.infeeds:
        findings.refuse("ext_grid", "the network has no source: no external grid or slack generator is in service")
    first_at: dict[int, Any] = {}
    for infeed in wiring.infeeds:
        first = first_at.setdefault(wiring.vertex_of_bus[infeed.bus], infeed)
        if (first.vm_pu, first.va_degree) != (infeed.vm_pu, infeed.va_degree):
            findings.refuse(infeed.name, f"is at the same node as {first.name}, but sets another voltage")
    if not (loops := list(wiring.loops())):
        return
    message = "these form a closed loop, and the network must be radial: {}"
    findings.refuse_each((("loop", message.format(listing(loop, 200))) for loop in loops), len(loops), "loop")
    if 0 < len(openings := wiring.loop_openings()) <= MOST_OPENINGS:
        findings.refuse(
            "loop",
            "open one branch of each loop in the file, or name those that are open in a study. "
            f"One choice is open_branches = {json.dumps(openings)}",
        )


def refuse_unsound_branches(wiring: Connections, values: PerUnit, findings: Findings) -> None:
    unsound = [
        name
        for name, sections in values.sections.items()
        if not all(map(_is_sound, sections, values.shift_degree[name]))
    ]
    message = "its data give no finite impedance, ratio or phase shift"
    findings.refuse_each(((name, message) for name in unsound), len(unsound))
    for bus in (bus for bus, shunt in values.shunt_pu.items() if not cmath.isfinite(shunt)):
        findings.refuse(f"bus {bus}", "the data of its shunts give no finite admittance")
    first_between: dict[tuple[int, ...], tuple[str, float]] = {}
    for link in wiring.links:
        if link.closed and link.kind != "trafo3w" and all(map(wiring.is_fed, link.buses)):
            start, end = (wiring.vertex_of_bus[bus] for bus in link.buses)
            shift = values.shift_degree.get(link.name, (0.0,))[0] * (1 if start < end else -1)
            first, first_shift = first_between.setdefault((min(start, end), max(start, end)), (link.name, shift))
            if abs((shift - first_shift + 180) % 360 - 180) > 1e-6:
                findings.refuse(link.name, f"is parallel to {first} with another phase shift, which cannot be modelled")


def _is_sound(part: Section, shift_degree: float) -> bool:
    every_value = part.impedance_pu + part.from_shunt_pu + part.to_shunt_pu + part.ratio + shift_degree
    return cmath.isfinite(every_value) and part.ratio > 0


def note_assumptions(net: Any, wiring: Connections, findings: Findings) -> None:
    _note_unfed(net, wiring, findings)
    _note_ratings(net, findings)
    if bypassed := [link.name for link in wiring.links if wiring.is_bypassed(link) and wiring.is_fed(link.buses[0])]:
        findings.note(
            "These lie beside a closed coupler or directly between equal sources, so they carry only their charging "
            f"current, count as no loop and stay closed: {listing(bypassed)}."
        )


def _note_unfed(net: Any, wiring: Connections, findings: Findings) -> None:
    unfed = [bus for bus in sorted(net.bus.index.tolist()) if not wiring.is_fed(bus)]
    if not unfed:
        return
    load_mw = generation_mw = 0.0
    for kind in INJECTING:
        p_mw = np.real(demand_mva(kind, net[kind][net[kind].in_service & net[kind].bus.isin(unfed)]).to_numpy(complex))
        load_mw, generation_mw = load_mw + p_mw[p_mw > 0].sum(), generation_mw - p_mw[p_mw < 0].sum()
    findings.note(
        f"Left out, as not fed or out of service: {counted(len(unfed), 'bus')} ({listing(unfed)}), "
        f"with {load_mw:.4g} MW of load and {generation_mw:.4g} MW of generation."
    )


def _note_ratings(net: Any, findings: Findings) -> None:
    def note(kind: str, concerned: pd.Series, what: str) -> None:
        if concerned.any():
            findings.note(what.format(elements(kind, concerned)))

    rating_ka = net.line.max_i_ka
    note("line", ~(rating_ka > 0), "The rating is missing for {}: current sets no limit there.")
    placeholder = "The rating of {} is missing or looks like a placeholder: current will hardly set a limit there."
    note("line", rating_ka >= PLACEHOLDER_KA, placeholder)
    note("trafo", net.trafo.sn_mva >= PLACEHOLDER_MVA, placeholder)
