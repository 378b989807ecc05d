"""From what the engine holds to a `Feeder`."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hcopt.numerics.arrays import Bools, Complexes
from hcopt.opendss.circuit import SWITCH_DEVICES, RawCircuit, RawElement
from hcopt.opendss.script import Script
from hcopt.readers.feeders.injections import CONVERTERS, read_injections
from hcopt.readers.feeders.nodes import Numbering, is_yes
from hcopt.readers.feeders.regulators import read_regulators, untapped_admittances
from hcopt.readers.findings import Findings
from hcopt.study.conductors import feeding_rules
from hcopt.study.feeder import GROUND, Element, Feeder, FeederBranch, FeederBus, FeederSource
from hcopt.study.fingerprint import fingerprint
from hcopt.study.grouping import groups

_LEAST_GROUNDING = 1e-3  # of an element's largest admittance; what keeps a winding from floating is a millionth
_SEQUENCE_TURNS = {"p": -1, "n": 1, "z": 0}
_KM = {"mi": 1.609344, "kft": 0.3048, "km": 1.0, "m": 1e-3, "ft": 3.048e-4, "in": 2.54e-5, "cm": 1e-5, "mm": 1e-6}


def build_feeder(circuit: RawCircuit, script: Script, findings: Findings) -> Feeder:
    """Raises `InputError` for what hcopt does not model."""
    numbering, of_kind = Numbering(circuit, script, findings), defaultdict(list)
    for element in circuit.elements:
        of_kind[element.kind].append(element)
    controls = _controlled_transformers(of_kind["regcontrol"], of_kind["transformer"], numbering)
    tapped = {transformer.title: untapped_admittances(control, transformer) for control, transformer in controls}
    devices = [each for kind in SWITCH_DEVICES for each in of_kind[kind]]
    with_switch = {each.properties["switchedobj"].lower() for each in devices}
    switched_banks = {f"capacitor.{each.properties['capacitor'].lower()}" for each in of_kind["capcontrol"]}
    branches, shunts, injecting = [], [], [each for kind in CONVERTERS for each in of_kind[kind]]
    for raw in (each for kind in ("line", "transformer", "reactor", "capacitor") for each in of_kind[kind]):
        is_shunt = raw.kind in ("reactor", "capacitor") and (len(set(raw.buses)) == 1 or not raw.numbers[1].any())
        if raw.title in switched_banks and is_shunt:
            injecting.append(raw)
        elif raw.title in switched_banks:
            numbering.refuse(raw, "a control of a capacitor in series is not modelled")
        elif not is_shunt:
            following, fixed = tapped.get(raw.title, (None, None))
            branches.append(_branch(raw, following, raw.title in with_switch, numbering))
            shunts += [] if fixed is None else [numbering.element(raw, fixed)]
        elif not raw.is_open[:, : raw.phases].all(axis=1).any():
            shunts.append(numbering.element(raw))
    sources = [_source(raw, numbering) for raw in of_kind["vsource"] if not raw.is_open.any()]
    if not sources:
        findings.about(script.path).refuse("", "the circuit has no source that is enabled")
    feeder = Feeder(
        buses=_buses(numbering, sources, branches, shunts),
        node_bus=numbering.node_bus,
        node_number=numbering.node_number,
        is_phase=numbering.is_phase,
        sources=tuple(sources),
        branches=tuple(branches),
        shunts=tuple(shunts),
        regulators=read_regulators(controls, {each.name: at for at, each in enumerate(branches)}, numbering),
        injections=read_injections(injecting, numbering),
        load_multiplier=circuit.load_multiplier,
        script_sha256=fingerprint(*(Path(file).read_bytes() for file in script.files)),
        script=script,
    )
    findings.raise_problems()
    return feeder


def _controlled_transformers(
    controls: Sequence[RawElement], transformers: Sequence[RawElement], numbering: Numbering
) -> list[tuple[RawElement, RawElement]]:
    named, pairs = {each.name: each for each in transformers}, {}
    for control in controls:
        if (name := control.properties["transformer"].lower()) in pairs:
            numbering.refuse(control, f"transformer.{name} has a control already, and hcopt models one")
        elif name in named:  # else it is disabled
            pairs[name] = control, named[name]
    return list(pairs.values())


def _branch(raw: RawElement, admittance_s: Complexes | None, has_device: bool, numbering: Numbering) -> FeederBranch:
    open_ends = raw.is_open[:, : raw.phases].all(axis=1)
    closed = not open_ends.any()
    if raw.kind == "transformer" and raw.is_open.any() and (closed or (~open_ends).sum() > 1):
        numbering.refuse(raw, "only some of its windings or conductors are open, which is not modelled")
    is_switch, unit = is_yes(raw.properties.get("switch", "no")), raw.properties.get("units", "km").lower()
    return FeederBranch(
        **vars(numbering.element(raw, admittance_s)),
        phases=raw.phases,
        conducts=np.array(~(raw.is_open.any(axis=0) & closed)),
        rating_a=max(raw.rating_a, 0.0) if raw.kind in ("line", "transformer") else 0.0,
        closed=closed,
        has_switch=has_device or is_switch or not closed,
        hangs_from=None if closed or open_ends.all() else int(open_ends.argmin()),
        length_km=0.0 if is_switch else float(raw.properties.get("length", 0)) * _KM.get(unit, 1.0),
        has_length_unit=unit in _KM,
    )


def _source(raw: RawElement, numbering: Numbering) -> FeederSource:
    keys, phases = raw.properties, raw.phases
    if raw.numbers[1].any() and raw.buses[0] != raw.buses[1]:
        numbering.refuse(raw, "a source between two buses is not modelled")
    kv = float(keys["basekv"]) * float(keys["pu"]) / (1 if phases == 1 else 2 * np.sin(np.pi / phases))
    degrees = float(keys["angle"]) + _SEQUENCE_TURNS[keys["sequence"].lower()[0]] * 360 * np.arange(phases) / phases
    emf_kv = np.append(kv * np.exp(1j * np.radians(degrees)), np.zeros(phases))
    return FeederSource(**vars(numbering.element(raw)), emf_pu=np.array(emf_kv / numbering.bases_kv(raw), complex))


def _buses(
    numbering: Numbering, sources: Sequence[Element], branches: Sequence[FeederBranch], shunts: Sequence[Element]
) -> tuple[FeederBus, ...]:
    closed = [branch for branch in branches if branch.closed]
    phases: dict[int, dict[int, int]] = defaultdict(dict)
    for node in sorted(_fed_nodes(sources, closed, numbering.is_phase), key=numbering.node_number.__getitem__):
        phases[numbering.node_bus[node]][int(numbering.node_number[node])] = node
    wired = groups(range(len(numbering.bus)), ((b.buses[0], b.buses[1]) for b in closed if b.kind != "transformer"))
    windings = (branch for branch in closed if branch.kind == "transformer")
    grounding = [*sources, *windings, *(shunt for shunt in shunts if shunt.name.startswith("reactor "))]
    grounded_buses = set().union(*{wired[bus] for each in grounding for bus in _grounded_ends(each)})
    return tuple(
        FeederBus(name, float(numbering.base_kv[bus]), phases[bus], bus in grounded_buses)
        for name, bus in numbering.bus.items()
    )


def _grounded_ends(element: Element) -> list[int]:
    """The buses at which it takes a current in zero sequence."""
    terminals = np.arange(len(element.buses)).repeat(element.nodes.shape[1])
    found = []
    for terminal, bus in enumerate(element.buses):
        own = (element.nodes.ravel() != GROUND) & (np.array(element.buses)[terminals] == bus)
        own &= (terminals == terminal) | (not element.name.startswith("transformer "))
        block = element.admittance_pu[own][:, own]
        if block.size and abs(block.sum()) > _LEAST_GROUNDING * abs(block).max():
            found.append(bus)
    return found


def _fed_nodes(sources: Sequence[Element], closed: Sequence[FeederBranch], is_phase: Bools) -> set[int]:
    waiting = defaultdict(list)
    for _, needed, reached in feeding_rules(closed, is_phase):
        for node in needed:
            waiting[node].append((needed, reached))
    pending = [node for source in sources for node in source.nodes[0].tolist() if node != GROUND]
    fed = set(pending)
    while pending:
        for needed, reached in waiting[pending.pop()]:
            if fed.issuperset(needed):
                pending += (new := set(reached) - fed)
                fed |= new
    return fed
