"""Reading a study of an OpenDSS feeder."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hcopt.opendss.circuit import RawCircuit, read_circuit
from hcopt.opendss.engine import Engine
from hcopt.opendss.script import read_script
from hcopt.readers.document import Document
from hcopt.readers.feeders import branches
from hcopt.readers.feeders.building import build_feeder
from hcopt.readers.feeders.periods import read_feeder_periods
from hcopt.readers.feeders.settling import Settler
from hcopt.readers.feeders.sites import bus_name, read_feeder_sites
from hcopt.readers.findings import Findings, counted, listing
from hcopt.readers.general_keys import defaults_note, general_limits, is_spoiled, note_idle_keys
from hcopt.readers.origin import Origin, lasting_keys
from hcopt.readers.own_limits import read_own_limits
from hcopt.readers.settings import Settings, parse_zone
from hcopt.study import Faults, Fleet, Site, Switching
from hcopt.study.feeder import Feeder
from hcopt.study.feeder_study import FeederStudy

_DEFAULT_RATING_A = 400.0
_USUAL_VM_PU = 0.75, 1.25
_MOST_SETTLED_AT_ONCE = 4  # more periods wait until a command needs them


def is_feeder(network: Any) -> bool:
    return isinstance(network, str | os.PathLike) and Path(network).suffix.lower() == ".dss"


def read_feeder_study(document: Document, keys: Settings, spoiled: set[str], findings: Findings) -> FeederStudy:
    _refuse_balanced_keys(keys, findings)
    study = None
    with findings.gathering():
        script = read_script(Path(keys.network))
        with Engine(script) as engine:
            circuit = engine.run(read_circuit)
            feeder = build_feeder(circuit, script, Findings(script.path))
            settler = Settler(engine, feeder)
            findings.notes += [*script.notes, *engine.notes]
            study = _study(document, keys, spoiled, replace(feeder, as_filed=settler.as_filed()), circuit, findings)
            if len(set(study.conditions)) <= _MOST_SETTLED_AT_ONCE:
                settler.fill(study, range(len(study.conditions)), may_fail=True)
    findings.raise_problems()
    assert study is not None
    return study


def _study(
    document: Document, keys: Settings, spoiled: set[str], feeder: Feeder, circuit: RawCircuit, findings: Findings
) -> FeederStudy:
    limits, fault_limits = general_limits(keys, spoiled, findings)
    sites: tuple[Site, ...] = ()
    if not is_spoiled("pv", spoiled):
        with findings.gathering():
            sites = read_feeder_sites(keys.pv, feeder, findings)
    if not is_spoiled("profiles", spoiled) and "timezone" not in spoiled:
        with findings.gathering():
            zone = parse_zone(keys.timezone) if keys.timezone else None
            horizon, conditions = read_feeder_periods(keys.profiles, zone, feeder, circuit, findings)
    choice = branches.default_switching(feeder) if keys.switching.branches is None else keys.switching.branches
    switchable = branches.resolve_switching(choice, feeder, findings)
    faulting = branches.resolve_faults(keys.faults.branches, feeder, findings)
    own = read_own_limits(keys, feeder, partial(bus_name, feeder), partial(branches.find_branch, feeder), findings)
    _check_regulators(keys, feeder, findings)
    note_idle_keys(keys, findings)
    _note_assumptions(feeder, circuit, findings)
    findings.raise_problems()
    unbalance_percent = keys.limits.voltage_unbalance_percent
    study = FeederStudy(
        name=document.name,
        network=feeder,
        horizon=horizon,
        conditions=conditions,
        controls=keys.controls or "regulating",
        limits=limits,
        tolerate_existing=keys.limits.existing_violations == "tolerate",
        sites=sites,
        switching=Switching(branches=switchable, **keys.switching.model_dump(exclude={"branches"})),
        faults=Faults(faulting, fault_limits, keys.faults.pv_share, keys.faults.isolation, own[1]),
        own_limits=own[0],
        volt_var=keys.pv.volt_var,
        voltage_change_percent=keys.limits.voltage_change_percent,
        unbalance_percent=(unbalance_percent, keys.faults.voltage_unbalance_percent or unbalance_percent),
        flexible=keys.flexibility,
        origin=Origin(lasting_keys(document, keys), feeder, horizon, sites, Fleet(), own, ()),
    )
    return replace(study, notes=tuple(dict.fromkeys([*defaults_note(study, keys, choice), *findings.notes])))


def _refuse_balanced_keys(keys: Settings, findings: Findings) -> None:
    in_the_file = "; say it in the feeder's file, with {}".format
    for key, is_set, hint in (
        ("open_branches", keys.open_branches, in_the_file("Open")),
        ("gen_q_mvar", keys.gen_q_mvar, in_the_file("the generator's kvar")),
        ("tap_changer", keys.tap_changer, in_the_file("a RegControl")),
        ("tap_changers", keys.tap_changers, "; its RegControls act by `controls`"),
        ("storage", keys.storage, "; a Storage in the feeder's file keeps the power that it has there"),
        ("ev", keys.ev, in_the_file("loads and their shapes")),
        ("pv.power_factor", keys.pv.power_factor < 1, "; new plants can follow `volt_var`"),
        ("pv.max_curtailment", keys.pv.max_curtailment, ""),
        ("switching.mode", keys.switching.mode == "dynamic", ' as "dynamic"; use "static" or "fixed"'),
    ):
        if is_set:
            findings.refuse(key, f"is not built for a three-phase feeder{hint}")


def _check_regulators(keys: Settings, feeder: Feeder, findings: Findings) -> None:
    if keys.controls == "frozen":
        return
    if beyond := [f"{each.name} {each.beyond_model}" for each in feeder.regulators if each.beyond_model]:
        remedy = 'to hold the taps where OpenDSS settles them, write controls = "frozen" at the top of the study'
        findings.refuse("controls", f"{listing(beyond)}, which hcopt cannot follow; {remedy}")
    if keys.controls is None and feeder.regulators:
        findings.note('Regulators hold their set points in every state, as `controls` is "regulating" by default.')


def _far_from_their_bases(feeder: Feeder) -> list[str]:
    if feeder.as_filed is None or feeder.as_filed.voltage_pu is None:
        return []
    vm_pu = abs(feeder.as_filed.voltage_pu).tolist()
    highest_pu = {bus.name: max(vm_pu[node] for node in bus.phases.values()) for bus in feeder.buses if bus.is_fed}
    return [name for name, own in highest_pu.items() if not _USUAL_VM_PU[0] < own < _USUAL_VM_PU[1]]


def _note_assumptions(feeder: Feeder, circuit: RawCircuit, findings: Findings) -> None:
    lines = [branch for branch in feeder.branches if branch.kind == "line"]
    if default := sum(line.rating_a == _DEFAULT_RATING_A for line in lines):
        findings.note(
            f"{default:,} of {counted(len(lines), 'line')} are rated at {_DEFAULT_RATING_A:g} A, which is OpenDSS's "
            "default. If the file gives them no normamps, their true ratings may be far lower."
        )
    if unrated := [each.name for each in feeder.branches if each.kind in ("line", "transformer") and not each.rating_a]:
        findings.note(f"These have no rating, so nothing limits their loading: {listing(unrated)}.")
    guessed = [name for name in circuit.guessed_bases if feeder.buses[feeder.bus_position[name]].is_fed]
    if guessed:
        levels = sorted({feeder.inventory.bus_kv[name] for name in guessed}, reverse=True)
        findings.note(
            f"The file gives {counted(len(guessed), 'bus')} no voltage base. They take the nearest rated voltage: "
            f"{listing(f'{kv:g}' for kv in levels)} kV. To choose others, use Set VoltageBases and CalcVoltageBases."
        )
    if floating := [bus.name for bus in feeder.buses if bus.is_fed and not bus.is_grounded]:
        findings.note(f"These buses have no ground, so voltages and plants lie between phases: {listing(floating)}.")
    if feeder.grounding_words:
        findings.note(feeder.grounding_words)
    if far := _far_from_their_bases(feeder):
        findings.note(
            f"As filed, these buses are so far from their voltage base that it may be wrong: {listing(far)}. "
            "If so, add their rated voltage to Set VoltageBases."
        )
    if dark := [bus.name for bus in feeder.buses if not bus.is_fed]:
        findings.note(f"These buses are not fed as built, and play no part: {listing(dark)}.")
