"""Which transformers regulate: those that the study lists, and those of the network's own controllers and flags."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from hcopt.readers.findings import Findings, listing, quoted
from hcopt.readers.networks.columns import cells, is_set, numbers
from hcopt.readers.networks.controllers import TapControl, running_controllers, tap_controls
from hcopt.readers.networks.wiring import Connections
from hcopt.readers.settings import Settings
from hcopt.study import Network, TapChanger, TapWinding

_OWN = "tap_changers"
_WAY_OUT = "list the transformers that regulate under [[tap_changer]] instead"


class Regulator(NamedTuple):
    where: str  # the study's key
    trafos: tuple[int, ...]
    vm_pu: float
    band_pu: float


class _Tap(NamedTuple):
    side: Any
    lowest: float
    highest: float
    neutral: float
    position: float
    step_pu: float  # NaN where a step also turns the phase
    is_ratio: bool


def choose_regulators(net: Any, wiring: Connections, keys: Settings, findings: Findings) -> list[Regulator]:
    """Those that are sound. In the net, the transformers of each get one position, and a tap that has an effect."""
    regulators = list(_listed(net, keys, findings))
    if keys.tap_changers:
        listed = {index for regulator in regulators for index in regulator.trafos}
        regulators += _from_network(net, wiring, listed, findings)
    if not regulators:
        return []
    taps = _taps(net.trafo)
    sound: list[Regulator] = []
    holder: dict[int, Regulator] = {}
    for regulator in regulators:
        if unfed := [index for index in regulator.trafos if not _is_fed(net, wiring, index)]:
            findings.note(f"The tap of trafo {listing(unfed)} does not regulate: one of its buses is not fed.")
        if not (trafos := tuple(index for index in regulator.trafos if index not in unfed)):
            continue
        regulator = regulator._replace(trafos=trafos)
        causes = list(_unsound(net, wiring, trafos, taps))
        if (first := holder.setdefault(_busbar(net, wiring, trafos[0]), regulator)) is not regulator:
            causes.append(
                f"{_named(trafos)} and {_named(first.trafos)} would hold one busbar against each other; "
                "list them in one [[tap_changer]]"
            )
        for cause in causes:
            findings.refuse(regulator.where, cause)
        if not causes:
            _make_effective(net, trafos, taps[trafos[0]])
            sound.append(regulator)
    return sound


def tap_changers(net: Any, network: Network, regulators: Sequence[Regulator]) -> tuple[TapChanger, ...]:
    """`network` was made from the net that `choose_regulators` left."""
    taps = _taps(net.trafo) if regulators else {}

    def winding(index: int) -> TapWinding:
        tap, branch = taps[index], network.branches[network.branch_position[f"trafo {index}"]]
        found = TapWinding(branch.name, branch.sections[0], tap.side == "lv", tap.neutral, tap.step_pu)
        undoing = tap.neutral + (1 / found.turns_pu(tap.position) - 1) / tap.step_pu
        return replace(found, neutral_section=found.section_at(undoing))

    changers = []
    for _, trafos, vm_pu, band_pu in regulators:
        windings, tap = tuple(map(winding, trafos)), taps[trafos[0]]
        node = windings[0].neutral_section.to_node
        changers.append(TapChanger(windings, node, vm_pu, band_pu, tap.lowest, tap.highest, tap.position))
    return tuple(changers)


def _listed(net: Any, keys: Settings, findings: Findings) -> Iterator[Regulator]:
    known = {f"trafo {index}": int(index) for index in net.trafo.index}
    for position, changer in enumerate(keys.tap_changer):
        if changer is None:
            continue
        where, names = f"tap_changer[{position}].trafos", list(dict.fromkeys(changer.trafos))
        if not names:
            findings.refuse(where, 'is empty; name a transformer, as ["trafo 0"]')
        for name in (name for name in names if name not in known):
            cause = f"{name} cannot regulate: only a two-winding transformer can"
            findings.refuse(where, cause if name.startswith("trafo3w") else f"the network has no trafo {quoted(name)}")
        yield Regulator(where, tuple(known[name] for name in names if name in known), changer.vm_pu, changer.band_pu)


def _from_network(net: Any, wiring: Connections, listed: set[int], findings: Findings) -> list[Regulator]:
    """A controller goes before a transformer's own flag. Those that hold one busbar alike move together."""
    controls: dict[tuple[str, int], TapControl] = {}
    for control in (each for controller in running_controllers(net) for each in tap_controls(controller)):
        first = controls.setdefault((control.table, control.element), control)
        if first is not control and first != control and control.element not in listed:
            findings.refuse(_OWN, f"{control.table} {control.element} has two controllers that differ; {_WAY_OUT}")
    controls = {(control.table, control.element): control for control in _flagged(net)} | controls
    alike: dict[tuple[int, float, float], list[int]] = {}
    for (table, index), control in sorted(controls.items()):
        if table == "trafo" and index in listed:
            continue
        if cause := _why_not_followed(net, control):
            findings.refuse(_OWN, f"the tap control of {table} {index} {cause}; {_WAY_OUT}")
        else:
            alike.setdefault((_busbar(net, wiring, index), control.vm_pu, control.band_pu), []).append(index)
    regulators = [Regulator(_OWN, tuple(trafos), vm_pu, band_pu) for (_, vm_pu, band_pu), trafos in alike.items()]
    if regulators:
        texts = (f"{_named(each.trafos)} at {each.vm_pu:g} +/- {each.band_pu:g} p.u." for each in regulators)
        findings.note(f"Tap changers are taken from the network: {listing(texts)}")
    elif not controls:
        findings.note_unused("", [_OWN], "the network has no tap controller in service, and no autoTap")
    return regulators


def _flagged(net: Any) -> Iterator[TapControl]:
    """SimBench's automatic taps, which have no band."""
    for kind in ("trafo", "trafo3w"):
        sides, set_points = cells(net[kind], "autoTapSide"), numbers(net[kind], "autoTapSetp")
        for index in net[kind].index[is_set(net[kind], "autoTap")].tolist():
            yield TapControl(kind, index, str(sides[index] or "lv").lower(), float(set_points[index]), 0.0)


def _why_not_followed(net: Any, control: TapControl) -> str:
    if control.table != "trafo":
        return "cannot be modelled: only a two-winding transformer can regulate"
    if control.element not in net.trafo.index:
        return "names a transformer that the network lacks"
    if control.side != "lv":
        return f"holds the side {quoted(control.side)}, and only the low-voltage side can be held"
    return "" if 0.5 <= control.vm_pu <= 1.5 and control.band_pu >= 0 else "has no set point and band in per unit"


def _taps(table: pd.DataFrame) -> dict[int, _Tap]:
    degrees = numbers(table, "tap_step_degree").fillna(0.0) % 360
    columns = (
        cells(table, "tap_side"),
        *(numbers(table, f"tap_{name}") for name in ("min", "max", "neutral", "pos")),
        numbers(table, "tap_step_percent") / 100 * degrees.map({0.0: 1.0, 180.0: -1.0}),
        ~cells(table, "tap_changer_type").isin(["Ideal"])
        & ~is_set(table, "tap_dependency_table")
        & degrees.isin([0.0, 180.0]),
    )
    return dict(zip(table.index.tolist(), map(_Tap, *(column.tolist() for column in columns)), strict=True))


def _unsound(net: Any, wiring: Connections, trafos: Sequence[int], taps: dict[int, _Tap]) -> Iterator[str]:
    causes = [f"trafo {index} {cause}" for index in trafos if (cause := _why_fixed(taps[index]))]
    yield from causes
    busbars = {_busbar(net, wiring, index) for index in trafos}
    if len(busbars) > 1:
        yield f"{_named(trafos)} do not feed one busbar; give each busbar a [[tap_changer]] of its own"
    elif busbars & {wiring.vertex_of_bus[infeed.bus] for infeed in wiring.infeeds}:
        yield f"the low-voltage bus of {_named(trafos)} is at a source, which holds its voltage already"
    own = [taps[index] for index in trafos]
    if not causes and len({(tap.lowest, tap.highest, (tap.side == "lv") == (tap.step_pu > 0)) for tap in own}) > 1:
        yield f"{_named(trafos)} cannot move together: their taps differ in range or in direction"


def _why_fixed(tap: _Tap) -> str:
    if not -math.inf < tap.lowest < tap.highest < math.inf:
        return "has no tap range: it needs a tap_min below its tap_max"
    if not tap.is_ratio:
        return "has a tap that shifts the phase or follows a table, which cannot regulate"
    if tap.side not in ("hv", "lv"):
        return 'needs a tap_side of "hv" or "lv"'
    if not abs(tap.step_pu) > 0 or not math.isfinite(tap.neutral):
        return "needs a tap_neutral, and a tap_step_percent other than 0"
    if not all(1 + tap.step_pu * (end - tap.neutral) > 0 for end in (tap.lowest, tap.highest)):
        return "has a tap range that leaves its winding no turns"
    return ""


def _make_effective(net: Any, trafos: Sequence[int], first: _Tap) -> None:
    """pandapower passes over the tap of a transformer that has no type."""
    position = first.neutral if math.isnan(first.position) else first.position
    others = ~net.trafo.index.isin(trafos)
    net.trafo["tap_changer_type"] = cells(net.trafo, "tap_changer_type").where(others, "Ratio")
    net.trafo["tap_pos"] = numbers(net.trafo, "tap_pos").where(others, min(max(position, first.lowest), first.highest))


def _is_fed(net: Any, wiring: Connections, index: int) -> bool:
    return wiring.is_fed(net.trafo.hv_bus[index]) and wiring.is_fed(net.trafo.lv_bus[index])


def _busbar(net: Any, wiring: Connections, index: int) -> int:
    bus = int(net.trafo.lv_bus[index])
    return wiring.vertex_of_bus.get(bus, bus)


def _named(trafos: Sequence[int]) -> str:
    return f"trafo {listing(trafos)}"
