"""A RegControl and its transformer."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hcopt.numerics.arrays import Complexes
from hcopt.opendss.circuit import RawElement
from hcopt.readers.feeders.nodes import Numbering, is_yes, name_of
from hcopt.study.feeder import GROUND, FeederRegulator


def untapped_admittances(control: RawElement, transformer: RawElement) -> tuple[Complexes, Complexes]:
    """In siemens: the part that follows the tap, at a tap of 1, and the small one to ground that does not."""
    keys, (terminals, conductors) = control.properties, transformer.numbers.shape
    is_tapped = np.arange(terminals).repeat(conductors) == int(keys["tapwinding"]) - 1
    low, high = keys["tap_min"], keys["tap_max"]
    at_low, at_high = keys["admittance_at_tap_min"], keys["admittance_at_tap_max"]
    fixed = np.zeros_like(at_low)
    if low < high:
        fixed = (at_high * high**2 - at_low * low**2) / (high**2 - low**2) * np.outer(is_tapped, is_tapped)
    turns = np.where(is_tapped, low, 1.0)
    return (at_low - fixed) * turns * turns[:, None], fixed


def read_regulators(
    controls: Sequence[tuple[RawElement, RawElement]], position: Mapping[str, int], numbering: Numbering
) -> tuple[FeederRegulator, ...]:
    """Of pairs of a control and its transformer."""
    regulators = [_regulator(control, own, position[name_of(own)], numbering) for control, own in controls]
    sharing = Counter(regulator.sensed for regulator in regulators)
    reason = "holds the same voltage as another, in parallel with it"
    return tuple(replace(each, beyond_model=reason) if sharing[each.sensed] > 1 else each for each in regulators)


def _regulator(control: RawElement, transformer: RawElement, branch: int, numbering: Numbering) -> FeederRegulator:
    keys, nodes = control.properties, numbering.nodes(transformer)
    winding, tapped = int(keys["winding"]) - 1, int(keys["tapwinding"]) - 1
    phase = min(int(keys["ptphase"]), transformer.phases) - 1 if keys["ptphase"].isdigit() else 0
    wires = nodes[winding].tolist()
    next_phase = (phase + 1) % 3 if transformer.phases == 3 else phase + 1
    local = wires[phase], wires[next_phase if keys["is_delta"] else -1]
    base_kv = numbering.base_kv[numbering.bus[transformer.buses[winding]]]
    sensed, per_volt = local, float(keys["ptratio"]) / (1000 * base_kv)
    local_max_pu = float(keys["vlimit"]) * per_volt or math.inf
    drop_ohm = complex(float(keys["r"]), float(keys["x"])) / float(keys["ctprim"])
    compensation_pu = drop_ohm * per_volt * 1000 / base_kv
    if keys["bus"]:
        bus, *numbers = keys["bus"].lower().split(".")
        remote = [numbering.node.get((bus, int(number)), GROUND) for number in [*numbers, 1, 2, 3]]
        if remote[phase] == GROUND:
            numbering.refuse(control, f"the feeder has no bus {keys['bus']}")
        else:
            sensed, compensation_pu = (remote[phase], remote[next_phase] if keys["is_delta"] else GROUND), 0j
            per_volt = float(keys["remoteptratio"]) / (1000 * numbering.base_kv[numbering.bus[bus]])
    is_held = not int(keys["maxtapchange"])
    return FeederRegulator(
        name=name_of(control),
        branch=branch,
        terminal=tapped,
        tap_min=keys["tap" if is_held else "tap_min"],
        tap_max=keys["tap" if is_held else "tap_max"],
        sensed=sensed,
        conductor=winding * nodes.shape[1] + phase,
        compensation_pu=compensation_pu,
        vm_pu=float(keys["vreg"]) * per_volt,
        band_pu=float(keys["band"]) / 2 * per_volt,
        local=local,
        local_max_pu=local_max_pu,
        direction=1.0 if tapped == winding else -1.0,
        beyond_model="" if is_held else _beyond_model(keys, transformer.phases),
    )


def _beyond_model(keys: Mapping[str, str], phases: int) -> str:
    settings = {
        "reversible=yes": is_yes(keys["reversible"]),
        "cogen=yes": is_yes(keys["cogen"]),
        "ldc_z": float(keys["ldc_z"]) != 0,
        f"ptphase={keys['ptphase']}": phases > 1 and not keys["ptphase"].isdigit(),
    }
    return next((f"has {setting}" for setting, is_set in settings.items() if is_set), "")
