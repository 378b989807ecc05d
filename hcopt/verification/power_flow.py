"""pandapower's power flow, with a second method for each feeder on which its result is in doubt.

pandapower's iteration can fail though there is a solution: a very short line keeps its mismatch up, and a heavy flow
throws it off. It can also end at a second solution, beyond the point of collapse, at which no network runs.
"""

import contextlib
import warnings
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pd2ppc import _pd2ppc
from pandapower.pf.run_newton_raphson_pf import _run_newton_raphson_pf
from pandapower.powerflow import _ppci_to_net
from pandapower.pypower.idx_brch import BR_R, BR_X
from pandapower.pypower.idx_bus import VA, VM
from pandapower.pypower.makeYbus import makeYbus
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from hcopt.numerics.arrays import Bools, Complexes
from hcopt.verification.continuation import Circuit, follow_power

_MOST_ITERATIONS = 10
_LEAST_IMPEDANCE_PU = 1e-9  # on 1 MVA: 100 MW drop 0.0000001 p.u. here, and any less would drown in rounding
_EXACT_PU = 5e-10  # half of the least violation that counts as existing
_MOST_MISMATCH_PU = 2e-6
_MOST_SWING = 0.3  # of a complex voltage from no load; beyond collapse some bus has swung by more than half


def run_power_flow(net: Any) -> Bools:
    """Fill the net's results, and mark the rows of the buses whose feeder has no solution."""
    net["sn_mva"] = 1.0
    has_reactances = net.line.x_ohm_per_km.all() and (net.trafo.vk_percent.abs() > net.trafo.vkr_percent).all()
    start = "dc" if has_reactances else "flat"  # a DC power flow divides by each reactance
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        with contextlib.suppress(pp.LoadflowNotConverged):
            # pandapower's Numba code is not cached, and takes longer to compile than it saves.
            pp.runpp(net, init=start, calculate_voltage_angles=True, max_iteration=_MOST_ITERATIONS, numba=False)
        internal = net._ppc["internal"]
        if not len(internal.get("pq", ())):  # nothing but sources
            return np.zeros(len(net.bus), bool)
        voltage, unsolved = _confirmed(internal)
        if not net.converged or not np.array_equal(voltage, internal["V"]):
            _fill_results(net, voltage)
    return np.isin(net._pd2ppc_lookups["bus"][net.bus.index], np.flatnonzero(unsolved))


def _confirmed(internal: dict[str, Any]) -> tuple[Complexes, Bools]:
    """By pandapower's internal bus: the voltage, and whether there is none, where that of no load stands in."""
    voltage, free, sources = internal["V"].copy(), internal["pq"], internal["ref"]
    admittance = makeYbus(1.0, internal["bus"], lengthened(internal["branch"]))[0].tocsr()[free]
    circuit = Circuit(admittance[:, free], admittance[:, sources] @ voltage[sources], internal["Sbus"][free])
    factors = splu(circuit.admittance.tocsc())
    at_no_load, mismatch = factors.solve(-circuit.from_sources), circuit.mismatch(voltage[free])
    trusted = (abs(mismatch) <= _MOST_MISMATCH_PU) & (abs(voltage[free] / at_no_load - 1) <= _MOST_SWING)
    trusted &= abs(factors.solve(np.where(trusted, mismatch, 0))) <= _EXACT_PU
    feeder, unsolved = connected_components(abs(circuit.admittance))[1], np.zeros(len(voltage), bool)
    for doubted in np.unique(feeder[~trusted]):
        buses = np.flatnonzero(feeder == doubted)
        found = follow_power(circuit.part(buses), at_no_load[buses])
        voltage[free[buses]], unsolved[free[buses]] = at_no_load[buses] if found is None else found, found is None
    return voltage, unsolved


def lengthened(branches: np.ndarray) -> np.ndarray:
    """With no impedance so small that it would drown in rounding."""
    branches = branches.copy()
    impedance = np.hypot(branches[:, BR_R].real, branches[:, BR_X].real)
    branches[:, [BR_R, BR_X]] *= np.maximum(_LEAST_IMPEDANCE_PU / impedance, 1.0)[:, None]
    return branches


def _fill_results(net: Any, voltage: Complexes) -> None:
    """Have pandapower work out flows and loadings from these voltages, by a power flow that ends where it starts."""
    net["_ppc"], model = _pd2ppc(net)
    model["branch"] = lengthened(model["branch"])
    model["bus"][:, VM], model["bus"][:, VA] = abs(voltage), np.angle(voltage, deg=True)
    options = net._options | {"init_va_degree": "results", "tolerance_mva": np.inf, "lightsim2grid": False}
    _ppci_to_net(_run_newton_raphson_pf(model, options), net)
