"""How voltages move with a plant's Q and with a tap, from the model that pandapower has just solved."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.makeYbus import makeYbus
from scipy.sparse.linalg import splu

from hcopt.numerics.arrays import Floats
from hcopt.verification.continuation import Circuit
from hcopt.verification.power_flow import lengthened


class Winding(NamedTuple):
    trafo: int
    on_low_side: bool
    growth: float  # of its turns for each position, as a part of the present ones


class Lever(NamedTuple):
    """A control, and the fed bus that it watches. With no windings it is the Q injected there, in Mvar."""

    bus: int
    windings: tuple[Winding, ...] = ()


def voltage_slopes(net: Any, islands: Sequence[Sequence[Lever]]) -> list[Floats]:
    """For each of some unconnected parts of the net, a matrix: the change at each lever's bus, by lever.

    The net's indices are its rows. As the parts do not feel each other, one solution serves a lever of each.
    """
    internal = net._ppc["internal"]
    if not len(free := internal.get("pq", ())):  # nothing but sources
        return [np.zeros((len(levers),) * 2) for levers in islands]
    voltage, place = internal["V"], net._pd2ppc_lookups["bus"]
    admittance, at_from, at_to = (
        each.tocsr() for each in makeYbus(1.0, internal["bus"], lengthened(internal["branch"]))
    )
    ends = internal["branch"][:, [F_BUS, T_BUS]].real.astype(int)
    rows = np.arange(len(ends))
    two_ports = np.array([[np.ravel(side[rows, ends[:, end]]) for end in (0, 1)] for side in (at_from, at_to)])
    first_trafo = net._pd2ppc_lookups["branch"].get("trafo", (0, 0))[0]
    works, row_of = internal["branch_is"][first_trafo:], (np.cumsum(internal["branch_is"]) - 1)[first_trafo:]

    drawn = np.zeros((len(voltage), max(map(len, islands))), complex)  # more current, at the present voltages
    for levers in islands:
        for column, (bus, windings) in enumerate(levers):
            if not windings:
                drawn[place[bus], column] = -(1j / voltage[place[bus]]).conj()
            for trafo, on_low_side, growth in windings:
                if works[trafo]:  # a tap divides the voltage and the current at its own end by its turns
                    buses, two_port, own = ends[row_of[trafo]], two_ports[:, :, row_of[trafo]], int(on_low_side)
                    drawn[buses, column] -= growth * two_port[:, own] * voltage[buses[own]]
                    drawn[buses[own], column] -= growth * two_port[own] @ voltage[buses]

    circuit = Circuit(admittance[free][:, free], np.zeros(len(free), complex), internal["Sbus"][free])
    real, imaginary = np.split(
        splu(circuit.jacobian(voltage[free])).solve(-np.vstack([drawn[free].real, drawn[free].imag])), 2
    )
    direction, moved = (voltage / abs(voltage))[free, None], np.zeros(drawn.shape)
    moved[free] = direction.real * real + direction.imag * imaginary
    return [moved[place[[lever.bus for lever in levers]], : len(levers)] for levers in islands]
