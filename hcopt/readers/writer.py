"""Writing a study as a file that reads back as the same study."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from hcopt.readers import branches
from hcopt.readers.document import change_paths, copy_keys
from hcopt.readers.feeders import branches as feeder_branches
from hcopt.readers.networks.loading import is_net
from hcopt.readers.origin import Origin
from hcopt.readers.periods.profiles import DEFAULT_PERIODS
from hcopt.readers.settings import STUDY_FORMAT, OwnLimitKeys
from hcopt.readers.tables.cells import frame_as_csv
from hcopt.runtime.files import write_atomically
from hcopt.study import VOLT_VAR_CURVES, OwnLimits, Study
from hcopt.study.feeder_study import AnyStudy, FeederStudy


def write_study(study: AnyStudy, path: str | os.PathLike[str]) -> None:
    """Write a study file. It refers to the files that were read; what came from memory is written beside it.

    Args:
        study: Any part may have been replaced since it was read, but for its network, its horizon, its fleet, and
            which transformers regulate.
        path: The .toml file to write.
    """
    origin = study.origin
    if not isinstance(origin, Origin) or study.network is not origin.network or study.horizon is not origin.horizon:
        raise ValueError("only a study with the network and the horizon that `read_study` gave it can be written")
    keys = copy_keys(origin.keys) | _decisions(study)
    keys["pv"] = _site_keys(study, origin) | _inverter_keys(study)
    for section, own in zip(("limits", "faults"), _own_limit_keys(study, origin), strict=True):
        keys[section] |= own
    if isinstance(study, FeederStudy):
        _add_three_phase_keys(keys, study)
    else:
        _add_balanced_keys(keys, study, origin)
    folder = Path(path).resolve().parent
    keys = {"format": STUDY_FORMAT, "network": None} | _with_side_files(keys, folder) | {"format": STUDY_FORMAT}
    change_paths(keys, lambda target: relative_path(target, folder))
    write_atomically(path, tomli_w.dumps(keys))


def _add_balanced_keys(keys: dict[str, Any], study: Study, origin: Origin) -> None:
    if study.fleet is not origin.fleet and study.fleet.session_buses:
        raise ValueError("only a study with the fleet that `read_study` gave it, or with none, can be written")
    if [each.windings for each in study.tap_changers] != [each.windings for each in origin.tap_changers]:
        raise ValueError("only a study with the regulating transformers that `read_study` gave it can be written")
    keys["profiles"] = _with_period_table(keys.get("profiles", {}))
    if study.tap_changers != origin.tap_changers:
        keys["tap_changers"] = None
        keys["tap_changer"] = [
            {"trafos": each.branches, "vm_pu": each.vm_pu, "band_pu": each.band_pu} for each in study.tap_changers
        ]
    if not study.fleet.session_buses:
        keys.pop("ev", None)


def _add_three_phase_keys(keys: dict[str, Any], study: FeederStudy) -> None:
    """Small tables stay in the file: a spreadsheet would take the site "114.1" for a number."""
    keys["controls"] = study.controls
    keys["limits"]["voltage_unbalance_percent"], keys["faults"]["voltage_unbalance_percent"] = study.unbalance_percent
    if isinstance(keys["pv"]["sites"], pd.DataFrame):
        keys["pv"]["sites"] = {site.bus: site.max_mw for site in study.sites}
    if isinstance(periods := keys.get("profiles", {}).get("periods"), pd.DataFrame):
        keys["profiles"]["periods"] = periods.to_dict("records")


def relative_path(target: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(Path(target).resolve(), folder)).as_posix()
    except ValueError:  # on another drive
        return Path(target).resolve().as_posix()


def _decisions(study: AnyStudy) -> dict[str, Any]:
    network, switching, faults = study.network, study.switching, study.faults

    def choice(names: frozenset[str], sets: Mapping[str, frozenset[str]]) -> str | list[str]:
        listed = sorted(names, key=network.branch_position.__getitem__)
        return next((keyword for keyword, members in sets.items() if members == names), listed)

    if isinstance(study, FeederStudy):
        switching_sets, fault_sets = {}, feeder_branches.fault_sets(study.network)
    else:
        switching_sets, fault_sets = branches.switching_sets(study.network), branches.fault_sets(study.network)
        del switching_sets["all"]  # a list says the same to readers of the basic keywords
    return {
        "flexibility": study.flexible,
        "limits": {
            **asdict(study.limits),
            "existing_violations": "tolerate" if study.tolerate_existing else "refuse",
            "voltage_change_percent": study.voltage_change_percent,
        },
        "switching": asdict(switching) | {"branches": choice(switching.branches, switching_sets)},
        "faults": {
            "branches": choice(faults.branches, fault_sets),
            **asdict(faults.limits),
            "pv_share": faults.pv_share,
            "isolation": None if faults.isolation == "branch" else faults.isolation,
        },
        "storage": [asdict(battery) for battery in study.batteries] or None,
    }


def _inverter_keys(study: AnyStudy) -> dict[str, Any]:
    curve = study.volt_var
    points = curve and list(zip(curve.vm_pu, curve.mvar_per_mw, strict=True))
    return {
        "power_factor": study.power_factor,
        "volt_var": next((name for name, known in VOLT_VAR_CURVES.items() if known == curve), points),
        "max_curtailment": study.max_curtailment or None,
    }


def _own_limit_keys(study: AnyStudy, origin: Origin) -> tuple[dict[str, Any], dict[str, Any]]:
    """For `[limits]` and `[faults]`: as they were given, or bus by bus if they have been replaced."""

    def given(section: str, by_branch: str) -> dict[str, Any]:
        keys = origin.keys.get(section, {})
        return {key: copy_keys(keys[key]) for key in (*OwnLimitKeys.model_fields, by_branch) if key in keys}

    def spelt_out(own: OwnLimits, by_branch: str) -> dict[str, Any]:
        buses: dict[str, dict[str, float]] = {}
        for limit in ("vm_min_pu", "vm_max_pu"):
            for bus, value in getattr(own, limit):
                buses.setdefault(str(bus), {})[limit] = value
        return {"buses": buses, by_branch: dict(own.loading_percent), "max_export_mw": own.max_export_mw}

    if (study.own_limits, study.faults.own_limits) == origin.own_limits:
        return given("limits", "branches"), given("faults", "branch_limits")
    return spelt_out(study.own_limits, "branches"), spelt_out(study.faults.own_limits, "branch_limits")


def _with_period_table(profiles: dict[str, Any]) -> dict[str, Any]:
    if profiles.get("periods") is not None:
        return profiles | {"file": profiles["periods"], "periods": None}
    if profiles.get("file") is None and not profiles.get("pv") and not profiles.get("from_network"):
        return {"load": profiles.get("load"), "file": pd.DataFrame(DEFAULT_PERIODS)}  # no other key had an effect
    return profiles


def _site_keys(study: AnyStudy, origin: Origin) -> dict[str, Any]:
    keys = origin.keys.get("pv", {})
    if isinstance(keys.get("sites"), str) and study.sites == origin.sites:
        return dict(keys)
    return {"sites": pd.DataFrame([asdict(site) for site in study.sites], columns=["bus", "max_mw"])}


def _with_side_files(value: Any, folder: Path, name: str = "") -> Any:
    """Nets and tables become files, and keys without a value go."""
    if is_net(value):
        return side_net(value, folder)
    if isinstance(value, pd.DataFrame):
        return _side_file(frame_as_csv(value), folder, name, ".csv")
    if isinstance(value, dict):
        return {
            key: _with_side_files(item, folder, name if key == "file" else key)
            for key, item in value.items()
            if item is not None
        }
    return value


def side_net(net: Any, folder: Path) -> str:
    """Save a net in the folder, and give its path."""
    import pandapower as pp

    return _side_file(pp.to_json(net), folder, "network", ".json")


def _side_file(content: str, folder: Path, name: str, suffix: str) -> str:
    """Named by its content, so that studies in one folder share it and no other file is overwritten."""
    path = folder / f"{name}-{hashlib.sha256(content.encode()).hexdigest()[:10]}{suffix}"
    write_atomically(path, content)
    return str(path)
