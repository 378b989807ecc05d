"""OpenDSS's models of loads and generators, as laws of the voltage."""

from typing import Any

import numpy as np

from hcopt.opendss.circuit import RawElement
from hcopt.readers.feeders.nodes import is_yes
from hcopt.study.voltage_laws import PowerLaw

Law = tuple[Any, ...]
"""A row of `voltage_laws.LAW`."""

FIXED_Q_MODELS = 6, 7
_IMPEDANCE = PowerLaw(below=1.0, sag_square=1.0, square=1.0, above=1.0)
_NEVER = 1e6


def _law(p: PowerLaw, q: PowerLaw, v_low: float, v_min: float, v_max: float, v_dropout: float = 0.0) -> Law:
    return v_low, v_min, v_max, v_dropout, *zip(p, q, strict=True)


IMPEDANCE_LAW = _law(_IMPEDANCE, _IMPEDANCE, _NEVER, _NEVER, _NEVER)


def load_law(load: RawElement) -> Law:
    """Under `vminpu` the current falls in a straight line, to that of the nominal impedance at `vlowpu`."""
    keys = load.properties
    v_low, v_min, v_max, model = float(keys["vlowpu"]), keys["vminpu"], keys["vmaxpu"], int(keys["model"])
    if model == 2:
        return IMPEDANCE_LAW

    def sagging(current_at_min: float) -> PowerLaw:
        slope = (current_at_min - v_low) / (v_min - v_low) if v_min > v_low else 0.0
        return PowerLaw(below=1.0, sag_linear=v_low * (1 - slope), sag_square=slope)

    power = sagging(_inverse(v_min))._replace(constant=1.0, above=_inverse(v_max) ** 2)
    current = sagging(1.0)._replace(linear=1.0, above=_inverse(v_max))
    bare_power = power._replace(sag_linear=0.0, sag_square=_inverse(v_min) ** 2)
    if model == 8:
        *shares, v_dropout = keys["zipv"]
        p, q = (PowerLaw(*(np.array(own) @ [_IMPEDANCE, current, power])) for own in (shares[:3], shares[3:]))
        return _law(p._replace(below=1.0), q._replace(below=1.0), v_low, v_min, v_max, v_dropout)
    p, q = {
        1: (power, power),
        3: (power, power._replace(constant=0.0, square=1.0)),
        4: (power._replace(exponent=keys["cvrwatts"]), power._replace(exponent=keys["cvrvars"])),
        5: (current, current),
        6: (bare_power, _IMPEDANCE._replace(constant=1.0, square=0.0)),
        7: (bare_power, _IMPEDANCE),
    }[model]
    return _law(p, q, v_low, v_min, v_max)


def plant_law(plant: RawElement) -> Law:
    """Of a PVSystem, a generator or a storage unit. Raises a ValueError for a model that hcopt lacks."""
    keys = plant.properties
    v_min, v_max, model = float(keys["vminpu"]), float(keys["vmaxpu"]), int(keys["model"])
    if model == 2:
        return IMPEDANCE_LAW
    is_limited = model == 7 if plant.kind == "generator" else model == 1 and is_yes(keys["limitcurrent"])
    # Outside its band, OpenDSS gives one leg between phases the current of a leg in a delta.
    legs = 3 if keys["conn"] == "delta" and plant.phases == 1 else 1
    if is_limited:  # its current stops growing under `vminpu`, where OpenDSS also turns a generator's Q round
        v_min *= 1 if plant.kind == "generator" else legs**0.5
        limited = PowerLaw(sag_linear=_inverse(v_min), constant=1.0)
        turned = limited._replace(sag_linear=-limited.sag_linear)
        return _law(limited, turned if plant.kind == "generator" else limited, 0.0, v_min, _NEVER)
    if model != 1:
        raise ValueError(f"model={model} is not modelled; use model=1, with the plant's usual kvar")
    power = PowerLaw(below=_inverse(v_min) ** 2 / legs, constant=1.0, above=_inverse(v_max) ** 2 / legs)
    return _law(power, power, v_min, v_min, v_max)


def _inverse(v: float) -> float:
    return 1 / v if v else 1.0
