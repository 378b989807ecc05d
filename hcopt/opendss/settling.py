"""Jobs for the engine: let the controls settle in a period, and read what they leave."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hcopt.numerics.arrays import Complexes, Floats
from hcopt.opendss.circuit import admittance_s

_SOLVER = "maxiterations=500 maxcontroliter=500"
_TOLERANCES = 1e-9, 1e-6, 1e-4, 2e-3  # a floating node keeps it from the first; a load at a jump in its law, from more
_TOO_MANY_CONTROL_ITERATIONS = 485
_YEARLY = 2


class FileState(NamedTuple):
    """What each period starts from."""

    capacitors: dict[str, tuple[list[int], bool]]  # the steps that are on, and whether it is open
    irradiance: dict[str, float]
    generator_multiplier: float


class Meters(NamedTuple):
    """What to read once the controls have settled."""

    taps: Sequence[tuple[str, int]]  # a transformer and its winding
    powers: Sequence[str]  # of elements such as "pvsystem.roof"
    admittances: Sequence[str]
    nodes: Sequence[str]


class Metered(NamedTuple):
    taps: Floats
    powers_kva: Complexes  # drawn
    admittances: list[tuple[list[str], Complexes]]  # each conductor's node, or "" for ground, and the matrix in siemens
    volts: Complexes
    is_hunting: bool  # the controls never came to rest
    is_close: bool  # the voltages converged to 1e-6


def file_state(dss: Any) -> FileState:
    return FileState(
        {each.Name(): (list(each.States()), dss.CktElement.IsOpen(1, 0)) for each in dss.Capacitors},
        {each.Name(): each.Irradiance() for each in dss.PVsystems},
        dss.Solution.GenMult(),
    )


def settle_as_filed(dss: Any, meters: Meters) -> Metered | None:
    """From the taps and at the loads that the file leaves. None if there is no solution."""
    dss.Text.Command(f"set mode=snapshot controlmode=static {_SOLVER}")
    return _settle(dss, meters, _node_positions(dss, meters))


def settle_periods(
    dss: Any, start: FileState, conditions: Sequence[tuple[float, float, float | None]], meters: Meters
) -> list[Metered | None]:
    """Regulators start from neutral, and capacitors from the file's state."""
    found, positions = [], _node_positions(dss, meters)
    for load, generation, hour in conditions:
        if hour is not None:
            if dss.Solution.Mode() != _YEARLY:
                dss.Solution.Mode(_YEARLY)
            dss.Solution.DblHour(hour)
        dss.Text.Command(f"set controlmode=static {_SOLVER}")
        dss.Solution.LoadMult(load)
        dss.Solution.GenMult(generation * start.generator_multiplier)
        for plant in dss.PVsystems:
            dss.Text.Command(f"edit pvsystem.{plant.Name()} irradiance={generation * start.irradiance[plant.Name()]!r}")
        for regulator in dss.RegControls:
            if regulator.MaxTapChange():  # else the file holds its tap
                regulator.TapNumber(0)
        _reset_capacitors(dss, start)
        found.append(_settle(dss, meters, positions))
    return found


def _reset_capacitors(dss: Any, start: FileState) -> None:
    for capacitor in dss.Capacitors:
        steps, is_open = start.capacitors[capacitor.Name()]
        if list(capacitor.States()) != steps:
            capacitor.States(steps)
        if dss.CktElement.IsOpen(1, 0) != is_open:
            (dss.CktElement.Open if is_open else dss.CktElement.Close)(1, 0)


def _node_positions(dss: Any, meters: Meters) -> list[int]:
    """-1 for a node that only a disabled line has."""
    position = {name.lower(): at for at, name in enumerate(dss.Circuit.AllNodeNames())}
    return [position.get(name, -1) for name in meters.nodes]


def _solve(dss: Any, tolerance: float) -> bool:
    """Whether the controls hunt. If so, they are switched off where they stand."""
    from opendssdirect import DSSException

    dss.Text.Command(f"set tolerance={tolerance}")
    try:
        dss.Solution.SolveSnap()
    except DSSException as error:
        if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
            raise
        dss.CtrlQueue.ClearQueue()
        dss.Text.Command("set controlmode=off")
        dss.Solution.SolveSnap()
        return True
    return False


def _settle(dss: Any, meters: Meters, positions: list[int]) -> Metered | None:
    """No control acts on a solution that has not converged, so the tolerance gives way until one does."""
    is_hunting = False
    for _ in range(2):  # where the controls then go, a close solution may well be found
        for tolerance in _TOLERANCES:
            is_hunting |= _solve(dss, tolerance)
            if dss.Solution.Converged():
                break
        if tolerance in _TOLERANCES[:2] or not dss.Solution.Converged():
            break
    volts = np.append(np.array(dss.Circuit.AllBusVolts(), float).view(complex), 0)[positions]
    if not dss.Solution.Converged() or not np.isfinite(volts).all():
        dss.Text.Command("init")
        return None
    taps, powers_kva, admittances = [], [], []
    for name, winding in meters.taps:
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(winding)
        taps.append(dss.Transformers.Tap())
    for name in meters.powers:
        dss.Circuit.SetActiveElement(name)
        powers_kva.append(complex(*dss.CktElement.TotalPowers()[:2]))
    for name in meters.admittances:
        dss.Circuit.SetActiveElement(name)
        bus = dss.CktElement.BusNames()[0].partition(".")[0].lower()
        admittances.append(([f"{bus}.{n}" if n else "" for n in dss.CktElement.NodeOrder()], admittance_s(dss)))
    return Metered(
        np.array(taps), np.array(powers_kva, complex), admittances, volts, is_hunting, tolerance in _TOLERANCES[:2]
    )
