"""The constraint families of PV, batteries and charging stations (5, 8-35). Lists are by period, then by unit."""

import math

import numpy as np
import pyomo.environ as pyo

from hcopt.certification.misocp.model.compile import Cone, Linear, add_family, add_variables
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states import System
from hcopt.states.envelopes import battery_envelope_mw, station_envelope_mw
from hcopt.study import Study


def inverters(block: pyo.Block, study: Study, period: int, capacity: list[Linear]) -> None:
    """Each plant's reactive power stays within its power factor."""
    per_mw = math.tan(math.acos(study.power_factor)) * float(study.horizon.pv[period])
    most = per_mw * np.array([mw.ub for mw in capacity])
    pairs = zip(add_variables(block, "pv_q", -most, most), capacity, strict=True)
    add_family(block, "power_factor", (side * q <= per_mw * mw for q, mw in pairs for side in (1, -1)))


def battery_power(block: pyo.Block, study: Study, periods: Ints) -> None:
    """(8, 10-21) A battery charges or discharges, within its envelope, and in any quadrant of its converter."""
    units = study.batteries
    envelopes = np.array([battery_envelope_mw(unit, study.horizon) for unit in units]).reshape(
        -1, 2, len(study.horizon)
    )
    rating = np.tile([unit.rating_mva for unit in units], len(periods))
    charge = add_variables(block, "charge", 0, envelopes[:, 0, periods].T)
    discharge = add_variables(block, "discharge", 0, envelopes[:, 1, periods].T)
    reactive = add_variables(block, "battery_q", -rating, rating)
    charging = add_variables(block, "charging", 0, np.ones(len(rating)), binary=True)
    one_way = []
    for drawn, fed, q, mode, mva in zip(charge, discharge, reactive, charging, rating.tolist(), strict=True):
        one_way += [drawn <= drawn.ub * mode, fed <= fed.ub * (1 - mode)]
        block.cones.append(Cone(drawn + fed, q, mva, mva, is_limit=True))  # one of the two is 0
    add_family(block, "one_way", one_way)


def battery_energy(block: pyo.Block, study: Study, periods: Ints) -> None:
    """(9) The stored energy after each period of a day, which ends where it began."""
    units, hours = study.batteries, study.horizon.step_hours
    low, high = (
        np.tile([getattr(unit, soc) * unit.energy_mwh for unit in units], (len(periods), 1))
        for soc in ("soc_min", "soc_max")
    )
    low[-1] = high[-1] = start = [unit.soc_start * unit.energy_mwh for unit in units]
    stored = start + add_variables(block, "stored", low, high)
    add_family(
        block,
        "energy_balance",
        (
            stored[at + len(units)] - stored[at]
            == hours * (unit.charge_efficiency * block.charge[at] - block.discharge[at] / unit.discharge_efficiency)
            for at, unit in enumerate(units * len(periods))
        ),
    )


def virtual_batteries(block: pyo.Block, system: System, periods: Ints) -> None:
    """(22-35) A station's power, and its energy since the day began, stay within its vehicles' summed envelopes."""
    least_mw, most_mw = (envelope[periods] for envelope in station_envelope_mw(system))
    power = add_variables(block, "station", np.minimum(least_mw, most_mw), most_mw)
    stations, hours = least_mw.shape[1], system.study.horizon.step_hours
    taken = [0] * stations + add_variables(block, "taken", *_energy_envelope_mwh(system, periods))
    add_family(block, "station_energy", (taken[at + stations] == taken[at] + hours * mw for at, mw in enumerate(power)))


def _energy_envelope_mwh(system: System, periods: Ints) -> tuple[Floats, Floats]:
    """By the end of each period a vehicle has taken at least what it cannot take at any other time of its stay."""
    least, most = np.zeros((2, len(periods), len(system.station_nodes)))
    for stay in system.study.fleet.stays:
        today = (periods[0] <= stay.periods) & (stay.periods <= periods[-1])
        if today.any():
            so_far = np.bincount(stay.periods[today] - periods[0], stay.most_kwh[today], len(periods)).cumsum()
            station = system.session_station[stay.session]
            least[:, station] += np.maximum(stay.energy_kwh - (stay.most_kwh.sum() - so_far), 0)
            most[:, station] += np.minimum(so_far, stay.max_energy_kwh)
    return np.minimum(least, most) / 1000, most / 1000
