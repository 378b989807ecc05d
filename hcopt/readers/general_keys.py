"""The keys that mean the same in a balanced study and in a three-phase one."""

from dataclasses import asdict
from typing import Any

from hcopt.readers.findings import Findings, counted
from hcopt.readers.settings import LIMIT_KEYS, SECTIONS, Settings
from hcopt.study import Limits
from hcopt.study.feeder_study import AnyStudy


def is_spoiled(section: str, spoiled: set[str]) -> bool:
    """Whether a key that says how to read the section's table was refused, so that its problems would mislead."""
    paths = (key.split(".") for key in spoiled - {"pv.power_factor", "pv.volt_var", "pv.max_curtailment"})
    return any(path[0] == section and (len(path) == 1 or path[1] in SECTIONS[section,].model_fields) for path in paths)


def general_limits(keys: Settings, spoiled: set[str], findings: Findings) -> tuple[Limits, Limits]:
    normal = keys.limits.model_dump(include=LIMIT_KEYS)
    inherited = LIMIT_KEYS & keys.limits.model_fields_set - keys.faults.model_fields_set
    after_fault = keys.faults.model_dump(include=LIMIT_KEYS) | {key: normal[key] for key in inherited}
    for section, values in (("limits", normal), ("faults", after_fault)):
        is_own = section == "limits" or not inherited >= {"vm_min_pu", "vm_max_pu"}
        low, high = values["vm_min_pu"], values["vm_max_pu"]
        if low >= high and is_own and not spoiled & {f"{section}.vm_min_pu", f"{section}.vm_max_pu"}:
            findings.refuse(f"{section}.vm_min_pu", f"{low:g} is not below vm_max_pu, {high:g}")
    return Limits(**normal), Limits(**after_fault)


def note_idle_keys(keys: Settings, findings: Findings) -> None:
    """Keys that another key leaves with nothing to do."""
    mode = keys.switching.mode
    idle = ["max_operations", "max_operations_per_switch"] * (mode != "dynamic") + ["max_changes"] * (mode == "fixed")
    given = [key for key in idle if getattr(keys.switching, key) is not None]
    findings.note_unused("switching", given, f'the mode is "{mode}"')
    if keys.faults.branches in ("none", ()):
        findings.note_unused("faults", sorted(keys.faults.model_fields_set - {"branches"}), "there are no faults")


def defaults_note(study: AnyStudy, keys: Settings, switching_choice: Any) -> list[str]:
    def span(limits: Limits) -> str:
        return "{vm_min_pu:g}-{vm_max_pu:g} p.u. and {loading_percent:g} % loading".format(**asdict(limits))

    cap = "the network alone" if keys.pv.max_mw is None else f"{keys.pv.max_mw:g} MW"
    has_periods = keys.profiles.from_network or any(
        getattr(keys.profiles, key) is not None for key in ("file", "periods", "pv")
    )
    hours = "a sunny hour (load 0.3, PV 1) and a peak hour (load 1, PV 0)"
    defaults = (
        (not keys.limits.model_fields_set >= LIMIT_KEYS, span(study.limits)),
        (
            study.faults.branches and not (keys.limits.model_fields_set | keys.faults.model_fields_set) >= LIMIT_KEYS,
            f"{span(study.faults.limits)} after a fault",
        ),
        ("existing_violations" not in keys.limits.model_fields_set, "existing violations tolerated"),
        (not has_periods, hours if keys.profiles.load is None else "an hour with PV 1 and one with PV 0"),
        (keys.pv.sites is None, f"a site at each load bus ({counted(len(study.sites), 'site')}), capped by {cap}"),
        ("mode" not in keys.switching.model_fields_set, "static switching"),
        (keys.switching.branches is None, f'switching of "{switching_choice}"'),
        ("branches" not in keys.faults.model_fields_set, 'faults on "lines"'),
    )
    taken = [text for applies, text in defaults if applies]
    return [f"Defaults are used: {'; '.join(taken)}."] if taken else []
