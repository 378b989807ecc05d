"""A job for the engine: every element of the circuit, as plain data in OpenDSS's own units."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hcopt.numerics.arrays import Complexes, Floats, Ints

SWITCH_DEVICES = "swtcontrol", "fuse", "relay", "recloser"
_PROPERTIES = {
    "vsource": "basekv pu angle sequence yearly daily",
    "line": "switch length units linecode",
    "transformer": "",
    "capacitor": "",
    "reactor": "",
    "load": "",
    "pvsystem": "kv conn model vminpu vmaxpu balanced limitcurrent yearly daily irradiance",
    "generator": "kv conn model vminpu vmaxpu balanced yearly daily",
    "storage": "kv conn model vminpu vmaxpu balanced limitcurrent yearly daily",
    "regcontrol": "transformer winding tapwinding vreg band ptratio remoteptratio ctprim r x bus vlimit ptphase "
    "reversible cogen ldc_z maxtapchange",
    "capcontrol": "capacitor",
    **dict.fromkeys(SWITCH_DEVICES, "switchedobj"),
}
_LOAD_PROPERTIES = "kV kW kvar IsDelta Model Vminpu Vmaxpu Status CVRwatts CVRvars ZipV Yearly Daily"
_WITH_ADMITTANCE = "vsource", "line", "transformer", "capacitor", "reactor"
_WHOLE_MATRIX = 2


@dataclass
class RawElement:
    kind: str
    name: str
    properties: dict[str, Any]
    buses: list[str] = field(default_factory=list)  # by terminal
    numbers: Ints = field(default_factory=lambda: np.zeros((0, 0), np.int64))  # (terminals, conductors); 0 is ground
    phases: int = 0
    is_open: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))  # as `numbers`
    rating_a: float = 0.0
    admittance_s: Complexes = field(default_factory=lambda: np.zeros((0, 0), complex))  # closed, if it is all open

    @property
    def title(self) -> str:
        return f"{self.kind}.{self.name}"


@dataclass
class RawShape:
    hours: Floats  # at which each value is reached
    values: Floats
    is_actual: bool  # in kW


@dataclass
class RawCircuit:
    elements: list[RawElement]  # those that are enabled, and every line and switching device
    base_kv: dict[str, float]  # by bus, to ground; 0 where there is none
    guessed_bases: list[str]  # the buses to which the file gives none
    no_load_pu: dict[str, float]  # of each node whose number is above 3
    shapes: dict[str, RawShape]
    load_multiplier: float


def read_circuit(dss: Any) -> RawCircuit:
    """It leaves the switches and the taps as it found them."""
    dss.Text.Command("makebuslist")
    dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    elements = [element for kind in _PROPERTIES for element in _elements(dss, kind)]
    given = _bases(dss)
    taken = given if all(given.values()) else _with_guessed_bases(dss, given, elements)
    _take_line_codes_units(dss, elements)
    _read_open_branches(dss, elements)
    _read_tapped_admittances(dss, elements)
    return RawCircuit(
        elements=elements,
        base_kv=taken,
        guessed_bases=[bus for bus, kv in given.items() if not kv and taken[bus]],
        no_load_pu=_high_numbered_voltages(dss, taken),
        shapes=_shapes(dss, elements),
        load_multiplier=dss.Solution.LoadMult(),
    )


def admittance_s(dss: Any) -> Complexes:
    """The active element's."""
    values = np.array(dss.CktElement.YPrim(), float).view(complex)
    return values.reshape(2 * [round(len(values) ** 0.5)]).T


def _elements(dss: Any, kind: str) -> Iterator[RawElement]:
    dss.Circuit.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        is_enabled = dss.CktElement.Enabled()
        if not is_enabled and kind not in ("line", *SWITCH_DEVICES):  # loading a script disables each device
            continue
        element = RawElement(kind, name.lower(), {key: dss.Properties.Value(key) for key in _PROPERTIES[kind].split()})
        if kind in (*_WITH_ADMITTANCE, "load", "pvsystem", "generator", "storage"):
            _read_terminals(dss, element, is_enabled)
        if kind == "load":
            element.properties["vlowpu"] = dss.Properties.Value("vlowpu")
            dss.Loads.Name(name)  # which gives every digit
            element.properties |= {key.lower(): getattr(dss.Loads, key)() for key in _LOAD_PROPERTIES.split()}
        yield element


def _read_terminals(dss: Any, element: RawElement, is_enabled: bool) -> None:
    active = dss.CktElement
    shape = active.NumTerminals(), active.NumConductors()
    element.buses = [bus.partition(".")[0].lower() for bus in active.BusNames()]
    element.phases, element.rating_a = active.NumPhases(), active.NormalAmps()
    element.is_open = np.full(shape, not is_enabled)
    if not is_enabled:
        return
    element.numbers = np.reshape(active.NodeOrder(), shape)
    for terminal in range(shape[0]):
        if active.IsOpen(terminal + 1, 0):
            element.is_open[terminal] = [active.IsOpen(terminal + 1, wire + 1) for wire in range(shape[1])]
    if element.kind in _WITH_ADMITTANCE:
        element.admittance_s = admittance_s(dss)


def _take_line_codes_units(dss: Any, elements: list[RawElement]) -> None:
    """A length that has no unit counts in that of its line code."""
    for keys in (each.properties for each in elements if each.kind == "line"):
        if keys["units"].lower() == "none" and keys["linecode"]:
            dss.Text.Command(f"? linecode.{keys['linecode']}.units")
            keys["units"] = dss.Text.Result()


def _read_open_branches(dss: Any, elements: list[RawElement]) -> None:
    """An open or disabled branch has no admittance until it is closed."""
    branches = (each for each in elements if each.kind in ("line", "transformer", "reactor"))
    opened = [each for each in branches if each.is_open[:, : each.phases].all(axis=1).any()]
    disabled = {each.title for each in opened if not each.numbers.size}
    for each in opened:
        dss.Circuit.SetActiveElement(each.title)
        dss.CktElement.Enabled(True)
        for terminal in range(len(each.buses)):
            dss.CktElement.Close(terminal + 1, 0)
    _rebuild(dss, opened)
    for each in opened:
        dss.Circuit.SetActiveElement(each.title)
        each.numbers = np.reshape(dss.CktElement.NodeOrder(), each.is_open.shape)
        each.admittance_s = admittance_s(dss)
    for each in opened:
        dss.Circuit.SetActiveElement(each.title)
        for terminal, wire in np.argwhere(each.is_open).tolist():
            dss.CktElement.Open(terminal + 1, wire + 1)
        dss.CktElement.Enabled(each.title not in disabled)
    _rebuild(dss, opened)


def _rebuild(dss: Any, changed: list[Any]) -> None:
    if changed:
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)


def _read_tapped_admittances(dss: Any, elements: list[RawElement]) -> None:
    """Give each control its transformer's admittance at the two ends of the tap's range."""
    controls, transformer = [each.properties for each in elements if each.kind == "regcontrol"], dss.Transformers

    def select(control: dict[str, Any], winding: str = "tapwinding") -> None:
        transformer.Name(control["transformer"])
        transformer.Wdg(int(control[winding]))

    for control in controls:
        select(control, "winding")
        control["is_delta"] = transformer.IsDelta()
        select(control)
        control |= {"tap": transformer.Tap(), "tap_min": transformer.MinTap(), "tap_max": transformer.MaxTap()}
    for position in ("tap_min", "tap_max", "tap"):
        for control in controls:
            select(control)
            transformer.Tap(control[position])
        _rebuild(dss, controls)
        for control in controls:
            select(control)
            control[f"admittance_at_{position}"] = admittance_s(dss)


def _bases(dss: Any) -> dict[str, float]:
    bases = {}
    for position in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(position)
        bases[dss.Bus.Name().lower()] = dss.Bus.kVBase()
    return bases


def _with_guessed_bases(dss: Any, given: dict[str, float], elements: list[RawElement]) -> dict[str, float]:
    """OpenDSS takes the nearest of the file's list, or else of the sources' and the windings' rated voltages."""
    if not any(given.values()):
        rated_kv = {float(each.properties["basekv"]) for each in elements if each.kind == "vsource"}
        windings = []
        for transformer in dss.Transformers:
            phases = dss.CktElement.NumPhases()
            for winding in range(transformer.NumWindings()):
                transformer.Wdg(winding + 1)
                is_to_ground = phases == 1 and 0 in dss.CktElement.NodeOrder()[2 * winding : 2 * winding + 2]
                windings.append((is_to_ground, transformer.kV() * (3**0.5 if is_to_ground else 1)))
        for _, kv in sorted(windings):  # 7.2 kV to ground is the level of 12.47 kV
            if all(abs(kv / known - 1) > 0.01 for known in rated_kv):
                rated_kv.add(kv)
        dss.Settings.VoltageBases(sorted(rated_kv))
    dss.Text.Command("calcvoltagebases")
    return {bus: given[bus] or kv for bus, kv in _bases(dss).items()}


def _high_numbered_voltages(dss: Any, base_kv: dict[str, float]) -> dict[str, float]:
    """Such a node is mostly a neutral, but only its voltage can tell."""
    names = [name.lower().rpartition(".") for name in dss.Circuit.AllNodeNames()]
    if all(int(number) <= 3 for *_, number in names):
        return {}
    dss.Solution.SolveDirect()
    volts = zip(names, dss.Circuit.AllBusVMag(), strict=True)
    return {f"{bus}.{n}": v / (1000 * base_kv[bus] or np.inf) for (bus, _, n), v in volts if int(n) > 3}


def _shapes(dss: Any, elements: list[RawElement]) -> dict[str, RawShape]:
    shapes, shape = {}, dss.LoadShape
    for name in {shape_name(each) for each in elements} - {""}:
        shape.Name(name)
        values, interval = np.array(shape.PMult(), float)[: shape.Npts()], shape.HrInterval()
        hours = interval * np.arange(1, len(values) + 1) if interval else np.array(shape.TimeArray(), float)
        shapes[name] = RawShape(hours, values, shape.UseActual())
    return shapes


def shape_name(element: RawElement) -> str:
    """The shape that it follows in OpenDSS's yearly mode."""
    return (element.properties.get("yearly") or element.properties.get("daily") or "").lower()
