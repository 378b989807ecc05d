"""Per-unit values of a net's elements. pandapower makes them, so that its element models are not restated."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.converter.pypower import to_ppc
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus

from hcopt.numerics.arrays import Floats
from hcopt.study import NO_NODE, Section

SQRT3 = math.sqrt(3)
WINDINGS = ("hv", "mv", "lv")


@dataclass(frozen=True)
class PerUnit:
    """The sections' nodes are not set yet."""

    sections: dict[str, tuple[Section, ...]]  # by branch name
    shift_degree: dict[str, tuple[float, ...]]  # by branch name, for each section
    shunt_pu: dict[int, complex]  # by bus


def per_unit(net: Any) -> PerUnit:
    closed = _with_everything_closed(net)
    to_ppc(closed, init="flat", mode="pf", check_connectivity=True, voltage_depend_loads=False)
    ppc, _ = _pd2ppc(closed)  # to_ppc has set the options, but its own result lacks the asymmetric columns
    rows, lookups = ppc["branch"].real, closed._pd2ppc_lookups
    sections: dict[str, tuple[Section, ...]] = {}
    shift_degree = {}
    for kind, (start, stop) in lookups["branch"].items():
        parts = _sections(rows[start:stop], _ratings_pu(closed, kind))
        count = len(closed[kind])
        for position, index in enumerate(closed[kind].index):
            sections[f"{kind} {index}"] = tuple(parts[position::count])
            shift_degree[f"{kind} {index}"] = tuple(rows[start + position : stop : count, idx_brch.SHIFT].tolist())
    buses = ppc["bus"][lookups["bus"][net.bus.index.to_numpy()]]
    shunts = buses[:, idx_bus.GS] + 1j * buses[:, idx_bus.BS]
    return PerUnit(sections, shift_degree, dict(zip(net.bus.index.tolist(), shunts.tolist(), strict=True)))


def _with_everything_closed(net: Any) -> Any:
    """No bus is fused or dropped in this copy, so that each branch and each bus has a row."""
    closed = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame):
            keep = name in ("bus", "line", "trafo", "trafo3w", "shunt", "ward") or "characteristic" in name
            closed[name] = table.copy() if keep else table.iloc[:0].copy()
    closed["sn_mva"] = 1.0
    closed["user_pf_options"] = {}
    for name in ("bus", "line", "trafo", "trafo3w"):
        closed[name]["in_service"] = True
    closed["switch"] = net.switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)].assign(closed=True)
    closed["ext_grid"] = pd.DataFrame(
        {"bus": net.bus.index[:1], "vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "in_service": True}
    )
    return closed


def _sections(rows: Floats, ratings_pu: Floats) -> list[Section]:
    impedance = rows[:, idx_brch.BR_R] + 1j * rows[:, idx_brch.BR_X]
    from_shunt = (rows[:, idx_brch.BR_G] + 1j * rows[:, idx_brch.BR_B]) / 2
    to_shunt = from_shunt + (rows[:, idx_brch.BR_G_ASYM] + 1j * rows[:, idx_brch.BR_B_ASYM]) / 2
    ratings_pu = np.where(np.isnan(ratings_pu), np.inf, ratings_pu)
    columns = (impedance, from_shunt, to_shunt, rows[:, idx_brch.TAP], *ratings_pu)
    return [Section(NO_NODE, NO_NODE, *values) for values in zip(*(c.tolist() for c in columns), strict=True)]


def _ratings_pu(net: Any, kind: str) -> Floats:
    """Shape (2, sections): the current at each end at which pandapower reports 100 % loading."""
    table = net[kind]

    def bus_kv(end: str) -> Floats:
        return net.bus.vn_kv.loc[table[f"{end}_bus"]].to_numpy(float)

    def winding(end: str, sn_mva: pd.Series) -> Floats:
        return (sn_mva / table[f"vn_{end}_kv"]).to_numpy(float) * bus_kv(end)

    if kind == "line":
        rated_ka = (table.max_i_ka * table.df * table.parallel).to_numpy(float)
        return np.array([SQRT3 * rated_ka * bus_kv(end) for end in ("from", "to")])
    if kind == "trafo":
        return np.array([winding(end, table.sn_mva * table.df * table.parallel) for end in ("hv", "lv")])
    unrated = np.full(len(table), np.inf)
    if kind == "trafo3w":
        high, medium, low = (winding(end, table[f"sn_{end}_mva"]) for end in WINDINGS)
        return np.array([np.concatenate([high, unrated, unrated]), np.concatenate([unrated, medium, low])])
    return np.array([unrated, unrated])
